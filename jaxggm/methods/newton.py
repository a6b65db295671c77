"""Newton's method on the level pass. Conjugate gradients find each direction, or for few
parameters, a factorization does.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxggm.engine import line_search, passes
from jaxggm.engine.clique_terms import forest_start
from jaxggm.engine.information import Information, conjugate_gradients, directly
from jaxggm.engine.iteration import Problem, Progress, stopped
from jaxggm.engine.line_search import Line
from jaxggm.engine.preconditioner import Preconditioner, precondition, prepared, refreshed
from jaxggm.engine.solution import Status
from jaxggm.kernels.fused import in_any_member

_MOST_CG_STEPS = 250
# Steps in a row without a new lowest residual that show the directions to be of no use.
_PATIENCE = 100

Memory = tuple[Line, Preconditioner | None]


def narrow(information: Information) -> bool:
    """Only small passes leave the vector unit idle, and a factorization takes one fit at a time."""
    return not information.side and information.levels.front_entries <= 1 << 12


def start(information: Information, problem: Problem, init: Array) -> tuple[Memory, Array | bool]:
    """Search from the identity towards `init`, or else towards the formula for a forest."""
    guess = jnp.where(init[0] > 0, init, forest_start(problem))
    line = line_search.start(information.levels, problem, problem.identity, guess)
    if information.side:
        return (line, None), False
    parts = prepared(information, problem)
    return (line, parts), parts.local.impossible


def step(
    information: Information, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """Move along the last direction, and solve `inv(K) X inv(K) = inv(K) - S` for the next."""
    (line, parts), levels, side = memory, information.levels, information.side
    progress, line, at = line_search.step(levels, problem, progress, line, 0.25, 0, not side)
    progress = stopped(progress, progress.idle >= _PATIENCE, Status.STALLED)
    if parts is None:
        solved = partial(directly, side, problem, line.origin, at.gap)
        direction = lax.cond(in_any_member(progress.running), solved, lambda: at.gap)
    else:
        running = progress.running
        parts, space = refreshed(information, parts, problem, line.origin, line.space, running)
        line = line._replace(space=space)
        # Solve loosely while far away, and never more tightly than the tolerance asks.
        residual = progress.residual
        tol = jnp.minimum(jnp.maximum(jnp.sqrt(residual), 0.3 * problem.tol / residual), 0.4)
        direction, _ = conjugate_gradients(
            problem,
            partial(passes.hessian_product, levels, line.space, at.sigma),
            partial(precondition, information, parts, problem),
            at.gap,
            tol,
            jnp.where(running, _MOST_CG_STEPS, 0),
        )
    return progress, (line_search.aimed(problem, line, at.gap, direction), parts)
