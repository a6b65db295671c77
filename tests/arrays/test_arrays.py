"""Plans, moments, densities and sampling, against dense linear algebra."""

import pickle

import jax
import networkx as nx
import numpy as np
import pytest
from array_cases import covariances, cycle, edges_of, lattice, matrix, observations, vector
from scipy.stats import multivariate_normal

import jaxggm
from jaxggm import InputError

pytestmark = pytest.mark.usefixtures("x64")


def some_precision(plan, seed=0):
    k = matrix(plan, np.random.default_rng(seed).uniform(-1, 1, plan.p + plan.m))
    return vector(plan, k + (0.3 - np.linalg.eigvalsh(k)[0]) * np.eye(plan.p))


@pytest.mark.parametrize(
    ("edges", "method"),
    [
        (lattice(2, 3), "dense"),
        (cycle(300), "dfa"),
        (edges_of(nx.barabasi_albert_graph(150, 3, seed=0)), "auto"),
    ],
)
def test_density_marginals_and_draws(edges, method):
    plan = jaxggm.compile_graph(edges, method=method)
    k, x = some_precision(plan), observations(plan.p, 20)
    sigma = np.linalg.inv(matrix(plan, k))
    expected = multivariate_normal(x.mean(axis=0), sigma).logpdf(x).mean()
    s = jaxggm.moments(plan, x)
    assert jaxggm.log_likelihood(plan, k, s) == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(jaxggm.marginals(plan, k), vector(plan, sigma), atol=1e-11)

    draws = np.asarray(jaxggm.sample(jax.random.key(0), plan, k, (2, 10_000)))
    assert draws.shape == (2, 10_000, plan.p)
    white = draws.reshape(-1, plan.p) @ np.linalg.cholesky(matrix(plan, k))
    assert np.abs(white.T @ white / 20_000 - np.eye(plan.p)).max() < 5.5 * np.sqrt(2 / 20_000)

    # Two negative eigenvalues leave the determinant positive.
    indefinite = k - np.r_[np.full(2, 100.0), np.zeros(len(k) - 2)]
    assert np.isnan(jaxggm.log_likelihood(plan, indefinite, s))
    assert np.isnan(jaxggm.marginals(plan, indefinite)).all()
    assert np.isnan(jaxggm.sample(jax.random.key(0), plan, indefinite, (2, 10_000))).all()


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("p", [5, 90])
def test_moments_with_weights_and_huge_means(p, traced):
    plan = jaxggm.compile_graph(cycle(p), method="dense")
    x = np.round(observations(p, 30) * 64) / 64
    x[:, 0] = 0.1
    counts = np.arange(30) % 4
    moments = jax.jit(jaxggm.moments) if traced else jaxggm.moments
    s = moments(plan, x + np.where(np.arange(p) > 0, 2.0**40, 0), counts)
    expected = vector(plan, np.cov(np.repeat(x, counts, axis=0), rowvar=False, bias=True))
    np.testing.assert_allclose(s, expected, atol=1e-12)
    assert s[0] == 0


def test_moments_of_mapped_data_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxggm.arrays.moments._COPIED", 1000)
    plan = jaxggm.compile_graph(cycle(90), method="dense")
    np.save(tmp_path / "x.npy", observations(90))
    s = jaxggm.moments(plan, np.load(tmp_path / "x.npy", mmap_mode="r"))
    np.testing.assert_allclose(s, covariances(plan), atol=1e-12)


def test_plan_attributes_survive_pickles_and_flattening():
    chords = "a:b:c + a:c:d"
    plan = jaxggm.compile_graph("d:a + a:b + b:c + c:d", list("abcd"), triangulation=chords)
    for each in (plan, pickle.loads(pickle.dumps(plan)), jax.tree.map(lambda a: a, plan)):
        assert list(each.nodes) == list("abcd")
        assert each.edges.tolist() == [[0, 1], [0, 3], [1, 2], [2, 3]]
        assert each.method == "dense"
    values = np.arange(8.0)
    np.testing.assert_array_equal(jaxggm.to_dense(plan, values), matrix(plan, values))
    np.testing.assert_array_equal(jaxggm.from_dense(plan, matrix(plan, values)), values)


def test_a_plan_stored_in_format_1_opens():
    stored = (
        b"cjaxggm.solvers.plan\n_unpickle\n(I1\n(Va\nVb\nVc\ntcnumpy\narray\n"
        b"(((I0\nI1\nl(I1\nI2\nlltRVdfa\nVauto\ntR."
    )
    plan = pickle.loads(stored)
    assert (plan.nodes, plan.edges.tolist(), plan.method) == (tuple("abc"), [[0, 1], [1, 2]], "dfa")


def test_wrong_arguments_name_the_cause():
    plan = jaxggm.compile_graph(cycle(4))
    for call, message in [
        (lambda: jaxggm.solve(plan, np.eye(4)), "from_dense"),
        (lambda: jaxggm.solve(plan, np.ones(8), init=np.ones(7)), "init must be"),
        (lambda: jaxggm.solve(plan, np.ones(8, complex)), "real numbers"),
        (lambda: jaxggm.solve(cycle(4), np.ones(8)), "compile_graph"),
        (lambda: jaxggm.moments(plan, np.ones((4, 9))), r"shape \(n, 4\)"),
        (lambda: jaxggm.moments(plan, np.ones((9, 4)), np.ones(4)), "weights"),
        (lambda: jaxggm.from_dense(plan, np.eye(3)), "4 x 4"),
        (lambda: jaxggm.compile_graph(cycle(4), method="ips"), "ips-covariance"),
        (lambda: jaxggm.compile_graph([]), "no vertices"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("method", ["auto", "dfa", "newton", "dense"])
def test_what_cannot_fit_in_memory_is_refused(method, monkeypatch):
    monkeypatch.setattr("jaxggm.memory.available", lambda: 1 << 26)
    edges = np.random.default_rng(0).integers(0, 5000, (20_000, 2))
    cause = "vertices" if method == "dense" else "width"
    with pytest.raises(InputError, match=f"{cause}.* needs about .*iB"):
        jaxggm.compile_graph(edges, method=method)
