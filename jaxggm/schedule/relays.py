"""Relays: the wide nodes of a tour, which hold no clique and only pass marginals on.

Sweeping a block from one split to the next costs several factorizations of it. A relay keeps its
potential as an unswept precision, and makes each message by one partial factorization of a copy,
in the workspace. `kernels.strips` describes the layouts.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.ragged import Ragged, ranges
from jaxggm.schedule.capacity import ample, padded
from jaxggm.schedule.coarsen import places

# The shape of a tile in `kernels.strips`.
STRIP, TILE = 8, 24


class Departures(NamedTuple):
    """How each message from a relay is made.

    Attributes
    ----------
    table
        A row a message: offset in `slots`; variables eliminated, in whole strips; variables kept;
        row length in the workspace. Row 0 makes no message.
    slots
        For each message, first the place in it of each of the relay's slots, or -1, and then the
        slots in their order of elimination, with its spare slot for padding.
    """

    table: Any
    slots: Any


def packed_size(side: Any) -> Any:
    """The entries in a relay's block, whose `side` counts its variables and one spare slot."""
    return side * (side + 1) // 2


def workspace_size(side: int) -> int:
    """The entries of the workspace, if the widest relay has this side, or 0 if there is none."""
    return side and STRIP + (side + 2 * STRIP) * _stride(side + STRIP)


def exchange_seconds(width: Any, kept: Any) -> Any:
    """The measured cost on a CPU of a message from a relay, with that of adding it to another."""
    side = width + TILE / 2
    return 1e-6 + 1.5e-9 * width * side + 0.012e-9 * (width**2 - kept**2.0 * kept / width) * side


def departures_of(widths: np.ndarray, kept: Ragged) -> tuple[Departures, np.ndarray]:
    """The messages on the slots `kept`, from relays of these widths.

    Also returns `(2, messages)`: where each lies in the workspace, and the length of its rows.
    """
    side, lost = widths + 1, widths - kept.sizes
    dropped = _whole_strips(lost)
    sizes = side + dropped + kept.sizes
    first = np.cumsum(sizes) - sizes
    length, rows = ample(int(sizes.sum()) + TILE), ample(len(widths) + 1)

    slots, message, place = np.full(length, -1, dtype=np.int32), kept.rows, places(kept)
    slots[first[message] + kept.values] = place
    slots[(first + side + dropped)[message] + place] = kept.values
    slots[ranges(first + side + lost, dropped - lost)] = np.repeat(widths, dropped - lost)
    every = ranges(first, widths)
    slots[ranges(first + side, lost)] = every[slots[every] < 0] - np.repeat(first, lost)

    stride = _stride(dropped + kept.sizes)
    table = np.stack([first, dropped, kept.sizes, stride], axis=1)
    table = padded(np.concatenate([np.zeros((1, 4), np.int64), table]), rows)
    return Departures(table, slots), np.stack([STRIP + dropped * (stride + 1), stride])


def _stride(columns: Any) -> Any:
    # An odd number of strips keeps the rows of a tile from competing for one part of the cache.
    return _whole_strips(columns + TILE) | STRIP


def _whole_strips(count: Any) -> Any:
    return -(-count // STRIP) * STRIP
