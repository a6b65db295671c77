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
from jaxggm.schedule.front_shapes import Shape, choose_layout, fill, node_seconds, relax
from jaxggm.schedule.pool import allocate
from jaxggm.schedule.subtrees import TOP, deal


class Placement(NamedTuple):
    """Chunks are numbered through all the classes, in the order of the pass up.

    Attributes
    ----------
    kind, device, chunk, lane
        For each node.
    r, s, sizes, counts
        For each class: its shape, the nodes in a chunk, and `(devices,)` the chunks in use.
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
    sizes: np.ndarray
    counts: np.ndarray
    below: int
    starts: np.ndarray
    joint: int
    pool_length: int

    @property
    def slots(self) -> np.ndarray:
        """For each class, the nodes that a device has room for."""
        return self.sizes * self.counts.max(axis=1)


def placement_of(tree: JunctionTree, accelerator: bool, devices: int = 1) -> Placement:
    """Fit `tree` to a few shapes, and place it on so many devices."""
    nodes = Nodes.of(tree)
    nodes = nodes.merged(*relax(nodes.outline))
    layout, _ = choose_layout(nodes.outline)
    return _placed(*fill(nodes, layout), layout.classes, accelerator, devices)


def in_one_front(p: int, side: int) -> Placement:
    """A tree of one node, whose shape depends on `side` alone."""
    nodes = Nodes(np.array([-1]), Ragged.from_sizes([p], np.arange(p)), Ragged.from_sizes([0], []))
    return _placed(nodes, np.array([0]), (Shape(side, 0),), False, 1)


def _placed(
    nodes: Nodes, kind: np.ndarray, shapes: tuple[Shape, ...], accelerator: bool, devices: int
) -> Placement:
    r, s = np.array(shapes).T
    device = np.zeros_like(kind)
    if devices > 1:
        # Time and memory count alike. Besides its factor, a vertex has its vectors and patches.
        seconds, entries = (
            node_seconds(r, s)[kind],
            (r * (r + s))[kind] + 60 * nodes.residuals.sizes,
        )
        device = deal(nodes.parent, seconds / seconds.sum() + entries / entries.sum(), devices)
    used, kind = np.unique(kind + len(shapes) * (device == TOP), return_inverse=True)
    r, s, below = r[used % len(shapes)], s[used % len(shapes)], int((used < len(shapes)).sum())

    depth, place = depths_within(nodes.parent, kind), np.empty_like(kind)
    sizes, counts = np.empty(len(used), np.int64), np.empty((len(used), devices), np.int64)
    for k in range(len(used)):
        members = np.flatnonzero(kind == k)
        where = np.maximum(device[members], 0), depth[members].max() - depth[members]
        sizes[k], counts[k], place[members] = _chunked(
            *where, Shape(r[k], s[k]), accelerator, devices
        )
    counts[below:] = counts[below:, :1]
    most = counts.max(axis=1)
    chunk, lane = (np.cumsum(most) - most)[kind] + place // sizes[kind], place % sizes[kind]
    slabs, rooted = np.repeat(sizes * (r * r + r * s + s * s), most), np.repeat(s == 0, most)
    pools = _pools(nodes.parent, device, chunk, slabs, rooted, devices)
    return Placement(nodes, kind, device, chunk, lane, r, s, sizes, counts, below, *pools)


def _chunked(
    device: np.ndarray, level: np.ndarray, shape: Shape, accelerator: bool, devices: int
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

    most = int(min(most_entries // sum(shape) ** 2, round_up(members.max(), 1)))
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
    turns, child = np.arange(len(slabs)), np.flatnonzero(parent >= 0)
    joined = np.zeros(len(slabs), bool)
    joined[chunk[parent[child[device[child] != device[parent[child]]]]]] = True
    joint, deaths = int(slabs[joined].sum()), np.where(rooted, len(slabs), turns)
    starts, longest = np.empty((devices, len(slabs)), np.int64), 0
    starts[:, joined] = np.cumsum(slabs[joined]) - slabs[joined]
    for number, own in enumerate(starts):
        births, held = turns.copy(), child[np.isin(device[child], (number, TOP))]
        np.minimum.at(births, chunk[parent[held]], chunk[held])
        offsets, length = allocate(slabs[~joined], births[~joined], deaths[~joined])
        own[~joined], longest = joint + offsets, max(longest, length)
    return starts, joint, joint + longest
