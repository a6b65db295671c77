"""Goodnight's sweep operator on a symmetric block.

A block has shape `(width, width)`, or `(width, width, batch)`. Sweeping the variables X of a
precision `[[P_XX, P_XY], [P_YX, P_YY]]` gives

    [[-Sigma, Psi], [Psi', M]],   Sigma = inv(P_XX),  Psi = -Sigma P_XY,  M = P_YY + P_YX Psi,

up to the sign of Psi: the distribution of X given Y, beside the marginal precision of Y. A swept
variable has a negative diagonal, and pivoting on it again undoes the sweep.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import loop, read, read_run, take, trailing, write, write_run

# LLVM unrolls a short row into scalar code. At these widths, averaging an update with its mirror
# image makes the row just long enough to stay a loop, which is vectorised and twice as fast.
_AVERAGED = range(24, 32)


def sweep(
    block: Array, slot_at: Callable[[Array], Array], start: Any, stop: Any, record: Array
) -> tuple[Array, Array]:
    """Pivot on `slot_at(t)` for `t` from `start` to `stop`, each a rank-one update.

    With `d = A_kk`, and `u` the column `k` of `A` with `u_k = -sign(d)`, a pivot clears that row
    and column, and subtracts `u u' / d`. Each `d` goes to `record[t]`, or past the end, to its
    last place.
    """
    slots = trailing(lax.iota(np.int32, len(block)), block.ndim - 1)

    def prepare(block: Array, t: Any) -> Array:
        k = slot_at(t)
        row, d = read(block, k), read(block, k, k)[None]
        u = jnp.where(slots == k, -jnp.sign(d), row)
        others = jnp.broadcast_to(slots != k, u.shape).astype(u.dtype)
        return jnp.stack([u, u * (1 / d), others, jnp.broadcast_to(d, u.shape)])

    # The next row is read from the updated block and carried over. Read at the start of the step,
    # it would make XLA copy the block rather than update it in place.
    def pivot(t: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, record, (u, scaled, others, d) = state
        update = u[:, None] * scaled[None]
        if block.ndim == 2 and len(block) in _AVERAGED:
            update = (update + scaled[:, None] * u[None]) / 2
        block = block * others[:, None] * others[None] - update
        return block, write(record, d[0], t), prepare(block, t + np.int32(1))

    start = jnp.asarray(start, dtype=np.int32)
    return loop(start, stop, pivot, (block, record, prepare(block, start)))[:2]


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
        corner, pivots = call(small, jnp.where(live & live.swapaxes(0, 1), corner, 0), count)
        cleared = own.any(axis=0)[None]
        signs = jnp.sign(pivots)[:, None]
        rows = jnp.where(cleared, -own.astype(rows.dtype), signs * rows)
        scaled = jnp.einsum("ab...,bj...->aj...", corner, rows, precision="highest")
        update = jnp.einsum("ai...,aj...->ij...", rows, scaled, precision="highest")
        block = jnp.where(cleared | cleared.swapaxes(0, 1), 0, block) + update
        return block, write_run(record, pivots, first)

    return loop(0, lax.div(stop - start + (size - 1), np.int32(size)), group, (block, record))
