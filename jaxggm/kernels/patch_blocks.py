"""Arithmetic on the blocks of patches.

A patch has `size` vertices, and `count` parameters: its variances and its edges. `pairs` places
those, and after them the pairs with no edge, in a flattened `(size, size)` block, or is -1.
"""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import any_of, loop, read, take
from jaxggm.kernels.stacks import times
from jaxggm.kernels.sweep import sweep

# The sweeps that follow the last inflation, and the most in all.
_SWEEPS, _MOST_SWEEPS = 3, 24


def _total(terms: Iterable[Array]) -> Array:
    """Written out, a sum is one vectorised pass, where a reduction over a leading axis is not."""
    return reduce(add, terms)


def _identity(size: int) -> Array:
    return jnp.eye(size, dtype=bool)[..., None]


def _swept(block: Array, start: int) -> Array:
    return sweep(block, lambda t: t, start, len(block), jnp.zeros_like(block[0]))[0]


def completed(s: Array, joined: Array) -> Array:
    """Roughly the estimate's covariance for the correlations `s`, known where `joined` is true.

    Each vertex in turn is regressed on its neighbours, at first only on the earlier ones. A
    variance that this would leave too small is inflated, so the result is positive definite.
    The patches lie abreast on the last axis.
    """
    size, slots = len(s), lax.iota(np.int32, len(s))[:, None]
    identity, floor = _identity(size).astype(s.dtype), 8 * jnp.finfo(s.dtype).eps

    def regress(turn: Array, w: Array) -> Array:
        v = lax.rem(turn, np.int32(size))
        near = read(joined, v) & (slots < turn)
        known = jnp.where(near, read(s, v), 0)
        inverse = -_swept(jnp.where(near[:, None] & near[None], w, identity), 0)
        beta = lax.optimization_barrier(_total(inverse[k] * known[k][None] for k in range(size)))
        explained = _total(beta[k] * known[k] for k in range(size))
        row = _total(w[k] * beta[k][None] for k in range(size))
        row = jnp.where(
            slots == v,
            (explained + jnp.maximum(1 - explained, (explained - 1) / 4) + floor)[None],
            row,
        )
        row = lax.optimization_barrier(row)
        return jnp.where(
            slots[None] == v, row[:, None], jnp.where(slots[:, None] == v, row[None], w)
        )

    def round_(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, last, w = state
        w = loop(done * size, (done + 1) * size, regress, w)
        inflated = any_of(w * identity > 1 + 4 * floor)
        return done + 1, jnp.where(inflated, jnp.minimum(done + 1 + _SWEEPS, _MOST_SWEEPS), last), w

    start: Any = (np.int32(0), np.int32(_SWEEPS), jnp.broadcast_to(identity, s.shape))
    return lax.while_loop(lambda state: state[0] < state[1], round_, start)[2]


def inverse_information(w: Array, pairs: Array, count: int) -> Array:
    """`(count, count)` `T`, which takes `trace` weights times `W X W` back to `X`, on a patch.

    On all pairs it is `T[ab, cd] = (K_ac K_bd + K_ad K_bc) / 2`, with `K = inv(W)`. Sweeping out
    the missing pairs keeps the large eigenvalues exact, which inverting the information would not.
    A patch that has no estimate gets the identity. The patches lie abreast on the last axis.
    """
    size, _, lanes = w.shape
    k, live = -_swept(w, 0).ravel(), pairs >= 0
    a, b = _ends(pairs, size)

    def at(rows: Array, columns: Array) -> Array:
        lane = lax.iota(np.int32, lanes)[None]
        return take(k, (rows * (size * lanes) + lane)[:, None] + (columns * lanes)[None])

    t = (at(a, a) * at(b, b) + at(a, b) * at(b, a)) / 2
    t = jnp.where(live[:, None] & live[None], t, _identity(len(pairs)).astype(t.dtype))
    t = _swept(t, count)[:count, :count]
    sound = _total(jnp.log(t[j, j]) for j in range(count)) < np.inf
    # The smallest eigenvalues are lost in rounding, and must not turn negative.
    t = jnp.where(_identity(count), t * (1 + 2 * count * jnp.finfo(t.dtype).eps), t)
    return jnp.where(sound[None, None], t, _identity(count).astype(t.dtype))


def _ends(pairs: Array, size: int) -> tuple[Array, Array]:
    flat, size32 = jnp.maximum(pairs, 0).astype(np.int32), np.int32(size)
    return lax.optimization_barrier((lax.div(flat, size32), lax.rem(flat, size32)))


def mode_bound(t: Array, pairs: Array, joined: Array, u: Array, mode: Array) -> Array:
    """`(patches, size, size)`: zero off the graph, at least `Z = B T B*`, and equal to it on `u`.

    Here `B X = X mode`. In units of `u`, an entry `Z_ac` is the term `-Z_ac (x_a - x_c)^2` and a
    part of the diagonal. With no edge there, `(x_a - x_c)^2 <= 2 (x_a - x_b)^2 + 2 (x_b - x_c)^2`
    moves it onto the edges to the common neighbours `b`.
    """
    size, pairs = u.shape[1], pairs[:, : t.shape[1]]
    ends = jnp.stack(_ends(pairs, size))[..., None] == lax.iota(np.int32, size)[None, None, None]
    at_a, at_b = jnp.where(ends, mode[None, :, None], 0).sum(axis=3, keepdims=True)
    e = jnp.where(ends[0], at_b, jnp.where(ends[1], at_a, 0))
    e = jnp.where(pairs[..., None] >= 0, e * u[:, None], 0)
    z = times(times(t, e).mT, e)

    adjacent, identity = joined.astype(z.dtype), jnp.eye(size, dtype=bool)[None]
    lost = jnp.where(joined | identity, 0, jnp.maximum(-z, 0))
    moved = times(lost / jnp.maximum(times(adjacent, adjacent), 1), adjacent)
    off = adjacent * (z - 2 * (moved + moved.mT))
    own = (z - off).sum(axis=2, keepdims=True)
    return jnp.where(identity, own, off) / (u[:, :, None] * u[:, None])
