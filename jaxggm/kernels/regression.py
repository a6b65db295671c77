"""Regress one variable on its neighbours, within a whole covariance matrix.

Arrays may have a batch on a last axis. Loops run to the true number of neighbours, a row of
padded length `room` at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import loop, read, take, trailing, write


class Regressions(NamedTuple):
    """Sigma, and for each vertex, its last regression.

    Attributes
    ----------
    coefficients, variances
        `(side, room)` and `(side,)`: beta, and the variance that it leaves unexplained.
    floors
        `(side,)` the least variance that the next regression may leave. It halves when reached.
    """

    sigma: Array
    coefficients: Array
    variances: Array
    floors: Array


def replace_column(
    fits: Regressions, v: Array, beta: Array, explained: Array, columns: Array, relaxation: Array
) -> tuple[Regressions, Array]:
    """Make `v` the regression `beta` plus independent noise. Also returns its column's change.

    `columns` is `(2, side)`: the old column of Sigma, and `Sigma beta`. The noise has the variance
    `1 - explained`, or the floor where that is more, so Sigma stays positive definite.
    """
    old, new = columns
    floor = read(fits.floors, v)
    variance = jnp.maximum(1 - explained, floor)
    floor = jnp.where(variance > 1 - explained, floor / 2, floor)
    own = trailing(lax.iota(np.int32, len(old)), old.ndim) == v
    change = jnp.where(own, (explained + variance)[None], new) - old
    column = old + relaxation[None] * change
    sigma = write(fits.sigma, column, v)
    sigma = lax.dynamic_update_index_in_dim(sigma, column, v, 1, allow_negative_indices=False)
    rest = zip(fits[1:], (beta, variance, floor), strict=True)
    return Regressions(sigma, *(write(every, one, v) for every, one in rest)), change


def regress(
    sigma: Array, near: Array, count: Array, covariances: Array, rows: Array
) -> tuple[Array, Array]:
    """Solve `Sigma_NN beta = covariances`, for N the first `count` of `near`.

    `sigma` is `(side, side)`; `near` and `covariances` are `(room,)`, with `count < room`; `rows`
    is `(room, room)` working space. Returns `beta`, zero in the padding, and the working space.
    """
    room = len(near)
    places = trailing(lax.iota(np.int32, room), covariances.ndim)
    flat = sigma.reshape(-1, *sigma.shape[2:])

    # Row j becomes that of a Cholesky factor, with the right-hand side in its last place.
    def forward(j: Array, rows: Array) -> Array:
        row = take(flat, read(near, j) * len(sigma) + near)
        row = jnp.where(places == room - 1, read(covariances, j)[None], row)
        row = loop(0, j, lambda i, row: row - read(rows, i, j)[None] * read(rows, i), row)
        return write(rows, row * lax.rsqrt(read(row, j))[None], j)

    rows = loop(0, count, forward, rows)

    def backward(step: Array, beta: Array) -> Array:
        j = count - 1 - step
        known = (read(rows, j) * beta).sum(axis=0)
        return write(beta, lax.optimization_barrier(-known / read(rows, j, j)), j)

    beta = jnp.broadcast_to(-(places == room - 1).astype(rows.dtype), covariances.shape)
    return jnp.where(places < count, loop(0, count, backward, beta), 0), rows
