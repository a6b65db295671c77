"""Edges that remember the variables of the fit they came from, for when they return as a graph."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxggm.graph.model import Graph

# pandas copies `attrs` at every operation, so a larger graph lists only its isolated vertices.
MAX_LISTED = 2000


class _Labelled(np.ndarray):
    nodes: Sequence[Hashable] | None = None


def remembering(graph: Graph) -> np.ndarray:
    """The edges as a plain read-only array, whose `base` knows what the positions stand for."""
    # The base of a view is the array that owns the memory, hence the copy.
    labelled = graph.edges.view(_Labelled).copy()
    labelled.nodes = graph.nodes
    edges = labelled.view(np.ndarray)
    edges.flags.writeable = False
    return edges


def nodes_behind(edges: Any) -> Sequence[Hashable] | None:
    """The variables that an array from `remembering`, or a slice of one, has positions in."""
    while isinstance(edges, np.ndarray) and not isinstance(edges, _Labelled):
        edges = edges.base
    return edges.nodes if isinstance(edges, _Labelled) else None


def table_attrs(graph: Graph) -> dict[str, list[Hashable]]:
    """The `attrs` of a table of edges: under `"nodes"`, vertices that need no row to count."""
    kept = range(graph.p) if graph.p <= MAX_LISTED else np.flatnonzero(graph.degrees == 0).tolist()
    return {"nodes": [graph.nodes[v] for v in kept]}
