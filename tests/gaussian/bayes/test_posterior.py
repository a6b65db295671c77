"""G-Wishart draws against exact identities and closed forms."""

import pickle
from functools import cache
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from array_cases import cycle, edges_of, lattice, observations
from scipy import sparse, stats

import jaxggm
from jaxggm import ConvergenceWarning, InputError
from jaxggm.gaussian.bayes import gibbs
from jaxggm.graph import cliques

pytestmark = pytest.mark.filterwarnings("error")
NAMES = list("abcde")
RING = "a:b + b:c + c:d + a:d + e"
FRAME = pd.DataFrame(observations(5, 8), columns=NAMES)


@cache
def ring():
    """A cycle without a chord and an isolated vertex, with so few rows that the prior matters."""
    return jaxggm.posterior(FRAME, RING, 2000)


def short(data=FRAME, graph=RING, **options):
    with pytest.warns(ConvergenceWarning, match="too short for .* Raise draws"):
        return jaxggm.posterior(data, graph, 10, **options)


def matrices(post):
    p, (i, j) = len(post.nodes), post.edges.T
    k = np.zeros((len(post.precision), p, p))
    k[:, i, j] = k[:, j, i] = post.precision[:, p:]
    k[:, range(p), range(p)] = post.precision[:, :p]
    return k


def updated(x, df=3, scale=None):
    """The degrees of freedom and the scale of the posterior."""
    z = np.asarray(x) - np.asarray(x).mean(axis=0)
    return df + len(z) - 1, z.T @ z + (np.diag(z.var(axis=0)) if scale is None else scale)


def assert_mean(values, expected):
    """Within 4.5 standard errors, taken from 40 batches of consecutive draws."""
    means = values.reshape(40, -1, *values.shape[1:]).mean(axis=1)
    error = means.std(axis=0, ddof=1) / np.sqrt(40)
    np.testing.assert_array_less(np.abs(means.mean(axis=0) - expected), 4.5 * error + 1e-12)


def assert_identities(post, df, scale):
    """`E (D K)_ii = b + degree`, and `E inverse(K) = D / (b - 2)` on the edges."""
    k, (i, j) = matrices(post), post.edges.T
    assert (np.linalg.eigvalsh(k) > 0).all()
    degrees = np.bincount(post.edges.ravel(), minlength=len(scale))
    assert_mean((k * scale).sum(axis=2), df + degrees)
    assert_mean(np.linalg.inv(k)[:, i, j], scale[i, j] / (df - 2))


def test_identities_on_a_cycle():
    post, (df, scale) = ring(), updated(FRAME)
    assert_identities(post, df, scale)
    # Scaling K shows that trace(D K) is chi-square. The isolated vertex is one on its own.
    k = matrices(post)[::4]
    assert stats.kstest((k * scale).sum(axis=(1, 2)), "chi2", (5 * df + 8,)).pvalue > 0.001
    assert stats.kstest(k[:, 4, 4] * scale[4, 4], "chi2", (df,)).pvalue > 0.001


def test_closed_form_on_a_chordal_graph():
    x, prior = observations(12, 6), 0.5 + np.eye(12)
    sets, separators = [range(9), [7, 8, 9], [9, 10], [11]], [[7, 8], [9]]
    post = jaxggm.posterior(x, list(map(list, sets)), prior_df=4.5, prior_scale=prior)
    (df, scale), mean = updated(x, 4.5, prior), np.zeros((12, 12))
    for sign, group in ((1, sets), (-1, separators)):
        for c in group:
            mean[np.ix_(c, c)] += sign * (df + len(c) - 1) * np.linalg.inv(scale[np.ix_(c, c)])
    assert_mean(matrices(post), mean)


def test_identities_with_a_cover_of_the_cliques(monkeypatch):
    searches = []
    monkeypatch.setattr(cliques, "maximal_cliques", lambda graph, **_: searches.append(graph))
    # This graph has 16 maximal cliques, and a cover needs few of them.
    edges, x = edges_of(nx.complete_multipartite_graph(2, 2, 2, 2)), observations(9, 15)
    post = jaxggm.posterior(x, edges)
    assert searches
    assert_identities(post, *updated(x))


def test_identities_on_a_tree_of_many_nodes_with_fewer_rows_than_a_fit_needs():
    x = observations(42, 2)
    assert_identities(jaxggm.posterior(x, lattice(6, 7), prior_df=8), *updated(x, 8))


def test_real_data(real_data):
    marks = real_data("math")
    assert_identities(jaxggm.posterior(marks, cycle(5)), *updated(marks))


def test_chains_under_vmap_are_the_same_chains(monkeypatch):
    alone = short()
    monkeypatch.setattr(gibbs, "on_accelerator", lambda: True)
    np.testing.assert_allclose(short().precision, alone.precision, rtol=1e-9, atol=1e-12)


