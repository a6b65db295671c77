"""A whole fit: the legs of a plan in turn, each going on from where the last one ended."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import as_vector, pad
from jaxggm.engine.iteration import RUNNING, Program, Request, select, whole
from jaxggm.engine.lanes import in_lanes
from jaxggm.engine.solution import Solution, Status
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.meshes import traced_once
from jaxggm.methods.registry import METHODS
from jaxggm.schedule.choice import ALL, Leg
from jaxggm.schedule.pattern import Pattern

LANES = 16


def request_for(plan: Plan, s: Any, tol: Any, max_iter: Any, init: Any) -> Request:
    """Fill in the defaults and pad the vectors, with NumPy wherever the values are NumPy's."""
    if tol is None:
        tol = 1e-8 if s.dtype == np.float64 else 1e-4
    if max_iter is None:
        max_iter = METHODS[plan.method].max_iter
    s = pad(plan, s)
    if init is None:
        init = np.zeros(s.shape, s.dtype) if isinstance(s, np.ndarray) else jnp.zeros_like(s)
    else:
        init = pad(plan, as_vector(plan, init, "init").astype(s.dtype))
    if not isinstance(max_iter, jax.Array):
        max_iter = np.asarray(min(max_iter, ALL))
    tol = tol if isinstance(tol, jax.Array) else np.asarray(tol)
    return Request(s, init, tol.astype(s.dtype), max_iter.astype(np.int32))


# The rules below take one fit or a batch, in NumPy or in JAX.


def unfinished(request: Request, so_far: Solution) -> Any:
    """Whether another leg has something to do."""
    # NumPy takes ten times as long to compare with a member of an enumeration.
    stalled = (so_far.status == Status.MAX_ITER.value) | (so_far.status == Status.STALLED.value)
    return (so_far.status == RUNNING) | (stalled & (so_far.iterations < request.max_iter))


def remainder(request: Request, so_far: Solution, xp: Any, budget: int) -> Request:
    """The request for the next leg."""
    left = xp.minimum(request.max_iter - so_far.iterations, np.int32(budget))
    left = xp.where(unfinished(request, so_far), left, np.int32(0))
    return request._replace(init=so_far.precision, max_iter=left)


def not_begun(request: Request, xp: Any) -> Solution:
    """What precedes the first leg."""
    unknown, zero = xp.full_like(request.tol, np.inf), xp.zeros_like(request.max_iter)
    return Solution(request.init, unknown, unknown, zero, zero + RUNNING, zero > 0)


def strength(pattern: Pattern, s: Any, xp: Any) -> Any:
    """The mean squared correlation on the edges."""
    rows, columns, weights = map(xp.asarray, pattern)
    with np.errstate(all="ignore"):
        squares = xp.where(weights == 2, (s / s[rows]) * (s / s[columns]), 0)
        return squares.sum() / xp.maximum((weights == 2).sum(dtype=s.dtype), 1)


def wants(leg: Leg, strengths: Any, request: Request, so_far: Solution) -> Any:
    """Whether `leg` is to run."""
    wanted = unfinished(request, so_far)
    if not leg.skips:
        return wanted
    return wanted & ((strengths <= leg.skips[0]) | (strengths > leg.skips[1]))


def merged(request: Request, so_far: Solution, new: Solution, xp: Any) -> Solution:
    """The outcome after one more leg. Without a verdict, the lower residual stands."""
    ran_out = new.status == Status.MAX_ITER
    keep = (ran_out | (new.status == Status.STALLED)) & (so_far.residual < new.residual)
    iterations = so_far.iterations + new.iterations
    # A larger max_iter would not help a fit whose last leg has used up only its own budget.
    stalled = ran_out & (iterations < request.max_iter)
    return Solution(
        xp.where(keep[..., None], so_far.precision, new.precision),
        xp.where(keep, so_far.log_det, new.log_det),
        xp.where(keep, so_far.residual, new.residual),
        iterations,
        xp.where(stalled, np.int32(Status.STALLED), new.status),
        new.converged,
    )


def _by_legs(legs: tuple[Leg, ...], programs: tuple[Program, ...], request: Request) -> Solution:
    def run(leg: Leg, program: Program, wanted: Any, so_far: Solution) -> Solution:
        rest = remainder(request, so_far, jnp, leg.budget)
        new = whole(program, rest._replace(max_iter=jnp.where(wanted, rest.max_iter, 0)))
        return select(wanted, merged(request, so_far, new, jnp), so_far)

    solution = not_begun(request, jnp)
    for number, (leg, program) in enumerate(zip(legs, programs, strict=True)):
        if number == 0 and not leg.skips:
            solution = run(leg, program, True, solution)
            continue
        wanted = wants(
            leg, leg.skips and strength(program.pattern, request.s, jnp), request, solution
        )
        go_on = partial(run, leg, program, wanted)
        solution = lax.cond(in_any_member(wanted), go_on, lambda same: same, solution)
    return solution


@partial(traced_once, static=(0, 1))
def _traced(legs: tuple[Leg, ...], lanes: int | None, programs: Any, request: Request) -> Solution:
    if programs[0].share is not None:
        return _by_legs(legs, programs, request)
    return in_lanes(partial(_by_legs, legs), lanes)(programs, request)


def traced_fit(plan: Plan) -> tuple[Callable[[Any, Request], Solution], Any]:
    """A function of index arrays and a request that can be traced, and those arrays."""
    record = compiled(plan)
    legs = tuple(leg for leg in record.header.legs if not leg.resort)
    # Only a first leg compiles the patches. Where it opens for DFA, strong correlations skip it.
    first_only = [leg is legs[0] and not leg.skips for leg in legs]
    programs = tuple(map(record.traced, [leg.name for leg in legs], first_only))
    first = programs[0]
    lanes = None if on_accelerator() else LANES if first.method.narrow(first.schedule) else 1
    return partial(_traced, legs, lanes), programs
