"""`solve` by the production methods, against the likelihood equations and known values."""

import jax
import networkx as nx
import numpy as np
import pytest
from array_cases import (
    PRODUCTION,
    assert_solved,
    covariances,
    cycle,
    dense_residual,
    edges_of,
    graphs,
    lattice,
    matrix,
    vector,
)
from gaussian_cases import HASTIE, dense_fit, four_cycle
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxggm
from jaxggm import Status
from jaxggm.arrays.legs import request_for
from jaxggm.arrays.plan import compiled
from jaxggm.engine import iteration

pytestmark = pytest.mark.usefixtures("x64")
every_method = pytest.mark.parametrize("method", ["auto", *PRODUCTION])


def ring(method):
    return jaxggm.compile_graph(cycle(4), method=method)


@settings(max_examples=15)
@given(graphs(), st.integers(0, 1000))
def test_methods_agree_with_a_dense_fit(graph, seed):
    edges, p = graph
    s = np.atleast_2d(np.cov(np.random.default_rng(seed).standard_normal((2 * p + 3, p)).T))
    expected = dense_fit(s, edges)
    for method in ["auto", *PRODUCTION]:
        plan = jaxggm.compile_graph(edges, p, method=method)
        solution = jaxggm.solve(plan, vector(plan, s))
        assert_solved(plan, solution, vector(plan, s))
        np.testing.assert_allclose(jaxggm.to_dense(plan, solution.precision), expected, atol=1e-5)


FAMILIES = {
    "3-D lattice": lambda: lattice(6, 6, 6),
    "wide random": lambda: edges_of(nx.gnp_random_graph(200, 0.06, seed=1)),
    "many parts": lambda: edges_of(
        nx.disjoint_union_all([nx.wheel_graph(5 + n % 4) for n in range(30)] + [nx.path_graph(40)])
    ),
}


@pytest.mark.parametrize("method", PRODUCTION)
@pytest.mark.parametrize("family", FAMILIES)
def test_larger_graphs_with_fewer_rows_than_variables(family, method):
    plan = jaxggm.compile_graph(FAMILIES[family](), method=method)
    s = covariances(plan, n=60)
    assert_solved(plan, jaxggm.solve(plan, s), s)


