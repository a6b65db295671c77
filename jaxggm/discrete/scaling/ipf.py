"""Iterative proportional fitting on a junction tree's tables (Jiroušek and Přeučil, 1995).

Every step has one form: sum a node's table down to a few variables, divide, and multiply a node's
table by the ratios. The sizes are data, so one small program serves tables of every shape.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.arrays.workers import chosen_devices, host_device, placed
from jaxggm.discrete.scaling.tour import EXCHANGE, MEASURE, Link, Schedule, Step, Tour
from jaxggm.engine.solution import Status
from jaxggm.kernels.compiling import uninterrupted
from jaxggm.kernels.fused import one_kernel
from jaxggm.report.progress import progress

Carry = TypeVar("Carry")
Pair = tuple[Array, Array]

# A fit has stalled when PATIENCE sweeps move its residual by at most ROUNDING units of rounding.
PATIENCE = 50
ROUNDING = 8

MAX_SWEEPS = 10_000

# Cell visits between two returns to Python, which is where Ctrl-C is seen.
SLICE = 100_000_000


class Scaling(NamedTuple):
    """A distribution, as its marginals on the tree's nodes and separators, and its progress.

    After a sweep the marginals agree with each other, and `residual` is the largest distance
    between a cell of a target and that cell of their marginal. `anchor` is the residual when it
    last moved, at sweep `moved`. `status` is `MAX_ITER` as long as more sweeps may help.
    """

    tables: Any
    separators: Any
    residual: Any
    iterations: Any
    status: Any
    anchor: Any
    moved: Any


def uniform(tour: Tour, dtype: Any = np.float64) -> Scaling:
    """Return the uniform distribution, which a fit scales unless it has a start table."""
    return unswept(*tour.uniform_tables(dtype))


def unswept(tables: np.ndarray, separators: np.ndarray | None) -> Scaling:
    """The state before the first sweep."""
    far, zero = np.array(np.inf, tables.dtype), np.int32(0)
    return Scaling(tables, separators, far, zero, np.int32(Status.MAX_ITER), far, zero)


def unfinished(state: Scaling, max_iter: Any) -> Any:
    """Whether another sweep is both allowed and of use."""
    return (state.status == np.int32(Status.MAX_ITER)) & (state.iterations < max_iter)


@jax.jit
def iterate(schedule: Schedule, targets: Array, state: Scaling, tol: Any, max_iter: Any) -> Scaling:
    """Sweep until the residual is at most `tol`, it stalls, or `max_iter` sweeps have been made.

    `targets` holds the margins as shares of the total, from `Tour.pad_targets`.
    This is pure JAX: `vmap` it over `targets` to fit many tables of one model.
    """

    def sweep(state: Scaling) -> Scaling:
        return judge(state, *_walk(schedule, targets, state.tables, state.separators), tol)

    return lax.while_loop(partial(unfinished, max_iter=max_iter), sweep, state)


def run(
    tour: Tour, targets: np.ndarray, tol: float, max_iter: int, first: Scaling | None = None
) -> Scaling:
    """Scale `first`, or else the uniform distribution, to the targets."""

    def advance(state: Scaling, stop: np.int32) -> Scaling:
        if tour.work[-1] > SLICE:
            return _sweep_in_pieces(tour, targets, state, tol)
        return iterate(tour.schedule, targets, state, np.float64(tol), stop)

    with on_processor():
        return in_slices(advance, first or uniform(tour), int(tour.work[-1]), max_iter)


def in_slices(
    advance: Callable[[Scaling, np.int32], Scaling], state: Scaling, work: int, max_iter: int
) -> Scaling:
    """Call `advance(state, last sweep)` in slices short enough for Ctrl-C; return NumPy arrays.

    `work` is the number of cell visits in a sweep.
    """
    with progress(None, "sweeps") as bar:
        while True:
            with uninterrupted() if work <= SLICE else nullcontext():
                state = advance(state, np.int32(min(max_iter, bar.done + max(SLICE // work, 1))))
            made = int(state.iterations)
            if made >= max_iter or int(state.status) != Status.MAX_ITER:
                return Scaling._make(each if each is None else np.asarray(each) for each in state)
            bar.update(made - bar.done, f"residual {float(state.residual):.1e}")


def on_processor() -> AbstractContextManager[None]:
    """Compute in float64 on one CPU device, which is the caller's own if it chose one.

    A GPU pays microseconds for each of these tiny steps, and adds in no fixed order.
    """
    devices = chosen_devices()
    return placed(devices[:1] if devices[0].platform == "cpu" else host_device() or devices[:1])


def _sweep_in_pieces(tour: Tour, targets: np.ndarray, state: Scaling, tol: float) -> Scaling:
    cuts = np.flatnonzero(np.diff(tour.work // SLICE)) + 1
    tables, separators, residual = state.tables, state.separators, np.float64(0)
    for first, last in zip([0, *cuts], [*cuts, len(tour.work)], strict=True):
        piece = tour.schedule._replace(span=np.array([first, last], np.uint32))
        tables, separators, error = _walk_in_place(piece, targets, tables, separators)
        residual = np.maximum(residual, np.asarray(error))
    return judge(state, tables, separators, residual, tol)


def judge(
    state: Scaling,
    tables: Array,
    separators: Array,
    residual: Any,
    tol: Any,
    patience: int = PATIENCE,
) -> Scaling:
    """Count a finished sweep and decide whether another is needed."""
    iterations = state.iterations + 1
    still = abs(residual - state.anchor) <= ROUNDING * jnp.finfo(residual.dtype).eps
    anchor = lax.select(still, state.anchor, residual)
    moved = lax.select(still, state.moved, iterations)
    status = state.status
    for reached, verdict in (
        (iterations - moved >= patience, Status.STALLED),
        (residual <= tol, Status.CONVERGED),
        (~lax.is_finite(residual), Status.INVALID),
    ):
        status = lax.select(reached, np.int32(verdict), status)
    return Scaling(tables, separators, residual, iterations, status, anchor, moved)


def _steps(
    schedule: Schedule, targets: Array, tables: Array, separators: Array
) -> tuple[Array, Array, Array]:
    """Run the steps in `schedule.span`; return the tables and the largest error measured."""
    zero, one = np.arange(2, dtype=tables.dtype)

    def run_step(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tables, separators, sums, ratios, error = carry
        step = Step.from_row(_unstack(_get(schedule.steps, index)))
        exchange = step.kind == EXCHANGE

        def marginalize(cell: Array, entry: Array, sums: Array) -> Array:
            return _set(sums, entry, _get(sums, entry) + _get(tables, cell))

        def divide(entry: Array, carry: Pair) -> Pair:
            ratios, error = carry
            place, found = step.offset + entry, _get(sums, entry)
            held, wanted = _get(separators, place), _get(targets, place)
            above, below = lax.select(exchange, found, wanted), lax.select(exchange, held, found)
            ratio = lax.select(below > zero, above / below, zero)
            distance = lax.select(step.kind == MEASURE, lax.abs(found - wanted), zero)
            return _set(ratios, entry, ratio), lax.max(error, distance)

        def record(entry: Array, carry: Pair) -> Pair:
            # The new separator equals `sums`. Making it from the ratios puts this write after the
            # read in `divide`; without that order XLA copies all the separators at every step.
            separators, sums = carry
            place, factor = step.offset + entry, lax.select(exchange, _get(ratios, entry), one)
            return _set(separators, place, _get(separators, place) * factor), _set(
                sums, entry, zero
            )

        def rescale(cell: Array, entry: Array, tables: Array) -> Array:
            return _set(tables, cell, _get(tables, cell) * _get(ratios, entry))

        sums = _over_cells(schedule.maps, step.source, marginalize, sums)
        ratios, error = _repeat(step.size, divide, (ratios, error))
        separators, sums = _repeat(step.size, record, (separators, sums))
        tables = _over_cells(schedule.maps, step.destination, rescale, tables)
        return tables, separators, sums, ratios, error

    scratch = lax.full((max(len(targets), len(separators)),), zero)
    first, last = _unstack(schedule.span)
    start = (tables, separators, scratch, scratch, zero)
    tables, separators, _, _, error = lax.fori_loop(first, last, run_step, start)
    return tables, separators, error


_walk = partial(one_kernel, _steps)
_walk_in_place = jax.jit(_walk, donate_argnums=(2, 3))


def _over_cells(
    maps: Array, link: Link, visit: Callable[[Array, Array, Carry], Carry], carry: Carry
) -> Carry:
    """Call `visit(cell, entry, carry)` for each cell of a node and its entry in a smaller table."""

    def over_row(row: Array, carry: Carry) -> Carry:
        cell, entry = link.offset + row * link.columns, _get(maps, link.row_map + row)

        def at(column: Array, carry: Carry) -> Carry:
            return visit(cell + column, entry + _get(maps, link.column_map + column), carry)

        return _repeat(link.columns, at, carry)

    return _repeat(link.rows, over_row, carry)


def _repeat(count: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    return lax.fori_loop(np.uint32(0), count, body, carry)


def _unstack(row: Array) -> list[Array]:
    return [lax.index_in_dim(row, index, keepdims=False) for index in range(len(row))]


def _get(buffer: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False)


def _set(buffer: Array, index: Array, value: Any) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, value, index, 0)
