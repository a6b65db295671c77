"""Many fits of one plan, driven from the host and spread over this process's devices.

The calls of a program have one shape on a CPU, and one of a few on an accelerator, so the number
of fits seldom causes a compilation. The few fits that one leg leaves unfinished are gathered for
the next, so they hold up no others, and that leg is compiled only if one of them needs it.
"""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxggm import memory
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.spreading import filled, on_each, sharded
from jaxggm.arrays.stages import (
    batch_by_legs,
    impatient,
    merged,
    not_begun,
    remainder,
    unfinished,
    wants,
)
from jaxggm.arrays.vectors import pad
from jaxggm.arrays.workers import chosen_devices, host_device, placed, threads_per_device
from jaxggm.engine.iteration import Program, Request, whole
from jaxggm.engine.lanes import in_lanes
from jaxggm.engine.solution import Solution, Status
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.methods import chord
from jaxggm.methods.registry import METHODS
from jaxggm.schedule.choice import ALL, Leg

_LANES = 16
# The iterations after which the fits of a batch stop waiting for each other.
_PATIENCE, _CHORD_PATIENCE = 96, 48
# The most fits that a CPU device gets in one call, and the most values in them.
_CPU_FITS, _CPU_VALUES = 128, 1 << 14
# The numbers of fits that an accelerator gets in one call.
_LADDER = (4, 16, 64, 256, 1024)
_UNKNOWN_DEVICE_BYTES = 1 << 32
# Up to here, a fit by any method needs too little memory to limit the threads.
_FEW_VARIABLES = 1024


