"""Triangulations, junction trees, cliques and prime parts, against networkx and brute force."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxggm import InputError
from jaxggm.graph import chordal, clique_search, elimination, forest, junction, orderings
from jaxggm.graph.cliques import find_cliques
from jaxggm.graph.cut_vertices import by_blocks
from jaxggm.graph.model import Graph
from jaxggm.graph.primes import prime_parts
from jaxggm.inputs.given_triangulation import read_triangulation
from jaxggm.inputs.graph_forms import as_graph

NAMES = ["auto", "mcs-m", "min-degree", "min-fill", "nested-dissection"]
seeds = st.integers(0, 2**31)


def junction_tree(graph, given="auto", **options):
    return junction.junction_tree(graph, read_triangulation(graph, given), **options)


def graphs(largest=16):
    densities = st.sampled_from([0.05, 0.12, 0.2, 0.3, 0.5, 0.8])
    return st.builds(nx.gnp_random_graph, st.integers(1, largest), densities, seeds)


def sets(ragged):
    return [frozenset(row.tolist()) for row in ragged]


def edge_set(cliques):
    return {pair for clique in cliques for pair in combinations(sorted(clique), 2)}


def union_of(cliques):
    g = nx.Graph(list(edge_set(cliques)))
    g.add_nodes_from(v for clique in cliques for v in clique)
    return g


def is_complete(g, vertices):
    return all(g.has_edge(*pair) for pair in combinations(vertices, 2))


def random_chordal(p, seed):
    """Join each new vertex to part of an earlier clique, then shuffle the labels."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(p).tolist()
    cliques = [[labels[0]]]
    for vertex in labels[1:]:
        base = cliques[-rng.integers(1, min(len(cliques), 4) + 1)]
        cliques.append([vertex, *(v for v in base if rng.random() < 0.85)])
    return union_of(cliques)


def cycle(p):
    return Graph.from_pairs(range(p), np.arange(p), (np.arange(p) + 1) % p)


def check_tree(g, tree):
    nodes = sets(tree.members())
    filled = union_of(nodes)
    assert set(filled) == set(g) and edge_set(g.edges) <= edge_set(nodes)
    assert tree.fill == filled.number_of_edges() - g.number_of_edges()
    assert sorted(map(sorted, nodes)) == sorted(map(sorted, nx.find_cliques(filled)))
    seen, path = set(), []
    for k, (node, parent) in enumerate(zip(nodes, tree.parent, strict=True)):
        assert tree.separators[k].tolist() == sorted(node & seen)
        assert tree.residuals[k].tolist() == sorted(node - seen)
        assert (tree.home[tree.residuals[k]] == k).all()
        assert node & seen <= nodes[parent] if parent >= 0 else not node & seen
        path = [*path[: path.index(parent) + 1], k] if parent >= 0 else [k]
        seen |= node
    return filled


def check_cover(g, members):
    found = sets(members)
    assert edge_set(found) == edge_set(g.edges) and set().union(*found) == set(g)
    assert len(set(found)) == len(found)
    assert not any(set.intersection(*(set(g[v]) for v in clique)) for clique in found)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("p", [0, 1, 3, 100])
def test_graphs_without_edges(p, name):
    graph = as_graph([], p)
    tree = junction_tree(graph, name)
    assert tree.parent.tolist() == [-1] * p and (tree.fill, tree.width) == (0, min(p, 1))
    assert sorted(find_cliques(graph, tree).members.values) == list(range(p))
    assert prime_parts(graph, tree).complete.tolist() == [True] * p


@pytest.mark.parametrize("name", NAMES)
@given(graphs(30))
def test_tree_is_a_junction_tree_of_a_triangulation(name, g):
    assert nx.is_chordal(check_tree(g, junction_tree(as_graph(g), name)))


@given(graphs(), seeds)
def test_given_order_fills_as_elimination_does(g, seed):
    order = np.random.default_rng(seed).permutation(len(g))
    rest, expected = g.copy(), edge_set(g.edges)
    for vertex in order:
        added = edge_set([rest[vertex]])
        expected |= added
        rest.add_edges_from(added)
        rest.remove_node(vertex)
    assert edge_set(check_tree(g, junction_tree(as_graph(g), order)).edges) == expected


