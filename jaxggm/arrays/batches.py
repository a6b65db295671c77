"""The batches that the driver runs: many samples on one graph, and many subgraphs of one.

The calls of a program have one shape on a CPU, and one of a few on an accelerator, so the number
of fits seldom causes a compilation.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxggm import memory
from jaxggm.arrays.driver import by_legs, picked
from jaxggm.arrays.legs import LANES, not_begun, strength, wants
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.spreading import Spread, spread
from jaxggm.arrays.vectors import pad
from jaxggm.arrays.workers import chosen_devices, threads_per_device
from jaxggm.engine.iteration import Program, Request, whole
from jaxggm.engine.lanes import in_lanes
from jaxggm.engine.solution import Solution
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.methods import chord
from jaxggm.methods.registry import METHODS
from jaxggm.schedule.choice import ALL, Leg
from jaxggm.schedule.neighbours import neighbours_of, side_for

# The iterations after which the fits of a batch stop waiting for each other.
OPENING_BUDGET, _CHORD_PATIENCE = 96, 48
# The most fits that a CPU device gets in one call, and the most values in them.
_CPU_FITS, _CPU_VALUES = 128, 1 << 14
# The numbers of fits that an accelerator gets in one call.
_LADDER = (4, 16, 64, 256, 1024)
_UNKNOWN_DEVICE_BYTES = 1 << 32
# Up to here, a fit by any method needs too little memory to limit the threads.
_FEW_VARIABLES = 1024


class NearbySolver:
    """Fits resamples of `rows` rows, whose float64 covariance `s` has the fit `k`.

    If the choice of method is free and the problem suits it, the chord method goes first. Make it
    and call it inside `workers.placed`.

    Attributes
    ----------
    sizes
        The numbers of fits that one call of the first program can take, in increasing order.
    threads
        How many threads should call it at once. One call keeps only one core of a device busy.
    """

    def __init__(self, plan: Plan, s: np.ndarray, k: np.ndarray, rows: int) -> None:
        record, request = compiled(plan).alone, _request(plan, s[None], 0.0, k)
        self._plan, self._record, self._k, self._lock = plan, record, k, threading.Lock()
        self._strength = float(strength(record.pattern, request.s[0], np))
        before = not_begun(request, np)
        legs = [leg for leg in record.header.legs if wants(leg, self._strength, request, before)]
        first = record.program_of(legs[0].name, self._strength)
        lanes = LANES if first.method.narrow(first.schedule) else 1
        if legs[0].budget == ALL and (lanes > 1 or on_accelerator()):
            legs.insert(0, legs[0]._replace(budget=OPENING_BUDGET))
        self._stages = {legs[0].name: _stage(first, lanes, on_accelerator())}
        self._legs = self._opening = legs

        # The dense method must invert its start, and that saves it only some four sweeps.
        if legs[0].name == "dense" and plan.p**2 > 12 * plan.m + 48 * plan.p:
            self._k = np.zeros_like(k)
        free = record.header.automatic and plan.method == "dense" and not on_accelerator()
        if free and chord.suits(record.graph, s, k, rows):
            anchor = chord.anchor_at(record.graph, s, k, len(record.pattern.rows))
            self._stages["chord"] = _stage(Program(record.pattern, anchor, chord), LANES, False)
            self._opening, self._k = [Leg("chord", _CHORD_PATIENCE), *legs], k

        self.sizes = self._stages[self._opening[0].name].sizes
        self.threads = 1 if on_accelerator() else threads_per_device()
        if self.threads > 1 and plan.p > _FEW_VARIABLES:
            room = _how_many_fit(first, memory.available() // len(chosen_devices()))
            self.threads = min(self.threads, max(1, room // lanes))

    def __call__(self, s: np.ndarray, tol: float) -> Solution:
        """The fit of each row of `s`, in NumPy arrays."""
        return _fits(self._plan, self._opening, _request(self._plan, s, tol, self._k), self._fit)

    def general(self, s: np.ndarray, tol: Any, init: np.ndarray) -> Solution:
        """The same for rows that may be far from `k`. `tol` and `init` are shared or per row."""
        return _fits(self._plan, self._legs, _request(self._plan, s, tol, init), self._fit)

    def _fit(self, leg: Leg, request: Request, _: Any) -> Solution:
        with self._lock:
            if leg.name not in self._stages:
                # Fits that come this far differ too much in length to share a CPU's vector unit.
                program = self._record.program_of(leg.name, self._strength)
                self._stages[leg.name] = _stage(program, 1, on_accelerator() and not leg.resort)
        return self._stages[leg.name](request)


def solve_subgraphs(
    plan: Plan, s: np.ndarray, keep: np.ndarray, *, tol: float, init: np.ndarray, each: int = 1
) -> Solution:
    """Fit the subgraph of each row of the `(batch, m)` mask `keep`, in float64 NumPy arrays.

    `s` and `init` are shared or have a row for each. The precisions are pattern vectors of `plan`,
    exactly zero on the edges left out. A dense plan takes each subgraph as data. Any other runs
    Newton's method on its own tree. A device gets `each` fits in a call, and an accelerator runs
    them side by side.
    """
    record, count, accelerator = compiled(plan).alone, len(keep), on_accelerator()
    request = _request(plan, np.broadcast_to(s, (count, plan.p + plan.m)), tol, init)
    weights = pad(plan, np.hstack([np.ones((count, plan.p), np.int32), 2 * keep.astype(np.int32)]))
    dense = next(leg.name for leg in record.header.legs if not leg.resort) == "dense"

    def fit(leg: Leg, request: Request, members: Any) -> Solution:
        tables = (
            neighbours_of(record.graph, side_for(plan.p), keep) if leg.name == "dense" else None
        )
        size = each if accelerator or leg.name != "newton" else 1
        function = _side_by_side if accelerator else _in_turn
        return spread(
            function, record.program_of(leg.name), (request, picked(weights, members), tables), size
        )

    legs = [Leg("dense" if dense else "quasi-newton", OPENING_BUDGET), Leg("newton", 400)]
    return _fits(plan, legs, request, fit)


def _request(plan: Plan, s: np.ndarray, tol: Any, init: np.ndarray) -> Request:
    return Request(
        pad(plan, s),
        pad(plan, np.broadcast_to(init, s.shape)),
        np.full(len(s), tol, s.dtype),
        np.full(len(s), METHODS[plan.method].max_iter, np.int32),
    )


def _fits(plan: Plan, legs: list[Leg], request: Request, fit: Callable[..., Solution]) -> Solution:
    """Every member takes the same legs, which have been chosen for data like theirs."""
    solution = by_legs([leg._replace(skips=()) for leg in legs], request, 0.0, fit)
    return solution._replace(precision=solution.precision[:, : plan.p + plan.m])


def _stage(program: Program, lanes: int, accelerator: bool) -> Spread:
    """A program for many fits. On a CPU it runs `lanes` of them abreast."""
    devices = chosen_devices()
    if accelerator:
        limit = (devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES)
        most = max(1, _how_many_fit(program, limit))
        return Spread(_many(None), program, sorted({min(rung, most) for rung in _LADDER}), devices)
    groups = min(_CPU_FITS, _CPU_VALUES // len(program.pattern.rows)) // lanes
    return Spread(_many(lanes), program, [lanes * max(1, groups)], devices)


@lru_cache
def _many(lanes: int | None) -> Callable[[Program, Request], Solution]:
    return jax.vmap(in_lanes(whole, lanes), (None, 0))


def _how_many_fit(program: Program, limit: int) -> int:
    """How many fits take a quarter of `limit` bytes, by the compiler's account of one."""
    vector = np.zeros(len(program.pattern.rows))
    request = Request(vector, vector, np.float64(0), np.int32(0))
    account = jax.jit(whole).lower(program, request).compile().memory_analysis()
    return int(limit // (4 * (4 * vector.nbytes + getattr(account, "temp_size_in_bytes", 0))))


def _subgraph(program: Program, member: tuple[Request, Any, Any]) -> Solution:
    request, weights, table = member
    pattern = program.pattern._replace(weights=weights)
    schedule = program.schedule if table is None else table
    return whole(replace(program, pattern=pattern, schedule=schedule), request)


def _in_turn(program: Program, members: Any) -> Solution:
    return lax.map(partial(_subgraph, program), members)


def _side_by_side(program: Program, members: Any) -> Solution:
    return jax.vmap(partial(_subgraph, program))(members)
