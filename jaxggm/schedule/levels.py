"""A junction tree a level at a time: chunks of nodes that can be worked on together."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.graph.ragged import Ragged, ranges
from jaxggm.memory import require
from jaxggm.schedule.capacity import padded, reserve, round_up
from jaxggm.schedule.coarsen import Nodes, depths_within, places, sums_before
from jaxggm.schedule.front_shapes import Layout, Shape, choose_layout, fill, node_seconds, relax
from jaxggm.schedule.pool import allocate

# An offset that stays negative when another is added to it. A scatter drops what it gets there.
_NOWHERE = -(1 << 30)
# A Hessian product keeps the separators' covariances up to this many entries, or else redoes them.
_KEPT_ENTRIES = 1 << 24
_SNUG_ENTRIES = 1 << 19


class Chunks(NamedTuple):
    """The nodes of one class, `size` to a chunk, with children in earlier chunks than parents.

    While it is live, a chunk has a *slab* in the pool: the RR blocks of its nodes' fronts, then
    their RS blocks, then their SS blocks.

    Attributes
    ----------
    count
        The number of chunks in use, or None if all are, so that a loop's length is static.
    starts
        `(capacity,)` the offset of each slab.
    residuals, separators
        `(capacity, size, r)` and `(capacity, size, s)` vertices, -1 in the padding.
    links
        `(capacity, 3, size, s)` where each separator variable lies in the parent's front: its row
        in RR or SS; its column there; and its row or its column in RS.
    entries, homes
        `(capacity, room)` the pattern values in each chunk, and their places in its slab.
    """

    count: Any
    starts: Any
    residuals: Any
    separators: Any
    links: Any
    entries: Any
    homes: Any


@dataclass(frozen=True, eq=False)
class Levels:
    """The schedule of the level pass: `classes` from the leaves to the roots, over `p` vertices."""

    classes: tuple[Chunks, ...]
    p: Any
    pool_length: int = field(metadata={"static": True})

    @property
    def front_entries(self) -> int:
        """The room for all fronts, which measures the work of a pass."""
        return sum(
            math.prod(each.residuals.shape[-3:-1])
            * (each.residuals.shape[-1] + each.separators.shape[-1]) ** 2
            for each in self.classes
        )

    @property
    def keeps_separators(self) -> bool:
        """Whether the separators' covariances are few enough to keep for Hessian products."""
        return self.front_entries <= _KEPT_ENTRIES


def levels_of(graph: Graph, tree: JunctionTree, length: int, accelerator: bool) -> Levels:
    """Schedule the level pass over `tree` for pattern vectors padded to `length`."""
    nodes = Nodes.of(tree)
    nodes = nodes.merged(*relax(nodes.outline))
    layout, _ = choose_layout(nodes.outline)
    return _levels(graph, *fill(nodes, layout), layout, length, accelerator)


def single_front(graph: Graph, side: int, length: int) -> Levels:
    """The level pass over a tree of one node, whose shapes depend on `side` and `length` alone."""
    everything = Ragged.from_sizes([graph.p], np.arange(graph.p))
    nodes = Nodes(np.array([-1]), everything, Ragged.from_sizes([0], []))
    return _levels(graph, nodes, np.array([0]), Layout((), side), length, accelerator=False)


