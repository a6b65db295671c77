"""The depth-first tour of a junction tree, as a program for the loop in `engine.walk`.

A node's potential is one square block, in which each variable is either *open* or *swept* (see
`kernels.potentials`). A *step* visits a node: it takes a message from the node before, then makes
*stops*. A stop pivots until a given set is open, and if that set is a clique, adjusts it.

Three routes share the arrays. COLLECT goes from the leaves up, and turns the entries of K into
the paper's potentials. ADJUST is the paper's Algorithm 1. CHECK leaves every node fully swept,
which is to say holding its covariance.

A step at a relay (see `schedule.relays`) has no stop. It ends by making its next message.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.cliques import Cliques
from jaxggm.graph.forest import depths, subtree_sums
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.memory import MOST_ENTRIES, require
from jaxggm.schedule.capacity import ample, padded, reserve
from jaxggm.schedule.clique_blocks import blocks_of, entries
from jaxggm.schedule.coarsen import Nodes, places
from jaxggm.schedule.relays import TILE, Departures, departures_of, packed_size, workspace_size
from jaxggm.schedule.widths import Arranged, WidthClass, arrange

COLLECT, ADJUST, CHECK = range(3)
# The width class of a relay.
RELAY = -1


@dataclass(frozen=True, eq=False)
class Tour:
    """The schedule of the DFA method.

    Attributes
    ----------
    routes
        `(4,)` the first step of each route, and the end of the last.
    steps
        A row a step: width class; offset of the node in the buffer; offset and row length of the
        square that holds the message; offset in `links`, or 0 for no message; 1 to add the message,
        or 0 to let it replace the separator's block; first stop. For a relay there follow: its
        slots; row of `departures`; 1 if a marginal will come back in return.
    links
        For each slot of a step's node, the place of that variable in the message, or -1.
    departures
        How the relays make their messages, or None if there is no relay.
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
    departures: Departures | None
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


class _Layout(NamedTuple):
    """Each node's width class, its slots, and its offset. `offsets[-1]` is the end of the last."""

    kind: np.ndarray
    side: np.ndarray
    offsets: np.ndarray


class _Crossings(NamedTuple):
    """The ways over the tree's edges, numbered as their separators are in `_open_sets`.

    `arrivals` is `(3, 2 * count)`: the columns of a step that describe its message. `departure`
    is the row of `departures` for a message from a relay.
    """

    links: np.ndarray
    arrivals: np.ndarray
    departure: np.ndarray
    departures: Departures | None


