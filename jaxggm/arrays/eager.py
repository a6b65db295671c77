"""Fits of values that are at hand, driven from the host.

Padding and slicing happen in NumPy, so that a graph of like size compiles nothing. A later
leg is compiled only if a fit turns out to need it. A long fit runs in short slices, between
which Python can draw a progress bar and see Ctrl-C.
"""

import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.stages import merged, not_begun, remainder, request_for, wants
from jaxggm.arrays.vectors import as_vector
from jaxggm.engine.iteration import Program, Request, advance, begin, finish, whole
from jaxggm.engine.solution import Solution, Status
from jaxggm.kernels.compiling import quickly_compiled

Report = Callable[[int, float], None]

_SLICE_SECONDS = 0.25
# A fit runs in one piece if its iterations times its pattern's length stay below this.
_BRIEF = 1 << 19

_whole, _begin, _finish = quickly_compiled(whole), quickly_compiled(begin), quickly_compiled(finish)
_advance = quickly_compiled(advance, donate_argnums=1)


def run(
    plan: Plan, s: Any, *, tol: Any, max_iter: Any, init: Any, report: Report | None = None
) -> tuple[Solution, str]:
    """`solve`, with the precision as a NumPy array, and the name of the method that ended the fit.

    `report` gets the iterations and the last residual now and then.
    """
    s, tol, max_iter, init = (
        np.asarray(each) if isinstance(each, jax.Array) else each
        for each in (s, tol, max_iter, init)
    )
    request = request_for(plan, as_vector(plan, s, "s"), tol, max_iter, init)
    record, solution, method = compiled(plan), None, plan.method
    for leg in record.header.legs:
        so_far = not_begun(request, np) if solution is None else jax.device_get(solution)
        if not wants(leg, record.pattern, request, so_far, np):
            continue
        rest, done = remainder(request, so_far, np, leg.budget), int(so_far.iterations)
        # A tour takes one small step after another, which is no work for an accelerator.
        with jax.default_device(_host()) if leg.resort else nullcontext():
            solution = _stage(record.program_of(leg.name), rest, report, done)
        method = {"quasi-newton": "newton", "parts": plan.method}.get(leg.name, leg.name)
        if int(solution.status) == Status.CONVERGED and not done:
            break
        solution = jax.device_put(merged(request, so_far, jax.device_get(solution), np))
    assert solution is not None
    return solution._replace(precision=np.asarray(solution.precision)[: plan.p + plan.m]), method


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _stage(program: Program, request: Request, report: Report | None, done: int) -> Solution:
    if len(request.s) * max(int(request.max_iter), 100) <= _BRIEF:
        return _whole(program, request)
    state, rounds = _begin(program, request), 2 if len(request.s) <= _BRIEF // 32 else 1
    while True:
        started = time.perf_counter()
        state = _advance(program, state, np.int32(rounds))
        if not _awaited(state.progress):
            return _finish(program, state, request.s)
        if report is not None:
            report(done + int(state.progress.iterations), float(state.progress.residual))
        pace = _SLICE_SECONDS / max(time.perf_counter() - started, 1e-6)
        rounds = int(np.clip(rounds * pace, 1, 8 * rounds))


def _awaited(progress: Any) -> bool:
    """Wait for a slice, and say whether the fit goes on."""
    return bool(jax.device_get(progress._replace(precision=None)).running)
