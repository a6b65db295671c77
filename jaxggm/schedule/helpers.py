"""Helper nodes, which gather the cliques and small children of a relay into a few messages.

A helper has no residual. Its separator is the union of its group, so the relay is factored once
for the whole group. Helpers are gathered in turn, by ever wider ones.
"""

import numpy as np

from jaxggm.graph.elimination import inverse
from jaxggm.graph.forest import preorder
from jaxggm.graph.ragged import Ragged, run_starts
from jaxggm.schedule.coarsen import Nodes
from jaxggm.schedule.relays import exchange_seconds

# Each layer of helpers takes this many times the variables of the layer below.
_GROWTH = 3


def with_helpers(
    nodes: Nodes, cliques: Ragged, home: np.ndarray, limit: int
) -> tuple[Nodes, np.ndarray]:
    """Hang helpers under the nodes wider than `limit`, and return the new `home` of each clique.

    A clique ends in a node no wider than `limit`, or in one of its own. A node's cliques stay in
    order, and ahead of its children.
    """
    width, known = nodes.outline.width, len(home)
    if width.max() <= limit:
        return nodes, home

    # The clients of a node are its cliques and its children. A helper is one more child, which
    # takes the turn of its first client.
    host, sets = np.concatenate([home, nodes.parent]), [cliques, nodes.separators]
    clients = np.flatnonzero((host >= 0) & (width[host] > limit))
    needs = Ragged.concatenate(sets).take(clients)
    layer = np.ceil(np.log(np.maximum(2 * needs.sizes / limit, 1)) / np.log(_GROWTH))
    order = np.lexsort((np.where(clients < known, -1, layer), host[clients]))
    clients, needs = clients[order], needs.take(order)
    turn = np.arange(len(host))
    turn[clients] = np.arange(len(clients))

    room = limit
    while len(clients):
        first = _packed(host[clients], needs.sizes, room)
        group, leaders = np.cumsum(first) - 1, clients[first]
        unions = Ragged.from_sets(group[needs.rows], needs.values, len(leaders))
        above = width[host[leaders]]
        helped = (leaders < known) | _pays(above, unions.sizes, group, needs.sizes)

        helper, moved = len(host) + np.cumsum(helped) - 1, helped[group]
        host, turn = np.r_[host, host[leaders[helped]]], np.r_[turn, turn[leaders[helped]]]
        host[clients[moved]] = helper[group[moved]] - known
        sets.append(unions.take(np.flatnonzero(helped)))

        stays = (first | ~moved) & (room < 2 * above[group])
        rows = np.where(moved, len(clients) + group, np.arange(len(clients)))[stays]
        clients = np.where(moved, helper[group], clients)[stays]
        needs, room = Ragged.concatenate([needs, unions]).take(rows), room * _GROWTH

    empty = Ragged.from_sizes(np.zeros(len(host) - known - len(width)), [])
    residuals = Ragged.concatenate([nodes.residuals, empty])
    grown = Nodes(host[known:], residuals, Ragged.concatenate(sets[1:]))
    grown, number = _in_preorder(grown, turn[known:])
    return grown, number[host[:known]]


def _pays(above: np.ndarray, union: np.ndarray, group: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Whether each group is served faster through a helper than by the relay above it."""
    directly = np.bincount(group, exchange_seconds(above[group], size))
    within = np.bincount(group, exchange_seconds(union[group], size))
    return within + exchange_seconds(above, union) + 2 * exchange_seconds(union, union) < directly


def _in_preorder(nodes: Nodes, turn: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """The nodes renumbered, with siblings taken by `turn`, and the new number of each."""
    parent, by_turn = nodes.parent, np.argsort(turn, kind="stable")
    place = inverse(by_turn)
    number = preorder(np.where(parent < 0, -1, place[parent])[by_turn])[place]
    order = inverse(number)
    parent = np.where(parent < 0, -1, number[parent])[order]
    return Nodes(parent, nodes.residuals.take(order), nodes.separators.take(order)), number


def _packed(host: np.ndarray, sizes: np.ndarray, room: int) -> np.ndarray:
    """Flag the first set of each group: a run of sets with one host that fit `room`, or one set."""
    ends = np.cumsum(sizes)
    following = np.searchsorted(ends, ends - sizes + room, side="right")
    following = np.maximum(following, np.arange(len(sizes)) + 1)
    first = np.append(run_starts(host), True)
    limits = np.flatnonzero(first)
    at, limit = limits[:-1], limits[1:]
    while len(at):
        more = following[at] < limit
        at, limit = following[at][more], limit[more]
        first[at] = True
    return first[:-1]
