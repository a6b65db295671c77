"""Centrality against NetworkX."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxggm.graph import centrality
from jaxggm.graph.model import Graph


def as_graph(graph):
    i, j = np.array(graph.edges, dtype=int).reshape(-1, 2).T
    return Graph.from_pairs(range(len(graph)), i, j)


def by_networkx(graph, weights):
    other = nx.empty_graph(graph.p)
    other.add_weighted_edges_from(
        (i, j, 1 / abs(w)) for (i, j), w in zip(graph.edges.tolist(), weights, strict=True) if w
    )
    closeness = np.zeros(graph.p)
    if graph.p > 1 and nx.is_connected(other):
        closeness = 1 / nx.floyd_warshall_numpy(other).sum(axis=1)
    between = nx.betweenness_centrality(other, weight="weight", normalized=False)
    return closeness, 2 * np.array([between[v] for v in range(graph.p)])


@given(st.sampled_from([1, 2, 3, 9, 45]), st.floats(0, 0.5), st.booleans(), st.integers(0, 999))
def test_paths_agree_with_networkx(p, density, tied, seed):
    graph, rng = as_graph(nx.gnp_random_graph(p, density, seed)), np.random.default_rng(seed)
    shape = (2, graph.m)
    weights = rng.choice([0, 0.25, -0.25, 0.5], shape) if tied else rng.uniform(-1, 1, shape)
    found = centrality.path_measures(graph, weights)
    for k, row in enumerate(weights):
        np.testing.assert_allclose(np.array(found)[:, k], by_networkx(graph, row), atol=1e-10)


def test_many_components_and_blocks_of_sources(monkeypatch):
    monkeypatch.setattr(centrality, "_CELLS", 5000)
    parts = [nx.path_graph(5)] * 30 + [nx.cycle_graph(90), nx.empty_graph(140)]
    graph = as_graph(nx.disjoint_union_all(parts))
    graph = graph.renumbered(np.random.default_rng(0).permutation(graph.p))
    weights, done = np.full(graph.m, 0.5), []
    found = centrality.path_measures(graph, weights, done.append)
    np.testing.assert_allclose(found, by_networkx(graph, weights), atol=1e-10)
    assert sum(done) == graph.p
    assert centrality.path_work(graph) == 30 * 5 * 9 + 90 * 180 + 140


def test_weights_equal_to_the_tolerance_of_a_fit_tie():
    weights = 0.3 + 1e-9 * np.random.default_rng(0).standard_normal(6)
    _, between = centrality.path_measures(as_graph(nx.cycle_graph(6)), weights)
    np.testing.assert_allclose(between, 4)


@pytest.mark.parametrize("p", [6, 50])
def test_a_very_weak_bridge_is_still_crossed(p):
    weights = np.random.default_rng(0).uniform(0.2, 0.5, p - 1)
    weights[1] = 1e-9
    _, between = centrality.path_measures(as_graph(nx.path_graph(p)), weights)
    np.testing.assert_allclose(between, 2 * np.arange(p) * np.arange(p)[::-1])


def test_a_failed_member_is_nan_and_leaves_the_others_alone():
    graph, weights = as_graph(nx.path_graph(3)), np.array([[0.5, -0.25], [np.nan, np.nan]])
    closeness, between = centrality.path_measures(graph, weights)
    np.testing.assert_allclose(closeness, [[1 / 8, 1 / 6, 1 / 10], [np.nan] * 3])
    np.testing.assert_allclose(between, [[0, 2, 0], [np.nan] * 3])
    sums = centrality.vertex_sums(graph, weights)
    np.testing.assert_allclose(sums, [[0.5, 0.25, -0.25], [np.nan] * 3])
