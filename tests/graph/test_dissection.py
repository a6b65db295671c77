"""Nested dissection by level sets, on grids and as the stand-in for METIS."""

import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxggm.graph import dissection, orderings
from jaxggm.graph.dissection import grid_dimensions, level_set_order
from jaxggm.graph.forest import depths
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph


def as_graph(g):
    pairs = np.array(nx.convert_node_labels_to_integers(g).edges, dtype=int).reshape(-1, 2)
    return Graph.from_pairs(range(len(g)), *pairs.T)


def grid(*shape):
    v = np.arange(np.prod(shape)).reshape(shape)
    ends = [(np.delete(v, 0, axis), np.delete(v, -1, axis)) for axis in range(len(shape))]
    return Graph.from_pairs(range(v.size), *np.hstack([np.reshape(e, (2, -1)) for e in ends]))


@pytest.fixture
def without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)


@given(st.integers(1, 60), st.floats(0, 1), st.booleans(), st.integers(0, 999))
def test_any_graph_gets_an_order(p, density, thorough, seed):
    graph = as_graph(nx.gnp_random_graph(p, density**3, seed))
    assert sorted(level_set_order(graph, thorough)) == list(range(p))


def test_without_metis_a_mesh_gets_a_shallow_tree_with_little_fill(without_metis):
    graph = as_graph(nx.strong_product(nx.path_graph(40), nx.path_graph(40)))
    graph = graph.renumbered(np.random.default_rng(0).permutation(graph.p))
    tree = junction_tree(graph, "nested-dissection")
    assert tree.fill < 1.2 * junction_tree(graph, "min-degree").fill
    assert depths(tree.parent).max() < 25


def test_without_metis_a_long_cycle_gets_a_shallow_tree(without_metis):
    tree = junction_tree(as_graph(nx.cycle_graph(2000)), "nested-dissection")
    assert tree.width == 3 and depths(tree.parent).max() < 16


@pytest.mark.parametrize(
    ("shape", "name"),
    [((150, 150), "nested-dissection"), ((210, 210), "level sets"), ((20, 20, 20), "level sets")],
)
def test_a_large_grid_is_ordered_once_and_as_well_as_by_minimum_degree(shape, name, monkeypatch):
    graph = grid(*shape)
    rival = junction_tree(graph, "min-degree")
    monkeypatch.delattr(orderings, "_superlu_order")
    tree = junction_tree(graph)
    assert tree.triangulation == name and tree.fill < 1.05 * rival.fill


def test_pieces_that_are_cut_in_groups_get_the_same_order(monkeypatch):
    together = dissection.level_set_order(graph := grid(30, 40), thorough=False)
    monkeypatch.setattr(dissection, "_CACHED", 100)
    np.testing.assert_array_equal(dissection.level_set_order(graph, thorough=False), together)


def test_a_grid_with_some_edges_crossed_over_is_not_left_to_the_level_sets():
    edges = grid(20, 20, 20).edges.copy()
    inner = np.flatnonzero(np.bincount(edges.ravel())[edges].min(axis=1) == 6)
    moved = np.random.default_rng(0).choice(inner, 200, replace=False)
    edges[moved, 1] = edges[np.roll(moved, 1), 1]
    graph = Graph.from_pairs(range(8000), *edges.T)
    assert grid_dimensions(graph) == 3
    assert junction_tree(graph).triangulation != "level sets"