def test_the_seed_decides_the_draws_and_units_do_not():
    first = short()
    assert not jax.config.jax_enable_x64
    assert np.array_equal(first.precision, short().precision)
    assert np.array_equal(first.precision[:10], short(chains=1).precision)
    assert len(np.unique(np.r_[first.precision, short(seed=1).precision][:, 0])) == 80
    rescaled = short(FRAME * [1e-100, 1, 1e100, 3, 1] + [0, 100, 0, 0, 0])
    np.testing.assert_allclose(rescaled.partial_correlations, first.partial_correlations, atol=1e-9)


def test_forms_of_the_prior_scale():
    d = np.diag([1.0, 2, 3, 4, 5])
    labelled, expected = pd.Series(np.diag(d), NAMES), short(prior_scale=d).precision
    for form in (np.diag(d), labelled[::-1]):
        assert np.array_equal(short(prior_scale=form).precision, expected)
    assert np.array_equal(short(prior_scale=2).precision, short(prior_scale=[2] * 5).precision)
    d[0, 1] = d[1, 0] = 0.5
    frame, expected = pd.DataFrame(d, NAMES, NAMES), short(prior_scale=d).precision
    for form in (sparse.csr_array(d), frame.iloc[::-1, [2, 0, 1, 4, 3]], pd.DataFrame(d)):
        assert np.array_equal(short(prior_scale=form).precision, expected)


def frustrated():
    """Every edge's block is definite, and yet no definite matrix has them all."""
    d = np.eye(5)
    d[[0, 1, 2, 0], [1, 2, 3, 3]] = d[[1, 2, 3, 3], [0, 1, 2, 0]] = [0.9, 0.9, 0.9, -0.9]
    return d


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 3}, "draws must be a whole number from 4"),
        ({"draws": 2**31 - 1, "chains": 10**6}, "take fewer draws or chains"),
        ({"chains": 0}, "chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"prior_df": 2}, "prior_df must be above 2"),
        ({"prior_scale": 0}, "positive and finite, but is 0 for 'a'"),
        ({"prior_scale": [1, 1, np.nan, 1, 1]}, "is nan for 'c'"),
        ({"prior_scale": np.ones(4)}, "a diagonal of 5 values"),
        ({"prior_scale": np.eye(4)}, "5 x 5 matrix"),
        ({"prior_scale": pd.Series(1.0, list("abcdz"))}, "no value for 'e'"),
        (
            {"prior_scale": np.eye(5) + np.arange(1, 26).reshape(5, 5) / 100},
            "prior_scale .* not symmetric",
        ),
        ({"prior_scale": frustrated()}, "must be positive definite"),
        ({"data": FRAME.assign(c=1.0)}, "that of 'c' is zero"),
        ({"data": FRAME.assign(b=FRAME.a), "prior_scale": 1e-30}, "larger prior_scale"),
        ({"graph": None}, "graph is None"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        jaxggm.posterior(**{"data": FRAME, "graph": RING} | options)


def test_incomplete_rows_are_dropped():
    with pytest.warns(UserWarning, match="dropped 1 of 9 rows"):
        post = jaxggm.posterior(FRAME.reindex(range(9)), RING, 2000)
    np.testing.assert_allclose(post.precision, ring().precision, rtol=1e-9, atol=1e-12)


def test_intervals_and_summary():
    post = ring()
    k, table = matrices(post), post.intervals(0.8).set_index(["source", "target"])
    rho = -k[:, 1, 2] / np.sqrt(k[:, 1, 1] * k[:, 2, 2])
    np.testing.assert_allclose(table.loc["b", "c"], [rho.mean(), *np.quantile(rho, [0.1, 0.9])])
    assert post.r_hat.shape == post.effective_size.shape == (9,)
    assert "4 of 2,000 draws, after 500 of warm-up" in post.summary()
    assert f"{np.quantile(rho, 0.975):.4f}" in post._repr_html_()
    assert "too short" in short().summary()
    assert "too short" not in post.summary()
    with pytest.raises(InputError, match="between 0 and 1"):
        post.intervals(95)


def test_plot():
    figure = pytest.importorskip("matplotlib.figure")
    ax = figure.Figure().subplots()
    assert ring().plot(ax) is ax
    assert len(ax.get_yticklabels()) == 4


def test_one_variable():
    post = short(FRAME, "a")
    assert post.precision.shape == (40, 1)
    assert post.intervals().empty
    assert "Edges           0" in post.summary()


def test_pickles():
    saved = pickle.dumps(post := short())
    assert b"jaxggm." not in saved
    assert pickle.loads(saved).summary() == post.summary()
    with pytest.raises(InputError, match="newer jaxggm"):
        post.__setstate__({"version": 2})


def test_format_1_opens():
    post = pickle.loads(Path(__file__).with_name("posterior-format-1.pickle").read_bytes())
    assert (list(post.nodes), post.precision.shape) == (NAMES, (40, 9))
    assert "4 of 10 draws, after 100 of warm-up" in post.summary()
