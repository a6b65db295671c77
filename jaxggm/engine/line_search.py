"""The backtracking search on the level pass that Newton's and quasi-Newton steps share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import passes
from jaxggm.engine.information import onto_vertices
from jaxggm.engine.iteration import Problem, Progress, judge, select, stopped
from jaxggm.engine.solution import Status
from jaxggm.kernels.fused import in_any_member
from jaxggm.schedule.levels import Levels

_SHORTEST_STEP = 2.0**-30


class Search(NamedTuple):
    """A line search from `origin`, whose objective is `value` and falls at the rate `slope`.

    `memory` belongs to whatever chooses the directions. `space`, if kept, is the last factor. The
    next takes over its buffers, which are then not faulted in again for each slice of a long fit.
    """

    origin: Array
    value: Array
    direction: Array
    slope: Array
    length: Array
    steps: Array
    memory: Any
    space: Any = None


class Point(NamedTuple):
    """Where a search has ended: K factored, its `covariances`, and `inv(K) - S` on the pattern.

    In a batch, `wanted` says whether this member needs a new direction.
    """

    factored: passes.Factor
    sigma: Array
    gap: Array
    residual: Array
    wanted: Array


def start(problem: Problem, init: Array, memory: Any = None, space: Any = None) -> Search:
    """Search from the identity towards `init`, or else towards the formula for a forest.

    That formula sums the inverse 2 x 2 blocks of the edges, less the vertices' own. It is the
    estimate itself on a forest, and close to it wherever the cycles are long or weak.
    """
    identity = problem.identity
    r = problem.target - identity
    excess = r**2 / (1 - r**2)
    forest = onto_vertices(problem, excess, excess) - r / (1 - r**2)
    direction = jnp.where(init[0] > 0, init - identity, forest)
    one, before_first = jnp.ones((), r.dtype), jnp.full((), -1, np.int32)
    return Search(identity, identity.sum(), direction, 0 * one, one, before_first, memory, space)


def step(
    levels: Levels,
    problem: Problem,
    progress: Progress,
    search: Search,
    direct: Callable[[Point], tuple[Array, Any]],
) -> tuple[Progress, Search]:
    """Try one point on the line. If it will do, `direct` gives the next direction and memory."""
    trial = search.origin + search.length * search.direction
    factored = passes.factor(levels, trial, search.space)
    value, noise = problem.objective(trial, factored.log_det)
    # The value is NaN, and so not accepted, where the trial is not positive definite.
    accepted = value <= search.value + search.length * search.slope / 4 + noise
    accepted &= progress.running
    too_short = (search.length < _SHORTEST_STEP) & (search.steps >= 0)
    # A start that will not do, however short, gives way to the identity itself.
    shorter = jnp.where((search.steps < 0) & (search.length < 0.1), 0, search.length / 2)
    back = stopped(progress, too_short, Status.STALLED), search._replace(length=shorter, space=None)

    def onward() -> tuple[tuple[Progress, Search], Array | None]:
        sigma = passes.covariances(levels, factored)
        marginals = passes.on_pattern(levels, sigma)
        judged = judge(problem, progress, trial, factored.log_det, marginals, search.steps + 1)
        gap = problem.masked(marginals - problem.target)
        wanted = accepted & judged.running
        direction, memory = direct(Point(factored, sigma, gap, judged.residual, wanted))
        slope, one = -problem.trace(gap, direction), jnp.ones_like(value)
        ahead = Search(trial, value, direction, slope, one, search.steps + 1, memory)
        return select(accepted, (judged, ahead), back), search.space and sigma

    (progress, after), buffer = lax.cond(
        in_any_member(accepted), onward, lambda: (back, search.space and factored.spent)
    )
    return progress, after._replace(space=search.space and factored._replace(spent=buffer))
