"""The backtracking search on the level pass that Newton's and quasi-Newton steps share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import passes
from jaxggm.engine.iteration import Problem, Progress, judge, resolution, select, stopped
from jaxggm.engine.solution import Status
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import any_of
from jaxggm.schedule.levels import Levels

_SHORTEST_STEP = 2.0**-30
# Lengths that stand for a point off the line: the identity, and the `_ray` of the direction.
_IDENTITY, _RAY = -1.0, 2.0


class Search(NamedTuple):
    """A line from `origin`, whose objective is `value` and falls at the rate `slope`.

    `space` is the last factor. The next takes over its buffers, which are then not faulted in
    again for each slice of a long fit.
    """

    origin: Array
    value: Array
    direction: Array
    slope: Array
    steps: Array
    space: passes.Factor


class Point(NamedTuple):
    """Where a search has ended: the `move` to there, the `covariances`, and `inv(K) - S`."""

    move: Array
    sigma: passes.Covariances
    gap: Array


def start(levels: Levels, problem: Problem, origin: Array, guess: Array) -> Search:
    """A line from a definite `origin` to a `guess`, which is zero if there is none."""
    direction = jnp.where(guess[0] > 0, guess - origin, 0)
    value, space = problem.identity.sum(), passes.blank(levels, guess.dtype)
    return Search(origin, value, direction, 0 * value, jnp.full((), -1, np.int32), space)


def aimed(problem: Problem, search: Search, gap: Array, direction: Array) -> Search:
    """`search`, along a new direction."""
    return search._replace(direction=direction, slope=-problem.trace(gap, direction))


def step(
    levels: Levels,
    problem: Problem,
    progress: Progress,
    search: Search,
    share: float,
    for_products: bool = False,
) -> tuple[Progress, Search, Point]:
    """Move to a point that gains `share` of what the slope promises, and judge it."""
    ray, first = _ray(problem, search.direction), search.steps < 0

    def point(length: Array) -> Array:
        on_line = jnp.where(length == _RAY, ray, search.origin + length * search.direction)
        return jnp.where(length == _IDENTITY, problem.identity, on_line)

    def attempt(state: Any) -> Any:
        length, _, _, space = state
        trial = point(length)
        factored = passes.factor(levels, trial, space)
        value, noise = problem.objective(trial, factored.log_det)
        # The value is NaN, and so not accepted, where the trial is not positive definite.
        enough = search.value + length * search.slope * share + noise
        accepted = jnp.where(length == _RAY, jnp.isfinite(value), value <= enough)
        shorter = jnp.where(first & (length < 1), jnp.where(length > 0, 0, _IDENTITY), length / 2)
        hopeless = jnp.where(first, length == _IDENTITY, length < _SHORTEST_STEP)
        again = progress.running & ~accepted & ~hopeless
        return jnp.where(again, shorter, length), accepted, in_any_member(again), factored

    guessed = ~first | any_of(search.direction != 0)
    length = jnp.where(problem.refuted_by(ray) & ~first, _RAY, guessed.astype(ray.dtype))
    state = (length, jnp.zeros((), bool), jnp.ones((), bool), search.space)
    length, accepted, _, factored = lax.while_loop(lambda state: state[2], attempt, state)

    precision, steps = point(length), search.steps + 1
    sigma, factored = passes.covariances(levels, factored, len(precision), for_products)
    judged = judge(problem, progress, precision, factored.log_det, sigma.marginals, steps)
    progress = select(accepted, judged, stopped(progress, True, Status.STALLED))
    value = problem.objective(precision, factored.log_det)[0]
    after = search._replace(origin=precision, value=value, steps=steps, space=factored)
    move = jnp.where(first, 0, length) * search.direction
    return progress, after, Point(move, sigma, problem.masked(sigma.marginals - problem.target))


def _ray(problem: Problem, direction: Array) -> Array:
    """`direction` with a little more on its diagonal.

    Where no estimate exists, the steps run off along a semidefinite matrix that refutes `S`. They
    show it long before `K` does, and the addition lets a factorization confirm it.
    """
    size = problem.identity * jnp.abs(direction)
    mean = problem.identity * (size.sum() / problem.identity.sum())
    return direction + resolution(direction) / 4 * (size + mean)
