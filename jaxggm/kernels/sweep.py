"""Goodnight's sweep operator on a symmetric block.

A block has shape `(width, width)`, or `(width, width, batch)`. Sweeping the variables X of a
precision `[[P_XX, P_XY], [P_YX, P_YY]]` gives

    [[-Sigma, Psi], [Psi', M]],   Sigma = inv(P_XX),  Psi = -Sigma P_XY,  M = P_YY + P_YX Psi,

up to the sign of Psi: the distribution of X given Y, beside the marginal precision of Y. A swept
variable has a negative diagonal, and pivoting on it again undoes the sweep.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import loop, read, read_run, take, trailing, write, write_run


def sweep(
    block: Array, slot_at: Callable[[Array], Array], start: Any, stop: Any, record: Array
) -> tuple[Array, Array]:
    """Pivot on `slot_at(t)` for `t` from `start` to `stop`, two to each pass over the block.

    With `d = A_kk`, and `u` the column `k` of `A` with `u_k = -sign(d)`, a pivot clears that row
    and column, and subtracts `u u' / d`. Each `d` goes to `record[t]`, or past the end, to its
    last place. After an odd number of pivots, `record[stop]` is 1. The slots must be distinct.
    """

    def two_pivots(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, block, record = state
        after = t + np.int32(1)
        second = jnp.where(after < stop, slot_at(after), -1)
        u, v, others, pivots = _columns(block, slot_at(t), second)
        d, e = pivots[0], pivots[1]
        update = (u * (1 / d)[None])[:, None] * u[None] + (v * (1 / e)[None])[:, None] * v[None]
        block = block * others[:, None] * others[None] - update
        return after + np.int32(1), block, write(write(record, e, after), d, t)

    state = (jnp.asarray(start, dtype=np.int32), block, record)
    return lax.while_loop(lambda state: state[0] < stop, two_pivots, state)[1:]


def _columns(block: Array, k: Array, j: Array) -> Array:
    """`(4, width)`: the `u` of pivot `k`, that of `j` after it, 1 for every other slot, both `d`.

    The first `u` has lost the row that the second pivot clears. There is no second if `j` is -1.
    """
    slots = trailing(lax.iota(np.int32, len(block)), block.ndim - 1)
    d, cross = read(block, k, k)[None], read(block, k, j)[None]
    ratio = cross * (1 / d)
    e = jnp.where(j < 0, 1, read(block, j, j)[None] - cross * ratio)
    u = jnp.where(slots == k, -jnp.sign(d), read(block, k))
    v = jnp.where(slots == k, 0, read(block, j)) - ratio * u
    v = jnp.where(j < 0, 0, jnp.where(slots == j, -jnp.sign(e), v))
    others = jnp.broadcast_to((slots != k) & (slots != j), u.shape).astype(u.dtype)
    columns = [jnp.where(slots == j, 0, u), v, others, jnp.where(slots == 0, d, e)]
    # XLA writes a stack out whole. So every read ends before the update, which is then in place.
    return lax.optimization_barrier(jnp.stack(columns))


def sweep_blocked(
    block: Array,
    slots: Array,
    start: Any,
    stop: Any,
    record: Array,
    size: int,
    call: Callable[..., Any],
) -> tuple[Array, Array]:
    """`sweep` on `slots[start:stop]`, `size` pivots at a time, by matrix products.

    With `B` the swept block of those pivots alone, and `V` their rows times the signs of their
    diagonal, with `-I` in their own columns: clear their rows and columns, and add `V' B V`.
    `call` runs the small loop that makes `B`.
    """
    ndim, places = block.ndim, lax.iota(np.int32, size)

    times = partial(jnp.einsum, "ab...,bj...->aj...", precision="highest")

    def small(corner: Array, count: Array) -> tuple[Array, Array]:
        return sweep(corner, lambda t: t, 0, count, jnp.ones_like(corner[0]))

    def group(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        block, record = state
        first = start + number * size
        count = jnp.minimum(stop - first, size)
        chosen = jnp.where(places < count, read_run(slots, first, size), -1)
        own = trailing(chosen[:, None] == lax.iota(np.int32, len(block))[None], ndim)
        live = trailing(chosen >= 0, ndim)

        rows = take(block, jnp.maximum(chosen, 0))
        corner = take(rows.swapaxes(0, 1), jnp.maximum(chosen, 0))
        corner = jnp.where(live & live.swapaxes(0, 1), corner, 0)
        swept, pivots = call(small, corner, count)
        cleared = own.any(axis=0)[None]
        signs = jnp.sign(pivots)[:, None]
        rows = jnp.where(cleared, -own.astype(rows.dtype), signs * rows)
        scaled = times(swept, rows)
        # Unrefined, the error would grow with the square of the corner's condition number.
        scaled += times(swept, rows + times(signs * corner * signs.swapaxes(0, 1), scaled))
        # Folded into the product, the transposition would send it to a slower library.
        update = times(lax.optimization_barrier(rows.swapaxes(0, 1)), scaled)
        block = jnp.where(cleared | cleared.swapaxes(0, 1), 0, block) + update
        return block, write_run(record, pivots, first)

    return loop(0, lax.div(stop - start + (size - 1), np.int32(size)), group, (block, record))
