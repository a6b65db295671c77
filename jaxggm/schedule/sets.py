"""Sets of variables that a classical method takes one at a time, as flat index arrays."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.clique_search import clique_cover
from jaxggm.graph.cliques import find_cliques
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.schedule.capacity import padded, reserve, round_up
from jaxggm.schedule.choice import choose
from jaxggm.schedule.clique_blocks import blocks_of, entries
from jaxggm.schedule.coarsen import Nodes
from jaxggm.schedule.widths import arrange


@dataclass(frozen=True, eq=False)
class Sets:
    """Set `k` is `members[starts[k]:starts[k + 1]]`, for `k` below `count`.

    A set is padded to `room` variables, and a whole matrix to `side`.
    """

    count: Any
    starts: Any
    members: Any
    room: int = field(metadata={"static": True})
    side: int = field(metadata={"static": True})


class CliqueList(NamedTuple):
    """The cliques of a graph, and their blocks, each laid out row by row.

    Attributes
    ----------
    first_entry
        Where each clique's block starts in `positions` and `inverse_at`.
    positions
        The pattern position of each entry.
    gathers, inverse_at
        As `schedule.clique_blocks.blocks_of` gives them.
    """

    sets: Sets
    first_entry: Any
    positions: Any
    gathers: tuple[Any, ...]
    inverse_at: Any


def cliques_in_order(graph: Graph, tree: JunctionTree | None = None) -> Ragged:
    """The cliques in the order in which DFA adjusts them, on `tree` or on the tree it chooses."""
    tree = tree or choose(graph, "dfa", "auto", accelerator=False).tree
    assert tree is not None
    return arrange(Nodes.of(tree), find_cliques(graph, tree))[1].members


def complement_cliques(graph: Graph) -> Ragged:
    """Maximal cliques of the complementary graph that hold every pair without an edge."""
    apart = np.triu(np.ones((graph.p, graph.p), dtype=bool), 1)
    apart[tuple(graph.edges.T)] = False
    cover = clique_cover(Graph(range(graph.p), np.argwhere(apart)))
    return cover.take(np.flatnonzero(cover.sizes > 1))


def sets_of(sets: Ragged, p: int) -> Sets:
    """Pad sets of the vertices below `p`."""
    room = max(2, round_up(int(sets.sizes.max(initial=1)), steps=1))
    # Work is quadratic or cubic in the side, so a large matrix gets little padding.
    side = max(8, round_up(p, steps=1 if p <= 32 else 16))
    count, length = reserve(max(len(sets), 15) + 1, max(len(sets.values), 32) + room)
    starts, members = padded(sets.offsets, count), padded(sets.values, length)
    return Sets(np.int32(len(sets)), starts, members, room, side)


def clique_list(graph: Graph, cliques: Ragged) -> CliqueList:
    """Lay out `cliques` in their given order."""
    sets, (row, column), squares = sets_of(cliques, graph.p), entries(cliques), cliques.sizes**2
    gathers, inverse_at = blocks_of(graph, cliques)
    (length,) = reserve(max(len(row), 64))
    return CliqueList(
        sets=sets,
        first_entry=padded(np.cumsum(squares) - squares, len(sets.starts)),
        positions=padded(graph.positions(cliques.values[row], cliques.values[column]), length),
        gathers=gathers,
        inverse_at=padded(inverse_at, length),
    )