@given(graphs(70))
def test_halving_gives_the_same_elimination_tree_as_the_loop(g):
    graph = as_graph(g)
    np.testing.assert_array_equal(
        elimination._tree_by_halving(graph), elimination._tree_by_loop(graph)
    )


@given(graphs(13))
def test_mcs_m_is_minimal(g):
    filled = check_tree(g, junction_tree(as_graph(g), "mcs-m"))
    for edge in edge_set(filled.edges) - edge_set(g.edges):
        assert not nx.is_chordal(nx.restricted_view(filled, [], [edge]))


@given(graphs())
def test_min_fill_always_takes_a_vertex_of_least_fill(g):
    rest = g.copy()
    for vertex in orderings.min_fill(as_graph(g)):
        fill = {v: len(edge_set([rest[v]]) - edge_set(rest.edges)) for v in rest}
        assert fill[vertex] == min(fill.values())
        rest.add_edges_from(edge_set([rest[vertex]]))
        rest.remove_node(vertex)


@settings(max_examples=100)
@given(graphs(10))
def test_chordality_agrees_with_networkx(g):
    graph, expected = as_graph(g), nx.is_chordal(g)
    assert (chordal.perfect_order(graph) is not None) == expected
    assert chordal.may_be_chordal(graph) or not expected


@given(st.sampled_from([5, 40, 150]), seeds)
def test_auto_adds_nothing_to_a_chordal_graph(p, seed):
    g = random_chordal(p, seed)
    graph = as_graph(g)
    tree = junction_tree(graph)
    check_tree(g, tree)
    assert tree.fill == 0 and chordal.may_be_chordal(graph)
    assert sets(find_cliques(graph, tree).members) == sets(tree.members())


@pytest.mark.parametrize("count", [20, 1200])
@pytest.mark.parametrize("cone", [False, True])
def test_auto_adds_nothing_where_minimum_degree_would(count, cone):
    """Cliques in a row, linked through vertices of low degree. A cone has no cut vertex."""
    blocks = [range(6 * k, 6 * k + 5) for k in range(count)]
    links = [(6 * k + j, 6 * k + j + 1) for k in range(count - 1) for j in (4, 5)]
    if cone:
        blocks, links = ([[*c, -1] for c in cliques] for cliques in (blocks, links))
    graph = as_graph(blocks + links, np.random.default_rng(0).permutation(6 * count) - 1)
    assert junction_tree(graph, "min-degree").fill > 0
    assert junction_tree(graph).fill == 0


@given(graphs(25), seeds)
def test_an_order_by_blocks_fills_only_inside_blocks(g, seed):
    graph, blocks = as_graph(g), list(nx.biconnected_components(g))
    order = by_blocks(graph, np.random.default_rng(seed).permutation(len(g)))
    assert (order is None) == (len(blocks) == sum(len(c) > 1 for c in nx.connected_components(g)))
    if order is not None:
        assert edge_set(check_tree(g, junction_tree(graph, order)).edges) <= edge_set(blocks)


@pytest.mark.parametrize("name", ["auto", "min-degree", "nested-dissection"])
def test_only_the_cycles_of_a_long_path_are_incomplete_parts(name):
    starts = range(0, 3000, 500)
    graph = as_graph([*((k, k + 1) for k in range(3000)), *((k, k + 4) for k in starts)])
    parts = prime_parts(graph, junction_tree(graph, name))
    incomplete = parts.members.take(np.flatnonzero(~parts.complete))
    assert set(sets(incomplete)) == {frozenset(range(k, k + 5)) for k in starts}


def test_long_cycles_are_not_searched_vertex_by_vertex():
    ring = cycle(500).edges.tolist()
    assert not chordal.may_be_chordal(as_graph(ring))
    assert not chordal.may_be_chordal(as_graph([*ring, range(499, 506)]))


