"""The `triangulation` argument: a name, an elimination order of labels, or any graph form."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.triangulation import Triangulation
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.inputs.sketch import plain_labels


def read_triangulation(graph: Graph, given: Any) -> Triangulation:
    """`given` in terms of the positions of `graph`."""
    if isinstance(given, str) and ":" not in given and "*" not in given:
        return given
    if isinstance(given, Iterable) and iter(given) is given:
        given = list(given)
    if (order := _as_order(graph, given)) is not None:
        return order
    try:
        return as_graph(given, graph.nodes)
    except InputError as error:
        raise InputError(f"The triangulation cannot be read as a graph. {error}") from None


def _as_order(graph: Graph, given: Any) -> np.ndarray | None:
    """The positions in a flat list of vertices; None for anything else, which is then a graph."""
    if not (isinstance(given, list | tuple | range) or getattr(given, "ndim", None) == 1):
        return None
    labels = plain_labels(given)
    index = {label: place for place, label in enumerate(graph.nodes)}
    order = []
    for label in labels:
        try:
            place = index.get(label, -1)
        except TypeError:
            return None
        if place < 0 and isinstance(label, Iterable) and not isinstance(label, str):
            return None
        order.append(place)
    if -1 in order:
        raise InputError(
            f"The elimination order has {labels[order.index(-1)]!r}, which is not a vertex. "
            "It must list each of the graph's vertices once."
        )
    counts = np.bincount(np.array(order, dtype=np.int64), minlength=graph.p)
    for vertex in np.flatnonzero(counts != 1)[:1]:
        raise InputError(
            f"The elimination order has vertex {graph.nodes[vertex]!r} {counts[vertex]} times. "
            "It must list each of the graph's vertices once."
        )
    return np.array(order, dtype=np.int64)
