"""The level pass, the preconditioner and the start, against dense algebra."""

import jax
import networkx as nx
import numpy as np
import pytest
from array_cases import edges_of, graphs, matrix, vector
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxggm
from bench import stress, workloads
from jaxggm.arrays.plan import compiled
from jaxggm.arrays.vectors import pad
from jaxggm.engine import passes
from jaxggm.engine.clique_terms import definite_start, local_of, precondition
from jaxggm.engine.iteration import Problem
from jaxggm.graph.model import Graph
from jaxggm.kernels.inverse import invert
from jaxggm.schedule import levels
from jaxggm.schedule.cover import uniform_cover
from jaxggm.schedule.pattern import Pattern
from jaxggm.schedule.pool import allocate

pytestmark = pytest.mark.usefixtures("x64")


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(0, 9), st.integers(0, 5)), min_size=1))
def test_blocks_that_are_live_together_do_not_overlap(blocks):
    sizes, births, spans = np.array(blocks).T
    offsets, length = allocate(sizes, births, births + spans)
    for step in range(15):
        live = np.flatnonzero((births <= step) & (step <= births + spans))
        cells = [cell for k in live for cell in range(offsets[k], offsets[k] + sizes[k])]
        assert len(set(cells)) == len(cells) and max(cells, default=0) < length


def test_the_pool_holds_a_fraction_of_the_fronts():
    schedule = compiled(jaxggm.compile_graph(workloads.cube(16), method="newton")).levels
    assert schedule.pool_length < 0.6 * schedule.front_entries


@pytest.mark.parametrize("accelerator", ["0", "1"])
def test_a_pass_and_its_tangent_on_several_components(accelerator, monkeypatch):
    monkeypatch.setenv("JAXGGM_ACCELERATOR", accelerator)
    # On the accelerator's branch, the separators' covariances are also made again and not kept.
    monkeypatch.setattr(levels, "_KEPT_ENTRIES", 0 if accelerator == "1" else 1 << 24)
    parts = [nx.grid_2d_graph(12, 12), nx.star_graph(20), nx.complete_graph(6), nx.empty_graph(2)]
    graph = nx.disjoint_union_all(parts)
    plan = jaxggm.compile_graph(edges_of(graph), len(graph), method="newton")
    rng = np.random.default_rng(0)
    k, change = np.r_[np.full(plan.p, 5.0), rng.uniform(-1, 1, plan.m)], rng.random(plan.p + plan.m)

    @jax.jit
    def run(schedule, k, change):
        sigma, factored = passes.covariances(schedule, passes.factor(schedule, k), len(k), True)
        return (
            factored.log_det,
            sigma.marginals,
            passes.hessian_product(schedule, factored, sigma, change),
        )

    schedule = compiled(plan).levels
    assert all((chunks.count is None) == (accelerator == "1") for chunks in schedule.classes)
    log_det, marginals, product = run(schedule, pad(plan, k), pad(plan, change))
    sigma = np.linalg.inv(matrix(plan, k))
    assert log_det == pytest.approx(-np.linalg.slogdet(sigma)[1], rel=1e-12)
    np.testing.assert_allclose(marginals, pad(plan, vector(plan, sigma)), atol=1e-13)
    expected = vector(plan, sigma @ matrix(plan, change) @ sigma)
    np.testing.assert_allclose(product, pad(plan, expected), atol=1e-13)


@pytest.mark.parametrize("width", [100, 160])
def test_the_inverse_of_a_wide_block_loses_only_the_digits_of_its_condition(width):
    rng = np.random.default_rng(0)
    i, j = (np.r_[np.arange(width), ends] for ends in np.triu_indices(width, 1))
    sigmas = np.stack([stress.correlations(width, 1e8, rng) for _ in range(8)])
    blocks = np.linalg.inv(sigmas)
    blocks = (blocks + blocks.mT) / 2
    for block, inverse in zip(blocks, np.asarray(jax.jit(invert)(blocks)[0]), strict=True):
        assert stress.true_residual(i, j, block[i, j], inverse[i, j]) < 1e-7


@jax.jit
def _start_and_preconditioner(cover, problem):
    local = local_of(cover, problem)
    columns = jax.vmap(lambda v: precondition(cover, local, problem, v))(np.eye(128))
    return definite_start(cover, local, problem), columns * problem.pattern.weights


def start_and_form(edges, p, whole):
    """The start as a matrix, and the preconditioner as a quadratic form. All share one program."""
    graph = Graph.from_pairs(range(p), *edges.T)
    i, j = (np.r_[np.arange(p), ends] for ends in graph.edges.T)
    size = len(i)
    rows, columns, weights, target = (
        np.pad(each, (0, 128 - size)) for each in (i, j, 2 - (i == j), whole[i, j])
    )
    pattern = Pattern(*np.int32([rows, columns, weights]))
    start, form = _start_and_preconditioner(
        uniform_cover(graph, 128), Problem(pattern, target, 0, 0)
    )
    k = np.zeros((p, p))
    k[i, j] = k[j, i] = start[:size]
    return k, np.asarray(form)[:size, :size], i, j


@settings(max_examples=40)
@given(graphs(), st.integers(0, 1000))
def test_the_start_and_the_preconditioner_are_positive_definite(graph, seed):
    edges, p = graph
    whole = stress.correlations(max(p, 4), 1e4, np.random.default_rng(seed))[:p, :p]
    start, form, _, _ = start_and_form(edges, p, whole)
    assert np.linalg.eigvalsh(start)[0] > 0
    np.testing.assert_allclose(form, form.T, atol=1e-10 * np.abs(form).max())
    assert np.linalg.eigvalsh(form)[0] > 0


@pytest.mark.parametrize("graph", [nx.path_graph(9), nx.complete_graph(5)], ids=["path", "clique"])
def test_on_a_path_the_preconditioner_and_on_a_clique_the_start_is_exact(graph):
    p = len(graph)
    whole = 0.9 ** np.abs(np.arange(p)[:, None] - np.arange(p))
    start, form, i, j = start_and_form(edges_of(graph), p, whole)
    if graph.number_of_edges() >= p:
        np.testing.assert_allclose(start, np.linalg.inv(whole), atol=1e-12)
        return
    both = whole[np.ix_(i, i)] * whole[np.ix_(j, j)] + whole[np.ix_(i, j)] * whole[np.ix_(j, i)]
    np.testing.assert_allclose(form, 2 * np.linalg.inv(both), atol=1e-8)
