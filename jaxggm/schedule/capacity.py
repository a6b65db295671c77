"""Padded lengths, chosen so that graphs of like size get the same shapes and share a program."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

# The runs of the level pass over which a class is to repay its compiling.
_PASSES = ContextVar("passes", default=200)


def round_up(length: int, steps: int = 4) -> int:
    """The next length on a ladder with `steps` rungs between powers of two."""
    rung = max(1, (1 << max(int(length).bit_length() - 1, 0)) // steps)
    return max(1, -(-int(length) // rung) * rung)


def burden(seconds: float, classes: int) -> float:
    """What to minimise in a program with this time for one pass, and this many size classes.

    A class takes about a second to compile. It earns that by saving a third of a pass, or 5 ms.
    A long pass is run fewer times, and a class must save a seventieth of it besides.
    """
    return math.log(seconds + 3e-5, 1.5) + 70 * math.log1p(seconds * _PASSES.get() / 70) + classes


@contextmanager
def for_few_passes() -> Iterator[None]:
    """Schedule for a program that runs 20 times or so: with fewer classes, it compiles sooner."""
    token = _PASSES.set(20)
    try:
        yield
    finally:
        _PASSES.reset(token)


def reserve(*lengths: int) -> tuple[int, ...]:
    """Capacities for the arrays of one program. They depend on the lengths alone."""
    return tuple(_with_room(length) for length in lengths)


def ample(length: int, ratio: int = 4) -> int:
    """A capacity on a ladder of powers of `ratio`, for an array whose padding costs little time."""
    if length > 1 << 18:
        return _with_room(length)
    capacity = 1
    while capacity <= length + length // 10:
        capacity *= ratio
    return capacity


def _with_room(length: int) -> int:
    # Past a few million entries, memory counts for more than another compilation.
    if length > 1 << 22:
        return round_up(length, steps=32)
    # Round numbers are common sizes, and so are kept away from the rungs.
    return round_up(length + length // 10 + 1, steps=2 if length <= 1 << 16 else 4)


def padded(values: np.ndarray, length: int, fill: int = 0) -> np.ndarray:
    """`values` as int32, with rows of `fill` added up to `length`."""
    result = np.full((length, *values.shape[1:]), fill, dtype=np.int32)
    result[: len(values)] = values
    return result
