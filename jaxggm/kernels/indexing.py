"""Reads, writes and loops with none of the index checks that `array[index]` would compile."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

State = TypeVar("State")


def _corner(array: Array, index: tuple[Any, ...]) -> list[Any]:
    starts = [np.int32(i) if isinstance(i, int) else i for i in index]
    return starts + [np.int32(0)] * (array.ndim - len(index))


def read(array: Array, *index: Any) -> Array:
    """`array[index]` for int32 scalars, which are clamped to the array."""
    sizes = (1,) * len(index) + array.shape[len(index) :]
    part = lax.dynamic_slice(array, _corner(array, index), sizes, allow_negative_indices=False)
    return lax.squeeze(part, range(len(index)))


def write(array: Array, value: Array, *index: Any) -> Array:
    """`array` with `value` at `index`."""
    value = lax.expand_dims(value, range(len(index)))
    corner = _corner(array, index)
    return lax.dynamic_update_slice(array, value, corner, allow_negative_indices=False)


def read_run(array: Array, start: Array, length: int) -> Array:
    """`array[start : start + length]`."""
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def write_run(array: Array, values: Array, start: Array) -> Array:
    """`array` with `values` from `start` on."""
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def take(array: Array, indices: Array) -> Array:
    """`array[indices]`, with indices clamped to the array."""
    rest = array.shape[1:]
    offsets = tuple(range(indices.ndim, indices.ndim + len(rest)))
    numbers = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    return lax.gather(array, indices[..., None], numbers, (1, *rest), mode="promise_in_bounds")


def add_at(array: Array, indices: Array, values: Array) -> Array:
    """`array` with `values` added at `indices`. Negative indices are skipped."""
    return array.at[indices].add(values, mode="drop", wrap_negative_indices=False)


def any_of(flags: Array) -> Array:
    """`flags.any()`. On a CPU that compiles to a chain of four kernels, and this to one."""
    return flags.astype(np.float32).sum() > 0


def trailing(array: Array, ndim: int) -> Array:
    """`array` with axes of length one added at the end, up to `ndim`."""
    return lax.expand_dims(array, range(array.ndim, ndim))


def loop(start: Any, stop: Any, body: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop` with an int32 counter, whatever the default integer."""
    return lax.while_loop(
        lambda carry: carry[0] < stop,
        lambda carry: (carry[0] + np.int32(1), body(*carry)),
        (jnp.asarray(start, dtype=np.int32), state),
    )[1]
