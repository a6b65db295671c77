"""One sweep of proportional fitting as a static list of steps.

The sweep walks the junction tree depth first. It adjusts each margin in a node that holds it, and
updates only the next node on its way, so it crosses each edge twice however many margins there
are. It then carries the result down to every node and measures every margin against its target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxggm.discrete.scaling.layout import Layout, strides, table_lengths
from jaxggm.graph.forest import depths, subtree_sums
from jaxggm.graph.ragged import Ragged, locate, ranges
from jaxggm.schedule.capacity import reserve

# With q the source's marginal on the small table, a step multiplies the destination by:
EXCHANGE = np.uint32(0)  # q / (the separator's table), which then becomes q
ADJUST = np.uint32(1)  # target / q
MEASURE = np.uint32(2)  # nothing, and records |q - target|

# No buffer is shorter, so that all small models share one compiled program.
MIN_LENGTH = 2048

# A table this small is a single row.
SHORT_ROW = 64

# What starting a step costs, in visits to a cell.
STEP_COST = 32


class Link(NamedTuple):
    """How the cells of a node's table fall into a smaller table over some of its variables.

    The node is seen as a matrix that starts at `offset`, and cell `(i, j)` falls into entry
    `maps[row_map + i] + maps[column_map + j]`. Two short maps stand for one as long as the table.
    """

    offset: Any
    rows: Any
    columns: Any
    row_map: Any
    column_map: Any


class Step(NamedTuple):
    """A step's kind, the place of its target or separator, and the two nodes that it joins."""

    kind: Any
    offset: Any
    size: Any
    source: Link
    destination: Link

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> Step:
        """Name the columns of `Schedule.steps`."""
        kind, offset, size, *links = row
        return cls(kind, offset, size, Link(*links[:5]), Link(*links[5:]))


class Schedule(NamedTuple):
    """The uint32 arrays that the loop reads. It runs `steps[span[0]:span[1]]`."""

    steps: Any
    maps: Any
    span: Any


@dataclass(frozen=True, eq=False)
class Tour:
    """A schedule, its work up to each step, the sizes of its tables and the room kept for them."""

    schedule: Schedule
    work: np.ndarray
    node_lengths: np.ndarray
    separator_lengths: np.ndarray
    node_room: int
    separator_room: int
    target_room: int

    def uniform_tables(self, dtype: Any) -> list[np.ndarray]:
        """The node and separator buffers of the uniform distribution."""
        buffers = (
            (self.node_lengths, self.node_room),
            (self.separator_lengths, self.separator_room),
        )
        return [_padded(np.repeat(1 / sizes, sizes), room, dtype) for sizes, room in buffers]

    def pad_targets(self, shares: np.ndarray) -> np.ndarray:
        """The margins, end to end, at the length that the loop takes."""
        return _padded(shares, self.target_room, shares.dtype)


def plan_tour(layout: Layout, margins: Ragged, few_shapes: bool = False) -> Tour:
    """Schedule a sweep over `margins`, whose targets lie end to end in that order.

    `few_shapes` pads more, for a caller that fits many models and would compile for too many.
    """
    parent = layout.parent
    child = np.flatnonzero(parent >= 0)
    separators = layout.separators.take(child)
    host = layout.hosts(margins)

    links, maps = _links(
        layout,
        np.concatenate([parent[child], child, host]),
        Ragged.concatenate([separators, separators, margins]),
    )
    above, below, within = np.split(links, [len(child), 2 * len(child)])
    separator_lengths = table_lengths(layout.sizes, separators)
    margin_lengths = table_lengths(layout.sizes, margins)
    down = _rows(EXCHANGE, separator_lengths, above, below)
    up = _rows(EXCHANGE, separator_lengths, below, above)
    adjust = _rows(ADJUST, margin_lengths, within, within)
    measure = _rows(MEASURE, margin_lengths, within, np.zeros_like(within))

    enter = 2 * np.arange(len(parent)) - depths(parent)
    leave = enter + 2 * subtree_sums(parent, np.ones_like(parent)) - 1
    order = np.argsort(np.concatenate([enter[child], enter[host], leave[child]]), kind="stable")
    steps = np.concatenate([np.concatenate([down, adjust, up])[order], down, measure])

    step = Step.from_row(list(steps.T))
    visits = sum(link.rows * link.columns for link in (step.source, step.destination))
    work = np.cumsum(visits + step.size + STEP_COST)
    needed = (
        len(steps),
        len(maps),
        layout.offsets[-1],
        separator_lengths.sum(),
        margin_lengths.sum(),
    )
    lengths = tuple(max(MIN_LENGTH, int(length)) for length in needed)
    if few_shapes:
        lengths = (_coarse(lengths[0]), *[_coarse(max(lengths))] * 4)
    elif max(lengths) > MIN_LENGTH:
        lengths = reserve(*lengths)
    step_room, map_room, *rooms = lengths
    schedule = Schedule(
        _padded(steps, step_room, np.uint32),
        _padded(maps, map_room, np.uint32),
        np.array([0, len(steps)], np.uint32),
    )
    return Tour(schedule, work, np.diff(layout.offsets), separator_lengths, *rooms)


def _coarse(length: int) -> int:
    room = MIN_LENGTH
    while room < length:
        room *= 8 if room < 1 << 20 else 2
    return room


def _padded(values: np.ndarray, room: int, dtype: Any) -> np.ndarray:
    result = np.zeros((room, *values.shape[1:]), dtype)
    result[: len(values)] = values
    return result


def _rows(kind: Any, sizes: np.ndarray, source: np.ndarray, destination: np.ndarray) -> np.ndarray:
    kinds = np.full_like(sizes, kind)
    return np.column_stack([kinds, np.cumsum(sizes) - sizes, sizes, source, destination])


def _links(layout: Layout, nodes: np.ndarray, subsets: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The `Link` of each node to the table on the subset beside it, and the maps of them all."""
    sizes, axes = layout.sizes, layout.axes.take(nodes)
    owner = axes.rows

    # A step along an axis moves by that variable's stride in the subset, or not at all.
    keys = subsets.rows * len(sizes) + subsets.values
    order = np.argsort(keys)
    found = locate(keys[order], owner * len(sizes) + axes.values)
    moves = np.append(strides(sizes, subsets)[order], 0)[found]

    row_length = np.maximum(SHORT_ROW, np.sqrt(np.diff(layout.offsets)[nodes]))
    across = strides(sizes, axes) < row_length[owner]
    halves = Ragged.from_sizes(
        np.bincount(2 * owner + across, minlength=2 * len(nodes)), axes.values
    )
    maps = _positions(sizes, halves, moves)
    links = [layout.offsets[nodes], maps.sizes.reshape(-1, 2), maps.offsets[:-1].reshape(-1, 2)]
    return np.column_stack(links), maps.values


def _positions(sizes: np.ndarray, tables: Ragged, moves: np.ndarray) -> Ragged:
    """For each cell of each table in C order, the sum over its axes of level times move."""
    lengths, widths, steps = table_lengths(sizes, tables), tables.sizes, strides(sizes, tables)
    result = Ragged.from_sizes(lengths, np.zeros(lengths.sum(), dtype=np.int64))
    for depth in range(int(widths.max(initial=0))):
        wide = np.flatnonzero(widths > depth)
        axis = np.repeat(tables.offsets[wide] + depth, lengths[wide])
        cell = ranges(np.zeros_like(wide), lengths[wide])
        level = cell // steps[axis] % sizes[tables.values[axis]]
        result.values[ranges(result.offsets[wide], lengths[wide])] += level * moves[axis]
    return result
