"""Every way to write a graph, and every way to write one wrongly."""

import subprocess
import sys
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp

from jaxggm import InputError
from jaxggm.inputs.formula import parse_formula
from jaxggm.inputs.graph_forms import as_graph, match_columns

# No relabelling of this graph but one is the same graph, so a mismatch of columns shows.
EDGES = [[0, 1], [0, 3], [1, 2], [1, 3]]
NAMES = ["alpha", "beta", "gamma", "delta"]
NAMED = [(NAMES[i], NAMES[j]) for i, j in EDGES]
UPPER = np.zeros((4, 4), dtype=int)
UPPER[tuple(np.transpose(EDGES))] = 1
FULL = UPPER + UPPER.T
LABELLED = pd.DataFrame(FULL, NAMES, NAMES)


def plan(nodes, edges=EDGES):
    return SimpleNamespace(nodes=nodes, edges=np.array(edges))


def with_entry(matrix, i, j, value):
    matrix = matrix.astype(float)
    matrix[i, j] = value
    return matrix


BY_POSITION = {
    "lists": EDGES,
    "repeats and loops": [(1, 0), (0, 1), (2, 2), (3, 0), (2, 1), (1, 3)],
    "nested cliques": [{0, 1, 3}, (0, 1), np.array([1, 2]), 2],
    "array": np.array(EDGES, dtype=np.uint8),
    "whole floats": np.array(EDGES, dtype=float),
    "float lists": np.array(EDGES, dtype=float).tolist(),
    "array of cliques": [np.array([0, 1, 3]), np.array([1, 2])],
    "neighbours": {0: [1, 3], 1: [2, 3]},
    "networkx": nx.Graph([(3, 1), (2, 1), (0, 3), (0, 1)]),
    "multigraph": nx.MultiGraph(EDGES + EDGES),
    "multigraph's edges": nx.MultiGraph(EDGES + EDGES).edges,
    "adjacency": FULL,
    "boolean": FULL > 0,
    "unit diagonal": FULL + np.eye(4),
    "NaN diagonal": with_entry(FULL, 1, 1, np.nan),
    "weights": 0.5 * UPPER - 0.2 * UPPER.T,
    "upper": UPPER,
    "lower": UPPER.T,
    "matrix as lists": FULL.tolist(),
    "matrix as tuples": tuple(map(tuple, FULL)),
    "sparse": sp.csr_array(FULL),
    "sparse matrix": sp.lil_matrix(UPPER),
    "stored zero": sp.coo_array(([1, 1, 1, 1, 0], ([0, 0, 1, 1, 2], [1, 3, 2, 3, 0])), (4, 4)),
    "unlabelled frame": pd.DataFrame(FULL),
    "frame of edges": pd.DataFrame(EDGES),
    "plan": plan(range(4)),
}
BY_NAME = {
    "edges": NAMED,
    "string array": np.array(NAMED),
    "formula": "~ delta*beta*alpha + gamma:beta",
    "networkx": nx.Graph(NAMED[::-1]),
    "shuffled matrix": LABELLED.iloc[[2, 0, 3, 1], [3, 2, 1, 0]],
    "matrix without row names": LABELLED.reset_index(drop=True),
    "nullable matrix": LABELLED.astype("Int64"),
    "edge table": pd.DataFrame(
        [(0.5, b, a, 1) for a, b in NAMED], columns=["w", "Target", "Source", "z"]
    ),
    "polars edges": pl.DataFrame(NAMED, schema=["from", "to"], orient="row"),
    "polars matrix": pl.DataFrame(FULL, schema=NAMES),
    "plan": plan(tuple(NAMES[::-1]), 3 - np.array(EDGES)),
    "graph": as_graph(NAMED[::-1]),
}


def test_no_vertices_and_one_vertex():
    assert (as_graph([]).p, as_graph([]).edges.shape) == (0, (0, 2))
    assert as_graph(["alone"]).nodes == ("alone",)
    assert as_graph(np.ones((1, 1))).nodes == range(1)


@pytest.mark.parametrize("empty", [[], "", nx.Graph(), np.empty((0, 2)), np.eye(4)])
def test_no_edges_make_every_column_independent(empty):
    graph, used = match_columns(empty, NAMES)
    assert (graph.nodes, graph.m, used.tolist()) == (tuple(NAMES), 0, [0, 1, 2, 3])


