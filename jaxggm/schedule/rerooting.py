"""Perfect elimination orders that end at any clique, from one table as long as the tree.

To eliminate everything outside a clique is to send messages towards the node that holds it. They
go up every tree edge that is off the path from the root to that node, and then down that path.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.forest import subtree_sizes
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.memory import require
from jaxggm.schedule.capacity import padded, reserve, round_up
from jaxggm.schedule.coarsen import Nodes, places

SENDER, RECEIVER, FIRST, END, UPWARD, PIVOTS = range(6)


class Messages(NamedTuple):
    """Every message that an elimination may send.

    With `count` nodes, the first `count` messages go up, from the last node to the first. The next
    `count` go down, and then there is one for each clique, from its node to the last block.

    Attributes
    ----------
    table
        A row a message: sender; receiver; first node and end of the subtree below the edge; 1 if
        it goes up; number of pivots.
    pivots
        `(messages, width)` the sender's slots that are eliminated.
    links
        `(messages, width)` the sender's slot for each of the receiver's, or -1.
    sources
        `(blocks, width, width)` pattern positions. Each entry of K is in one node.
    """

    count: Any
    table: Any
    pivots: Any
    links: Any
    sources: Any


def messages_of(graph: Graph, tree: JunctionTree, cliques: Ragged, length: int) -> Messages:
    """The messages of `tree`, for `cliques` in their order and vectors padded to `length`."""
    nodes, parent, count = Nodes.of(tree), tree.parent, len(tree.parent)
    width = tree.width if tree.width <= 4 else round_up(tree.width)
    blocks, rows = reserve(max(count, 7) + 1, max(2 * count + len(cliques), 24))
    what = f"Localized IPS on a junction tree of width {tree.width:,}"
    require(20.0 * blocks * width**2 + 40.0 * rows * width, what)

    every, residual, separators = np.arange(count), tree.residuals.sizes, tree.separators
    home = np.maximum.reduceat(tree.home[cliques.values], cliques.offsets[:-1])
    child = separators.rows
    own = nodes.slots(child, separators.values, residual)
    above = nodes.slots(parent[child], separators.values, residual)
    inside = nodes.slots(home[cliques.rows], cliques.values, residual)
    links = np.full((rows, width), -1, dtype=np.int32)
    links[count - 1 - child, above] = own
    links[count + child, own] = above
    links[2 * count + cliques.rows, places(cliques)] = inside

    # A root exchanges empty messages with itself.
    up = np.where(parent < 0, every, parent)
    sender = np.concatenate([every[::-1], up, home])
    receiver = np.concatenate([up[::-1], every, np.full(len(home), blocks - 1)])
    below = np.concatenate([every[::-1], every, home])
    eliminated = np.arange(width) < tree.widths[sender, None]
    message, slot = np.nonzero(links >= 0)
    eliminated[message, links[message, slot]] = False
    eliminated[(links[: len(sender)] < 0).all(axis=1)] = False
    ends, upward = below + subtree_sizes(parent)[below], np.arange(len(sender)) < count
    table = np.stack([sender, receiver, below, ends, upward, eliminated.sum(axis=1)], axis=1)

    size, sides = graph.p + graph.m, np.full(count, width)
    sources = np.full(blocks * width**2, length - 1, dtype=np.int32)
    sources[nodes.homes(graph, every * width**2, sides, residual, size, 0)] = np.arange(size)
    return Messages(
        count=np.int32(count),
        table=padded(table, rows),
        pivots=padded(np.argsort(~eliminated, axis=1, kind="stable"), rows),
        links=links,
        sources=sources.reshape(blocks, width, width),
    )
