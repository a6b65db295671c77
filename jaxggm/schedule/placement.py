"""Where each node of the level pass runs: its device, its chunk, and that chunk's room in a pool.

All devices have the same classes, with the same number of chunks. Classes of nodes above the cut
come last, and every device has all of those. On one device there is no cut.
"""

from typing import NamedTuple

import numpy as np

from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.ragged import Ragged
from jaxggm.schedule.capacity import round_up
from jaxggm.schedule.coarsen import Nodes, depths_within, sums_before
from jaxggm.schedule.front_shapes import (
    Layout,
    Shape,
    choose_layout,
    fill,
    node_seconds,
    relax,
    tiled_seconds,
)
from jaxggm.schedule.pool import allocate
from jaxggm.schedule.subtrees import TOP, deal


class Placement(NamedTuple):
    """Chunks are numbered through all the classes, in the order of the pass up.

    Attributes
    ----------
    kind, device, chunk, lane
        For each node.
    r, s, tiled, sizes, counts
        For each class: its shape or that of its tiles, whether it is tiled, the nodes in a chunk,
        and `(devices,)` the chunks in use. Here a tiled node is one chunk.
    below
        The number of classes beneath the cut.
    starts
        `(devices, chunks)` the offset of each chunk's slab.
    joint, pool_length
        The slabs that get updates from beneath the cut fill the first `joint` places of the pool.
    """

    nodes: Nodes
    kind: np.ndarray
    device: np.ndarray
    chunk: np.ndarray
    lane: np.ndarray
    r: np.ndarray
    s: np.ndarray
    tiled: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray
    below: int
    starts: np.ndarray
    joint: int
    pool_length: int

    @property
    def tiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The tiles that each node's residual would take, and its whole front."""
        return _tiles(self.nodes, self.r[self.kind])

    @property
    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """For each class, a device's room for residuals, and for pieces of separators."""
        (panels, side), (devices, _) = self.tiles, self.starts.shape
        held = self.kind * devices + np.maximum(self.device, 0)

        def most(each: np.ndarray) -> np.ndarray:
            summed = np.bincount(held, each, self.counts.size).reshape(-1, devices).max(axis=1)
            return np.where(self.tiled, summed, self.sizes * self.counts.max(axis=1))

        return most(panels), most(_triangle(side - 1) - _triangle(side - panels - 1))


