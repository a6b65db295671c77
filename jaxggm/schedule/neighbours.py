"""A graph as a table of neighbours, for the dense method."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.memory import MOST_ENTRIES
from jaxggm.schedule.capacity import round_up

# The degrees of a search's graphs vary, and each new room is a new program.
_SUBGRAPH_ROOM = 32


class Neighbours(NamedTuple):
    """Each vertex's neighbours in increasing order, with at least one place of padding.

    Attributes
    ----------
    vertices, entries
        `(side, room)` the neighbours, 0 in the padding, and the pattern positions of the edges to
        them, -1 in the padding.
    degrees, earlier
        `(side,)` the number of neighbours, and the number that come before the vertex.
    count
        The number of vertices.
    """

    vertices: Any
    entries: Any
    degrees: Any
    earlier: Any
    count: Any


def side_for(p: int) -> int:
    """The padded side of the matrices."""
    side = max(16, -(-round_up(p + p // 20, steps=16) // 8) * 8)
    # The entries of a column that lie a multiple of 1 KiB apart share a few cache lines.
    side += 8 * (side % 128 == 0)
    if side**2 > MOST_ENTRIES:
        raise InputError(
            f"A whole matrix of {p:,} variables has more entries than 32-bit indices reach. "
            f"Use method='dfa' or 'newton', which work on the junction tree."
        )
    return side


def neighbours_of(graph: Graph, side: int, keep: np.ndarray | None = None) -> Neighbours:
    """The table of `graph`, or with `keep` of shape `(batch, m)`, of each of those subgraphs."""
    masks = np.ones((1, graph.m), dtype=bool) if keep is None else keep
    source, target = np.concatenate([graph.edges, graph.edges[:, ::-1]]).T
    order = np.lexsort((target, source))
    source, target, edge = source[order], target[order], np.tile(np.arange(graph.m), 2)[order]

    member, arc = np.nonzero(masks[:, edge])
    row, rows = member * side + source[arc], len(masks) * side
    degrees = np.bincount(row, minlength=rows)
    earlier = np.bincount(row[target[arc] < source[arc]], minlength=rows)
    needed = int(degrees.max()) + 1
    room = min(
        max(
            16 if keep is None else _SUBGRAPH_ROOM,
            -(-round_up(needed + needed // 8, steps=2) // 8) * 8,
        ),
        side,
    )

    column = np.arange(len(row)) - (np.cumsum(degrees) - degrees)[row]
    vertices, entries = np.zeros((rows, room)), np.full((rows, room), -1)
    vertices[row, column] = target[arc]
    entries[row, column] = graph.p + edge[arc]
    batch = () if keep is None else (len(keep),)
    tables = (vertices, entries, degrees, earlier)
    return Neighbours._make(
        [table.astype(np.int32).reshape(*batch, side, *table.shape[1:]) for table in tables]
        + [np.full(batch, graph.p, dtype=np.int32)]
    )
