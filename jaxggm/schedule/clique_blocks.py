"""Complete sets of variables, grouped by size so that their blocks of S invert in batches."""

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged, ranges
from jaxggm.schedule.capacity import ample, padded, reserve, round_up
from jaxggm.schedule.coarsen import places

# Padding in a block reads the first variance on the diagonal, which is 1 on the correlation
# scale, and the zero at the end of the pattern vector elsewhere.
_ONE, _ZERO = 0, -1
_FEW, _SMALL = 512, 8


def entries(sets: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Positions in `sets.values` of the row and column of each entry of each set's block."""
    sizes = np.repeat(sets.sizes, sets.sizes)
    starts = np.repeat(sets.offsets[:-1], sets.sizes)
    return np.repeat(np.arange(len(sizes)), sizes), ranges(starts, sizes)


def blocks_of(graph: Graph, sets: Ragged) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Gathers for the blocks of complete sets, and the way back.

    Returns
    -------
    gathers
        For each size class, `(size, size, count)` positions in a pattern vector.
    where
        For each of `entries(sets)`, its position in the classes, flattened one after another.
    """
    largest = int(sets.sizes.max(initial=1))
    top = round_up(largest, steps=1 if largest <= 32 else 4)
    ladder = np.array([size for size in (2, 4, 16, 64, 256) if size < top] + [max(top, 2)])
    used, kind = np.unique(np.searchsorted(ladder, sets.sizes), return_inverse=True)
    sizes = ladder[used]
    counts = np.array(list(map(_capacity, np.bincount(kind).tolist(), sizes.tolist())), np.int64)

    members = Ragged.from_pairs(kind, np.arange(len(sets)), len(sizes))
    number = np.empty(len(sets), dtype=np.int64)
    number[members.values] = places(members)
    starts = np.concatenate([[0], np.cumsum(counts * sizes**2)])
    row, column = entries(sets)
    owner, slot = sets.rows[row], places(sets)
    of = kind[owner]
    where = starts[of] + (slot[row] * sizes[of] + slot[column]) * counts[of] + number[owner]

    flat = padded(np.empty(0), starts[-1], _ZERO)
    gathers = tuple(
        flat[start : start + count * size**2].reshape(size, size, count)
        for start, count, size in zip(starts, counts, sizes, strict=False)
    )
    for gather in gathers:
        gather[np.diag_indices(len(gather))] = _ONE
    flat[where] = graph.positions(sets.values[row], sets.values[column])
    return gathers, where


def _capacity(count: int, size: int) -> int:
    """Room for `count` blocks, with much to spare if inverting them is little work."""
    if count > _FEW or size > _SMALL:
        return reserve(count)[0]
    return max(ample(count, ratio=2), 1024 // size**2)
