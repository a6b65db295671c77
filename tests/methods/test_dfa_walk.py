"""The tour of wide trees, against dense iterative proportional scaling."""

import dataclasses
import re

import jax
import networkx as nx
import numpy as np
import pytest
from array_cases import assert_solved, covariances, edges_of
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxggm
from bench import baselines, workloads
from jaxggm.engine.walk import walk
from jaxggm.graph.cliques import find_cliques
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph
from jaxggm.kernels import strips
from jaxggm.kernels.compiling import QuicklyCompiled
from jaxggm.schedule import relays
from jaxggm.schedule.coarsen import Nodes
from jaxggm.schedule.tour import ADJUST, CHECK, tour_of
from jaxggm.schedule.widths import arrange, tour_bytes

pytestmark = pytest.mark.usefixtures("x64")

LENGTH = 1 << 12
WALK = QuicklyCompiled(walk)
WALK_EACH = QuicklyCompiled(jax.vmap(walk, (None, None, 0, 0)))


def graph_of(network):
    return Graph(range(len(network)), np.unique(np.sort(edges_of(network)), axis=0))


def wide_network(seed, parts=1):
    """Components with a core too wide to sweep, a few triangles, and trees that hang from it."""
    rng, network = np.random.default_rng(seed), nx.empty_graph(2)
    for _ in range(parts):
        size = int(rng.integers(125, 150))
        part = nx.gnm_random_graph(size, int(size * rng.uniform(5.5, 7)), seed=seed)
        part.add_edges_from((v, int(rng.integers(v))) for v in range(size, size + 20))
        network = nx.disjoint_union(network, part)
    return network


def chordal_network(seed):
    """Cliques of very different sizes, each joined to part of an earlier one."""
    rng, cliques, p = np.random.default_rng(seed), [np.arange(70)], 70
    for size in rng.choice([2, 3, 8, 20, 30, 68], 14):
        earlier = cliques[rng.integers(len(cliques))]
        shared = rng.permutation(earlier)[: min(size, len(earlier)) - rng.integers(1, 3)]
        cliques.append(np.r_[shared, p : p + size - len(shared)])
        p += size - len(shared)
    return nx.compose_all(nx.complete_graph(clique.tolist()) for clique in cliques)


def scheduled(network, length=LENGTH):
    graph = graph_of(network)
    tree = junction_tree(graph)
    nodes, cliques = Nodes.of(tree), find_cliques(graph, tree)
    return graph, arrange(nodes, cliques).cliques.members, tour_of(graph, nodes, cliques, length)


def roomy(tour):
    """The tour in arrays of one size, so that every case shares a program."""

    def grown(array):
        return np.pad(array, [(0, (1 << 16) - len(array))] + [(0, 0)] * (array.ndim - 1))

    names = ("steps", "links", "departures", "stops", "pivots", "entries")
    arrays = {name: jax.tree.map(grown, getattr(tour, name)) for name in names}
    unused = {"cliques": (), "inverse_at": None, "entry_in_pattern": None}
    assert tour.buffer_length <= 1 << 20
    return dataclasses.replace(tour, **arrays, **unused, buffer_length=1 << 20)


def case(graph, cliques, seed):
    """A precision and targets, and by dense algebra what the walk should find."""
    rng, (i, j) = np.random.default_rng(seed), graph.edges.T
    k = np.zeros((graph.p, graph.p))
    k[i, j] = k[j, i] = rng.uniform(-1, 1, graph.m)
    k += (0.05 - np.linalg.eigvalsh(k)[0]) * np.eye(graph.p)
    sigma = np.linalg.inv(k)
    precision, marginals = (np.r_[np.diag(each), each[i, j]] for each in (k, sigma))
    targets, replaced = [], []
    for clique in cliques:
        root = rng.standard_normal((len(clique), len(clique) + 5))
        targets.append(root @ root.T)
        replaced.append(np.linalg.inv(sigma[np.ix_(clique, clique)]))
        gain = sigma[:, clique] @ replaced[-1]
        sigma = sigma + gain @ (np.linalg.inv(targets[-1]) - sigma[np.ix_(clique, clique)]) @ gain.T
    targets, replaced = (np.concatenate([a.ravel() for a in each]) for each in (targets, replaced))
    precision, targets = np.pad(precision, (0, LENGTH - len(precision))), targets.copy()
    targets.resize(1 << 16)
    return precision, targets, replaced, marginals, np.linalg.slogdet(k)[1]


