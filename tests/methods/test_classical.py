"""The classical methods: both forms of IPS, localized IPS, and the cycle over the complement."""

import re
from functools import cache

import jax
import networkx as nx
import numpy as np
import pytest
from array_cases import (
    assert_solved,
    covariances,
    cycle,
    dense_residual,
    edges_of,
    matrix,
    vector,
)
from gaussian_cases import HASTIE, covariance, four_cycle, ring
from scipy.linalg import block_diag

import jaxggm
from jaxggm.arrays.legs import request_for
from jaxggm.arrays.plan import compiled
from jaxggm.engine.iteration import whole
from jaxggm.engine.solution import Status
from jaxggm.schedule.sets import cliques_in_order, complement_cliques

SCALING = ["ips-covariance", "ips-concentration", "localized"]
every_method = pytest.mark.parametrize("method", [*SCALING, "complement"])
pytestmark = pytest.mark.usefixtures("x64")

# A lattice, a clique of five that hangs from it, a separate cycle and a lone vertex.
MIXED = nx.disjoint_union_all(
    [nx.grid_graph([3, 4]), nx.complete_graph(5), nx.cycle_graph(5), nx.empty_graph(1)]
)
MIXED.add_edges_from([(0, 12), (5, 13), (0, 5)])


@cache
def plan_of(method, p=4):
    return jaxggm.compile_graph(cycle(p), p, method=method)


@cache
def mixed(method, seed):
    names = np.random.default_rng(seed).permutation(len(MIXED))
    return jaxggm.compile_graph(names[edges_of(MIXED)], len(MIXED), method=method)


