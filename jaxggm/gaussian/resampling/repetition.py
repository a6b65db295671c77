"""From a caller's data and fit to the estimator to repeat, and from its job to stored fits."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from jaxggm import memory
from jaxggm.arrays.workers import one_blas_thread, placed
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.fitting import Options, fit_observations
from jaxggm.gaussian.resampling.estimators import Estimator, IncompleteRefit, Refit, Reselection
from jaxggm.gaussian.resampling.rounds import Job, collected, in_rounds
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, scales
from jaxggm.inputs.observations import CHUNK_CELLS, Observations
from jaxggm.report.messages import warn

# NumPy draws without replacement from fewer cases than this.
_MOST_CASES = 10**9


def record_of(graph: Any) -> Fitted | None:
    """The record of a graph that was given as a fit."""
    return fitted_of(graph) if isinstance(graph, Fit) else None


@contextmanager
def working_on(rows: Observations) -> Iterator[None]:
    """`placed`. Small data gain less from BLAS's threads than the fits lose to their spinning."""
    with placed(), one_blas_thread() if rows.x.size <= CHUNK_CELLS else nullcontext():
        yield


def estimator_for(
    rows: Observations, options: Options, graph: Any, reselect: bool
) -> tuple[Estimator, np.ndarray]:
    """The estimator, and the precision that it gives the whole data, on its pattern."""
    given = record_of(graph)
    estimator: Estimator
    if reselect and given is not None:
        estimator = Reselection(rows, given, options.tol)
        estimate = estimator.whole()
    else:
        fit = fitted_of(fit_observations(rows, options, graph))
        estimator = (Refit if fit.data.gaps is None else IncompleteRefit)(rows, fit)
        estimate = fit.k
    if given is not None and _is_of_another_matrix(given, estimator):
        warn(
            "the fit was made from a matrix whose correlations are not those of these rows, and "
            "it is the rows' own that are resampled; for rank correlations, give the ranks as data"
        )
    return estimator, estimate


def is_from_matrix(fit: Fitted) -> bool:
    """Whether a fit was made from a covariance matrix, so that it knows nothing of the rows."""
    return fit.data.rows is None and not fit.mean.any()


def _is_of_another_matrix(fit: Fitted, estimator: Estimator) -> bool:
    pattern = estimator.pattern
    if not is_from_matrix(fit):
        return False
    place = {label: v for v, label in enumerate(pattern.nodes)}
    rank = np.array([place.get(label, v) for v, label in enumerate(fit.nodes)])
    own = (estimator.s / scales(pattern, estimator.s))[
        pattern.positions(*(rank[ends] for ends in entries(fit.graph)))
    ]
    # A published matrix has two decimals.
    return bool(np.abs(own - fit.data.s / scales(fit.graph, fit.data.s)).max() > 0.006)


def check_whole_cases(rows: Observations, what: str) -> None:
    """Refuse frequencies from which single cases cannot be left out."""
    if rows.weights is not None and ((rows.weights % 1).any() or rows.n >= _MOST_CASES):
        raise InputError(
            f"{what} leaves out cases, so frequencies must be whole numbers with a sum below "
            f'{_MOST_CASES:,}; round them, or use kind="nonparametric"'
        )


def check_room(count: int, length: int) -> None:
    """Refuse resamples whose precisions and partial correlations would not fit in memory."""
    needed = 2 * 8 * count * length
    if needed > 8 * CHUNK_CELLS and needed > memory.available():
        raise InputError(
            f"the results of {count:,} resamples with {length:,} parameters need "
            f"{memory.readable(needed)} of memory, and {memory.readable(memory.available())} can "
            f"be used here; take fewer resamples"
        )


def repeated(
    estimator: Estimator, estimate: np.ndarray, job: Job, count: int
) -> tuple[Graph, np.ndarray, np.ndarray, np.ndarray]:
    """A graph; on it, `estimate` and the precision of each resample; and their statuses.

    After a search, the graph has the pairs that the whole data or any resample chose.
    """
    pattern = estimator.pattern
    if not isinstance(estimator, Reselection):
        return pattern, estimate, *collected(job, count, "resamples")
    ever, status, batches = estimate != 0, np.empty(count, np.int8), []
    for rows, values, ends in in_rounds(job, count, "resamples"):
        status[rows] = ends
        chosen = np.flatnonzero((np.abs(values) > 0).any(axis=0))
        ever[chosen] = True
        check_room(count, int(ever.sum()))
        batches.append((rows, chosen, values[:, chosen]))
    precision, column = np.zeros((count, ever.sum())), np.cumsum(ever) - 1
    for rows, chosen, values in batches:
        precision[rows, column[chosen]] = values
    precision[status != Status.CONVERGED] = np.nan
    graph = Graph(pattern.nodes, pattern.edges[ever[pattern.p :]])
    return graph, estimate[ever], precision, status


def warn_of_failures(note: str, status: np.ndarray) -> None:
    """Issue `note`, if there is one, as the kind of warning that the statuses call for."""
    if note:
        undecided = np.isin(status, (Status.MAX_ITER, Status.STALLED)).any()
        warn(note, ConvergenceWarning if undecided else UserWarning)