@pytest.mark.parametrize("nodes", [None, 4, pd.RangeIndex(4), NAMES])
@pytest.mark.parametrize("form", BY_POSITION)
def test_forms_by_position(form, nodes):
    graph = as_graph(BY_POSITION[form], nodes)
    assert graph.edges.tolist() == EDGES and graph.edges.dtype == np.int64
    assert graph.nodes == (tuple(NAMES) if nodes is NAMES else range(4))


@pytest.mark.parametrize("form", BY_NAME)
def test_names_pick_their_columns_in_the_order_of_the_data(form):
    graph, used = match_columns(BY_NAME[form], pd.Index(["id", *NAMES[:2], "id", *NAMES[2:]]))
    assert (graph.nodes, used.tolist()) == (tuple(NAMES), [1, 2, 4, 5])
    assert graph.edges.tolist() == EDGES


def test_default_nodes():
    assert as_graph(iter([(4, 2)])).nodes == range(5)
    assert as_graph([("z", "y"), "lone", {"b", "a"}]).nodes == ("z", "y", "lone", "a", "b")
    assert as_graph(plan((30, 10, 20, 5))).nodes == (30, 10, 20, 5)


def test_nodes_keep_the_columns_that_the_graph_leaves_out():
    graph = as_graph([("c", "a")], np.array(["a", "b", "c"]))
    assert graph.nodes == ("a", "b", "c") and graph.edges.tolist() == [[0, 2]]
    assert match_columns([(0, 1)], pd.RangeIndex(3))[0].p == 3


@pytest.mark.parametrize("columns", [[2, 7, 0, 1], ["2", "7", "0", "1"], [2.0, 7.5, 0.0, 1.0]])
@pytest.mark.parametrize("graph", [[(0, 1), (1, 2)], np.array([[0, 1], [1, 2]])])
def test_integer_labels_are_names_before_they_are_positions(graph, columns):
    graph, used = match_columns(graph, columns)
    assert used.tolist() == [0, 2, 3] and graph.edges.tolist() == [[0, 2], [1, 2]]


def test_a_formula_may_use_positions():
    assert as_graph("0:1:3 + 1:2", 4).edges.tolist() == EDGES


def test_tuples_as_labels():
    grid = nx.grid_2d_graph(2, 2)
    assert as_graph(grid).nodes == tuple(grid)
    graph, used = match_columns([((0, 0), (1, 1)), (0, 1)], list(grid))
    assert used.tolist() == [0, 1, 3] and graph.edges.tolist() == [[0, 2]]


def test_a_named_plan_meets_unnamed_data_in_its_own_order():
    graph, _ = match_columns(plan(tuple(NAMES)), 4)
    assert graph.nodes == tuple(NAMES) and graph.edges.tolist() == EDGES


@pytest.mark.parametrize(
    ("graph", "nodes", "edges"),
    [
        (np.array([[0, 1], [1, 2]]), None, [[0, 1], [1, 2]]),
        (np.array([[0, 1], [1, 2]]), 3, [[0, 1], [1, 2]]),
        (np.array([[0, 1], [1, 0]]), None, [[0, 1]]),
        (np.array([[1, 1], [1, 1]]), 2, [[0, 1]]),
        (np.array([[3, 2], [2, 3]]), 2, [[0, 1]]),
        (np.eye(2, dtype=int), 2, []),
        (np.array([[0, 1], [1, 0]]), 3, [[0, 1]]),
        ([(1, 0), (0, 1)], 2, [[0, 1]]),
        ([[0, 1, 2], [1, 2, 3], [0, 1, 3]], None, [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]),
        ([[0, 1, 0], [1, 0, 1], [0, 1, 0]], None, [[0, 1], [1, 2]]),
        (np.array([[9, 1, 0], [1, 9, 2], [0, 2, 9]]), 3, [[0, 1], [1, 2]]),
        (pd.DataFrame({"x": ["a", "b"], "y": ["b", "c"]}), None, [[0, 1], [1, 2]]),
        (pd.DataFrame({"a": [0, 1], "b": [1, 0]}), ["b", "a"], [[0, 1]]),
    ],
)
def test_square_tables_that_could_be_edges_or_adjacency(graph, nodes, edges):
    assert as_graph(graph, nodes).edges.tolist() == edges