def _tiles(nodes: Nodes, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    panels = -(-nodes.residuals.sizes // side)
    return panels, panels - (-nodes.separators.sizes // side)


def _triangle(side: np.ndarray) -> np.ndarray:
    return side * (side + 1) // 2


def placement_of(tree: JunctionTree, accelerator: bool, devices: int = 1) -> Placement:
    """Fit `tree` to a few shapes, and place it on so many devices."""
    nodes = Nodes.of(tree)
    nodes = nodes.merged(*relax(nodes.outline))
    layout = choose_layout(nodes.outline, accelerator)
    return _placed(*fill(nodes, layout), layout, accelerator, devices)


def in_one_front(p: int, side: int) -> Placement:
    """A tree of one node, whose shape depends on `side` alone."""
    nodes = Nodes(np.array([-1]), Ragged.from_sizes([p], np.arange(p)), Ragged.from_sizes([0], []))
    return _placed(nodes, np.array([0]), Layout((), side), False, 1)


def _placed(
    nodes: Nodes, kind: np.ndarray, layout: Layout, accelerator: bool, devices: int
) -> Placement:
    shapes, (_, residual, separator) = layout.classes, nodes.outline
    r, s = np.array(shapes).T
    device, in_tiles = np.zeros_like(kind), (kind == len(layout.shapes)) & (layout.tile > 0)
    if devices > 1:
        # Time and memory count alike. Besides its factor, a vertex has its vectors and patches.
        by_tiles = tiled_seconds(residual, separator, layout.tile or 1)
        seconds = np.where(in_tiles, by_tiles, node_seconds(r, s)[kind])
        entries = np.where(in_tiles, residual * (residual / 2 + separator), (r * (r + s))[kind])
        entries += 60 * residual
        device = deal(nodes.parent, seconds / seconds.sum() + entries / entries.sum(), devices)
    used, kind = np.unique(kind + len(shapes) * (device == TOP), return_inverse=True)
    r, s, below = r[used % len(shapes)], s[used % len(shapes)], int((used < len(shapes)).sum())
    tiled = np.bincount(kind, in_tiles) > 0

    depth, place = depths_within(nodes.parent, kind), np.empty_like(kind)
    sizes, counts = np.empty(len(used), np.int64), np.empty((len(used), devices), np.int64)
    for k in range(len(used)):
        members = np.flatnonzero(kind == k)
        where = np.maximum(device[members], 0), depth[members].max() - depth[members]
        sizes[k], counts[k], place[members] = _chunked(
            *where, Shape(r[k], s[k]), accelerator, devices, tiled[k]
        )
    counts[below:] = counts[below:, :1]
    most = counts.max(axis=1)
    chunk, lane = (np.cumsum(most) - most)[kind] + place // sizes[kind], place % sizes[kind]
    slabs = np.tile(np.repeat(sizes * (r * r + r * s + s * s), most), (devices, 1))
    for number, own in enumerate(slabs):
        held = in_tiles & np.isin(device, (number, TOP))
        own[chunk[held]] = _triangle(_tiles(nodes, r[kind])[1][held]) * layout.tile**2
    rooted = np.repeat(s == 0, most)
    pools = _pools(nodes.parent, device, chunk, slabs, rooted, devices)
    return Placement(nodes, kind, device, chunk, lane, r, s, tiled, sizes, counts, below, *pools)


def _chunked(
    device: np.ndarray,
    level: np.ndarray,
    shape: Shape,
    accelerator: bool,
    devices: int,
    alone: bool,
) -> tuple[int, np.ndarray, np.ndarray]:
    """A class's chunk size, each device's chunks, and each node's place: a level in whole chunks.

    The size weighs the fixed cost of a step against the padding in each level's last chunk.
    """
    step, speedup, most_entries = (1e-4, 50, 1 << 24) if accelerator else (4e-5, 1, 1 << 16)
    group = device * (level.max() + 1) + level
    members = np.bincount(group, minlength=devices * (level.max() + 1)).reshape(devices, -1)

    def seconds(size: int) -> float:
        chunks = int((-(-members // size)).sum(axis=1).max())
        return chunks * (step + size * float(node_seconds(*shape)) / speedup)

    most = 1 if alone else int(min(most_entries // sum(shape) ** 2, round_up(members.max(), 1)))
    size = min((1 << e for e in range(max(most, 1).bit_length())), key=seconds)
    chunks, order = -(-members // size), np.argsort(group, kind="stable")
    place = (np.cumsum(chunks, axis=1) - chunks).ravel()[group] * size
    place[order] += sums_before(group[order], np.ones_like(order))
    return size, chunks.sum(axis=1), place


def _pools(
    parent: np.ndarray,
    device: np.ndarray,
    chunk: np.ndarray,
    slabs: np.ndarray,
    rooted: np.ndarray,
    devices: int,
) -> tuple[np.ndarray, int, int]:
    """A slab lives from its first child's turn to its own, which the pass down mirrors.

    A class of roots sends nothing up and is not cleared, so its room is never used again.
    """
    turns, child = np.arange(len(rooted)), np.flatnonzero(parent >= 0)
    joined = np.zeros_like(rooted)
    joined[chunk[parent[child[device[child] != device[parent[child]]]]]] = True
    joint, deaths = int(slabs[0, joined].sum()), np.where(rooted, len(turns), turns)
    starts, longest = np.empty_like(slabs), 0
    starts[:, joined] = np.cumsum(slabs[0, joined]) - slabs[0, joined]
    for number, own in enumerate(starts):
        births, held = turns.copy(), child[np.isin(device[child], (number, TOP))]
        np.minimum.at(births, chunk[parent[held]], chunk[held])
        offsets, length = allocate(slabs[number, ~joined], births[~joined], deaths[~joined])
        own[~joined], longest = joint + offsets, max(longest, length)
    return starts, joint, joint + longest
