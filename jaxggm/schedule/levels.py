"""A junction tree a level at a time: chunks of nodes that can be worked on together."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.graph.ragged import Ragged, ranges
from jaxggm.memory import require
from jaxggm.schedule.capacity import padded, reserve, round_up
from jaxggm.schedule.coarsen import places
from jaxggm.schedule.placement import Placement
from jaxggm.schedule.shares import Share, Sharing
from jaxggm.schedule.subtrees import TOP

# An offset that stays negative when another is added to it. A scatter drops what it gets there.
_NOWHERE = -(1 << 30)
# A Hessian product keeps the separators' covariances up to this many entries, or else redoes them.
_KEPT_ENTRIES = 1 << 24
_SNUG_ENTRIES = 1 << 19


class Chunks(NamedTuple):
    """The nodes of one class, `size` to a chunk, with children in earlier chunks than parents.

    While it is live, a chunk has a *slab* in the pool: the RR blocks of its nodes' fronts, then
    their RS blocks, then their SS blocks. In a tiled class a chunk is a panel (`engine.tiles`).

    Attributes
    ----------
    count
        The number of chunks in use, or None if all are, so that a loop's length is static.
    starts
        `(capacity,)` the offset of each slab.
    residuals, separators
        `(capacity, size, r)` and `(capacity, size, s)` vertices, -1 in the padding.
    links
        `(capacity, 4, size, s)` where each separator variable lies in the parent's front: which
        block it is of; its row in that block, and in the later blocks; and its column.
    entries, homes
        `(capacity, room)` the pattern values in each chunk, and their places in its slab.
    pieces
        `(capacity, 3)` in a tiled class, whose `separators` and `links` have a row for each tile:
        a panel's first row; its number of rows; and that again if it is its node's last panel.
    """

    count: Any
    starts: Any
    residuals: Any
    separators: Any
    links: Any
    entries: Any
    homes: Any
    pieces: Any = None


@dataclass(frozen=True, eq=False)
class Levels:
    """The schedule of the level pass: `classes` from the leaves to the roots, over `p` vertices.

    If it is split, after `below` classes the devices add up their pools' first `joint` places.
    """

    classes: tuple[Chunks, ...]
    p: Any
    pool_length: int = field(metadata={"static": True})
    share: Share | None = None
    below: int = field(default=-1, metadata={"static": True})
    joint: int = field(default=0, metadata={"static": True})

    @property
    def front_entries(self) -> int:
        """The room for all fronts, which measures the work of a pass."""
        return sum(
            math.prod(each.separators.shape[-3:-1])
            * (each.residuals.shape[-1] + each.separators.shape[-1]) ** 2
            for each in self.classes
        )

    @property
    def is_static(self) -> bool:
        """Whether loops have fixed lengths, as an accelerator wants them."""
        return self.classes[0].count is None

    @property
    def keeps_separators(self) -> bool:
        """Whether the separators' covariances are few enough to keep for Hessian products."""
        devices = 1 if self.share is None else self.share.mesh.size
        return devices * self.front_entries <= _KEPT_ENTRIES


def levels_of(
    graph: Graph, placement: Placement, length: int, static: bool, sharing: Sharing | None = None
) -> Levels:
    """The index arrays of `placement`, for pattern vectors padded to `length`.

    With `static`, loops have fixed lengths. With `sharing`, each array has the devices first.
    """
    nodes, at = placement.nodes, _Places(graph, placement)
    what = f"The level pass over a junction tree of width {nodes.outline.width.max()}"
    require(8.0 * placement.pool_length, what, -8.0 * _NOWHERE * 0.9)
    if sharing is None:
        single = len(nodes.parent) == 1
        classes = (
            at.chunks(k, 0, static or single, length * single) for k in range(len(placement.r))
        )
        pool = placement.pool_length if single else reserve(placement.pool_length)[0]
        return Levels(tuple(classes), np.int32(graph.p), pool)

    def stacked(k: int) -> Chunks:
        each = [at.chunks(k, device, static, 0, sharing.local) for device in range(sharing.devices)]
        return Chunks(
            *(None if some[0] is None else _stack(some) for some in zip(*each, strict=True))
        )

    p = np.full(sharing.devices, sharing.extents.vertices, np.int32)
    classes = (stacked(k) for k in range(len(placement.r)))
    return Levels(tuple(classes), p, placement.pool_length, None, placement.below, placement.joint)