@pytest.mark.parametrize(
    ("graph", "columns", "message"),
    [
        (with_entry(FULL, 3, 0, 0), 4, r"edge at \(0, 3\) but none at \(3, 0\)"),
        (sp.csr_array(with_entry(FULL, 2, 0, 1)), 4, r"edge at \(2, 0\)"),
        (pd.DataFrame(with_entry(FULL, 3, 0, 0), NAMES, NAMES), NAMES, "'alpha', 'delta'"),
        (with_entry(FULL, 0, 2, np.nan), 4, r"NaN at \(0, 2\)"),
        (FULL, 5, "4 vertices.*5 columns"),
        (FULL, [*NAMES, "extra"], "4 vertices.*5 columns"),
        (FULL[:3], 4, r"shape \(3, 4\)"),
        (FULL[:3].tolist(), 4, "3 rows of 4 zeros and ones"),
        (sp.csr_array(FULL[:3]), 4, "must be square"),
        (LABELLED.reset_index(), NAMES, "index_col=0"),
        (LABELLED.rename(index={"beta": "b"}), NAMES, "column 'beta' but no such row"),
        (LABELLED.astype(object).replace(1, "yes"), NAMES, "'alpha'.*text"),
        (pd.DataFrame(FULL, list("abca"), list("abca")), NAMES, "named 'a'"),
        ([("alpha", "Gama")], NAMES, "'Gama' is not a column.*nearest column name is 'gamma'"),
        (plan(("alpha", "beta", "gamma", "delte")), NAMES, "nearest column name is 'delta'"),
        (plan(range(4)), 5, "4 vertices.*5 columns"),
        (NAMED, [*NAMES, "beta"], "2 columns are named 'beta'"),
        (NAMED, 4, "'alpha', but the columns have no names"),
        (np.array(EDGES) + 1, 4, "counted from 1"),
        (np.array(EDGES) + 1, [*NAMES, "extra"], "not from 1"),
        ([(0, -1)], 4, "negative position -1"),
        ([(0, -1)], NAMES, "negative position -1"),
        ([(0, 9)], 4, r"vertex 9.*0\.\.3"),
        ([(0, 10**12)], None, "too large"),
        ([(0, 10**30)], 4, "vertex 1000"),
        (np.array([[0, 1], [1, 2.5], [2, 3]]), 4, r"Row 1 .*2\.5"),
        (np.array([[0, 1], [1, np.nan], [2, 3]]), 4, "Row 1 .*nan"),
        (np.array([[0, 1], [2, np.nan]]), 4, "Row 1 .*nan"),
        ([("a", None)], None, "missing value"),
        (pd.DataFrame({"source": ["a"], "target": [pd.NA]}), None, "missing value"),
        (nx.Graph(NAMED).edges(data=True), NAMES, "without weights or attributes"),
        ([("a", "b", 0.5), ("b", "c", 0.25)], None, "without weights or attributes"),
        ([(0, 1, 0.5), (1, 2, 2.0), (2, 3, 1.0), (3, 0, 1.0)], None, "without weights"),
        ([(0, 1, 0.5), (1, 2, 2.0), (2, 0, 1.0)], None, "without weights"),
        ({("a", "b"): 0.5}, None, "neighbours"),
        (nx.DiGraph(EDGES), 4, "moral_graph.*to_undirected"),
        (None, 4, "NoneType is not a graph"),
        (EDGES, "abcd", "`nodes` must be"),
        (EDGES, -1, "`nodes` must be"),
        (EDGES, {0, 1, 2, 3}, "`nodes` must be"),
    ],
)
def test_bad_graphs(graph, columns, message):
    with pytest.raises(InputError, match=message):
        as_graph(graph, columns)


def test_formulas():
    terms = [("a", "b", "c"), ("lean meat", "x+y"), ("d",)]
    assert parse_formula(" ~ a:b * c:a +\n lean meat:`x+y` + d ") == terms


@pytest.mark.parametrize("text", ["a +", "a::b", "+ a", "y ~ a:b", "a:`b", "a + + b"])
def test_bad_formulas(text):
    with pytest.raises(InputError, match="needs a variable's name"):
        parse_formula(text)


def test_planning_a_small_graph_imports_only_numpy():
    program = """
import sys
from jaxggm.graph import cliques
from jaxggm.inputs import graph_forms
from jaxggm.graph import junction
from jaxggm.graph import primes
graph = graph_forms.as_graph("a:b + b:c + c:d + d:a")
tree = junction.junction_tree(graph)
cliques.find_cliques(graph, tree), primes.prime_parts(graph, tree)
print([name for name in ("jax", "networkx", "pandas", "pymetis", "scipy") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
