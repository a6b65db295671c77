"""`bootstrap`: from checked input, through batches of resamples, to a `Bootstrap`."""

from typing import Any

import jax
import numpy as np

from jaxggm import memory
from jaxggm.arrays.batches import BatchSolver, from_every_process
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian import existence
from jaxggm.gaussian.fitting import checked_options, fit_sufficient, required
from jaxggm.gaussian.resampling import schemes
from jaxggm.gaussian.resampling.bootstrap_result import Bootstrap, Resampled
from jaxggm.gaussian.resampling.schemes import Source
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.gaussian.sufficient import summarise
from jaxggm.inputs.frames import real_array
from jaxggm.inputs.observations import CHUNK_CELLS, observations
from jaxggm.inputs.scalars import number, whole_number
from jaxggm.report.messages import check_choice, warn
from jaxggm.report.progress import progress

KINDS = ("nonparametric", "parametric", "jackknife", "case-drop")
DEFAULT_RESAMPLES = 1000
# A process holds this many resamples and values at a time, or else one call of the solver.
BATCH, BATCH_VALUES = 256, 1 << 18


def bootstrap(
    data: Any,
    graph: Any,
    resamples: int = DEFAULT_RESAMPLES,
    *,
    kind: str = "nonparametric",
    seed: int = 0,
    weights: Any = None,
    method: str = "auto",
    tol: float = 1e-8,
    drop: float = 0.5,
) -> Bootstrap:
    """Refit a Gaussian graphical model to many resamples, on all of JAX's devices.

    Under `jax.distributed`, every process makes the same call and gets the whole result.

    Parameters
    ----------
    data, graph, method, tol
        As in `fit`. Incomplete rows are dropped first, with a warning.
    resamples
        How many to fit. The jackknife has one per row of `data`, and `weights` one per row of its
        own.
    kind
        `"nonparametric"` draws `n` rows with replacement. `"parametric"` draws them from the fitted
        model. `"jackknife"` leaves out each row in turn. `"case-drop"` leaves out random rows.
    seed
        Each resample depends on this and on its own number, not on `resamples` or the devices.
    weights
        `(resamples, n)` counts of your own, with a column for each row of `data`, for block or
        cluster resampling.
    drop
        The share of the rows that `"case-drop"` leaves out.

    Returns
    -------
    Bootstrap
        The fits. A resample that has none is NaN there, and a warning counts them.

    Raises
    ------
    InputError
        If the data, the graph or an argument cannot be used.
    NoMLEError
        If the whole data have no estimate.
    """
    options = checked_options(method, tol, None, 0.0, None)
    check_choice("kind", kind, KINDS)
    count = whole_number("resamples", resamples, least=1)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    checked = observations(data, required(graph))
    x = checked.x
    n, dropped = len(x), _dropped(kind, drop, len(x))
    if weights is not None:
        weights = _checked_weights(weights, kind, count, len(checked.kept))
        kind, count = "weights", len(weights)
    elif kind == "jackknife":
        count = n
    _check_room(count, checked.graph.p + checked.graph.m)

    fit = fit_sufficient(summarise(checked), options, graph)
    if kind == "parametric":
        source = schemes.simulated(fitted_of(fit), seed)
    elif kind == "jackknife":
        source = schemes.leave_one_out(fitted_of(fit), x)
    elif kind == "case-drop":
        source = schemes.weighted(
            fitted_of(fit), x, schemes.without_replacement(n, n - dropped, seed)
        )
    elif kind == "nonparametric":
        source = schemes.weighted(fitted_of(fit), x, schemes.with_replacement(n, seed))
    else:
        source = schemes.weighted(
            fitted_of(fit),
            x,
            lambda start, stop: weights[start:stop, checked.kept].astype(np.float64),
        )
    with jax.enable_x64():
        _check_processes_agree(fit, [count, seed, n, dropped, (*KINDS, "weights").index(kind)])
        precision, status = _fit_all(fit, source, count, options.tol)
    result = Bootstrap(
        fitted_of(fit).graph, Resampled(kind, n, dropped, fitted_of(fit).k, precision, status)
    )
    if note := result._failures():
        undecided = np.isin(status, (Status.MAX_ITER, Status.STALLED)).any()
        warn(note, ConvergenceWarning if undecided else UserWarning)
    return result


