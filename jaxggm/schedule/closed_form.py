"""A graph cut at its complete separators (Hara and Takemura 2010, section 2).

The estimate is the sum of the parts' estimates, less `inv(S_ss)` for each separator `s`. A
complete part has the closed form `inv(S_cc)`. The others, side by side, make up the *core*.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.primes import PrimeParts
from jaxggm.graph.ragged import Ragged, locate
from jaxggm.schedule.capacity import padded, reserve
from jaxggm.schedule.clique_blocks import blocks_of, entries


class ClosedForm(NamedTuple):
    """The blocks of the complete parts and the separators.

    Attributes
    ----------
    gathers, inverse_at
        As `blocks_of` returns them.
    entry_in_pattern, signs
        The pattern position of each entry, -1 below the diagonal, and the sign of its term.
    """

    gathers: tuple[Any, ...]
    inverse_at: Any
    entry_in_pattern: Any
    signs: Any


def closed_form_of(graph: Graph, parts: PrimeParts) -> ClosedForm:
    """Schedule the terms of the estimate that need no iteration."""
    complete = parts.members.take(np.flatnonzero(parts.complete))
    sets = Ragged.concatenate([complete, parts.separators])
    row, column = entries(sets)
    in_pattern = graph.positions(sets.values[row], sets.values[column])
    gathers, inverse_at = blocks_of(graph, sets)
    (room,) = reserve(len(row))
    return ClosedForm(
        gathers,
        padded(inverse_at, room),
        padded(np.where(row <= column, in_pattern, -1), room, -1),
        padded(np.where(row < len(complete.values), 1, -1), room),
    )


def core_of(graph: Graph, parts: PrimeParts) -> tuple[Graph, np.ndarray]:
    """The disjoint union of the incomplete parts, and its pattern's positions in the graph's."""
    members = parts.members.take(np.flatnonzero(~parts.complete))
    vertices, part = members.values, members.rows
    # Each edge is looked up from its end of lower degree, which keeps a hub in many parts cheap.
    low, high = graph.edges.T
    flip = graph.degrees[low] > graph.degrees[high]
    outward = Ragged.from_pairs(np.where(flip, high, low), np.where(flip, low, high), graph.p)
    near = outward.take(vertices)
    found = locate(part * graph.p + vertices, part[near.rows] * graph.p + near.values)
    core = Graph.from_pairs(range(len(vertices)), near.rows[found >= 0], found[found >= 0])
    return core, np.concatenate([vertices, graph.positions(*vertices[core.edges.T])])