def dense_sweep(s, cliques):
    k = np.diag(1 / np.diag(s))
    for block in (np.ix_(clique, clique) for clique in cliques):
        k[block] += np.linalg.inv(s[block]) - np.linalg.inv(np.linalg.inv(k)[block])
    return k


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("method", [*SCALING, "dfa"])
def test_one_sweep_is_dense_ips_in_the_same_order(method, seed):
    plan = mixed(method, seed)
    s = covariances(plan, seed=seed)
    expected = dense_sweep(matrix(plan, s), cliques_in_order(compiled(plan).graph))
    solution = jaxggm.solve(plan, s, max_iter=1)
    assert (solution.iterations, solution.status) == (1, Status.MAX_ITER)
    np.testing.assert_allclose(solution.precision, vector(plan, expected), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(solution.residual, dense_residual(plan, solution.precision, s))


def test_a_complement_without_triangles_gets_the_update_of_wermuth_and_scheidt():
    plan = plan_of("complement")
    s = np.r_[np.ones(4), 0.4, -0.3, 0.35, 0.2]
    sigma, pairs = matrix(plan, s), complement_cliques(compiled(plan).graph)
    assert pairs.sizes.tolist() == [2, 2]
    for i, j in pairs:
        k = np.linalg.inv(sigma)
        sigma[i, j] = sigma[j, i] = sigma[i, j] + k[i, j] / (k[i, i] * k[j, j] - k[i, j] ** 2)
    solution = jaxggm.solve(plan, s, max_iter=1)
    np.testing.assert_allclose(solution.precision, vector(plan, np.linalg.inv(sigma)))


@every_method
@pytest.mark.parametrize("n", [80, 9])
def test_the_likelihood_equations_hold_with_many_rows_or_fewer_than_p(method, n):
    plan = mixed(method, 0)
    s = covariances(plan, n)
    assert (np.linalg.eigvalsh(matrix(plan, s))[0] < 0) == (n < plan.p)
    assert_solved(plan, jaxggm.solve(plan, s), s)


@every_method
def test_a_singular_clique_is_flagged_at_once(method):
    plan = mixed(method, 0)
    solution = jaxggm.solve(plan, covariances(plan, n=5))
    assert (solution.status, solution.iterations) == (Status.NO_MLE, 0)


@every_method
def test_the_example_of_hastie(method):
    fit = jaxggm.fit_covariance(HASTIE, 100, plan_of(method))
    sigma = np.asarray(fit.covariance())
    assert (fit.method, fit.df) == (method, 2)
    found = [sigma[0, 2], sigma[1, 3], fit.deviance]
    np.testing.assert_allclose(found, [1.31420614, 0.87047157, 66.140394], rtol=1e-6)


@every_method
def test_a_matrix_that_is_indefinite_off_the_pattern(method):
    s = np.array([np.roll([1, 0.9, -0.5, 0.9], k) for k in range(4)])
    fit = jaxggm.fit_covariance(s, 100, plan_of(method))
    np.testing.assert_allclose(np.asarray(fit.covariance())[0, 2], 0.86747943, rtol=1e-6)


FROM_R = [
    ("math", [(0, 1, 2), (2, 3, 4)], (0.8957120, -1695.510265, 0.33159611)),
    ("math", ring(5), (20.271653, -1705.198236, 0.42045319)),
    ("carcass", ring(7), (2147.513799, -6757.481979, 0.02534640)),
    ("bfi", ring(25), (8454.414055, -101984.711523, -0.30677978)),
]


@every_method
def test_values_from_r(method, real_data):
    """The four models are the components of one graph, so that a method is compiled once."""
    tables = [real_data(name).dropna() for name, _, _ in FROM_R]
    s = block_diag(*map(covariance, tables))
    starts = np.cumsum([0, *(table.shape[1] for table in tables)]).tolist()
    graph = [[v + starts[k] for v in each] for k in range(4) for each in FROM_R[k][1]]
    precision = jaxggm.fit_covariance(s, 100, graph, method=method).precision.toarray()
    for table, start, (_, _, expected) in zip(tables, starts, FROM_R, strict=False):
        n, p = table.shape
        k, own = (each[start : start + p, start : start + p] for each in (precision, s))
        fitted = n * (np.linalg.slogdet(k)[1] - np.sum(k * own))
        deviance = -n * (np.linalg.slogdet(own)[1] + p) - fitted
        partial = -k[0, 1] / np.sqrt(k[0, 0] * k[1, 1])
        found = deviance, (fitted - n * p * np.log(2 * np.pi)) / 2, partial
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@every_method
def test_the_four_cycle_on_both_sides_of_existence(method):
    plan = plan_of(method)
    s = vector(plan, four_cycle(0.69))
    expected = np.r_[s[:4], -s[4:]] / (1 - 2 * 0.69**2)
    np.testing.assert_allclose(jaxggm.solve(plan, s).precision, expected, rtol=1e-5)
    assert not jaxggm.solve(plan, vector(plan, four_cycle(0.71))).converged
    assert jaxggm.solve(plan, vector(plan, four_cycle(0.9))).status == Status.NO_MLE


@every_method
def test_init_and_max_iter(method):
    plan = plan_of(method)
    s = vector(plan, HASTIE)
    cold = jaxggm.solve(plan, s)
    assert jaxggm.solve(plan, s, init=cold.precision).iterations == 0
    near = jaxggm.solve(plan, s, init=cold.precision * (1 + 1e-6))
    assert 0 < near.iterations < cold.iterations
    indefinite = np.r_[np.ones(4), np.full(4, 3.0)]
    for init in (indefinite, -s, s * np.nan, cold.precision * 1e9, cold.precision * 1e-9):
        assert_solved(plan, jaxggm.solve(plan, s, init=init), s)
    for init in (None, indefinite):
        unmoved = jaxggm.solve(plan, s, max_iter=0, init=init)
        assert (unmoved.iterations, unmoved.status) == (0, Status.MAX_ITER)
        np.testing.assert_allclose(unmoved.precision, np.r_[1 / s[:4], np.zeros(4)])
        np.testing.assert_allclose(unmoved.residual, 0.4)


@every_method
def test_a_float32_batch_equals_a_loop_and_lowers_for_cuda(method):
    plan = plan_of(method)
    cases = [HASTIE, four_cycle(0.9), four_cycle(0.6), np.eye(4)]
    s = np.stack([vector(plan, each) for each in cases])
    with jax.enable_x64(False):
        fit = jax.jit(jax.vmap(jaxggm.solve, (None, 0)))
        batch = fit(plan, s.astype(np.float32))
        text = jax.export.export(fit, platforms=["cuda"])(plan, s.astype(np.float32)).mlir_module()
    assert "callback" not in text
    assert batch.precision.dtype == np.float32
    assert batch.converged.tolist() == [True, False, True, True]
    singles = [jaxggm.solve(plan, each, tol=1e-4) for each in s]
    np.testing.assert_allclose(batch.precision, [each.precision for each in singles], atol=2e-3)


@every_method
def test_the_program_does_not_grow_with_the_cliques(method):
    def lines(p):
        plan = plan_of(method, p)
        request = request_for(plan, np.ones(2 * p), None, None, None)
        return jax.jit(whole).lower(compiled(plan).program, request).as_text().count("\n")

    # Both sizes invert their whole matrices by the same kernel.
    assert lines(450) <= 1.1 * lines(150)


@pytest.mark.parametrize("method", ["ips-covariance", "localized"])
def test_no_inner_loop_copies_the_large_array(method):
    plan = plan_of(method, 200)
    request, schedule = (
        request_for(plan, np.ones(400), None, None, None),
        compiled(plan).program.schedule,
    )
    text = jax.jit(whole).lower(compiled(plan).program, request).compile().as_text()
    shape = schedule.messages.sources.shape if method == "localized" else [schedule.sets.side] * 2
    array = re.escape(f"f64[{','.join(map(str, shape))}]")
    # The bodies that hold the array but no loop over sweeps, which is where K is judged.
    bodies = set(re.findall(r"body=(%[\w.-]+)", text))
    inner = [
        each
        for each in text.split("\n\n")
        if each.split(" ")[0] in bodies and re.search(array, each) and "is_finite" not in each
    ]
    assert inner
    assert not any(re.search(array + r"\S* copy\(", each) for each in inner)