def _stack(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    shape = np.max([each.shape for each in arrays], axis=0).astype(int)
    result: Any = np.full((len(arrays), *shape), -1, np.int32)
    for number, each in enumerate(arrays):
        result[number, *map(slice, each.shape)] = each
    return result


class _Places:
    """Where each separator variable and each pattern value lies in a slab."""

    def __init__(self, graph: Graph, placement: Placement) -> None:
        nodes, (i, j) = placement.nodes, entries(graph)
        self.placement, self.above = placement, nodes.parent[nodes.separators.rows]
        self.links = self._located(self.above, nodes.separators.values)
        host = np.maximum(nodes.home[i], nodes.home[j])
        ends = self._located(host, i), self._located(host, j)
        self.homes, self.blocks = place_of(*ends, np), np.minimum(ends[0][0], ends[1][0])
        devices, self.chunk_count = placement.starts.shape
        slab = np.maximum(placement.device, 0) * self.chunk_count + placement.chunk
        self.held = Ragged.from_pairs(slab[host], np.arange(len(i)), devices * self.chunk_count)

    def _located(self, node: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        """The four links of each vertex in a node, from the start of its slab."""
        at = self.placement
        r, s, size, lane = at.r[at.kind], at.s[at.kind], at.sizes[at.kind], at.lane
        tiled, (panels, sides) = at.tiled[at.kind], at.tiles
        slot = at.nodes.slots(node, vertex, r * panels).astype(np.int32)
        # For R and for S: the first slot, where its first row is and the next, and the same in RS.
        own, cross = lane * r * r, size * r * r + lane * r * s
        rest = size * r * (r + s) + lane * s * s
        table = np.array([[0 * r, own, r, cross, s], [r, rest, s, rest, s]], np.int32)
        block = slot >= table[1, 0][node]
        first, row, step, far, far_step = (
            each.ravel()[2 * node + block] for each in table.transpose(1, 2, 0)
        )
        within = slot - first
        links = np.stack([block, row + within * step, far + within * far_step, within])
        if len(some := np.flatnonzero(tiled[node])):
            side, count = r[node[some]], sides[node[some]]
            block, within = np.divmod(slot[some], side)
            row = (_before(block, count) - block) * side**2 + within * side
            links[:, some] = block, row, row, block * side**2 + within
        return links

    def _in_pool(self, source: np.ndarray, device: int) -> np.ndarray:
        """The links of some of the separators' variables."""
        links, at = self.links[:, source], self.placement
        links[1:3] += at.starts[device, at.chunk[self.above[source]]].astype(np.int32)
        return links

    def panels(self, k: int, device: int, local: Any) -> Chunks:
        """The same as `chunks`, for a tiled class."""
        at, side = self.placement, int(self.placement.r[k])
        members = np.flatnonzero((at.kind == k) & np.isin(at.device, (device, TOP)))
        members = members[np.argsort(at.chunk[members])]
        panels, sides = (each[members] for each in at.tiles)
        corner, first = np.cumsum(sides) - sides, np.cumsum(panels) - panels

        # A row for each tile along the diagonal of each front, and a spare one.
        vertices = np.full((sides.sum() + 1) * side, -1, np.int32)
        links = np.full((4, len(vertices)), _NOWHERE, np.int32)
        for rows, start in ((at.nodes.residuals, corner), (at.nodes.separators, corner + panels)):
            source = ranges(rows.offsets[members], rows.sizes[members])
            place = ranges(start * side, rows.sizes[members])
            vertices[place] = rows.values[source]
        links[:, place] = self._in_pool(source, device)
        vertices = _renamed(vertices, local).reshape(-1, 1, side)

        node, number = np.repeat(np.arange(len(members)), panels), ranges(0 * panels, panels)
        own, beside = corner[node] + number, sides[node] - number - 1
        pieces, offsets = np.r_[ranges(own + 1, beside), -1], _before(number, sides[node]) * side**2
        held = self.held.take(at.chunk[members] + self.chunk_count * device * (k < at.below))
        panel = first[held.rows] + self.blocks[held.values]
        values = Ragged.from_pairs(panel, held.values, len(node))
        table = np.full((2, len(node), values.sizes.max(initial=1)), -1, np.int32)
        homes = self.homes[values.values] - offsets[values.rows]
        table[:, values.rows, places(values)] = _renamed(values.values, local), homes
        spans = np.cumsum(beside) - beside, beside, beside * (number == panels[node] - 1)
        return Chunks(
            np.int32(len(node)),
            (at.starts[device, at.chunk[members]][node] + offsets).astype(np.int32),
            vertices[own],
            vertices[pieces],
            links.reshape(4, -1, 1, side).swapaxes(0, 1)[pieces],
            table[0],
            table[1],
            np.stack(spans, axis=1).astype(np.int32),
        )

    def chunks(self, k: int, device: int, static: bool, room: int, local: Any = None) -> Chunks:
        """Class `k` on one device, where the pattern's values have the `local` positions."""
        at, most = self.placement, self.placement.counts.max(axis=1)
        if at.tiled[k]:
            return self.panels(k, device, local)
        size, count, first = int(at.sizes[k]), int(most[k]), int(most[:k].sum())
        # The factor of a large class is too large to pad.
        snug = (
            static or local is not None or count * size * (at.r[k] + at.s[k]) ** 2 > _SNUG_ENTRIES
        )
        capacity, numbers = count if snug else reserve(count)[0], np.arange(first, first + count)
        values = self.held.take(numbers + self.chunk_count * device * (k < at.below))
        fullest = self.held.sizes.reshape(-1, self.chunk_count)[:, numbers].max(initial=1)
        members = np.flatnonzero((at.kind == k) & np.isin(at.device, (device, TOP)))

        def by_node(rows: Ragged, width: int, fill: int, columns: Any) -> np.ndarray:
            source = ranges(rows.offsets[members], rows.sizes[members])
            node, filling = np.repeat(members, rows.sizes[members]), columns(source)
            result = np.full((capacity, len(filling), size, width), fill, dtype=np.int32)
            place = at.chunk[node] - first, at.lane[node], source - rows.offsets[node]
            for number, column in enumerate(filling):
                result[:, number][place] = column
            return result

        def vertices(rows: Ragged, width: int) -> np.ndarray:
            return _renamed(by_node(rows, width, -1, lambda at: [rows.values[at]])[:, 0], local)

        def by_chunk(column: np.ndarray) -> np.ndarray:
            result = np.full((capacity, room or round_up(fullest, steps=2)), -1, dtype=np.int32)
            result[values.rows, places(values)] = column
            return result

        return Chunks(
            None if static else np.int32(at.counts[k, device]),
            padded(at.starts[device, numbers], capacity),
            vertices(at.nodes.residuals, at.r[k]),
            vertices(at.nodes.separators, at.s[k]),
            by_node(at.nodes.separators, at.s[k], _NOWHERE, partial(self._in_pool, device=device)),
            by_chunk(_renamed(values.values, local)),
            by_chunk(self.homes[values.values]),
        )


def _renamed(positions: np.ndarray, local: Any) -> np.ndarray:
    return positions if local is None else local[positions]


def _before(row: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The tiles in the earlier rows of an upper triangle."""
    return row * side - row * (row - 1) // 2


def place_of(a: Any, b: Any, xp: Any) -> Any:
    """Where the entry of two variables lies, from their links. A block serves for its mirror."""
    (block_a, row_a, far_a, slot_a), (block_b, _, far_b, slot_b) = a, b
    above = xp.where(block_a == block_b, row_a, far_a) + slot_b
    return xp.where(block_a <= block_b, above, far_b + slot_a)
