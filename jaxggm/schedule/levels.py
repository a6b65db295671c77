"""A junction tree a level at a time: chunks of nodes that can be worked on together."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.memory import MOST_ENTRIES, require
from jaxggm.schedule.capacity import reserve, round_up
from jaxggm.schedule.coarsen import Nodes, depths_within, places, sums_before
from jaxggm.schedule.front_shapes import Layout, Shape, choose_layout, fill, node_seconds, relax


class Chunks(NamedTuple):
    """The nodes of one class, `size` to a chunk, with children in earlier chunks than parents.

    Each node has a *front*: a square block in a flat buffer, residual first. A chunk's fronts
    are adjacent.

    Attributes
    ----------
    count, start
        The number of chunks in use, and the offset of the first front.
    residuals, separators
        `(capacity, size, r)` and `(capacity, size, s)` vertices, -1 in the padding.
    parent_rows, parent_slots
        `(capacity, size, s)` for each separator variable, the offset of its row in the parent's
        front and its slot there. Both are 0 in the padding.
    """

    count: Any
    start: Any
    residuals: Any
    separators: Any
    parent_rows: Any
    parent_slots: Any


@dataclass(frozen=True, eq=False)
class Levels:
    """The schedule of the level pass.

    Attributes
    ----------
    classes
        From the leaves to the roots.
    homes
        `(2, length)` where each pattern value, and its mirror image, lies in the buffer.
    """

    classes: tuple[Chunks, ...]
    homes: Any
    buffer_length: int = field(metadata={"static": True})


def levels_of(graph: Graph, tree: JunctionTree, length: int, accelerator: bool) -> Levels:
    """Schedule the level pass over `tree` for pattern vectors padded to `length`."""
    nodes = Nodes.of(tree)
    nodes = nodes.merged(*relax(nodes.outline))
    layout, _ = choose_layout(nodes.outline)
    return _levels(graph, *fill(nodes, layout), layout, length, accelerator)


def single_front(graph: Graph, side: int, length: int) -> Levels:
    """The level pass over a tree of one node, whose shapes depend on `side` alone."""
    everything = Ragged.from_sizes([graph.p], np.arange(graph.p))
    nodes = Nodes(np.array([-1]), everything, Ragged.from_sizes([0], []))
    return _levels(graph, nodes, np.array([0]), Layout((), side), length, accelerator=False)


def _levels(
    graph: Graph, nodes: Nodes, kind: np.ndarray, layout: Layout, length: int, accelerator: bool
) -> Levels:
    shapes = layout.classes
    depth = depths_within(nodes.parent, kind)
    per_level = [np.bincount(depth[kind == k])[::-1] for k in range(len(shapes))]
    sizes = _chunk_sizes(shapes, per_level, accelerator)

    # Each node's place among the fronts of its class: deepest first, each level in whole chunks.
    place = np.empty(len(kind), dtype=np.int64)
    counts = []
    for k, (size, level_counts) in enumerate(zip(sizes, per_level, strict=True)):
        members = np.flatnonzero(kind == k)
        members = members[np.argsort(-depth[members], kind="stable")]
        chunks = -(-level_counts // size)
        first = np.repeat((np.cumsum(chunks) - chunks) * size, level_counts)
        place[members] = first + sums_before(first, np.ones_like(first))
        counts.append(int(chunks.sum()))

    room, sides = np.array([(shape.residual, sum(shape)) for shape in shapes]).T
    starts = np.concatenate([[0], np.cumsum(np.multiply(counts, sizes) * sides**2)])
    what = f"The level pass over a junction tree of width {nodes.outline.width.max()}"
    require(8.0 * starts[-1], what, 8.0 * MOST_ENTRIES * 0.95)
    # A chunk is read whole even from a class that this graph leaves empty.
    needed = max(starts[-1] + 1, *(np.multiply(sizes, sides**2) + 1))
    if layout.shapes:
        *capacities, buffer_length = reserve(*counts, needed)
    else:
        capacities, buffer_length = counts, int(needed)
    offsets, side = starts[kind] + place * sides[kind] ** 2, sides[kind]

    separators = nodes.separators
    above = nodes.parent[separators.rows]
    parent_slots = nodes.slots(above, separators.values, room[kind])
    parent_rows = offsets[above] + parent_slots * side[above]

    def table(k: int, rows: Ragged, values: np.ndarray, width: int, fill: int) -> np.ndarray:
        result = np.full((capacities[k] * sizes[k], width), fill, dtype=np.int32)
        node = rows.rows
        here = kind[node] == k
        result[place[node[here]], places(rows)[here]] = values[here]
        return result.reshape(capacities[k], sizes[k], width)

    classes = tuple(
        Chunks(
            np.int32(counts[k]),
            np.int32(starts[k]),
            table(k, nodes.residuals, nodes.residuals.values, shape.residual, -1),
            table(k, separators, separators.values, shape.separator, -1),
            table(k, separators, parent_rows, shape.separator, 0),
            table(k, separators, parent_slots, shape.separator, 0),
        )
        for k, shape in enumerate(shapes)
    )
    homes = nodes.homes(graph, offsets, side, room[kind], length, buffer_length - 1)
    return Levels(classes, homes, buffer_length)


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
