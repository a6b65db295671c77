"""The opening of Newton's method: limited-memory BFGS steps around its preconditioner `P`.

A step costs less than one Hessian product, and gains about as much, with no restarts between
Newton steps. These steps end most fits. The update is in the compact form of Byrd, Nocedal and
Schnabel (1994), so a step reads its history twice and applies `P` once or twice. `P` may change
as it goes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import line_search
from jaxggm.engine.clique_terms import definite_start, forest_start
from jaxggm.engine.information import Information
from jaxggm.engine.iteration import Problem, Progress, stopped
from jaxggm.engine.line_search import Line
from jaxggm.engine.preconditioner import Preconditioner, precondition, prepared, refreshed
from jaxggm.engine.solution import Status
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import loop, take, write
from jaxggm.schedule.footprint import secant_depth

# Steps in a row without a new lowest residual, after which Newton's own steps are the better hope.
_PATIENCE = 100
# Correlations are weak where their squares sum to less than this at an average vertex.
_WEAK = 1.0
# The preconditioner follows K at one step in so many, and is scaled anew at one in so many.
_REFRESH = 5
_RESCALE = 3
# A step must leave each pivot this share of its size. The objective alone lets one region of a
# large field come so near to singular that no later step can be long.
_PIVOTS_KEPT = 0.25


class Secants(NamedTuple):
    """The last moves `s` in K, and the falls `y` in the gap that they made.

    Attributes
    ----------
    moves, falls
        `(depth, length)` each at its step's number modulo the depth.
    curvatures, inverse
        Newest first: `s_k . y_k`; and the inverse of the lower triangle of `s_k . y_j`, with zeros
        for a pair that is not to be used.
    gap, scale
        The last gap, and what `P` is multiplied by.
    """

    moves: Array
    falls: Array
    curvatures: Array
    inverse: Array
    gap: Array
    scale: Array


Memory = tuple[Line, Preconditioner, Secants]


def narrow(information: Information) -> bool:
    """Only small passes leave the vector unit idle."""
    return information.levels.front_entries <= 1 << 12


def start(information: Information, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Search from the definite start towards `init`."""
    parts = prepared(information, problem)
    origin = definite_start(information.cover, parts.local, problem)
    origin = jnp.where(problem.anywhere(~jnp.isfinite(origin)), problem.identity, origin)
    guess = init
    if not information.cover:
        # With no triangles and weak correlations, the formula for a forest is a better start.
        r = problem.target - problem.identity
        weak = problem.trace(r, r) < _WEAK * problem.total(problem.identity)
        guess = jnp.where(weak & ~(init[0] > 0), forest_start(problem), init)
    length = len(init) if problem.share is None else problem.share.length
    line = line_search.start(information.levels, problem, origin, guess)
    depth, zero = secant_depth(length, information.patches is not None), jnp.zeros_like(init)
    ring, square = jnp.zeros((depth, len(init)), init.dtype), jnp.zeros((depth,) * 2, init.dtype)
    scale = jnp.where(parts.wanted, 0.5, 1).astype(init.dtype)
    secants = Secants(ring, ring, square[0], square, zero, scale)
    return (line, parts, secants), parts.local.impossible


def step(
    information: Information, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """Move along the last direction, and take the one that the secants then give."""
    (before, parts, old), depth = memory, len(memory[2].moves)
    progress, line, at = line_search.step(
        information.levels, problem, progress, before, 0.01, _PIVOTS_KEPT
    )
    due = progress.running & (line.steps % _REFRESH == 0)
    parts, space = refreshed(information, parts, problem, line.origin, line.space, due)

    place, fall = line.steps % depth, old.gap - at.gap
    moves, falls = (
        write(old.moves, at.length * before.direction, place),
        write(old.falls, fall, place),
    )
    # This order takes a ring to newest first, and back again.
    by_age = (line.steps - lax.iota(np.int32, depth)) % depth

    def dots(ring: Array, vector: Array) -> Array:
        return take(problem.traces(ring, vector), by_age)

    def combined(ring: Array, amounts: Array) -> Array:
        return jnp.matmul(take(amounts, by_age), ring, precision="highest")

    curvatures, inverse = _with_newest(old, dots(moves, fall))
    alpha = _apply(inverse, dots(moves, at.gap))
    # The scale changes slowly once the steps are whole, and measuring it takes one more `P`.
    measures = in_any_member((line.steps % _RESCALE == 1) | ((at.length > 0) & (at.length < 1)))
    measures = True if information.levels.is_static else measures

    def apply(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        vector = jnp.where(turn == 0, fall, left)
        image = precondition(information, parts, problem, vector)
        ratio = curvatures[0] / problem.trace(vector, image)
        # The preconditioner has nearly the right scale, so the usual factor is taken only halfway.
        return jnp.where((turn == 0) & (ratio > 0), jnp.sqrt(ratio), state[0]), image

    left = at.gap - combined(falls, alpha)
    scale, image = loop(1 - jnp.int32(measures), 2, apply, (old.scale, left))
    image *= scale
    direction = image + combined(moves, _apply(inverse.T, curvatures * alpha - dots(falls, image)))
    length = jnp.where(at.length > 0, jnp.minimum(4 * at.length, 1), 1)
    line = line_search.aimed(problem, line._replace(space=space), at.gap, direction, length)
    progress = stopped(progress, progress.idle >= _PATIENCE, Status.STALLED)
    return progress, (line, parts, Secants(moves, falls, curvatures, inverse, at.gap, scale))


def _with_newest(old: Secants, s_y: Array) -> tuple[Array, Array]:
    """Border the small matrices with the newest `y`'s products, and drop the oldest pair."""
    pivot, inner = jnp.where(s_y[0] > 0, 1 / s_y[0], 0), old.inverse[:-1, :-1]
    top, side = jnp.pad(pivot[None], (0, len(inner))), -pivot * _apply(inner, s_y[1:])
    inverse = jnp.concatenate([top[None], jnp.concatenate([side[:, None], inner], axis=1)])
    return jnp.concatenate([s_y[:1], old.curvatures[:-1]]), inverse


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)