class BatchSolver:
    """Fits float64 pattern vectors like `s`. Make it and call it inside `workers.placed`.

    Attributes
    ----------
    method
        The leg that a fit of `s` begins with.
    sizes
        The numbers of fits that one call of the first program can take, in increasing order.
    threads
        How many threads should call it at once. One call keeps only one core of a device busy.
    """

    def __init__(self, plan: Plan, s: np.ndarray) -> None:
        self._plan, record, request = plan, compiled(plan), _request(plan, s[None], 0.0, 0 * s)
        legs, before = record.header.legs, not_begun(request, np)
        first = next(leg for leg in legs if wants(leg, record.pattern, request, before, np)[0])
        program = record.program_of(first.name)
        stage = _Stage(program, _LANES, on_accelerator())
        self._stages, self._lock = {first.name: stage}, threading.Lock()
        self.method, self.sizes = first.name, stage.sizes
        self.threads = 1 if on_accelerator() else threads_per_device()
        if self.threads > 1 and plan.p > _FEW_VARIABLES:
            room = _how_many_fit(program, memory.available() // len(chosen_devices()))
            self.threads = min(self.threads, max(1, room // (stage.lanes or 1)))

    def __call__(self, s: np.ndarray, tol: Any, init: np.ndarray) -> Solution:
        """The fit of each row of `s`, in NumPy arrays. `tol` and `init` are shared or per row."""
        return _unpadded(
            batch_by_legs(self._plan, _request(self._plan, s, tol, init), self._run), s
        )

    def _run(self, leg: Leg, request: Request) -> Solution:
        # A tour takes one small step after another, which is no work for an accelerator.
        with placed(host_device() if leg.resort and on_accelerator() else ()):
            stage = self._stage(leg)
            if leg.budget < ALL or stage.lanes == 1:
                return stage(request)
            # This leg has no end of its own, so its slow fits are gathered after a while.
            solution = stage(impatient(request, _PATIENCE, np))
            slow = (solution.status == Status.MAX_ITER) & unfinished(request, solution)
            if slow.any():
                some, so_far = jax.tree.map(lambda field: field[slow], (request, solution))
                rest = stage(remainder(some, so_far, np, ALL))
                _put(solution, slow, merged(some, so_far, rest, np))
            return solution

    def _stage(self, leg: Leg) -> "_Stage":
        with self._lock:
            if leg.name not in self._stages:
                # Fits that come this far differ too much in length to share a CPU's vector unit.
                program = compiled(self._plan).program_of(leg.name)
                self._stages[leg.name] = _Stage(program, 1, on_accelerator() and not leg.resort)
            return self._stages[leg.name]


class NearbySolver:
    """Fits resamples of `rows` rows of data, whose covariance `s` has the fit `k`.

    If the choice of method is free and the problem suits it, the chord method goes first. What it
    leaves unfinished goes to `general`, which starts from `k` where that saves time.
    """

    def __init__(self, plan: Plan, s: np.ndarray, k: np.ndarray, rows: int) -> None:
        record, self._plan, self._k = compiled(plan), plan, k
        self.general, self._chord = BatchSolver(plan, s), None
        self.sizes, self.threads = self.general.sizes, self.general.threads
        # The dense method must invert its start, and that saves it only some four sweeps.
        if self.general.method == "dense" and plan.p**2 > 12 * plan.m + 48 * plan.p:
            self._k = np.zeros_like(k)
        free = record.header.automatic and plan.method == "dense" and not on_accelerator()
        if free and chord.suits(record.graph, s, k, rows):
            anchor = chord.anchor_at(record.graph, s, k, len(record.pattern.rows))
            self._chord = _Stage(Program(record.pattern, anchor, chord), _LANES, False)
            self.sizes = self._chord.sizes

    def __call__(self, s: np.ndarray, tol: float) -> Solution:
        """The fit of each row of `s`, in NumPy arrays."""
        if self._chord is None:
            return self.general(s, tol, self._k)
        request = _request(self._plan, s, tol, self._k)
        solution = _unpadded(self._chord(impatient(request, _CHORD_PATIENCE, np)), s)
        if (left := unfinished(request, solution)).any():
            _put(solution, left, self.general(s[left], tol, self._k))
        return solution


def _request(plan: Plan, s: np.ndarray, tol: Any, init: np.ndarray) -> Request:
    return Request(
        pad(plan, s),
        pad(plan, np.broadcast_to(init, s.shape)),
        np.full(len(s), tol, s.dtype),
        np.full(len(s), METHODS[plan.method].max_iter, np.int32),
    )


def _put(solution: Solution, members: np.ndarray, theirs: Solution) -> None:
    for field, values in zip(solution, theirs, strict=True):
        field[members] = values


def _unpadded(solution: Solution, s: np.ndarray) -> Solution:
    return solution._replace(precision=solution.precision[:, : s.shape[1]])


class _Stage:
    """A program with its arrays copied to every device. A narrow one runs `lanes` fits abreast."""

    def __init__(self, program: Program, lanes: int, accelerator: bool) -> None:
        devices = chosen_devices()
        self.lanes: int | None = None
        if accelerator:
            limit = (devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES)
            most = max(1, _how_many_fit(program, limit))
            each = sorted({min(rung, most) for rung in _LADDER})
        else:
            self.lanes = lanes if program.method.narrow(program.schedule) else 1
            groups = min(_CPU_FITS, _CPU_VALUES // len(program.pattern.rows)) // self.lanes
            each = [self.lanes * max(1, groups)]
        self.sizes = tuple(count * len(devices) for count in each)
        self._program = on_each(program, devices)
        self._fit = sharded(_many(self.lanes), devices)

    def __call__(self, requests: Request) -> Solution:
        count, step = len(requests.s), self.sizes[-1]
        results = [
            self._call(Request._make(field[start : start + step] for field in requests))
            for start in range(0, count, step)
        ]
        return Solution._make(np.concatenate(each)[:count] for each in zip(*results, strict=True))

    def _call(self, requests: Request) -> Solution:
        size = next(size for size in self.sizes if size >= len(requests.s))
        # The padding has no variances, so its fits end before their first step.
        requests = Request._make(filled(field, size) for field in requests)
        return Solution._make(map(np.asarray, self._fit(self._program, requests)))


@lru_cache
def _many(lanes: int | None) -> Callable[[Program, Request], Solution]:
    return jax.vmap(in_lanes(whole, lanes), (None, 0))


def _how_many_fit(program: Program, limit: int) -> int:
    """How many fits take a quarter of `limit` bytes, by the compiler's account of one."""
    vector = np.zeros(len(program.pattern.rows))
    request = Request(vector, vector, np.float64(0), np.int32(0))
    account = jax.jit(whole).lower(program, request).compile().memory_analysis()
    return int(limit // (4 * (4 * vector.nbytes + getattr(account, "temp_size_in_bytes", 0))))
