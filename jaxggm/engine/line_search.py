"""The backtracking search on the level pass that Newton's and quasi-Newton steps share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import passes
from jaxggm.engine.iteration import Problem, Progress, judge, resolution, select, stopped
from jaxggm.engine.solution import Status
from jaxggm.kernels.fused import in_any_member
from jaxggm.schedule.levels import Levels

_SHORTEST_STEP = 2.0**-30
# Where a trial lies: on the line, at the `_ray` of its direction, or at the identity.
_LINE, _RAY, _IDENTITY = map(np.int32, range(3))


class Line(NamedTuple):
    """A line from `origin`, whose objective is `value` and falls at the rate `slope`.

    `length` is the first to try. `space` is the last factor. The next takes over its buffers,
    which are then not faulted in again for each slice of a long fit.
    """

    origin: Array
    value: Array
    direction: Array
    slope: Array
    length: Array
    steps: Array
    space: passes.Factor


class Arrival(NamedTuple):
    """Where a search has ended: the `length` of the step, the covariances, and `inv(K) - S`."""

    length: Array
    sigma: passes.Covariances
    gap: Array


class _Trial(NamedTuple):
    place: Array
    length: Array


def start(levels: Levels, problem: Problem, origin: Array, guess: Array) -> Line:
    """A line from a definite `origin` to a `guess`, which is zero if there is none."""
    direction, length = jnp.where(guess[0] > 0, guess - origin, 0), guess[0] > 0
    value, space = problem.total(problem.identity), passes.blank(levels, guess.dtype)
    steps = jnp.full((), -1, np.int32)
    return Line(origin, value, direction, 0 * value, length.astype(value.dtype), steps, space)


def aimed(problem: Problem, line: Line, gap: Array, direction: Array, length: Any = 1) -> Line:
    """`line`, along a new direction."""
    length = jnp.asarray(length, gap.dtype)
    return line._replace(direction=direction, slope=-problem.trace(gap, direction), length=length)


def step(
    levels: Levels,
    problem: Problem,
    progress: Progress,
    line: Line,
    share: float,
    keep: float = 0,
    for_products: bool = False,
) -> tuple[Progress, Line, Arrival]:
    """Move to a point that gains `share` of what the slope promises, and judge it."""
    first, lift = line.steps < 0, _lift(problem, line.direction)

    def point(trial: _Trial) -> Array:
        on_line = line.origin + trial.length * line.direction
        off_line = jnp.where(
            trial.place == _RAY, _ray(problem, line.direction, lift), problem.identity
        )
        return jnp.where(trial.place == _LINE, on_line, off_line)

    def attempt(state: Any) -> Any:
        trial, _, _, space = state
        precision = point(trial)
        factored = passes.factor(levels, precision, space)
        value, noise = problem.objective(precision, factored.log_det)
        # The value is NaN, and so not accepted, where the trial is not positive definite.
        enough = line.value + trial.length * line.slope * share + noise
        inside = ~problem.anywhere(factored.pivots < keep * line.space.pivots)
        accepted = jnp.where(trial.place == _RAY, jnp.isfinite(value), (value <= enough) & inside)
        hopeless = jnp.where(first, trial.place == _IDENTITY, trial.length < _SHORTEST_STEP)
        again = progress.running & ~accepted & ~hopeless
        return select(again, _after(trial, first), trial), accepted, in_any_member(again), factored

    # Many an ordinary direction would refute S if it were definite. Its diagonal spares the trial.
    ray = _ray(problem, line.direction, lift)
    refutes = problem.refuted_by(ray) & ~first & ~problem.anywhere(problem.identity * ray < 0)
    trial = _Trial(jnp.where(refutes, _RAY, _LINE), line.length)
    state = (trial, jnp.zeros((), bool), jnp.ones((), bool), line.space)
    trial, accepted, _, factored = lax.while_loop(lambda state: state[2], attempt, state)

    precision, steps = point(trial), line.steps + 1
    sigma, factored = passes.covariances(levels, factored, len(precision), for_products)
    judged = judge(problem, progress, precision, factored.log_det, sigma.marginals, steps)
    progress = select(accepted, judged, stopped(progress, True, Status.STALLED))
    value = problem.objective(precision, factored.log_det)[0]
    after = line._replace(origin=precision, value=value, steps=steps, space=factored)
    gap = problem.masked(sigma.marginals - problem.target)
    return progress, after, Arrival(jnp.where(first, 0, trial.length), sigma, gap)


def _after(trial: _Trial, first: Array) -> _Trial:
    """The next trial. The first search tries the guess, halfway, the origin, and the identity."""
    length = jnp.where(first & (trial.length < 1), 0, trial.length / 2)
    place = jnp.where(first & (trial.length == 0), _IDENTITY, _LINE)
    return _Trial(place, jnp.where(trial.place == _RAY, trial.length, length))


def _lift(problem: Problem, direction: Array) -> Array:
    """The mean size of the diagonal."""
    return problem.total(problem.identity * jnp.abs(direction)) / problem.total(problem.identity)


def _ray(problem: Problem, direction: Array, lift: Array) -> Array:
    """`direction` with a little more on its diagonal.

    Where no estimate exists, the steps run off along a semidefinite matrix that refutes `S`. They
    show it long before `K` does, and the addition lets a factorization confirm it.
    """
    return direction + resolution(direction) / 4 * problem.identity * (jnp.abs(direction) + lift)
