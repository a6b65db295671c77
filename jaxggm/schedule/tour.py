"""The depth-first tour of a junction tree, as a program for the loop in `engine.walk`.

A node's potential is one square block, in which each variable is either *open* or *swept* (see
`kernels.potentials`). A *step* visits a node: it takes a message from the node before, then makes
*stops*. A stop pivots until a given set is open, and if that set is a clique, adjusts it.

Three routes share the arrays. COLLECT goes from the leaves up, and turns the entries of K into
the paper's potentials. ADJUST is the paper's Algorithm 1. CHECK leaves every node fully swept,
which is to say holding its covariance.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.cliques import Cliques
from jaxggm.graph.forest import depths, subtree_sums
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.memory import MOST_ENTRIES, require
from jaxggm.schedule.capacity import padded, reserve
from jaxggm.schedule.clique_blocks import blocks_of, entries
from jaxggm.schedule.coarsen import Nodes, places
from jaxggm.schedule.widths import WidthClass, arrange

COLLECT, ADJUST, CHECK = range(3)


@dataclass(frozen=True, eq=False)
class Tour:
    """The schedule of the DFA method.

    Attributes
    ----------
    routes
        `(4,)` the first step of each route, and the end of the last.
    steps
        A row a step: width class; offset of the node in the buffer; offset and width of the node
        that sends the message; offset in `links`; 1 to add the message, or 0 to let it replace
        the separator's block; first stop.
    links
        For each slot of a step's node, the slot of that variable in the sender, or -1.
    stops
        A row a stop: first pivot, first entry.
    pivots
        The slots to pivot on. Those of COLLECT come first, one for each variable.
    entries
        A row for each entry of each clique: row slot, column slot.
    cliques, inverse_at
        Gathers for the cliques' blocks of S, and where each entry lies in their inverses.
    entry_in_pattern
        The pattern position of each entry, or -1 below the diagonal.
    homes
        `(2, length)` where each pattern value, and its mirror image, lies in the buffer.
    one_sweep
        Whether one sweep is likely to end the fit, as on a chordal graph or a long cycle.
    """

    routes: Any
    steps: Any
    links: Any
    stops: Any
    pivots: Any
    entries: Any
    cliques: tuple[Any, ...]
    inverse_at: Any
    entry_in_pattern: Any
    homes: Any
    one_sweep: Any
    classes: tuple[WidthClass, ...] = field(metadata={"static": True})
    buffer_length: int = field(metadata={"static": True})


class _Route(NamedTuple):
    """Steps, and the stops within them in order. Sets are numbered as in `_open_sets`."""

    node: np.ndarray
    sender: np.ndarray  # -1 for no message
    stop_step: np.ndarray
    stop_set: np.ndarray


def tour_of(graph: Graph, tree: Nodes, cliques: Cliques, length: int) -> Tour:
    """Schedule the tour of `tree` for pattern vectors padded to `length`."""
    r, s = tree.residuals.sizes, tree.separators.sizes
    chordal = (r * (r - 1) // 2 + r * s).sum() == graph.m
    nodes, cliques, classes = arrange(tree, cliques)
    outline, count = nodes.outline, len(nodes.parent)
    sides = np.array([each.width for each in classes])
    kind = np.searchsorted(sides, outline.width)
    side = sides[kind]
    offsets = np.concatenate([[0], np.cumsum(side**2)])
    what = f"The tour of a junction tree of width {outline.width.max()}"
    require(8.0 * offsets[-1], what, 8.0 * MOST_ENTRIES * 0.95)

    sets = _open_sets(nodes, cliques)
    routes = _routes(nodes.parent, cliques.node)
    links, link_at = _links(nodes, sets, side)

    steps, stops, pivots = [], [], []
    stop_count = pivot_count = entry_count = 0
    for number, route in enumerate(routes):
        toggles = _pivots(route, sets, nodes, from_separator=number != COLLECT)
        clique = route.stop_set - 2 * count
        adjusts = (clique >= 0) & (clique < len(cliques.node))
        sizes = np.where(adjusts, sets.sizes[route.stop_set] ** 2, 0)
        first_entry = entry_count + np.cumsum(sizes) - sizes
        stops.append(np.stack([pivot_count + toggles.offsets[:-1], first_entry], axis=1))
        pivots.append(toggles.values)

        node, sender = route.node, route.sender
        link = np.where(sender == nodes.parent[node], link_at[0][node], link_at[1][sender])
        columns = [kind[node], offsets[node], offsets[sender] * (sender >= 0), side[sender]]
        columns += [link * (sender >= 0), np.full(len(node), number == COLLECT)]
        columns += [stop_count + np.searchsorted(route.stop_step, np.arange(len(node)))]
        steps.append(np.stack(columns, axis=1).astype(np.int32))
        stop_count += len(route.stop_step)
        pivot_count += len(toggles.values)
        entry_count += int(sizes.sum())
    bounds = np.cumsum([0, *map(len, steps)])
    steps.append(np.array([[-1, 0, 0, 0, 0, 0, stop_count]], dtype=np.int32))
    stops.append(np.array([[pivot_count, entry_count]]))

    members = cliques.members
    row, column = entries(members)
    slots = sets.values[sets.offsets[2 * count] :]
    in_pattern = graph.positions(members.values[row], members.values[column])
    gathers, inverse_at = blocks_of(graph, members)

    # A block and its links are read whole even in a class that this graph leaves empty.
    widest = sides[-1]
    lengths = [bounds[-1] + 1, max(len(links), widest), stop_count + 1, pivot_count + widest]
    lengths += [len(row) + 1, max(offsets[-1], widest**2) + 1]
    *room, buffer_length = reserve(*lengths)
    return Tour(
        routes=bounds.astype(np.int32),
        steps=padded(np.concatenate(steps), room[0], -1),
        links=padded(links, room[1], -1),
        stops=padded(np.concatenate(stops), room[2]),
        pivots=padded(np.concatenate(pivots), room[3]),
        entries=padded(np.stack([slots[row], slots[column]], axis=1), room[4]),
        cliques=gathers,
        inverse_at=padded(inverse_at, room[4]),
        entry_in_pattern=padded(np.where(row <= column, in_pattern, -1), room[4], -1),
        homes=nodes.homes(graph, offsets, side, outline.residual, length, buffer_length - 1),
        one_sweep=np.bool_(chordal or graph.has_few_cycles),
        classes=classes,
        buffer_length=buffer_length,
    )


def _open_sets(nodes: Nodes, cliques: Cliques) -> Ragged:
    """Every set that a stop can open, as slots.

    With `count` nodes: set `k` is the separator of node `k` within that node, and `count + k` the
    same within its parent. The cliques follow, and the empty set comes last.
    """
    separators, members = nodes.separators, cliques.members
    residual = nodes.residuals.sizes
    own = residual[separators.rows] + places(separators)
    above = nodes.slots(nodes.parent[separators.rows], separators.values, residual)
    inside = nodes.slots(cliques.node[members.rows], members.values, residual)
    sizes = [separators.sizes, separators.sizes, members.sizes, np.zeros(1, np.int64)]
    return Ragged.from_sizes(np.concatenate(sizes), np.concatenate([own, above, inside]))


def _routes(parent: np.ndarray, clique_node: np.ndarray) -> tuple[_Route, _Route, _Route]:
    """COLLECT, ADJUST and CHECK, for a tree numbered in depth-first preorder."""
    count = len(parent)
    every, empty = np.arange(count), 2 * count + len(clique_node)
    size = subtree_sums(parent, np.ones(count, dtype=np.int64))
    enter = 2 * every - depths(parent)
    leave = enter + 2 * size - 1

    # An event crosses the edge above one node, down or up. The step that follows it is at the far
    # end, and ends with the separator of the next event open.
    crossed = np.empty(2 * count, dtype=np.int64)
    crossed[enter] = crossed[leave] = every
    down = np.zeros(2 * count, dtype=bool)
    down[enter] = True
    node = np.where(down, crossed, parent[crossed])
    sender = np.where(down, parent[crossed], crossed)
    last_set = np.roll(crossed + count * down, -1)
    final = ~np.roll(down, -1)

    def route(events: np.ndarray, senders: np.ndarray, stops: Any, sets: np.ndarray) -> _Route:
        order = np.argsort(stops, kind="stable")
        stop_step = np.searchsorted(np.flatnonzero(events), stops[order])
        return _Route(node[events], senders[events], stop_step, sets[order])

    events = (node >= 0) & (~down | final)
    stops = np.flatnonzero(events & final)
    collect = route(events, np.where(down, -1, sender), stops, last_set[stops])

    # The next sweep collects afresh, so there is no need to climb back from the last leaf.
    events = (node >= 0) & (np.arange(2 * count) <= enter[-1])
    stops = np.flatnonzero(events)[:-1]
    cliques = 2 * count + np.arange(len(clique_node))
    stops, sets = np.concatenate([enter[clique_node], stops]), np.r_[cliques, last_set[stops]]
    adjust = route(events, sender, stops, sets)

    stops = np.flatnonzero(node >= 0)
    sets = np.where(final, empty, last_set)[stops]
    check = route(node >= 0, np.where(down, sender, -1), stops, sets)
    return collect, adjust, check


def _pivots(route: _Route, sets: Ragged, nodes: Nodes, from_separator: bool) -> Ragged:
    """For each stop, the slots that are open either before it or after it, but not both."""
    node = route.node[route.stop_step]
    if not from_separator:
        sizes = nodes.residuals.sizes[node]
        return Ragged.from_sizes(sizes, places(nodes.residuals.take(node)))
    order = np.argsort(node, kind="stable")
    before = node.copy()
    again = node[order[1:]] == node[order[:-1]]
    before[order[1:][again]] = route.stop_set[order[:-1][again]]
    base = int(nodes.outline.width.max())
    old, new = sets.take(before), sets.take(route.stop_set)
    keys = np.setxor1d(old.rows * base + old.values, new.rows * base + new.values, True)
    stop, slot = np.divmod(keys, base)
    return Ragged.from_sizes(np.bincount(stop, minlength=len(node)), slot)


def _links(nodes: Nodes, sets: Ragged, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The links of every tree edge, and `(2, count)` where those down and up each edge start.

    The links at offset 0 are all -1, for steps without a message.
    """
    sizes = np.concatenate([side, side[nodes.parent] * (nodes.parent >= 0)])
    starts = (side.max() + np.cumsum(sizes) - sizes).reshape(2, -1)
    links = np.full(side.max() + sizes.sum(), -1, dtype=np.int32)
    node = nodes.separators.rows
    own, above = sets.values[: 2 * len(node)].reshape(2, -1)
    links[starts[0][node] + own] = above
    links[starts[1][node] + above] = own
    return links, starts
