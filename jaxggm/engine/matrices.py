"""Pattern vectors as whole matrices, for the methods that hold `p x p` arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.kernels.indexing import add_at, take
from jaxggm.kernels.inverse import invert
from jaxggm.schedule.pattern import Pattern


class Inverted(NamedTuple):
    """`log det K`, not finite unless K is positive definite; `inv(K)` on the pattern, and whole."""

    log_det: Array
    marginals: Array
    sigma: Any = None


def matrix_of(pattern: Pattern, vector: Array, side: int) -> Array:
    """`(side, side)`: the symmetric matrix of a pattern vector, padded with the identity."""
    rows, columns, weights = pattern
    places = jnp.stack([rows * side + columns, columns * side + rows])
    places = jnp.where(weights[None] > jnp.arange(2, dtype=np.int32)[:, None], places, -1)
    beyond = jnp.arange(side, dtype=np.int32) >= jnp.sum(weights == 1, dtype=np.int32)
    padding = jnp.diag(beyond.astype(vector.dtype))
    return add_at(padding.ravel(), places, jnp.stack([vector] * 2)).reshape(side, side)


def vector_of(pattern: Pattern, matrix: Array) -> Array:
    """The values of a matrix on the pattern."""
    values = take(matrix.ravel(), pattern.rows * len(matrix) + pattern.columns)
    return jnp.where(pattern.weights > 0, values, 0)


def inverted(pattern: Pattern, precision: Array, side: int) -> Inverted:
    """Invert a precision as a whole matrix."""
    (sigma,), pivots = invert(matrix_of(pattern, precision, side)[None])
    return Inverted(jnp.log(pivots).sum(), vector_of(pattern, sigma), sigma)
