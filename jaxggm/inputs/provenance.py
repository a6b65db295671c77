"""Edges that remember the variables of the fit they came from, for when they return as a graph."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.report.messages import listed, warn

# pandas copies `attrs` at every operation, so a larger graph lists only its isolated vertices.
MAX_LISTED = 2000
# How unlikely it must be that the last columns have no edge by chance.
_BY_CHANCE = 0.01


class _Labelled(np.ndarray):
    nodes: Sequence[Hashable] | None = None
    origin: Any = None


def remembering(graph: Graph, origin: Any = None) -> np.ndarray:
    """The edges as a plain read-only array, whose `base` knows what the positions stand for."""
    # The base of a view is the array that owns the memory, hence the copy.
    labelled = graph.edges.view(_Labelled).copy()
    labelled.nodes, labelled.origin = graph.nodes, origin
    edges = labelled.view(np.ndarray)
    edges.flags.writeable = False
    return edges


def nodes_behind(edges: Any) -> Sequence[Hashable] | None:
    """The variables that an array from `remembering`, or a slice of one, has positions in."""
    while isinstance(edges, np.ndarray) and not isinstance(edges, _Labelled):
        edges = edges.base
    return edges.nodes if isinstance(edges, _Labelled) else None


def origin_of(edges: Any) -> Any:
    """The `origin` that `remembering` gave this very array."""
    base = getattr(edges, "base", None) if isinstance(edges, np.ndarray) else None
    return base.origin if isinstance(base, _Labelled) else None


def table_attrs(graph: Graph) -> dict[str, list[Hashable]]:
    """The `attrs` of a table of edges: under `"nodes"`, vertices that need no row to count."""
    kept = range(graph.p) if graph.p <= MAX_LISTED else np.flatnonzero(graph.degrees == 0).tolist()
    # A file format stores `attrs` as JSON, which holds few kinds of label.
    labels = (graph.nodes[v] for v in kept)
    return {"nodes": [label if isinstance(label, int | str) else str(label) for label in labels]}


def lone_variables(table: Any, ends: Sequence[Any]) -> tuple[Hashable, ...]:
    """The vertices in the `attrs` of a table that are none of the `ends` of its edges."""
    noted, joined = getattr(table, "attrs", {}).get("nodes"), set(map(str, ends))
    if not isinstance(noted, list):
        return ()
    lone = tuple(label for label in noted if str(label) not in joined)
    renamed = len(noted) + len(joined) <= MAX_LISTED and len(noted) - len(lone) < len(joined)
    return () if renamed else lone


def warn_of_positions(
    nodes: Sequence[Hashable] | None, vertices: np.ndarray, columns: Sequence[Hashable]
) -> None:
    """Warn where `vertices`, read as positions in `columns`, seem meant for other `nodes`."""
    p = len(columns)
    if nodes is not None:
        moved = not isinstance(nodes, range) and nodes != columns and set(nodes) == set(columns)
        if len(nodes) != p or moved:
            warn(
                f"the edges come from a fit of {listed(nodes, range(len(nodes)), 4)}, but are "
                f"read as positions among {listed(columns, range(p), 4)}; to fit the same "
                f"variables, pass that fit itself as the graph, and not its edges"
            )
    elif isinstance(columns, tuple) and len(vertices):
        reached = int(vertices.max()) + 1
        if (1 - len(vertices) / reached) ** (p - reached) < _BY_CHANCE:
            warn(
                f"the vertices are read as positions among all {p} columns, which leaves "
                f"{listed(columns, range(reached, p), 4)} in the model with no edge; if they "
                f"count among other columns, as the edges of an earlier fit do, give the vertices "
                f"by name; if not, list {p - 1} as a lone vertex"
            )