def test_auto_follows_the_cost():
    g = nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12))
    graph = as_graph(g)

    def cubes(parent, residuals, separators):
        return float(((residuals + separators) ** 3).sum())

    best = junction_tree(graph, cost=cubes)
    worst = junction_tree(graph, cost=lambda *shape: -cubes(*shape))
    assert {best.triangulation, worst.triangulation} == {"min-degree", "nested-dissection"}
    assert (best.widths**3).sum() < (worst.widths**3).sum()
    check_tree(g, best)


def test_admit_sees_the_true_sizes_and_refuses_before_the_fill(monkeypatch):
    graph, seen = as_graph(nx.gnp_random_graph(80, 0.1, seed=0)), []
    tree = junction_tree(graph, admit=lambda *shape: seen.append(shape))
    np.testing.assert_array_equal(
        seen, [[tree.parent, tree.residuals.sizes, tree.separators.sizes]]
    )

    def refuse(*shape):
        raise InputError("too wide")

    monkeypatch.delattr(elimination.Elimination, "separators")
    with pytest.raises(InputError, match="too wide"):
        junction_tree(graph, admit=refuse)


def test_example_1_of_xu_guo_and_he():
    cliques = "2:12:3:4 + 2:12:3:11 + 2:12:13 + 2:8 + 2:1 + 5:6:1 + 5:6:7 + 5:4 + 5:9 + 5:10:7"
    cliques += " + 6:15 + 6:14 + 7:3 + 9:8"
    table = [{1, 2, 5, 6}, {2, 5, 6, 3}, {2, 5, 3, 4}, {5, 6, 3, 7}, {2, 3, 4, 12}, {2, 3, 12, 11}]
    table += [{2, 5, 8}, {5, 8, 9}, {5, 7, 10}, {2, 12, 13}, {6, 14}, {6, 15}]
    graph = as_graph(cliques, range(1, 16))
    tree = junction_tree(graph, table)
    assert sorted((row + 1).tolist() for row in tree.members()) == sorted(map(sorted, table))
    assert tree.triangulation == "given" and len(find_cliques(graph, tree).members) == 14


@pytest.mark.parametrize(
    "triangulation",
    ["a:b:d + b:c:d", [["a", "b", "d"], ["b", "c", "d"]], list("acbd"), np.array(list("cabd"))],
)
def test_forms_of_a_given_triangulation(triangulation):
    tree = junction_tree(as_graph("a:b + b:c + c:d + d:a"), triangulation)
    assert set(sets(tree.members())) == {frozenset({0, 1, 3}), frozenset({1, 2, 3})}
    assert tree.fill == 1


@pytest.mark.parametrize(
    ("triangulation", "message"),
    [
        ("a:b + b:c + c:d + d:a", "not chordal"),
        ("a:b:c + c:d", r"lacks the graph's edge \('a', 'd'\)"),
        ("a:b:c:d:e", "vertex 'e'"),
        (list("abc"), "'d' 0 times"),
        (list("abca"), "'a' 2 times"),
        (list("abcx"), "'x', which is not a vertex"),
        ("amd", "Unknown triangulation 'amd'.*min-degree"),
        (None, "cannot be read as a graph"),
    ],
)
def test_bad_triangulations(triangulation, message):
    with pytest.raises(InputError, match=message):
        junction_tree(as_graph("a:b + b:c + c:d + d:a"), triangulation)


@settings(max_examples=100)
@given(graphs(18))
def test_cliques_are_the_maximal_ones_and_lie_in_their_nodes(g):
    graph = as_graph(g)
    tree = junction_tree(graph)
    members, node, maximal = find_cliques(graph, tree)
    expected = sorted(map(sorted, nx.find_cliques(g)))
    if sum(map(len, expected)) < 500:
        assert maximal and sorted(row.tolist() for row in members) == expected
    check_cover(g, members)
    nodes = sets(tree.members())
    assert all(clique <= nodes[k] for clique, k in zip(sets(members), node, strict=True))
    assert (np.diff(node) >= 0).all()


@given(graphs(40))
def test_cover_holds_every_edge_and_vertex(g):
    check_cover(g, clique_search.clique_cover(as_graph(g)))


