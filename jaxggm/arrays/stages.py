"""A whole fit: the plan's method, and then Newton's if that is allowed and the first stalls."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import as_vector, pad
from jaxggm.engine.iteration import Program, Request, select, whole
from jaxggm.engine.lanes import in_lanes
from jaxggm.engine.solution import Solution, Status
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.kernels.fused import in_any_member
from jaxggm.methods.registry import METHODS, module_of

MOST_ITERATIONS = 2**31 - 1
_NEWTON_STEPS = METHODS["newton"].max_iter
_LANES = 16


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
        max_iter = np.asarray(min(max_iter, MOST_ITERATIONS))
    tol = tol if isinstance(tol, jax.Array) else np.asarray(tol)
    return Request(s, init, tol.astype(s.dtype), max_iter.astype(np.int32))


def patience_of(plan: Plan) -> int | None:
    """The iterations after which Newton's method takes over, or None if it never does."""
    if compiled(plan).program.method is module_of("newton"):
        return None
    if not compiled(plan).header.automatic and plan.method != "newton":
        return None
    return METHODS[plan.method].patience or _NEWTON_STEPS


def impatient(request: Request, patience: int, xp: Any = jnp) -> Request:
    """The request for the first stage."""
    return request._replace(max_iter=xp.minimum(request.max_iter, np.int32(patience)))


def unfinished(request: Request, first: Solution) -> Any:
    """Whether the first stage left something for Newton's method to do."""
    stalled = (first.status == Status.MAX_ITER) | (first.status == Status.STALLED)
    return stalled & (first.iterations < request.max_iter)


def remainder(request: Request, first: Solution, xp: Any = jnp) -> Request:
    """The request for the second stage."""
    left = xp.minimum(request.max_iter - first.iterations, np.int32(_NEWTON_STEPS))
    return request._replace(init=first.precision, max_iter=left * unfinished(request, first))


def _both_stages(
    patience: int | None, programs: tuple[Program, Program | None], request: Request
) -> Solution:
    program, newton = programs
    if patience is None or newton is None:
        return whole(program, request)
    first = whole(program, impatient(request, patience))
    wanted = unfinished(request, first)

    def go_on() -> Solution:
        second = whole(newton, remainder(request, first))
        second = second._replace(iterations=first.iterations + second.iterations)
        return select(wanted, second, first)

    return lax.cond(in_any_member(wanted), go_on, lambda: first)


@partial(jax.jit, static_argnums=(0, 1))
def _traced(patience: int | None, lanes: int | None, programs: Any, request: Request) -> Solution:
    return in_lanes(partial(_both_stages, patience), lanes)(programs, request)


def traced_fit(plan: Plan) -> tuple[Callable[[Any, Request], Solution], Any]:
    """A function of index arrays and a request that can be traced, and those arrays."""
    patience, program = patience_of(plan), compiled(plan).program
    lanes = None if on_accelerator() else _LANES if program.method.narrow(program.schedule) else 1
    return partial(_traced, patience, lanes), (
        program,
        None if patience is None else compiled(plan).newton,
    )
