"""Place blocks with known lifetimes in one buffer, so that a dead block's room is used again."""

from bisect import bisect

import numpy as np


def allocate(sizes: np.ndarray, births: np.ndarray, deaths: np.ndarray) -> tuple[np.ndarray, int]:
    """The offset of each block, by first fit, and the length of the buffer.

    A block is live from the step of its birth to that of its death, both included.
    """
    count, lengths = len(sizes), sizes.tolist()
    events = np.argsort(np.concatenate([2 * births, 2 * deaths + 1]), kind="stable")
    offsets, top = [0] * count, 0
    gaps: list[tuple[int, int]] = [(0, np.iinfo(np.int64).max)]
    for event in events.tolist():
        if event < count:
            offsets[event] = _claim(gaps, lengths[event])
            top = max(top, offsets[event] + lengths[event])
        else:
            start = offsets[event - count]
            _release(gaps, start, start + lengths[event - count])
    return np.array(offsets, dtype=np.int64), top


def _claim(gaps: list[tuple[int, int]], size: int) -> int:
    at = next(at for at, (start, end) in enumerate(gaps) if end - start >= size)
    start, end = gaps[at]
    gaps[at : at + 1] = [(start + size, end)] if start + size < end else []
    return start


def _release(gaps: list[tuple[int, int]], start: int, end: int) -> None:
    low = high = bisect(gaps, (start, end))
    if low and gaps[low - 1][1] == start:
        low -= 1
        start = gaps[low][0]
    if gaps[high][0] == end:
        end = gaps[high][1]
        high += 1
    gaps[low:high] = [(start, end)]
