"""Any form of a graph as a `Graph` whose vertices are the data's columns.

A graph goes one way: `_FORMS` recognises its form and converts it to a `Sketch`, which `matching`
checks against the columns. A new form is a row of `_FORMS`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.inputs import spatial_weights
from jaxggm.inputs.formula import parse_formula
from jaxggm.inputs.frames import is_instance
from jaxggm.inputs.graph_tables import Hints, from_array, from_frame, from_list
from jaxggm.inputs.grid import Grid
from jaxggm.inputs.matching import column_labels, matched, unmatched
from jaxggm.inputs.provenance import nodes_behind
from jaxggm.inputs.sketch import Sketch, from_adjacency, from_cliques, vertex_labels


def as_graph(graph: Any, nodes: Any = None) -> Graph:
    """Read a graph in any form.

    `nodes` is the labels in column order, or a count; each is a vertex of the result. The default
    is `0..max` for integer vertices and otherwise the order in which they are met.
    """
    if nodes is None:
        return graph if isinstance(graph, Graph) else unmatched(_sketch(graph, None))
    columns = column_labels(nodes)
    return matched(_sketch(graph, columns), columns, every_column=True)[0]


def match_columns(graph: Any, columns: Any) -> tuple[Graph, np.ndarray]:
    """Read a graph for data with the given column labels, or with that many unnamed columns.

    Returns the graph, its vertices in column order, and the column of each vertex. Names select
    their columns and the others are left out. Where the graph goes by position (the columns are
    a count or `0..p-1`, or the graph has no names) every column is a vertex.
    """
    columns = column_labels(columns)
    return matched(_sketch(graph, columns), columns, every_column=False)


def _sketch(graph: Any, columns: Sequence[Hashable] | None) -> Sketch:
    names = {c for c in columns if isinstance(c, tuple)} if isinstance(columns, tuple) else ()
    hints = Hints(None if columns is None else len(columns), names)
    for recognises, convert in _FORMS:
        if recognises(graph):
            return convert(graph, hints)._replace(behind=nodes_behind(graph))
    raise InputError(
        f"A {type(graph).__name__} is not a graph. Give a list of edges or cliques, a formula "
        "such as 'a:b:c + c:d', a networkx.Graph, an adjacency matrix or a Plan."
    )


def _from_plan(plan: Any, _: Hints) -> Sketch:
    """Also a `Fit`, or a `Graph`: whatever has `nodes` and an array of `edges` among them."""
    pairs = np.asarray(plan.edges, dtype=np.int64).reshape(-1, 2)
    return Sketch(vertex_labels(plan.nodes), pairs, ordered=not isinstance(plan, Graph))


def _from_neighbours(graph: Mapping[Any, Any], _: Hints) -> Sketch:
    cliques: list[tuple[Any, ...]] = [(vertex,) for vertex in graph]
    for vertex, others in graph.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise InputError(
                f"A dict is read as each vertex's neighbours, but {vertex!r} has {others!r}. "
                "Give a list of neighbours for each vertex, or a list of edges."
            )
        cliques.extend((vertex, other) for other in others)
    return from_cliques(cliques)


def _from_networkx(graph: Any, _: Hints) -> Sketch:
    if graph.is_directed():
        raise InputError(
            "The graph is directed, and the model needs an undirected one. Moralize it with "
            "networkx.moral_graph(graph), or drop the directions with graph.to_undirected()."
        )
    index = {label: place for place, label in enumerate(graph)}
    ends = np.fromiter(map(index.__getitem__, chain.from_iterable(graph.edges())), np.int64)
    return Sketch(vertex_labels(list(index)), ends.reshape(-1, 2))


# The first row that recognises a graph converts it.
_FORMS: tuple[tuple[Callable[[Any], bool], Callable[[Any, Hints], Sketch]], ...] = (
    (lambda g: isinstance(g, str), lambda g, _: from_cliques(parse_formula(g))),
    (lambda g: is_instance(g, "networkx", "Graph"), _from_networkx),
    (lambda g: isinstance(g, Grid), lambda g, _: Sketch(range(g.p), g.edges, ordered=True)),
    (spatial_weights.is_weights, spatial_weights.from_weights),
    (spatial_weights.is_pair_series, spatial_weights.from_pair_series),
    # Iterating the view itself gives each edge's key as if it were a third vertex.
    (
        lambda g: is_instance(g, "networkx.classes.reportviews", "OutMultiEdgeView"),
        lambda g, _: from_cliques(list(g())),
    ),
    (lambda g: hasattr(g, "tocsr"), lambda g, _: from_adjacency(g)),
    (lambda g: hasattr(g, "columns"), from_frame),
    (lambda g: hasattr(g, "nodes") and hasattr(getattr(g, "edges", None), "shape"), _from_plan),
    (lambda g: hasattr(g, "__array__"), from_array),
    (lambda g: isinstance(g, Mapping), _from_neighbours),
    (lambda g: isinstance(g, Iterable) and not isinstance(g, bytes), from_list),
)
