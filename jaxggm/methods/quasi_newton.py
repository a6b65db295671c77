"""The opening of Newton's method on a wide tree: limited-memory BFGS steps.

A step costs no more than one Hessian product, and on ordinary data gains about as much as one,
with no restarts between Newton steps. Once the residual falls too slowly it reports a stall, and
Newton's method goes on from there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import line_search, passes
from jaxggm.engine.information import preconditioner
from jaxggm.engine.iteration import Problem, Progress, stopped
from jaxggm.engine.line_search import Point, Search
from jaxggm.engine.solution import Status
from jaxggm.schedule.levels import Levels

_DEPTH = 4
# After `_GRACE` steps, the residual must stay below a bound that falls from 1 at this rate.
_GRACE, _RATE = 10, 0.7


class Secants(NamedTuple):
    """The last `_DEPTH` moves in K, newest first, the falls in the gap that they made, and the gap.

    `weights` is `1 / trace(move fall)`, or zero for a pair that is not to be used.
    """

    moves: Array
    falls: Array
    weights: Array
    gap: Array


def suits(levels: Levels) -> bool:
    """Whether a pass costs much more than the vectors that the steps keep."""
    return levels.buffer_length > max(1 << 14, 8 * levels.homes.shape[-1])


def narrow(levels: Levels) -> bool:
    """A pass that suits these steps fills the vector unit."""
    return False


def start(levels: Levels, problem: Problem, init: Array) -> tuple[Search, bool]:
    """Begin a line search, with no secants."""
    rows = jnp.zeros((_DEPTH, len(init)), init.dtype)
    secants = Secants(rows, rows, rows[:, 0], rows[0])
    return line_search.start(problem, init, secants, passes.blank(levels, init.dtype)), False


def step(
    levels: Levels, problem: Problem, progress: Progress, search: Search
) -> tuple[Progress, Search]:
    """Try one point, and from one that will do, take the direction that the secants give."""

    def direct(at: Point) -> tuple[Array, Secants]:
        old = search.memory
        move, fall = search.length * search.direction, old.gap - at.gap
        curvature = problem.trace(move, fall)
        weight = jnp.where((search.steps >= 0) & (curvature > 0), 1 / curvature, 0)
        pairs = zip((move, fall, weight), old[:3], strict=True)
        new = Secants._make([*(jnp.concatenate([a[None], b[:-1]]) for a, b in pairs), at.gap])
        return _direction(problem, new), new

    progress, after = line_search.step(levels, problem, progress, search, direct)
    bound = _RATE ** (progress.iterations - np.int32(_GRACE)).astype(after.value.dtype)
    slow = (progress.iterations > _GRACE) & (progress.residual > bound)
    return stopped(progress, slow, Status.STALLED), after


def _direction(problem: Problem, secants: Secants) -> Array:
    """The two-loop recursion around the preconditioner."""

    def remove(left: Array, pair: Any) -> tuple[Array, Array]:
        move, fall, weight = pair
        share = weight * problem.trace(move, left)
        return left - share * fall, share

    def restore(direction: Array, pair: Any) -> tuple[Array, None]:
        move, fall, weight, share = pair
        return direction + (share - weight * problem.trace(fall, direction)) * move, None

    left, shares = lax.scan(remove, secants.gap, secants[:3])
    fall, weight = secants.falls[0], secants.weights[0]
    middle, image = lax.map(preconditioner(problem), jnp.stack([left, fall]))
    # The preconditioner has nearly the right scale, so the usual factor is taken only halfway.
    scale = jnp.where(weight > 0, lax.rsqrt(weight * problem.trace(fall, image)), 1)
    return lax.scan(restore, scale * middle, (*secants[:3], shares), reverse=True)[0]
