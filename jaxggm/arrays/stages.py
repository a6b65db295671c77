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

_LANES = 16
# Correlations count as strong if the mean of their squares over the edges exceeds this.
_STRONG = 0.5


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


def impatient(request: Request, patience: int, xp: Any = jnp) -> Request:
    """The request for at most `patience` iterations."""
    return request._replace(max_iter=xp.minimum(request.max_iter, np.int32(patience)))


def unfinished(request: Request, so_far: Solution) -> Any:
    """Whether another leg has something to do."""
    stalled = (so_far.status == Status.MAX_ITER) | (so_far.status == Status.STALLED)
    return (so_far.status == RUNNING) | (stalled & (so_far.iterations < request.max_iter))


def remainder(request: Request, so_far: Solution, xp: Any = jnp, budget: int = 400) -> Request:
    """The request for the next leg."""
    left = xp.minimum(request.max_iter - so_far.iterations, np.int32(budget))
    left = xp.where(unfinished(request, so_far), left, np.int32(0))
    return request._replace(init=so_far.precision, max_iter=left)


def not_begun(request: Request, xp: Any) -> Solution:
    """What precedes the first leg."""
    unknown, zero = xp.full_like(request.tol, np.inf), xp.zeros_like(request.max_iter)
    return Solution(request.init, unknown, unknown, zero, zero + RUNNING, zero > 0)


def wants(leg: Leg, pattern: Pattern, request: Request, so_far: Solution, xp: Any) -> Any:
    """Whether `leg` is to run."""
    wanted = unfinished(request, so_far)
    if not leg.weak_only:
        return wanted
    rows, columns, weights = map(xp.asarray, pattern)
    s, edges = request.s, weights == 2
    with np.errstate(all="ignore"):
        squares = xp.where(edges, (s / s[..., rows]) * (s / s[..., columns]), 0)
    return wanted & (squares.sum(axis=-1) <= _STRONG * edges.sum(dtype=s.dtype))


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


def batch_by_legs(
    plan: Plan, request: Request, run: Callable[[Leg, Request], Solution]
) -> Solution:
    """Fit a batch in NumPy arrays. `run` gets each leg, with only the members that need it."""
    record = compiled(plan)
    solution = jax.tree.map(np.array, not_begun(request, np))
    for leg in record.header.legs:
        members = np.flatnonzero(wants(leg, record.pattern, request, solution, np))
        if members.size:
            some, so_far = jax.tree.map(
                partial(np.take, indices=members, axis=0), (request, solution)
            )
            new = run(leg, remainder(some, so_far, np, leg.budget))
            for field, values in zip(solution, merged(some, so_far, new, np), strict=True):
                field[members] = values
    return solution


def _by_legs(legs: tuple[Leg, ...], programs: tuple[Program, ...], request: Request) -> Solution:
    def run(leg: Leg, program: Program, wanted: Any, so_far: Solution) -> Solution:
        rest = remainder(request, so_far, jnp, leg.budget)
        new = whole(program, rest._replace(max_iter=jnp.where(wanted, rest.max_iter, 0)))
        return select(wanted, merged(request, so_far, new, jnp), so_far)

    solution = not_begun(request, jnp)
    for number, (leg, program) in enumerate(zip(legs, programs, strict=True)):
        if number == 0 and not leg.weak_only:
            solution = run(leg, program, True, solution)
            continue
        wanted = wants(leg, program.pattern, request, solution, jnp)
        go_on = partial(run, leg, program, wanted)
        solution = lax.cond(in_any_member(wanted), go_on, lambda same: same, solution)
    return solution


@partial(traced_once, static=(0, 1))
def _traced(legs: tuple[Leg, ...], lanes: int | None, programs: Any, request: Request) -> Solution:
    return in_lanes(partial(_by_legs, legs), lanes)(programs, request)


def traced_fit(plan: Plan) -> tuple[Callable[[Any, Request], Solution], Any]:
    """A function of index arrays and a request that can be traced, and those arrays."""
    record = compiled(plan)
    legs = tuple(leg for leg in record.header.legs if not leg.resort)
    programs = tuple(record.program_of(leg.name) for leg in legs)
    first = programs[0]
    lanes = None if on_accelerator() else _LANES if first.method.narrow(first.schedule) else 1
    return partial(_traced, legs, lanes), programs