def _fit_all(fit: Fit, source: Source, count: int, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the status of each resample. Processes take batches in rotation."""
    solver, length = BatchSolver(fitted_of(fit).plan), len(fitted_of(fit).k)
    processes, size = jax.process_count(), int(from_every_process(np.array(solver.size)).max())
    batch = size * max(1, min(BATCH, BATCH_VALUES // length, count // processes) // size)
    precision, status = np.empty((count, length)), np.empty(count, np.int8)
    with progress(count, "resamples") as bar, solver.keeping_cores():
        for first in range(0, count, processes * batch):
            start = first + jax.process_index() * batch
            own = np.zeros((batch, length)), np.zeros(batch, np.int8)
            if (stop := min(start + batch, count)) > start:
                found = _fit_batch(fit, solver, source(start, stop), tol)
                own[0][: stop - start], own[1][: stop - start] = found
            done = min(processes * batch, count - first)
            precisions, statuses = from_every_process(own)
            precision[first : first + done] = precisions.reshape(-1, length)[:done]
            status[first : first + done] = statuses.ravel()[:done]
            bar.update(done)
    return precision, status


def _fit_batch(
    fit: Fit, solver: BatchSolver, s: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    solution = solver(s, tol, fitted_of(fit).k)
    status, fitted = solution.status.copy(), np.flatnonzero(solution.converged)
    claimed = jax.tree.map(lambda field: field[fitted], solution)
    status[fitted[existence.diverges(fitted_of(fit).graph, s[fitted], claimed, solver)]] = (
        Status.NO_MLE
    )
    return np.where(status[:, None] == Status.CONVERGED, solution.precision, np.nan), status


def _dropped(kind: str, drop: Any, n: int) -> int:
    """The rows that each resample leaves out, for the kinds that draw without replacement."""
    if (drop := number("drop", drop)) >= 1:
        raise InputError(f"drop must be a share of the rows, between 0 and 1, not {drop!r}")
    if kind == "case-drop":
        return min(max(1, round(drop * n)), n - 1)
    if drop != 0.5:
        raise InputError(f'drop applies only to kind="case-drop", not to kind={kind!r}')
    return int(kind == "jackknife")


def _checked_weights(weights: Any, kind: str, resamples: int, rows: int) -> np.ndarray:
    if kind != "nonparametric":
        raise InputError(f"weights are the resamples themselves; leave out kind={kind!r}")
    values = real_array(weights, "weights")
    if values.ndim != 2 or values.shape[1] != rows or len(values) == 0:
        raise InputError(
            f"weights must have shape (resamples, {rows}), with a row of counts for each resample "
            f"and a column for each row of data, not shape {values.shape}"
        )
    if resamples not in (DEFAULT_RESAMPLES, len(values)):
        raise InputError(
            f"weights holds {len(values)} resamples, but resamples={resamples}; leave resamples out"
        )
    step = max(1, CHUNK_CELLS // rows)
    for start in range(0, len(values), step):
        block = values[start : start + step]
        if len(bad := np.argwhere(~np.isfinite(block) | (block < 0))):
            raise InputError(
                f"weights must be finite and not negative, but resample {start + bad[0, 0]} has "
                f"{block[tuple(bad[0])]} for row {bad[0, 1]}"
            )
    return values


def _check_room(count: int, length: int) -> None:
    # The precisions, and the partial correlations made from them.
    needed = 2 * 8 * count * length
    if needed > 8 * CHUNK_CELLS and needed > memory.available():
        raise InputError(
            f"the results of {count:,} resamples with {length:,} parameters need "
            f"{memory.readable(needed)} of memory, and {memory.readable(memory.available())} can "
            f"be used here; take fewer resamples"
        )


def _check_processes_agree(fit: Fit, settings: list[int]) -> None:
    """Processes that differ would mix unrelated resamples, or wait for each other for ever."""
    own = (
        np.array([*settings, len(fitted_of(fit).k)]),
        np.log(fitted_of(fit).s[: fitted_of(fit).graph.p]).mean(),
    )
    exact, rounded = from_every_process(own)
    if (exact != exact[0]).any() or np.ptp(rounded) > 1e-9:
        raise InputError(
            "the processes of jax.distributed called bootstrap with different data or arguments; "
            "give each the whole data and the same seed, and they share out the resamples"
        )
