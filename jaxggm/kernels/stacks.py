"""Arithmetic on stacks of clique blocks, `(count, size, size)`."""

from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import loop

_WRITTEN_OUT = 6


def times(a: Array, b: Array) -> Array:
    """The product of each pair, written out where a library call would cost more than it."""
    if a.shape[-1] > _WRITTEN_OUT:
        return jnp.matmul(a, b, precision="highest")
    # Without the barriers a chain of products would fuse, and repeat its work.
    return lax.optimization_barrier(term_by_term(*lax.optimization_barrier((a, b))))


def term_by_term(a: Array, b: Array) -> Array:
    """Batched `a @ b` as a sum of outer products, with no library call."""
    return reduce(add, (a[..., k, None] * b[..., None, k, :] for k in range(a.shape[-1])))


def diagonal(blocks: Array) -> Array:
    """`(count, size)` the diagonal of each block."""
    return lax.slice_in_dim(blocks.reshape(len(blocks), -1), 0, None, blocks.shape[1] + 1, axis=1)


def regression_terms(a: Array, shares: Array, r: Array) -> Array:
    """`sum over v of shares[v] (U R A + A R U - U R U)`, with `U = A[:, v] A[v, :] / A[v, v]`.

    For `A = inv(S_cc)`, term `v` is the change in `U`, the precision that the regression of `v` on
    the rest contributes, when `S_cc` falls by `R`. With `B = A R A` and `d = shares / diag(A)`,
    the sum is `G + G'` for `G = A diag(d) (B - diag(B) / diag(A) A / 2)`.
    """
    b, pivots = times(a, times(r, a)), diagonal(a)
    g = times(a, (shares / pivots)[..., None] * (b - (diagonal(b) / pivots / 2)[..., None] * a))
    return g + g.mT


def regressions(a: Array) -> Array:
    """`T` with `T' T = A`. Row `v` regresses variable `v` on the later ones, if `A = inv(S_cc)`."""
    slots = lax.iota(np.int32, a.shape[1])[None]

    def row(v: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, rows = state
        t = lax.dynamic_index_in_dim(left, v, 1, keepdims=False)
        t = jnp.where(slots >= v, t * lax.rsqrt(lax.dynamic_index_in_dim(t, v, 1)), 0)
        return left - t[:, :, None] * t[:, None], lax.dynamic_update_index_in_dim(rows, t, v, 1)

    return loop(0, a.shape[1], row, (a, a))[1]
