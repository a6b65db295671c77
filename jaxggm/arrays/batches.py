"""Many fits of one plan, driven from the host and spread over this process's devices.

The calls of a program have one shape on a CPU, and one of a few on an accelerator, so the number
of fits seldom causes a compilation. All fits get a short first stage. The few that it leaves
unfinished are gathered for a second, so they hold up no others, and the second's method is
compiled only if one of them needs it.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxggm import memory
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.stages import impatient, patience_of, remainder, unfinished
from jaxggm.arrays.vectors import pad
from jaxggm.arrays.workers import chosen_devices, threads_per_device
from jaxggm.engine.iteration import Program, Request, whole
from jaxggm.engine.lanes import in_lanes
from jaxggm.engine.solution import Solution
from jaxggm.kernels.compiling import on_accelerator, quickly_compiled
from jaxggm.methods import chord
from jaxggm.methods.registry import METHODS

_AXIS = "fits"
# LLVM unrolls a loop over fewer than 32 lanes into scalar code, which the chord method would feel.
_LANES, _CHORD_LANES = 16, 32
_PATIENCE = 48
# The most fits that a CPU device gets in one call, and the most values in them.
_CPU_FITS, _CPU_VALUES = 64, 1 << 13
# The numbers of fits that an accelerator gets in one call.
_LADDER = (4, 16, 64, 256, 1024)
_UNKNOWN_DEVICE_BYTES = 1 << 32
# Up to here, a fit by any method needs too little memory to limit the threads.
_FEW_VARIABLES = 1024


class BatchSolver:
    """Fits float64 pattern vectors of `plan`. Make it and call it inside `workers.placed`.

    Attributes
    ----------
    sizes
        The numbers of fits that one call of the program can take, in increasing order.
    threads
        How many threads should call it at once. One call keeps only one core of a device busy.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, program = plan, compiled(plan).program
        self._first = _Stage(program, _LANES)
        self.sizes = self._first.sizes
        self.threads = 1 if on_accelerator() else threads_per_device()
        if self.threads > 1 and plan.p > _FEW_VARIABLES:
            room = _how_many_fit(program, memory.available() // len(chosen_devices()))
            self.threads = min(self.threads, max(1, room // self._first.lanes))

    @cached_property
    def _newton(self) -> "_Stage":
        # Fits near the edge of existence differ too much in length to share a CPU's vector unit.
        return _Stage(compiled(self._plan).newton, 1)

    def __call__(self, s: np.ndarray, tol: Any, init: np.ndarray) -> Solution:
        """The fit of each row of `s`, in NumPy arrays. `tol` and `init` are shared or per row."""
        return _unpadded(self._in_stages(_request(self._plan, s, tol, init)), s)

    def _in_stages(self, request: Request) -> Solution:
        patience = patience_of(self._plan)
        limit = patience or METHODS[self._plan.method].patience or _PATIENCE
        solution = self._first(impatient(request, limit, np))
        if (members := np.flatnonzero(unfinished(request, solution))).size:
            request, first = jax.tree.map(lambda field: field[members], (request, solution))
            if patience is None:
                left = request.max_iter - first.iterations
                second = self._first(request._replace(init=first.precision, max_iter=left))
            else:
                second = self._newton(remainder(request, first, np))
            second = second._replace(iterations=first.iterations + second.iterations)
            for field, values in zip(solution, second, strict=True):
                field[members] = values
        return solution


class NearbySolver:
    """Fits resamples of `rows` rows of data, whose covariance `s` has the fit `k`.

    If the choice of method is free and the problem suits it, the chord method goes first. What it
    leaves unfinished goes to `general`, which starts from `k`.
    """

    def __init__(self, plan: Plan, s: np.ndarray, k: np.ndarray, rows: int) -> None:
        record, self._plan, self._k = compiled(plan), plan, k
        self.general, self._chord = BatchSolver(plan), None
        self.sizes, self.threads = self.general.sizes, self.general.threads
        free = record.header.automatic and plan.method == "dense"
        if free and chord.suits(record.graph, s, k, rows):
            anchor = chord.anchor_at(record.graph, s, k, len(record.pattern.rows))
            self._chord = _Stage(Program(record.pattern, anchor, chord), _CHORD_LANES)
            self.sizes = self._chord.sizes

    def __call__(self, s: np.ndarray, tol: float) -> Solution:
        """The fit of each row of `s`, in NumPy arrays."""
        if self._chord is None:
            return self.general(s, tol, self._k)
        request = _request(self._plan, s, tol, self._k)
        solution = _unpadded(self._chord(impatient(request, _PATIENCE, np)), s)
        if (members := np.flatnonzero(unfinished(request, solution))).size:
            for field, values in zip(solution, self.general(s[members], tol, self._k), strict=True):
                field[members] = values
        return solution


def _request(plan: Plan, s: np.ndarray, tol: Any, init: np.ndarray) -> Request:
    return Request(
        pad(plan, s),
        pad(plan, np.broadcast_to(init, s.shape)),
        np.full(len(s), tol, s.dtype),
        np.full(len(s), METHODS[plan.method].max_iter, np.int32),
    )


def _unpadded(solution: Solution, s: np.ndarray) -> Solution:
    return solution._replace(precision=solution.precision[:, : s.shape[1]])


class _Stage:
    """A program with its arrays copied to every device. A narrow one runs `lanes` fits abreast."""

    def __init__(self, program: Program, lanes: int) -> None:
        devices = chosen_devices()
        mesh, self.lanes = Mesh(np.array(devices), (_AXIS,)), 1
        if on_accelerator():
            limit = (devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES)
            most = max(1, _how_many_fit(program, limit))
            each = sorted({min(rung, most) for rung in _LADDER})
        else:
            if program.method.narrow(program.schedule):
                self.lanes = lanes
            groups = min(_CPU_FITS, _CPU_VALUES // len(program.pattern.rows)) // self.lanes
            each = [self.lanes * max(1, groups)]
        self.sizes = tuple(count * mesh.size for count in each)
        self._program = jax.device_put(program, NamedSharding(mesh, PartitionSpec()))
        self._fit = _sharded(mesh, None if on_accelerator() else self.lanes)

    def __call__(self, requests: Request) -> Solution:
        count, step = len(requests.s), self.sizes[-1]
        results = [
            self._call(Request._make(field[start : start + step] for field in requests))
            for start in range(0, count, step)
        ]
        return Solution._make(np.concatenate(each)[:count] for each in zip(*results, strict=True))

    def _call(self, requests: Request) -> Solution:
        count = len(requests.s)
        # The padding has no variances, so its fits end before their first step.
        if spare := next(size for size in self.sizes if size >= count) - count:
            requests = Request._make(
                np.pad(field, [(0, spare)] + [(0, 0)] * (field.ndim - 1)) for field in requests
            )
        return Solution._make(map(np.asarray, self._fit(self._program, requests)))


@lru_cache
def _sharded(mesh: Mesh, lanes: int | None) -> Callable[[Program, Request], Solution]:
    fits, split = jax.vmap(in_lanes(whole, lanes), (None, 0)), PartitionSpec(_AXIS)
    specs = (PartitionSpec(), split)
    return quickly_compiled(
        jax.shard_map(fits, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )


def _how_many_fit(program: Program, limit: int) -> int:
    """How many fits take a quarter of `limit` bytes, by the compiler's account of one."""
    vector = np.zeros(len(program.pattern.rows))
    request = Request(vector, vector, np.float64(0), np.int32(0))
    account = jax.jit(whole).lower(program, request).compile().memory_analysis()
    return int(limit // (4 * (4 * vector.nbytes + getattr(account, "temp_size_in_bytes", 0))))
