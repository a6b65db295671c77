"""Many fits of one plan, driven from the host and spread over devices and processes.

Every call of a program has the same shape, so the number of fits never causes a compilation.
All fits get a short first stage. The few that it leaves unfinished are gathered for a second, so
they hold up no others, and Newton's method is compiled only if one of them needs it.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.stages import impatient, patience_of, remainder, unfinished
from jaxggm.arrays.vectors import pad
from jaxggm.engine.iteration import Program, Request, whole
from jaxggm.engine.lanes import in_lanes
from jaxggm.engine.solution import Solution
from jaxggm.kernels.compiling import on_accelerator, quickly_compiled
from jaxggm.methods.registry import METHODS

_AXIS = "fits"
_LANES = 16
_PATIENCE = 48
_THREADS = 8
# The most fits that one device gets in one call, and on a CPU the most values in them.
_CPU_FITS, _CPU_VALUES, _ACCELERATOR_FITS = 64, 1 << 17, 1024
_UNKNOWN_DEVICE_BYTES = 1 << 32


class BatchSolver:
    """Fits float64 pattern vectors of `plan` on all of this process's devices."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._first = _Stage(compiled(plan).program, side_by_side=True)

    @property
    def size(self) -> int:
        """The number of fits that keeps every device and thread busy."""
        return self._first.size * self._first.threads

    def keeping_cores(self) -> AbstractContextManager[Any]:
        """A context for host work between calls. BLAS threads spin on the cores that fits need."""
        return _thread_pools().limit(limits=1) if self._first.threads > 1 else nullcontext()

    @cached_property
    def _newton(self) -> "_Stage":
        # Fits near the edge of existence differ too much in length to share a CPU's vector unit.
        return _Stage(compiled(self._plan).newton, side_by_side=False)

    def __call__(self, s: np.ndarray, tol: Any, init: np.ndarray) -> Solution:
        """The fit of each row of `s`, in NumPy arrays. `tol` and `init` are shared or per row."""
        plan, entry = self._plan, METHODS[self._plan.method]
        request = Request(
            pad(plan, s),
            pad(plan, np.broadcast_to(init, s.shape)),
            np.full(len(s), tol, s.dtype),
            np.full(len(s), entry.max_iter, np.int32),
        )
        patience = patience_of(plan)
        solution = self._first(impatient(request, patience or entry.patience or _PATIENCE, np))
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
        return solution._replace(precision=solution.precision[:, : s.shape[1]])


class _Stage:
    """A program with its index arrays copied to every device."""

    def __init__(self, program: Program, side_by_side: bool) -> None:
        mesh = Mesh(np.array(jax.local_devices()), (_AXIS,))
        lanes: int | None
        if on_accelerator():
            lanes, each = None, _most_that_fit(program)
        else:
            lanes = _LANES if side_by_side and program.method.narrow(program.schedule) else 1
            groups = min(_CPU_FITS, _CPU_VALUES // len(program.pattern.rows)) // lanes
            each = lanes * max(1, groups)
        self.size = each * mesh.size
        self._program = jax.device_put(program, NamedSharding(mesh, PartitionSpec()))
        self._fit = _sharded(mesh, lanes)
        # Only large products use several cores, so calls on small blocks run in threads.
        self.threads = int(np.clip(_cores() // mesh.size, 1, _THREADS if lanes == _LANES else 1))

    def __call__(self, requests: Request) -> Solution:
        count = len(requests.s)

        def piece(start: int, field: np.ndarray) -> np.ndarray:
            # The padding has no variances, so its fits end before their first step.
            values = field[start : start + self.size]
            if len(values) == self.size:
                return values
            return np.pad(values, [(0, self.size - len(values))] + [(0, 0)] * (field.ndim - 1))

        def fit(start: int) -> Solution:
            with jax.enable_x64():
                pieces = Request._make(map(partial(piece, start), requests))
                return Solution._make(map(np.asarray, self._fit(self._program, pieces)))

        starts = range(0, count, self.size)
        with ThreadPoolExecutor(self.threads) as pool:
            results = list(pool.map(fit, starts) if self.threads > 1 else map(fit, starts))
        fields = zip(*results, strict=True)
        return Solution._make(np.concatenate(each)[:count] for each in fields)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache
def _sharded(mesh: Mesh, lanes: int | None) -> Callable[[Program, Request], Solution]:
    fits, split = jax.vmap(in_lanes(whole, lanes), (None, 0)), PartitionSpec(_AXIS)
    specs = (PartitionSpec(), split)
    return quickly_compiled(
        jax.shard_map(fits, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    )


def _most_that_fit(program: Program) -> int:
    """How many fits take a quarter of a device's memory, by the compiler's account of one."""
    vector = np.zeros(len(program.pattern.rows))
    request = Request(vector, vector, np.float64(0), np.int32(0))
    account = jax.jit(whole).lower(program, request).compile().memory_analysis()
    needed = 4 * vector.nbytes + getattr(account, "temp_size_in_bytes", 0)
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES)
    return int(np.clip(limit // (4 * needed), 1, _ACCELERATOR_FITS))


def from_every_process(arrays: Any) -> Any:
    """The arrays of each process under `jax.distributed`, stacked on a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda array: array[None], arrays)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(arrays)