@settings(max_examples=4)
@given(seed=st.integers(0, 1000), parts=st.integers(1, 2))
def test_a_walk_through_relays_is_dense_scaling(seed, parts):
    graph, cliques, tour = scheduled(wide_network(seed, parts))
    assert tour.departures is not None
    precision, targets, replaced, marginals, log_det = case(graph, cliques, seed)
    adjusted, checked = (
        WALK(roomy(tour), np.int32(r), precision, targets) for r in (ADJUST, CHECK)
    )
    np.testing.assert_allclose(adjusted.replaced[: len(replaced)], replaced, atol=1e-9)
    np.testing.assert_allclose(checked.marginals(tour)[: len(marginals)], marginals, atol=1e-10)
    for walked in (adjusted, checked):
        assert walked.log_det(np.arange(LENGTH) < graph.p) == pytest.approx(log_det, abs=1e-9)


def test_members_of_a_batch_walk_apart_and_an_indefinite_one_shows():
    graph, cliques, tour = scheduled(wide_network(0))
    precisions, targets, replaced, *_ = zip(
        *(case(graph, cliques, n) for n in range(3)), strict=True
    )
    precisions[1][: graph.p] -= 0.06
    walked = WALK_EACH(roomy(tour), np.int32(ADJUST), np.stack(precisions), np.stack(targets))
    for n in (0, 2):
        np.testing.assert_allclose(walked.replaced[n, : len(replaced[n])], replaced[n], atol=1e-9)
    assert (np.asarray(walked.pivots)[:, : graph.p] > 0).all(axis=1).tolist() == [True, False, True]


def test_no_step_copies_the_buffer():
    *_, tour = scheduled(wide_network(0))
    arguments = roomy(tour), np.int32(ADJUST), np.zeros(LENGTH), np.zeros(1 << 16)
    text = jax.jit(walk).lower(*arguments).compile().as_text()
    assert f"f64[{1 << 20}]" in text
    assert not re.findall(rf"f64\[{1 << 20}\]\S* copy\(", text)


@settings(max_examples=12)
@given(seed=st.integers(0, 1000))
def test_helpers_keep_the_cliques_of_a_chordal_graph_in_a_perfect_order(seed):
    graph = graph_of(chordal_network(seed))
    tree = junction_tree(graph)
    nodes, cliques, classes, relay = arrange(Nodes.of(tree), find_cliques(graph, tree))
    assert not relay[cliques.node].any()
    assert nodes.outline.width[~relay].max() <= classes[-1].width
    first, *later = (set(clique.tolist()) for clique in cliques.members)
    earlier = [first]
    for clique in later:
        shared = clique & set.union(*earlier)
        assert any(shared <= each for each in earlier)
        earlier.append(clique)


def test_large_cliques_under_relays_take_one_sweep():
    plan = jaxggm.compile_graph(edges_of(chordal_network(0)), method="dfa")
    s = covariances(plan)
    solution = jaxggm.solve(plan, s)
    assert_solved(plan, solution, s)
    assert solution.iterations == 1


def test_a_large_smooth_field_stays_near_its_data_from_the_first_sweep():
    """From the identity, one sweep leaves some variances many times too large."""
    w = workloads.load("field-80-1")
    plan = jaxggm.compile_graph(w.edges, method="dfa")
    assert jaxggm.solve(plan, np.concatenate(w.moments()), max_iter=1).residual < 1
    fit = jaxggm.fit(w.x, plan, tol=1e-6)
    assert fit.iterations <= 12
    assert baselines.residual(fit.precision, w, 50) <= 1e-6


@pytest.mark.parametrize("sides", [(70, 70), (11, 11, 11)])
def test_the_memory_expected_covers_the_tour(sides):
    graph = graph_of(nx.grid_graph(sides))
    tree = junction_tree(graph)
    tour = tour_of(graph, Nodes.of(tree), find_cliques(graph, tree), graph.p + graph.m + 1)
    program = (tour.steps, tour.links, tour.departures, tour.stops, tour.pivots)
    used = 8 * tour.buffer_length + sum(each.nbytes for each in jax.tree.leaves(program))
    assert used <= tour_bytes(Nodes.of(tree).outline) <= 2 * used


def test_the_schedule_and_the_kernels_agree_on_the_tile():
    assert (relays.STRIP, relays.TILE) == (strips.STRIP, strips.TILE)
