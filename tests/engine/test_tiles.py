"""Wide fronts in tiles, against dense algebra. The tiles here are small, so the graphs can be."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from array_cases import edges_of, graphs, matrix, places, vector
from hypothesis import given
from hypothesis import strategies as st

import jaxggm
from bench import stress, workloads
from jaxggm.arrays.plan import compiled
from jaxggm.arrays.vectors import pad
from jaxggm.engine import passes
from jaxggm.engine.substitution import substitute
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph
from jaxggm.schedule import front_shapes, levels, placement
from jaxggm.schedule.choice import outline_of
from jaxggm.schedule.front_shapes import Layout, Shape
from jaxggm.schedule.shares import Sharing

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def plan(monkeypatch):
    """Roots and inner nodes of one panel and of several, with full and with padded tiles."""
    monkeypatch.setattr(placement, "choose_layout", lambda *_: Layout((Shape(2, 4),), tile=8))
    parts = [
        nx.grid_graph((5, 5, 5)),
        nx.complete_graph(16),
        nx.complete_graph(7),
        nx.star_graph(9),
    ]
    graph = nx.disjoint_union_all([*parts, nx.empty_graph(2)])
    plan = jaxggm.compile_graph(edges_of(graph), len(graph), method="newton")
    assert compiled(plan).levels.classes[-1].pieces[:, 2].max() > 2
    return plan


def precision(plan, least, seed=0):
    """A random Laplacian whose least eigenvalue has been raised to `least`."""
    k = np.r_[np.zeros(plan.p), -np.random.default_rng(seed).uniform(0.1, 1, plan.m)]
    k[: plan.p] = least - matrix(plan, k).sum(axis=1)
    return k


@pytest.mark.parametrize("kept", [0, 1 << 24])
def test_the_pass_its_tangent_and_a_substitution(plan, kept, monkeypatch):
    monkeypatch.setattr(levels, "_KEPT_ENTRIES", kept)
    rng, schedule = np.random.default_rng(0), compiled(plan).levels
    change, b = rng.standard_normal(plan.p + plan.m), rng.standard_normal((plan.p, 2))

    def run(schedule, k, change):
        sigma, factored = passes.covariances(schedule, passes.factor(schedule, k), len(k), True)
        product = passes.hessian_product(schedule, factored, sigma, change)
        solved = substitute(schedule, factored.conditionals, b)
        return factored.log_det, sigma.marginals, product, solved

    program = jax.jit(run).lower(schedule, *[pad(plan, change)] * 2).compile()
    for seed, least in enumerate([1, 1e-2, 1e-5, 1e-9]):
        k = precision(plan, least, seed)
        log_det, marginals, product, solved = program(schedule, pad(plan, k), pad(plan, change))
        sigma, rounding = np.linalg.inv(matrix(plan, k)), 1e-13 / least
        assert log_det == pytest.approx(np.linalg.slogdet(matrix(plan, k))[1], abs=10 * rounding)
        for found, expected in (
            (marginals, pad(plan, vector(plan, sigma))),
            (product, pad(plan, vector(plan, sigma @ matrix(plan, change) @ sigma))),
            (solved, sigma @ b),
        ):
            np.testing.assert_allclose(found, expected, atol=rounding * np.abs(expected).max())
    assert np.isnan(program(schedule, pad(plan, precision(plan, -1e-3)), pad(plan, change))[0])

    # A copy of the pool in a loop would make the pass quadratic.
    loops = program.as_text().split("\nENTRY")[0]
    assert f"f64[{schedule.pool_length}]" in loops
    assert not re.search(rf"f64\[{schedule.pool_length}\]\S* copy\(", loops)


def test_an_ill_conditioned_front_loses_only_the_digits_of_its_condition(monkeypatch):
    monkeypatch.setattr(placement, "choose_layout", lambda *_: Layout((Shape(2, 4),), tile=16))
    plan = jaxggm.compile_graph(edges_of(nx.complete_graph(48)), method="newton")
    rng = np.random.default_rng(0)
    for _ in range(12):
        whole = np.linalg.inv(stress.correlations(48, 1e8, rng))
        k = vector(plan, (whole + whole.T) / 2)
        assert stress.true_residual(*places(plan), k, np.asarray(jaxggm.marginals(plan, k))) < 1e-7


def test_draws_and_their_derivative_in_a_batch(plan):
    key, (i, j) = jax.random.key(0), places(plan)

    def draws_and_slope(k):
        draws, pulled = jax.vjp(lambda k: jaxggm.sample(key, plan, k, plan.p), k)
        return draws, pulled(jnp.linalg.inv(draws).T)[0]

    batch = np.stack([precision(plan, 0.5), precision(plan, 0.1, 1)])
    for k, draws, slope in zip(batch, *jax.jit(jax.vmap(draws_and_slope))(batch), strict=True):
        root = np.linalg.solve(jax.random.normal(key, (plan.p, plan.p)), draws)
        sigma = np.linalg.inv(matrix(plan, k))
        np.testing.assert_allclose(root.T @ root, sigma, atol=1e-9)
        # The log determinant of the draws is a constant less half of that of K.
        np.testing.assert_allclose(slope, -sigma[i, j] * (1 + (i != j)) / 2, atol=1e-8)


@given(graphs(), st.integers(2, 8))
def test_every_value_and_vertex_has_one_place_on_any_number_of_devices(drawn, devices):
    edges, p = drawn
    graph = Graph.from_pairs(range(p), *edges.T)
    with mock.patch.object(placement, "choose_layout", lambda *_: Layout((Shape(1, 2),), tile=2)):
        placed = placement.placement_of(junction_tree(graph), False, devices)
    sharing = Sharing(graph, placed)
    schedule = levels.levels_of(graph, placed, 0, False, sharing)
    whole = sharing.share(0, None).places
    values, vertices = [], []
    for kind, chunks in enumerate(schedule.classes):
        for device in range(devices if kind < schedule.below else 1):
            used = slice(chunks.count[device])
            for found, table in ((values, chunks.entries), (vertices, chunks.residuals)):
                found += [whole[device, at] for at in table[device, used].ravel() if at >= 0]
            ends = chunks.starts[device, used, None] + chunks.homes[device, used]
            assert (ends < schedule.pool_length).all()
    assert sorted(values) == list(range(p + graph.m)) and sorted(vertices) == list(range(p))


def test_only_a_wide_tree_on_a_cpu_is_tiled():
    wide, thin = (
        front_shapes.relax(outline_of(compiled(jaxggm.compile_graph(edges, method="newton")).tree))[
            1
        ]
        for edges in (workloads.cube(24), workloads.lattice(40, 40))
    )
    assert front_shapes.choose_layout(wide, accelerator=False).tile
    assert not front_shapes.choose_layout(wide, accelerator=True).tile
    assert not front_shapes.choose_layout(thin, accelerator=False).tile