def test_exponentially_many_cliques_get_a_small_cover():
    g = nx.complete_graph(60)
    g.remove_edges_from((k, k + 1) for k in range(0, 60, 2))
    graph = as_graph(g)
    cliques = find_cliques(graph, junction_tree(graph))
    assert not cliques.maximal and len(cliques.members) <= 20
    check_cover(g, cliques.members)


def test_mesh_too_large_for_the_small_graph_paths():
    from scipy.spatial import KDTree

    points = np.random.default_rng(0).random((2500, 2))
    g = nx.empty_graph(len(points))
    g.add_edges_from([*KDTree(points).query_pairs(0.03), *combinations(range(40), 2)])
    graph = as_graph(g)
    tree = junction_tree(graph)
    check_tree(g, tree)
    cliques = find_cliques(graph, tree)
    assert set(sets(cliques.members)) == set(map(frozenset, nx.find_cliques(g)))
    check_cover(g, clique_search.clique_cover(graph))


@pytest.mark.parametrize("shape", ["star", "path", "cycle", "wheel"])
def test_large_thin_graphs(shape):
    p = 100_000
    rest = np.arange(1, p)
    star, path = np.c_[0 * rest, rest], np.c_[rest - 1, rest]
    edges, width, fill, count = {
        "star": (star, 2, 0, p - 1),
        "path": (path, 2, 0, p - 1),
        "cycle": (cycle(p).edges, 3, p - 3, p),
        "wheel": (np.r_[star, path, [[1, p - 1]]], 4, p - 4, p - 1),
    }[shape]
    graph = as_graph(edges)
    tree = junction_tree(graph)
    assert (tree.width, tree.fill) == (width, fill)
    assert len(find_cliques(graph, tree).members) == count
    assert len(prime_parts(graph, tree).members) == (1 if fill else count)
    assert shape == "path" or forest.depths(tree.parent).max() < 70


def test_many_small_components():
    vertices = np.arange(50_000)
    graph = as_graph(np.c_[vertices, vertices // 5 * 5 + (vertices + 1) % 5])
    tree = junction_tree(graph)
    assert (tree.width, tree.fill, np.count_nonzero(tree.parent < 0)) == (3, 20_000, 10_000)
    assert len(find_cliques(graph, tree).members) == 50_000
    assert prime_parts(graph, tree).members.sizes.tolist() == [5] * 10_000


def is_prime(g):
    separators = [[], *nx.enumerate_all_cliques(g)]
    rests = (nx.restricted_view(g, separator, []) for separator in separators)
    return all(nx.number_connected_components(rest) <= 1 for rest in rests)


@given(graphs(8))
def test_parts_of_a_minimal_triangulation_are_the_maximal_prime_subgraphs(g):
    expected = []
    for size in range(len(g), 0, -1):
        for subset in map(frozenset, combinations(g, size)):
            if not any(subset <= larger for larger in expected) and is_prime(g.subgraph(subset)):
                expected.append(subset)
    graph = as_graph(g)
    parts = prime_parts(graph, junction_tree(graph, "mcs-m"))
    assert sorted(map(sorted, sets(parts.members))) == sorted(map(sorted, expected))


@settings(max_examples=100)
@given(graphs(20) | st.builds(nx.gnm_random_graph, st.just(70), st.integers(60, 110), seeds), seeds)
def test_parts_of_any_triangulation_decompose_the_graph(g, seed):
    graph = as_graph(g)
    order = np.random.default_rng(seed).permutation(len(g))
    tree = junction_tree(graph, order if seed % 2 else "auto")
    parts = prime_parts(graph, tree)
    members, seen = sets(parts.members), set()
    for k, (part, separator) in enumerate(zip(members, sets(parts.separators), strict=True)):
        assert separator == part & seen and is_complete(g, separator)
        assert not separator or any(separator <= earlier for earlier in members[:k])
        assert parts.complete[k] == is_complete(g, part)
        seen |= part
    assert seen == set(g) and edge_set(g.edges) <= edge_set(members)
    if len(g) <= 20:
        assert len(members) == sum(is_complete(g, row) for row in sets(tree.separators))