@every_method
def test_textbook_ring(method):
    plan = ring(method)
    sigma = np.linalg.inv(matrix(plan, jaxggm.solve(plan, vector(plan, HASTIE)).precision))
    np.testing.assert_allclose([sigma[0, 2], sigma[1, 3]], [1.31420614, 0.87047157], rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("a", [0.3, 0.7, 0.707, 0.7071])
def test_four_cycle_near_the_edge(a, method):
    plan = ring(method)
    s = vector(plan, four_cycle(a))
    solution = jaxggm.solve(plan, s, tol=1e-10)
    assert solution.converged
    expected = np.r_[s[:4], -s[4:]] / (1 - 2 * a * a)
    np.testing.assert_allclose(solution.precision, expected, rtol=1e-5)


@every_method
@pytest.mark.parametrize("a", [0.70711, 0.71, 0.9])
def test_four_cycle_beyond_the_edge(a, method):
    plan = ring(method)
    solution = jaxggm.solve(plan, vector(plan, four_cycle(a)))
    assert not solution.converged
    if method in ("auto", "newton"):
        assert solution.status == Status.NO_MLE
        assert np.isnan(solution.precision).all()


@every_method
def test_indefinite_as_a_whole(method):
    plan = ring(method)
    solution = jaxggm.solve(plan, np.repeat([1, 0.9], 4))
    sigma = np.linalg.inv(matrix(plan, solution.precision))
    assert sigma[0, 2] == pytest.approx(0.86747943, rel=1e-6)


@every_method
@pytest.mark.parametrize(
    ("place", "value", "status"),
    [
        (0, np.nan, Status.INVALID),
        (5, np.inf, Status.INVALID),
        (1, 0.0, Status.INVALID),
        (2, -1.0, Status.INVALID),
        (4, 10.0, Status.NO_MLE),
        (4, -11.0, Status.NO_MLE),
    ],
)
def test_bad_values_give_a_status(place, value, status, method):
    plan = ring(method)
    s = vector(plan, HASTIE)
    s[place] = value
    solution = jaxggm.solve(plan, s)
    assert (solution.status, solution.converged) == (status, False)
    assert np.isnan(solution.precision).all()


@every_method
def test_a_singular_clique_never_converges(method):
    plan = jaxggm.compile_graph([(0, 1, 2), (2, 3), (3, 4), (4, 0)], method=method)
    x = np.random.default_rng(0).standard_normal((30, 5))
    x[:, 2] = x[:, 0] + x[:, 1]
    assert not jaxggm.solve(plan, jaxggm.moments(plan, x)).converged


@every_method
@pytest.mark.parametrize("max_iter", [0, 1, 2, 3])
def test_running_out_reports_the_true_residual(max_iter, method):
    plan = ring(method)
    # Newton's method would finish the textbook's matrix in three steps.
    s = vector(plan, four_cycle(0.6) if method == "newton" else HASTIE)
    solution = jaxggm.solve(plan, s, max_iter=max_iter, tol=1e-12)
    assert (solution.status, solution.iterations) == (Status.MAX_ITER, max_iter)
    assert solution.residual == pytest.approx(dense_residual(plan, solution.precision, s), 1e-6)


@every_method
def test_a_tolerance_below_rounding_error_ends_early(method):
    plan = jaxggm.compile_graph(lattice(3, 4), method=method)
    solution = jaxggm.solve(plan, covariances(plan), tol=1e-30)
    assert solution.status == Status.STALLED
    assert solution.iterations < 150
    assert solution.residual < 1e-13


@every_method
def test_starts(method):
    plan = jaxggm.compile_graph(lattice(3, 4), method=method)
    s = covariances(plan)
    cold = jaxggm.solve(plan, s, tol=1e-11)
    assert jaxggm.solve(plan, s, init=cold.precision).iterations <= 1
    for init in (np.ones_like(s), -s, np.nan * s, 1e6 * np.asarray(cold.precision)):
        assert_solved(plan, jaxggm.solve(plan, s, init=init), s)


@every_method
def test_units_do_not_matter(method):
    plan = jaxggm.compile_graph(lattice(3, 4), method=method)
    s, units = covariances(plan), np.logspace(-60, 90, plan.p)
    scale = vector(plan, np.outer(units, units))
    scaled = jaxggm.solve(plan, s * scale).precision * scale
    np.testing.assert_allclose(scaled, jaxggm.solve(plan, s).precision, atol=1e-7)


@pytest.mark.parametrize("method", PRODUCTION)
def test_float32(method):
    plan = jaxggm.compile_graph(lattice(3, 4), method=method)
    s = covariances(plan).astype(np.float32)
    solution = jaxggm.solve(plan, s)
    assert solution.converged
    assert solution.precision.dtype == solution.log_det.dtype == np.float32
    assert dense_residual(plan, solution.precision, s) < 1.05e-4


def test_dfa_fits_a_chordal_graph_in_one_sweep_and_auto_in_none():
    for seed in range(3):
        chordal, _ = nx.complete_to_chordal_graph(nx.gnp_random_graph(14, 0.25, seed=seed))
        for method, sweeps in (("dfa", 1), ("auto", 0)):
            plan = jaxggm.compile_graph(chordal, method=method)
            s = covariances(plan, seed=seed)
            solution = jaxggm.solve(plan, s)
            assert_solved(plan, solution, s)
            assert solution.iterations == sweeps


def test_only_the_cycles_of_a_large_tree_iterate():
    graph = nx.random_labeled_tree(400, seed=0)
    nx.add_cycle(graph, [7, 400, 401, 402])
    nx.add_cycle(graph, [7, 400, 403, 404, 405])
    nx.add_cycle(graph, [90, 406, 407, 408])
    plan = jaxggm.compile_graph(graph)
    assert np.count_nonzero(compiled(plan).program.schedule.core.pattern.weights == 1) == 4 + 5 + 4
    s = covariances(plan, n=50)
    assert_solved(plan, jaxggm.solve(plan, s), s)


@pytest.mark.parametrize("triangulation", ["mcs-m", "min-degree", "min-fill", "nested-dissection"])
def test_every_triangulation_gives_the_fit(triangulation):
    plan = jaxggm.compile_graph(lattice(3, 4), method="dfa", triangulation=triangulation)
    s = covariances(plan)
    assert_solved(plan, jaxggm.solve(plan, s), s)


def test_exponentially_many_cliques():
    graph = nx.complete_graph(60)
    graph.remove_edges_from((v, v + 1) for v in range(0, 60, 2))
    for method in ("auto", "dfa"):
        plan = jaxggm.compile_graph(graph, method=method)
        s = covariances(plan)
        assert_solved(plan, jaxggm.solve(plan, s), s)


def test_a_star_with_100000_leaves():
    leaves = np.arange(1, 100_001)
    plan = jaxggm.compile_graph(np.c_[0 * leaves, leaves])
    r = np.random.default_rng(0).uniform(-0.5, 0.5, plan.m)
    solution = jaxggm.solve(plan, np.r_[np.ones(plan.p), r])
    expected = np.r_[1 + np.sum(r**2 / (1 - r**2)), 1 / (1 - r**2), -r / (1 - r**2)]
    assert solution.converged
    np.testing.assert_allclose(solution.precision, expected, rtol=1e-9)


def test_the_dense_method_on_a_vertex_of_huge_degree_compiles():
    plan = jaxggm.compile_graph(np.c_[np.zeros(4200, int), np.arange(1, 4201)], method="dense")
    shape = jax.ShapeDtypeStruct((plan.p + plan.m,), np.float64)
    compiled = jax.jit(jaxggm.solve).lower(plan, shape).compile()
    assert compiled.out_info.precision.shape == shape.shape


def test_one_nan_among_many_exact_marginals_is_no_convergence():
    plan = jaxggm.compile_graph(cycle(5000), method="newton")
    request = request_for(plan, np.r_[np.ones(5000), np.zeros(5000)], None, None, None)

    @jax.jit
    def status(program, error):
        problem, progress, _ = iteration.begin(program, request)
        problem, one = problem._replace(pattern=program.pattern), problem.target
        return iteration.judge(problem, progress, one, 0.0, one.at[7].add(error), 1).status

    assert status(compiled(plan).program, 0.0) == Status.CONVERGED
    assert status(compiled(plan).program, np.nan) != Status.CONVERGED
