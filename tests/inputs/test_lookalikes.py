"""Graphs that could be read in two ways: the right one, or the released one with a warning."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from jaxggm import InputError
from jaxggm.inputs.graph_forms import as_graph, match_columns
from jaxggm.inputs.provenance import remembering, table_attrs

pytestmark = pytest.mark.filterwarnings("error")

NAMES = list("abcde")
RING = [[0, 1], [0, 4], [1, 2], [2, 3], [3, 4]]
ENDS = np.transpose(RING)
UPPER = sp.coo_array((np.ones(5), ENDS), (5, 5)).toarray()


@pytest.mark.parametrize(
    "graph",
    [
        np.nonzero(UPPER + UPPER.T),
        np.nonzero(UPPER),
        sp.csr_array(UPPER).nonzero(),
        ENDS,
        ENDS.astype(float),
        list(ENDS),
        np.array(NAMES)[ENDS],
        tuple(map(pd.Series, np.array(NAMES)[ENDS])),
    ],
)
def test_two_rows_of_ends_are_edges(graph):
    assert match_columns(graph, NAMES)[0].edges.tolist() == RING


@pytest.mark.parametrize(
    ("graph", "edges", "warning"),
    [
        (ENDS.tolist(), 5, "read as the ends of 5 edges"),
        (np.array([[0, 1, 2], [1, 2, 3]]), 5, "two cliques of 3.*transpose"),
        ((np.array([0, 2]), np.array([1, 3])), 2, "two cliques of 2.*transpose"),
        ((np.array([0]), np.array([1])), 0, "two cliques of 1.*transpose"),
        ([(0, 1, 1), (1, 2, 2)], 2, r"repeats in \(0, 1, 1\).*weights"),
        ([[0, 1, 2], [1, 2, 2], [2, 3, 1], [3, 0, 1]], 6, r"repeats in \(1, 2, 2\).*weights"),
        (sp.find(2 * UPPER.astype(int)), 9, "repeats in"),
    ],
)
def test_a_reading_in_doubt_is_announced(graph, edges, warning):
    with pytest.warns(UserWarning, match=warning):
        assert as_graph(graph, 5).m == edges


@pytest.mark.parametrize("kind", [list, tuple, set])
def test_two_cliques_get_no_warning(kind):
    assert as_graph([kind([0, 1, 2, 3]), kind([2, 3, 4, 5])]).m == 11


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, pd.DataFrame])
def test_the_cure_for_a_one_sided_pair_works(form):
    wi = np.eye(5) - 0.3 * (UPPER + UPPER.T)
    wi[4, 0] = 0
    with pytest.raises(InputError, match=r"1 of its 5 edges.*abs\(A\) \+ abs\(A.T\)"):
        as_graph(form(wi))
    assert as_graph(abs(form(wi)) + abs(form(wi).T)).edges.tolist() == RING


@pytest.mark.parametrize("copy", [lambda e: e, lambda e: e[:-1], np.array, np.ndarray.tolist])
def test_the_edges_of_a_fit_of_some_columns(copy):
    edges = copy(remembering(as_graph(RING, NAMES)))
    with pytest.warns(UserWarning, match="read as positions"):
        assert match_columns(edges, ["x", *NAMES])[0].p == 6
    for columns in (NAMES, list("vwxyz"), 5):
        assert match_columns(edges, columns)[0].p == 5


def test_the_edges_of_a_fit_of_the_same_columns():
    edges = remembering(as_graph(RING, [*NAMES, "lone"]))
    assert match_columns(edges, [*NAMES, "lone"])[0].p == 6
    assert match_columns([*RING, [5]], [*NAMES, "lone"])[0].p == 6
    with pytest.warns(UserWarning, match="pass that fit itself"):
        match_columns(edges, ["lone", *NAMES])


def test_an_edge_table_keeps_the_vertices_with_no_edge():
    table = pd.DataFrame({"source": ["a", "b"], "target": ["b", "d"], "partial_correlation": 0.5})
    table.attrs = table_attrs(as_graph("a:b + b:d + c", list("abcd")))
    for rows, edges in ((table, [[0, 1], [1, 3]]), (table[1:], [[1, 3]]), (table[:0], [])):
        graph, _ = match_columns(rows, NAMES)
        assert (graph.nodes, graph.edges.tolist()) == (tuple("abcd"), edges)
    assert set(as_graph(table).nodes) == set("abcd")
    assert match_columns(table, list("abd"))[0].nodes == tuple("abd")
    assert match_columns(table.replace("a", "e"), NAMES)[0].nodes == tuple("bde")
    written = pd.read_csv(io.StringIO(table.to_csv(index=False) + "c,,\n"))
    assert match_columns(written, NAMES)[0].nodes == tuple("abcd")
