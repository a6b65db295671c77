"""The cut of a tree and each device's share of a graph, for any graph and any count of devices."""

import networkx as nx
import numpy as np
import pytest
from array_cases import edges_of, graphs, lattice
from hypothesis import given
from hypothesis import strategies as st

from bench import workloads
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph
from jaxggm.graph.patches import LARGEST, find_patches
from jaxggm.schedule.cover import large_cliques
from jaxggm.schedule.footprint import footprint
from jaxggm.schedule.placement import placement_of
from jaxggm.schedule.shares import Sharing
from jaxggm.schedule.subtrees import TOP, deal


def graph_of(edges, p=None):
    return Graph.from_pairs(range(p or edges.max() + 1), *edges.T)


def patches_of(graph, most=1 << 27):
    return find_patches(graph, large_cliques(graph), most)


def assert_shared(graph, devices):
    sharing = Sharing(graph, placement_of(junction_tree(graph), False, devices))
    share = sharing.share(0, None)
    assert sorted(share.places[share.owned]) == list(range(graph.p + graph.m))
    for some in (*large_cliques(graph), *(patches_of(graph) or ())):
        needed = graph.positions(some[:, None], some[None])
        assert np.isin(needed[needed >= 0], share.places[sharing.owner[some].max()]).all()


@given(graphs(most=40), st.integers(2, 5))
def test_each_value_has_one_owner_and_each_patch_lies_whole_on_a_device(graph, devices):
    assert_shared(graph_of(*graph), devices)


@pytest.mark.parametrize("name", ["field-30-1", "field-30-2", "cube-8", "mesh-500"])
def test_so_do_the_patches_that_cross_the_cut_of_a_mesh(name):
    assert_shared(graph_of(workloads.load(name).edges), 5)


@given(st.integers(1, 300), st.integers(2, 9), st.integers(0, 1000))
def test_a_cut_leaves_whole_subtrees_beneath_a_connected_top(count, devices, seed):
    rng = np.random.default_rng(seed)
    parent = rng.integers(-1, np.arange(count))
    device = deal(parent, rng.exponential(size=count), devices)
    child = parent >= 0
    assert device.max() < devices
    assert ((device[parent] == device) | (device[parent] == TOP))[child].all()


def test_four_devices_take_a_lattice_in_about_equal_parts():
    graph = graph_of(lattice(150, 150))
    tree = junction_tree(graph)
    held = np.bincount(Sharing(graph, placement_of(tree, False, 4)).owner)
    assert held.max() < 0.32 * held.sum()
    one, four = (footprint(graph, tree, False, devices) for devices in (1, 4))
    assert four.per_device < 0.4 * one.per_device
    assert one.exchanged == 0 < four.exchanged < 0.1 * four.per_device


def test_patches_are_a_grids_squares_or_its_neighbourhoods_or_its_cliques():
    assert patches_of(graph_of(lattice(7, 9))).sizes.tolist() == [4] * (6 * 8)
    assert len(patches_of(graph_of(workloads.cube(5)))) == 3 * 5 * 4 * 4
    kings = graph_of(workloads.load("field-7-1.5").edges)
    assert np.bincount(patches_of(kings).sizes)[[4, 6, 9]].tolist() == [4, 20, 25]
    assert patches_of(kings, most=0).sizes.tolist() == [4] * 36


@pytest.mark.parametrize(
    "part", [nx.star_graph(3000), nx.complete_bipartite_graph(2, 1500), nx.turan_graph(100, 2)]
)
def test_hubs_and_bipartite_parts_add_no_more_patches_than_edges(part):
    graph = graph_of(edges_of(nx.disjoint_union(nx.grid_2d_graph(90, 90), part)))
    found = patches_of(graph)
    assert len(found) <= graph.m and found.sizes.max() <= LARGEST
    first, second = found.pairs()
    held = graph.positions(found.values[first], found.values[second])
    assert np.isin(np.arange(graph.m) + graph.p, held).all()
    assert patches_of(graph_of(edges_of(part))) is None
