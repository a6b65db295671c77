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
from jaxggm.arrays.stages import (
    impatient,
    merged,
    not_begun,
    remainder,
    request_for,
    unfinished,
    wants,
)
from jaxggm.arrays.vectors import as_vector
from jaxggm.arrays.workers import host_device, placed
from jaxggm.engine.iteration import Program, Request, advance, begin, finish, whole
from jaxggm.engine.solution import Solution, Status
from jaxggm.kernels.compiling import QuicklyCompiled, compiling_aside, on_accelerator

Report = Callable[[int, float], None]

_SLICE_SECONDS = 0.25
# A fit runs in one piece if its iterations times its pattern's length stay below this.
_BRIEF = 1 << 19

_whole, _begin, _finish = QuicklyCompiled(whole), QuicklyCompiled(begin), QuicklyCompiled(finish)
_advance = QuicklyCompiled(advance, donate_argnums=1)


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
    record, legs = compiled(plan), compiled(plan).header.legs
    if legs[0].weak_only and not wants(
        legs[0], record.pattern, request, not_begun(request, np), np
    ):
        legs = legs[1:]
    name = legs[0].name
    solution = _stage(record.program_of(name), impatient(request, legs[0].budget, np), report, 0)
    if int(solution.status) != Status.CONVERGED:
        so_far = merged(request, not_begun(request, np), jax.device_get(solution), np)
        for leg in legs[1:]:
            if not unfinished(request, so_far):
                break
            rest, name = remainder(request, so_far, np, leg.budget), leg.name
            # A tour takes one small step after another, which is no work for an accelerator.
            with placed(host_device()) if leg.resort and on_accelerator() else nullcontext():
                new = _stage(record.program_of(name), rest, report, int(so_far.iterations))
            so_far = merged(request, so_far, jax.device_get(new), np)
        solution = jax.device_put(so_far)
    method = plan.method if name == "parts" else "newton" if name.endswith("newton") else name
    return solution._replace(precision=np.asarray(solution.precision)[: plan.p + plan.m]), method


def _stage(program: Program, request: Request, report: Report | None, done: int) -> Solution:
    if len(request.s) * max(int(request.max_iter), 100) <= _BRIEF:
        return _whole(program, request)
    _compile_side_by_side(program, request)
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


def _compile_side_by_side(program: Program, request: Request) -> None:
    if (first := _begin.lowered(program, request)) is None:
        return
    with compiling_aside() as start:
        start(first)
        start(_advance.lowered(program, first.out_info, np.int32(1)))
        start(_finish.lowered(program, first.out_info, request.s))


def _awaited(progress: Any) -> bool:
    """Wait for a slice, and say whether the fit goes on."""
    return bool(jax.device_get(progress._replace(precision=None)).running)