def tour_of(graph: Graph, tree: Nodes, cliques: Cliques, length: int) -> Tour:
    """Schedule the tour of `tree` for pattern vectors padded to `length`."""
    r, s = tree.residuals.sizes, tree.separators.sizes
    chordal = (r * (r - 1) // 2 + r * s).sum() == graph.m
    arranged = arrange(tree, cliques)
    nodes, cliques, classes, relay = arranged
    members = cliques.members
    with ThreadPoolExecutor(1) as aside:
        blocks = aside.submit(blocks_of, graph, members)
        layout, sets = _layout(arranged), _open_sets(nodes, cliques)
        crossings = _crossings(nodes, sets, layout)
        bounds, steps, stops, pivots = _program(nodes, cliques, sets, layout, crossings)

    row, column = entries(members)
    slots = sets.values[sets.offsets[2 * len(relay)] :]
    gathers, inverse_at = blocks.result()
    in_pattern = np.concatenate([each.ravel() for each in gathers])[inverse_at]

    # Each pattern value lives in the node of a clique that holds it, and so never in a relay.
    entry = np.zeros(graph.p + graph.m, dtype=np.int64)
    np.maximum.at(entry, in_pattern, np.arange(len(row)))
    home, i, j = cliques.node[members.rows[row[entry]]], slots[row[entry]], slots[column[entry]]
    homes = [layout.offsets[home] + a * layout.side[home] + b for a, b in ((i, j), (j, i))]

    # A block and its links are read whole even in a class that this graph leaves empty.
    widest, overhang = classes[-1].width, TILE if relay.any() else 0
    lengths = len(steps), max(len(crossings.links), widest) + overhang, len(stops)
    room = [*map(ample, (*lengths, len(pivots) + widest)), *reserve(len(row) + 1)]
    buffer_length = ample(int(max(layout.offsets[-1], widest**2)) + overhang + 1, ratio=2)
    return Tour(
        routes=bounds.astype(np.int32),
        steps=padded(steps, room[0], -1),
        links=padded(crossings.links, room[1], -1),
        departures=crossings.departures,
        stops=padded(stops, room[2]),
        pivots=padded(pivots, room[3]),
        entries=padded(np.stack([slots[row], slots[column]], axis=1), room[4]),
        cliques=gathers,
        inverse_at=padded(inverse_at, room[4]),
        entry_in_pattern=padded(np.where(row <= column, in_pattern, -1), room[4], -1),
        homes=np.stack([padded(each, length, buffer_length - 1) for each in homes]),
        one_sweep=np.bool_(chordal or graph.has_few_cycles),
        classes=classes,
        buffer_length=buffer_length,
    )


def _layout(arranged: Arranged) -> _Layout:
    """Lay the nodes one after another, behind the relays' workspace."""
    width, relay = arranged.nodes.outline.width, arranged.relay
    sides = np.array([each.width for each in arranged.classes])
    kind = np.where(relay, RELAY, np.searchsorted(sides, width))
    side = np.where(relay, width + 1, sides[kind])
    workspace = workspace_size(int(side[relay].max(initial=0)))
    offsets = np.cumsum(np.r_[workspace, np.where(relay, packed_size(side), side**2)])
    what = f"The tour of a junction tree of width {width.max()}"
    require(8.0 * offsets[-1], what, 8.0 * MOST_ENTRIES * 0.95)
    return _Layout(kind, side, offsets)


def _program(
    nodes: Nodes, cliques: Cliques, sets: Ragged, layout: _Layout, crossings: _Crossings
) -> tuple[np.ndarray, ...]:
    """The `routes`, `steps`, `stops` and `pivots` of a `Tour`."""
    count, steps, stops, pivots = len(nodes.parent), [], [], []
    stop_count = pivot_count = entry_count = 0
    for number, route in enumerate(_routes(nodes.parent, cliques.node)):
        node, sender = route.node, route.sender
        at_relay = layout.kind[node[route.stop_step]] == RELAY
        leaving, crossing = route.stop_step[at_relay], route.stop_set[at_relay]
        departure, returns = np.zeros((2, len(node)), np.int64)
        if number == COLLECT:
            departure[leaving], returns[leaving] = crossings.departure[crossing], 1
        else:
            # Only the log determinant has a use for a message about no variable.
            sends = sets.sizes[crossing] > 0
            departure[leaving[sends]] = crossings.departure[crossing[sends]]
            returns[leaving] = sends & (crossing >= count) & (number == ADJUST)
            route = _Route(node, sender, route.stop_step[~at_relay], route.stop_set[~at_relay])

        toggles = _pivots(route, sets, nodes, from_separator=number != COLLECT)
        clique = route.stop_set - 2 * count
        adjusts = (clique >= 0) & (clique < len(cliques.node))
        sizes = np.where(adjusts, sets.sizes[route.stop_set] ** 2, 0)
        first_entry = entry_count + np.cumsum(sizes) - sizes
        stops.append(np.stack([pivot_count + toggles.offsets[:-1], first_entry], axis=1))
        pivots.append(toggles.values)

        arrival = np.where(sender == nodes.parent[node], count + node, sender)
        message = crossings.arrivals[:, arrival] * (sender >= 0)
        first_stop = stop_count + np.searchsorted(route.stop_step, np.arange(len(node)))
        columns = [layout.kind[node], layout.offsets[node], *message]
        columns += [np.full(len(node), number == COLLECT), first_stop]
        columns += [layout.side[node], departure, returns]
        steps.append(np.stack(columns, axis=1, dtype=np.int32))
        stop_count += len(route.stop_step)
        pivot_count += len(toggles.values)
        entry_count += int(sizes.sum())
    bounds = np.cumsum([0, *map(len, steps)])
    steps.append(np.array([[0, 0, 0, 0, 0, 0, stop_count, 0, 0, 0]], dtype=np.int32))
    stops.append(np.array([[pivot_count, entry_count]]))
    return bounds, *map(np.concatenate, (steps, stops, pivots))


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


def _crossings(nodes: Nodes, sets: Ragged, layout: _Layout) -> _Crossings:
    """Say where each message lies, and how its receiver reads it."""
    kind, side, offsets = layout
    count, every = len(side), np.arange(len(side))
    sender, receiver = np.r_[every, nodes.parent], np.r_[nodes.parent, every]
    sent = Ragged(sets.offsets[: 2 * count + 1], sets.values[: sets.offsets[2 * count]])
    crossing, received = sent.rows, np.roll(sent.values, len(sent.values) // 2)

    # The links at offset 0 are all -1, for steps without a message.
    sizes = np.where(receiver >= 0, side[receiver], 0)
    starts = side.max() + np.cumsum(sizes) - sizes
    links = np.full(side.max() + sizes.sum(), -1, dtype=np.int32)
    relayed = (kind[sender] == RELAY) & (sender >= 0)
    links[starts[crossing] + received] = np.where(relayed[crossing], places(sent), sent.values)
    arrivals = np.stack([offsets[sender], side[sender], starts])

    departure, departures = np.cumsum(relayed) * relayed, None
    if relayed.any():
        which = np.flatnonzero(relayed)
        widths = nodes.outline.width[sender[which]]
        departures, arrivals[:2, which] = departures_of(widths, sent.take(which))
    return _Crossings(links, arrivals, departure, departures)
