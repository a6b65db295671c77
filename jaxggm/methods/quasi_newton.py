"""The opening of Newton's method: limited-memory BFGS steps around its preconditioner `P`.

A step costs less than one Hessian product, and gains about as much, with no restarts between
Newton steps. These steps end most fits. The update is in the compact form of Byrd, Nocedal and
Schnabel (1994), so a step reads its history twice and applies `P` once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import line_search
from jaxggm.engine.information import Information
from jaxggm.engine.iteration import Problem, Progress, stopped
from jaxggm.engine.line_search import Search
from jaxggm.engine.preconditioner import Local, definite_start, forest_start, local_of, precondition
from jaxggm.engine.solution import Status
from jaxggm.kernels.indexing import any_of, take, write_run

# Steps in a row without a new lowest residual, after which Newton's own steps are the better hope.
_PATIENCE = 100
# Correlations are weak where their squares sum to less than this at an average vertex.
_WEAK = 1.0


class Secants(NamedTuple):
    """The last moves `s` in K, and the falls `y` in the gap that they made.

    Attributes
    ----------
    ring
        `(2 * depth, length)` each `s` and `P y`, at its step's number modulo the depth.
    curvatures, inverse, gram
        Newest first: `s_k . y_k`; the inverse of the lower triangle of `s_k . y_j`, with zeros for
        a pair that is not to be used; and `y_k . P y_j`.
    gap, image
        The last gap, and `P` times it.
    """

    ring: Array
    curvatures: Array
    inverse: Array
    gram: Array
    gap: Array
    image: Array


Memory = tuple[Search, Local, Secants]


def narrow(information: Information) -> bool:
    """Only small passes leave the vector unit idle."""
    return information.levels.front_entries <= 1 << 12


def depth_for(length: int) -> int:
    """How many pairs to keep. A long history saves passes, but weighs on a large fit's memory."""
    return 16 if length <= 1 << 15 else 8 if length <= 1 << 20 else 5


def start(information: Information, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Search from the definite start towards `init`."""
    local = local_of(information.cover, problem)
    origin = definite_start(information.cover, local, problem)
    origin = jnp.where(any_of(~jnp.isfinite(origin)), problem.identity, origin)
    guess = init
    if not information.cover:
        # With no triangles and weak correlations, the formula for a forest is a better start.
        r = problem.target - problem.identity
        weak = problem.trace(r, r) < _WEAK * problem.identity.sum()
        guess = jnp.where(weak & ~(init[0] > 0), forest_start(problem), init)
    search = line_search.start(information.levels, problem, origin, guess)
    depth, zero = depth_for(len(init)), jnp.zeros_like(init)
    ring, square = (
        jnp.zeros((2 * depth, len(init)), init.dtype),
        jnp.zeros((depth,) * 2, init.dtype),
    )
    return (search, local, Secants(ring, square[0], square, square, zero, zero)), local.impossible


def step(
    information: Information, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """Move along the last direction, and take the one that the secants then give."""
    search, local, old = memory
    progress, search, at = line_search.step(information.levels, problem, progress, search, 0.01)
    image, depth = precondition(information.cover, local, problem, at.gap), len(old.gram)
    ring = write_run(old.ring, jnp.stack([at.move, old.image - image]), 2 * (search.steps % depth))
    weights = problem.pattern.weights.astype(image.dtype)
    # This order takes the ring to newest first, and back again.
    by_age = (search.steps - lax.iota(np.int32, depth)) % depth

    def dots(vector: Array) -> Array:
        return take(jnp.matmul(ring, weights * vector, precision="highest").reshape(-1, 2), by_age)

    new = Secants(ring, *_with_newest(old, *dots(old.gap - at.gap).T), at.gap, image)
    scale, amounts = _combination(new, *dots(at.gap).T)
    correction = jnp.matmul(take(amounts, by_age).ravel(), ring, precision="highest")
    search = line_search.aimed(problem, search, at.gap, scale * image + correction)
    return stopped(progress, progress.idle >= _PATIENCE, Status.STALLED), (search, local, new)


def _with_newest(old: Secants, s_y: Array, y_py: Array) -> tuple[Array, Array, Array]:
    """Border the small matrices with the newest `y`'s products, and drop the oldest pair."""

    def bordered(top: Array, side: Array, inner: Array) -> Array:
        return jnp.concatenate([top[None], jnp.concatenate([side[:, None], inner], axis=1)])

    pivot, inner = jnp.where(s_y[0] > 0, 1 / s_y[0], 0), old.inverse[:-1, :-1]
    top = jnp.pad(pivot[None], (0, len(inner)))
    inverse = bordered(top, -pivot * _apply(inner, s_y[1:]), inner)
    curvatures = jnp.concatenate([s_y[:1], old.curvatures[:-1]])
    return curvatures, inverse, bordered(y_py, y_py[1:], old.gram[:-1, :-1])


def _combination(secants: Secants, s_gap: Array, py_gap: Array) -> tuple[Array, Array]:
    """The direction, as a multiple of `P gap` and `(depth, 2)` amounts of each `s` and `P y`."""
    # The preconditioner has nearly the right scale, so the usual factor is taken only halfway.
    ratio = secants.inverse[0, 0] * secants.gram[0, 0]
    scale = jnp.where(ratio > 0, lax.rsqrt(ratio), 1)
    alpha = _apply(secants.inverse, s_gap)
    left = secants.curvatures * alpha - scale * (py_gap - _apply(secants.gram, alpha))
    return scale, jnp.stack([_apply(secants.inverse.T, left), -scale * alpha], axis=1)


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)