def _levels(
    graph: Graph, nodes: Nodes, kind: np.ndarray, layout: Layout, length: int, accelerator: bool
) -> Levels:
    r, s = np.array(layout.classes).T
    sizes, counts, place = _chunked(nodes, kind, layout.classes, accelerator)
    # Chunks are numbered through all the classes, in the order of the pass up.
    firsts = np.concatenate([[0], np.cumsum(counts)])
    chunk, lane = firsts[kind] + place // sizes[kind], place % sizes[kind]
    slabs = sizes * (r * r + r * s + s * s)
    starts, needed = _pool(nodes.parent, chunk, np.repeat(slabs, counts), np.repeat(s, counts) == 0)
    what = f"The level pass over a junction tree of width {nodes.outline.width.max()}"
    require(8.0 * needed, what, -8.0 * _NOWHERE * 0.9)

    # The offsets of each node's three blocks within its slab.
    own = lane * (r * r)[kind]
    cross = (sizes * r * r)[kind] + lane * (r * s)[kind]
    rest = (sizes * r * (r + s))[kind] + lane * (s * s)[kind]

    def located(node: np.ndarray, vertex: np.ndarray, base: Any) -> tuple[np.ndarray, ...]:
        slot, rows, columns = nodes.slots(node, vertex, r[kind]), r[kind][node], s[kind][node]
        residual = slot < rows
        slot = np.where(residual, slot, slot - rows)
        row = base + np.where(residual, own[node] + slot * rows, rest[node] + slot * columns)
        return row, slot, np.where(residual, base + cross[node] + slot * columns, slot)

    above = nodes.parent[nodes.separators.rows]
    links = located(above, nodes.separators.values, starts[chunk[above]])
    i, j = entries(graph)
    host = np.maximum(nodes.home[i], nodes.home[j])
    homes = place_of(located(host, i, 0), located(host, j, 0), np)
    held = Ragged.from_pairs(chunk[host], np.arange(len(i)), firsts[-1])

    def chunks_of(k: int) -> Chunks:
        size, count, first = int(sizes[k]), int(counts[k]), int(firsts[k])
        static = accelerator or not layout.shapes
        # The factor of a large class is too large to pad.
        capacity = count if static or count * slabs[k] > _SNUG_ENTRIES else reserve(count)[0]
        values = held.take(np.arange(first, first + count))
        room = round_up(values.sizes.max(initial=1), steps=2) if layout.shapes else length

        def by_node(rows: Ragged, width: int, fill: int, *columns: np.ndarray) -> np.ndarray:
            result = np.full((capacity, len(columns), size, width), fill, dtype=np.int32)
            members = np.flatnonzero(kind == k)
            source = ranges(rows.offsets[members], rows.sizes[members])
            node = np.repeat(members, rows.sizes[members])
            at = chunk[node] - first, lane[node], source - rows.offsets[node]
            for number, column in enumerate(columns):
                result[:, number][at] = column[source]
            return result

        def by_chunk(column: np.ndarray) -> np.ndarray:
            result = np.full((capacity, room), -1, dtype=np.int32)
            result[values.rows, places(values)] = column
            return result

        return Chunks(
            None if static else np.int32(count),
            padded(starts[first : first + count], capacity),
            by_node(nodes.residuals, r[k], -1, nodes.residuals.values)[:, 0],
            by_node(nodes.separators, s[k], -1, nodes.separators.values)[:, 0],
            by_node(nodes.separators, s[k], _NOWHERE, *links),
            by_chunk(values.values),
            by_chunk(homes[values.values]),
        )

    classes = tuple(chunks_of(k) for k in np.flatnonzero(counts).tolist())
    return Levels(classes, np.int32(graph.p), reserve(needed)[0] if layout.shapes else needed)


def place_of(a: Any, b: Any, xp: Any) -> Any:
    """Where the entry of two variables lies, from their links. RS serves for SR too."""
    (row, slot_a, cross_a), (_, slot_b, cross_b) = a, b
    alike = (cross_a == slot_a) == (cross_b == slot_b)
    return xp.where(alike, row + slot_b, cross_a + cross_b)


def _chunked(
    nodes: Nodes, kind: np.ndarray, shapes: tuple[Shape, ...], accelerator: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each class's chunk size and count, and each node's place: deepest first, in whole chunks."""
    depth = depths_within(nodes.parent, kind)
    per_level = [np.bincount(depth[kind == k])[::-1] for k in range(len(shapes))]
    sizes = _chunk_sizes(shapes, per_level, accelerator)
    place, counts = np.empty(len(kind), dtype=np.int64), []
    for k, (size, level_counts) in enumerate(zip(sizes, per_level, strict=True)):
        members = np.flatnonzero(kind == k)
        members = members[np.argsort(-depth[members], kind="stable")]
        chunks = -(-level_counts // size)
        first = np.repeat((np.cumsum(chunks) - chunks) * size, level_counts)
        place[members] = first + sums_before(first, np.ones_like(first))
        counts.append(int(chunks.sum()))
    return np.array(sizes), np.array(counts), place


def _pool(
    parent: np.ndarray, chunk: np.ndarray, slabs: np.ndarray, rooted: np.ndarray
) -> tuple[np.ndarray, int]:
    """A slab lives from its first child's turn to its own, which the pass down mirrors.

    A class of roots sends nothing up and is not cleared, so its room is never used again.
    """
    turns = np.arange(len(slabs))
    births, child = turns.copy(), parent >= 0
    np.minimum.at(births, chunk[parent[child]], chunk[child])
    return allocate(slabs, births, np.where(rooted, len(slabs), turns))


def _chunk_sizes(
    shapes: tuple[Shape, ...], per_level: list[np.ndarray], accelerator: bool
) -> tuple[int, ...]:
    """Weigh the fixed cost of a step against the padding in each level's last chunk."""
    step, speedup, most_entries = (1e-4, 50, 1 << 24) if accelerator else (5e-6, 1, 1 << 16)

    def seconds(k: int, size: int) -> float:
        chunks = int((-(-per_level[k] // size)).sum())
        return chunks * (step + size * float(node_seconds(*shapes[k])) / speedup)

    def best(k: int) -> int:
        most = min(most_entries // sum(shapes[k]) ** 2, round_up(per_level[k].max(initial=1), 1))
        return min((1 << e for e in range(max(most, 1).bit_length())), key=lambda n: seconds(k, n))

    return tuple(best(k) for k in range(len(shapes)))
