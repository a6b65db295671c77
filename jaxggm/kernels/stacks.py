"""Arithmetic on stacks of clique blocks, `(size, size, count)`.

With the count last, the vector unit works across blocks, however small they are.
"""

from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import loop, read, write

_WRITTEN_OUT = 12


def times(a: Array, b: Array) -> Array:
    """The product of each pair of blocks."""
    if len(a) <= _WRITTEN_OUT:
        return reduce(add, (a[:, k, None] * b[None, k] for k in range(len(a))))
    return jnp.einsum("ikc,kjc->ijc", a, b, precision="highest")


def diagonal(blocks: Array) -> Array:
    """`(size, count)` the diagonal of each block."""
    return blocks.reshape(-1, blocks.shape[2])[:: len(blocks) + 1]


def regression_terms(a: Array, shares: Array, r: Array) -> Array:
    """`sum over v of shares[v] (U R A + A R U - U R U)`, with `U = A[:, v] A[v, :] / A[v, v]`.

    For `A = inv(S_cc)`, term `v` is the change in `U`, the precision that the regression of `v` on
    the rest contributes, when `S_cc` falls by `R`. With `B = A R A` and `d = shares / diag(A)`,
    the sum is `G + G'` for `G = A diag(d) (B - diag(B) / diag(A) A / 2)`.
    """
    b, pivots = times(a, times(r, a)), diagonal(a)
    g = times(a, (shares / pivots)[:, None] * (b - (diagonal(b) / pivots / 2)[:, None] * a))
    return g + g.swapaxes(0, 1)


def regressions(a: Array) -> Array:
    """`T` with `T' T = A`. Row `v` regresses variable `v` on the later ones, if `A = inv(S_cc)`."""
    slots = lax.iota(np.int32, len(a))[:, None]

    def row(v: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, rows = state
        t = jnp.where(slots >= v, read(left, v) * lax.rsqrt(read(left, v, v))[None], 0)
        return left - t[:, None] * t[None], write(rows, t, v)

    return loop(0, len(a), row, (a, a))[1]
