"""Fits of values that are at hand, driven from the host: one, or a batch.

Padding and slicing happen in NumPy, so that a graph of like size compiles nothing. A later leg
is compiled only if a fit turns out to need it. A long fit runs in short slices, between which
Python can draw a progress bar and see Ctrl-C.
"""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import wait
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from jaxggm.arrays.hosts import require_alike
from jaxggm.arrays.legs import merged, not_begun, remainder, request_for, strength, wants
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.spreading import sparing_cores
from jaxggm.arrays.vectors import as_vector
from jaxggm.arrays.workers import host_device, placed
from jaxggm.engine.iteration import (
    RUNNING,
    Program,
    Request,
    State,
    advance,
    begin,
    finish,
    placed_shapes,
    whole,
)
from jaxggm.engine.solution import Solution, Status
from jaxggm.kernels.compiling import QuicklyCompiled, compiling_aside, on_accelerator
from jaxggm.schedule.choice import Leg

Report = Callable[[int, float], None]

_SLICE_SECONDS = 0.25
# A fit runs in one piece if its iterations times its pattern's length stay below this.
_BRIEF = 1 << 19

_whole, _begin, _finish = QuicklyCompiled(whole), QuicklyCompiled(begin), QuicklyCompiled(finish)
_advance = QuicklyCompiled(advance, donate_argnums=1)


def by_legs(
    legs: Iterable[Leg],
    request: Request,
    strengths: Any,
    fit: Callable[[Leg, Request, Any], Solution],
) -> Solution:
    """Fit one request or a batch, whose data have these `strengths`.

    `fit(leg, request, members)` gets only the members that need the leg, so they hold up no others.
    """
    so_far = not_begun(request, np)
    for leg in legs:
        if not (wanted := wants(leg, strengths, request, so_far)).any():
            continue
        members: Any = ... if wanted.all() else np.flatnonzero(wanted)
        some, before = picked(request, members), picked(so_far, members)
        # A tour takes one small step after another, which is no work for an accelerator.
        with placed(host_device()) if leg.resort and on_accelerator() else nullcontext():
            new = fit(leg, remainder(some, before, np, leg.budget), members)
        fresh = members is ... and not before.iterations.any()
        if fresh and (np.asarray(new.status) == Status.CONVERGED.value).all():
            return new
        new = merged(some, before, jax.device_get(new), np)
        if members is ...:
            so_far = new
            continue
        so_far = jax.tree.map(np.array, so_far)
        for field, values in zip(so_far, new, strict=True):
            field[members] = values
    return so_far


def picked(batch: Any, members: Any) -> Any:
    """Some members of a pytree of arrays, or with `...`, all."""
    return batch if members is ... else jax.tree.map(lambda field: field[members], batch)


def run(
    plan: Plan, s: Any, *, tol: Any, max_iter: Any, init: Any, report: Report | None = None
) -> tuple[Solution, str]:
    """`solve`, with the precision as a NumPy array, and the name of the method that ended the fit.

    `report` gets the iterations and the last residual now and then, in one process only.
    """
    s, tol, max_iter, init = (
        np.asarray(each) if isinstance(each, jax.Array) else each
        for each in (s, tol, max_iter, init)
    )
    request = request_for(plan, as_vector(plan, s, "s"), tol, max_iter, init)
    record = compiled(plan)
    ran: list[tuple[str, Any]] = []
    if record.spans_hosts:
        require_alike("data, start, tolerance or limit on iterations", *request)
        report = report if jax.process_index() == 0 else None
    mean_square = strength(record.pattern, request.s, np) if record.heeds_strength else 0.0

    def fit(leg: Leg, request: Request, _: Any) -> Solution:
        done = sum(int(iterations) for _, iterations in ran)
        program = record.for_one_fit(leg.name).program_of(leg.name, mean_square)
        with nullcontext() if program.share is None else sparing_cores():
            solution = _fit(program, request, report, done, record.spans_hosts)
        ran.append((leg.name, solution.iterations))
        return solution

    solution = by_legs(record.header.legs, request, mean_square, fit)
    precision = np.asarray(solution.precision)[: plan.p + plan.m]
    if not isinstance(solution.status, jax.Array):
        solution = jax.device_put(solution._replace(precision=None))
    name = ran[-1][0]
    method = plan.method if name == "parts" else "newton" if name.endswith("newton") else name
    return solution._replace(precision=precision), method


def _fit(
    program: Program, request: Request, report: Report | None, done: int, in_step: bool
) -> Solution:
    """One leg. Processes that must keep `in_step` cannot each go by their own clock."""
    if program.share is None and len(request.s) * max(int(request.max_iter), 100) <= _BRIEF:
        return _whole(program, request)
    state, rounds = _begun(program, request), 2 if len(request.s) <= _BRIEF // 32 else 1
    while True:
        started = time.perf_counter()
        state = _advance(program, state, np.int32(rounds))
        now = state.progress
        status, iterations, residual = jax.device_get((now.status, now.iterations, now.residual))
        if status != RUNNING:
            solution = _finish(program, state, request.s)
            return solution if program.share is None else jax.device_get(solution)
        if report is not None:
            report(done + int(iterations), float(residual))
        pace = 1 if in_step else _SLICE_SECONDS / max(time.perf_counter() - started, 1e-6)
        rounds = int(np.clip(rounds * pace, 1, 8 * rounds))


def _begun(program: Program, request: Request) -> State:
    """Begin a fit. The first time, the programs that advance and finish it compile meanwhile."""
    if (first := _begin.lowered(program, request)) is None:
        return _begin(program, request)
    with compiling_aside() as start:
        ready = start(first)
        state = first.out_info if program.share is None else placed_shapes(program, first.out_info)
        start(_advance.lowered(program, state, np.int32(1)))
        start(_finish.lowered(program, state, request.s))
        wait([ready])
        return _begin(program, request)
