"""Neighbours as libpysal, spdep, INLA and BayesX keep them."""

import numpy as np
import pytest
from libpysal.graph import Graph
from libpysal.weights import W, lat2W

from jaxggm.inputs.files.graph_files import read_graph
from jaxggm.inputs.graph_forms import as_graph, match_columns
from jaxggm.inputs.grid import Grid

pytestmark = pytest.mark.filterwarnings("error")

LATTICE = Grid((4, 4), 1).edges.tolist()
NEIGHBOURS = [lat2W(4, 4).neighbors[v] for v in range(16)]
FORMS = [
    lambda w: w,
    lambda w: w.to_WSP(),
    Graph.from_W,
    lambda w: Graph.from_W(w).transform("r"),
    lambda w: Graph.from_W(w).adjacency,
    lambda w: w.to_adjlist(drop_islands=False),
]


@pytest.mark.parametrize("form", FORMS)
def test_libpysal_gives_its_graph(form):
    assert as_graph(form(lat2W(4, 4)), 16).edges.tolist() == LATTICE
    named = W({"b": ["a"], "a": ["b", "c"], "c": ["a"], "island": []}, silence_warnings=True)
    graph, columns = match_columns(form(named), ["c", "island", "other", "b", "a"])
    assert (columns.tolist(), graph.edges.tolist()) == ([0, 1, 3, 4], [[0, 3], [2, 3]])


@pytest.mark.parametrize("form", FORMS[:5])
def test_unnamed_columns_are_in_the_order_of_the_weights(form):
    weights = W({7: [9], 9: [7, 3], 3: [9]}, id_order=[9, 7, 3])
    assert match_columns(form(weights), 3)[0].edges.tolist() == [[0, 1], [0, 2]]


def test_a_neighbour_on_one_side_is_an_edge():
    with pytest.warns(UserWarning, match="2 has the neighbour 1, but not the other way round"):
        assert as_graph(W({0: [1], 1: [0], 2: [1]})).edges.tolist() == [[0, 1], [1, 2]]


def test_lists_of_neighbours_get_a_warning_whose_cure_works():
    with pytest.warns(UserWarning, match=r"read as a clique.*dict\(enumerate\(lists\)\)"):
        assert as_graph(NEIGHBOURS, 16).m == 34
    assert as_graph(dict(enumerate(NEIGHBOURS)), 16).edges.tolist() == LATTICE
    with pytest.warns(UserWarning, match="read as a clique"):
        as_graph(np.array([[(v - 1) % 7, (v + 1) % 7] for v in range(7)]))
    lists = [[u + 1 for u in near] for near in NEIGHBOURS] + [[0]]
    with pytest.warns(UserWarning, match="read as a clique") as caught:
        as_graph(lists, 17)
    cure = eval(str(caught[0].message).split("pass ")[1], {"lists": lists})
    assert as_graph(cure, 17).edges.tolist() == LATTICE


@pytest.mark.parametrize(
    "edges", [[(1, 2), (0, 2), (0, 1)], [(v, (v + 1) % 6) for v in range(6)], [[1], [0]]]
)
def test_as_many_edges_as_vertices_get_no_warning(edges):
    assert as_graph(edges).p == len(edges)


def inla(first):
    lines = [
        [v + first, len(near), *(u + first for u in near)] for v, near in enumerate(NEIGHBOURS)
    ]
    return "".join(" ".join(map(str, line)) + "\n" for line in [[17], *lines, [16 + first, 0]])


def bayesx(names):
    lists = zip(names, [*NEIGHBOURS, []], strict=True)
    return "17\n" + "".join(f"{v}\n{len(near)}\n{' '.join(map(str, near))}\n" for v, near in lists)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (inla(0), 17),
        (inla(1), 17),
        (inla(1), [f"r{v}" for v in range(17)]),
        (bayesx(range(1, 18)), 17),
        (bayesx(f"r{v}" for v in range(17)), [f"r{v}" for v in range(17)]),
    ],
)
def test_a_neighbour_file_gives_its_graph(tmp_path, text, columns):
    (tmp_path / "map.graph").write_text(text)
    graph = read_graph(str(tmp_path / "map.graph"), None, columns)[0]
    assert (graph.p, graph.edges.tolist()) == (17, LATTICE)
