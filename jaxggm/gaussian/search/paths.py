"""A lasso's path of penalties, the refits of its supports, and the choice among them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxggm.arrays.driver import run
from jaxggm.arrays.lasso_fits import PATH_LENGTH, fit_path
from jaxggm.arrays.workers import placed
from jaxggm.engine.solution import Solution, Status
from jaxggm.gaussian.existence import doubt
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.recipe import Lasso
from jaxggm.gaussian.search.correlations import Correlations
from jaxggm.gaussian.search.pieces import fit_penalty
from jaxggm.gaussian.search.point import PathPoint, of_outcome
from jaxggm.gaussian.search.stepwise import Asking, Wanted, mask_of, method_of, run_together
from jaxggm.gaussian.search.working_set import TooWide
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import complete_graph, trace_of_product
from jaxggm.methods.dense_lasso import LassoSolution

# Up to this many variables the whole path is one program. Beyond, it is screened and may end early.
MAX_UNSCREENED = 96
# Up to this many, all supports are refitted by one program, as subgraphs of the complete graph.
_MAX_SUBGRAPHS = 1000
# A long path ends this many penalties after its best, a factor of three, if it is still rising.
_PAST_THE_BEST, _RISING = 24, 5


class Walk(NamedTuple):
    """The best point of a path, or else its first, and what became of the others.

    Attributes
    ----------
    rows
        For each penalty: itself, the edges, and the mean log-likelihood, which is NaN with no fit.
    unconverged
        The penalties whose lasso did not converge.
    too_wide
        The penalty that ended the path because it would not fit in memory.
    """

    best: PathPoint
    rows: list[tuple[float, int, float]]
    unconverged: list[float]
    too_wide: float | None


def penalties_from(largest: Any) -> np.ndarray:
    """The path, on a last axis: from the least penalty with no edges to a hundredth of it."""
    return np.multiply.outer(largest, np.geomspace(1, 0.01, PATH_LENGTH))


def _penalties(correlations: Correlations, penalty: float | None) -> np.ndarray:
    if penalty is None and (largest := correlations.largest()):
        return penalties_from(largest)
    return np.array([penalty or 0.0])


def walk(
    correlations: Correlations,
    n: float,
    settings: Lasso,
    tol: float,
    report: Callable[[float], None] = lambda _: None,
    judge: Callable[[PathPoint], PathPoint] | None = None,
) -> Walk:
    """Run a lasso. Raises `TooWide` if its one penalty is.

    For incomplete rows, a `judge` gives each point its likelihood, and makes any refit.
    """
    p, penalties = correlations.p, _penalties(correlations, settings.penalty)
    is_long = p > MAX_UNSCREENED or (judge is not None and settings.refit)
    refit = judge or (_Refitter(correlations, tol) if settings.refit else lambda point: point)
    price = settings.criterion.edge_price(p, n) / n
    rows, values, unconverged, too_wide = [], [], [], None
    try:
        for shrunk in _points(correlations, penalties, tol, report):
            if shrunk.status != Status.CONVERGED:
                unconverged.append(shrunk.penalty)
            point = refit(shrunk) if shrunk.is_usable else shrunk
            rows.append((point.penalty, point.graph.m, point.log_likelihood))
            values.append(price * point.graph.m - 2 * point.log_likelihood)
            if np.argmin(np.nan_to_num(values, nan=np.inf)) == len(values) - 1:
                best = point
            if not point.is_usable or (is_long and _is_past_the_best(values)):
                break
    except TooWide:
        if not rows:
            raise
        too_wide = float(penalties[len(rows)])
    return Walk(best, rows, unconverged, too_wide)


def _points(
    correlations: Correlations, penalties: np.ndarray, tol: float, report: Callable[[float], None]
) -> Iterator[PathPoint]:
    if correlations.p <= MAX_UNSCREENED:
        block = correlations.whole()
        outcomes = zip(*fit_path(block, penalties, tol), strict=True)
        for penalty, outcome in zip(penalties.tolist(), outcomes, strict=True):
            yield of_outcome(penalty, LassoSolution(*outcome), block.s)
        return
    point = None
    for penalty in penalties.tolist():
        point = fit_penalty(correlations, penalty, tol, point, report, len(penalties) > 1)
        yield point


def _is_past_the_best(values: list[float]) -> bool:
    late = len(values) - 1 - np.argmin(values) >= _PAST_THE_BEST
    return bool(late and values[-1] > values[-1 - _RISING])


def refitting(s: np.ndarray, supports: Iterable[np.ndarray], price: float) -> Asking:
    """Refit masks of the complete graph in turn, until one has no estimate.

    Returns the solution of the best, which is the first if that has no estimate.
    """
    best, least, last, init = None, np.inf, None, 0 * s
    for keep in supports:
        if last is not None and np.array_equal(keep, last):
            continue
        fit = (yield Wanted(s, init, keep[None], np.array([False]))).some(0)
        if np.isnan(fit.log_likelihood):
            return best or _as_failure(fit.solution)
        if (value := price * keep.sum() - 2 * fit.log_likelihood) < least:
            best, least = fit.solution, value
        last, init = keep, fit.solution.precision
    return best


def _as_failure(solution: Solution) -> Solution:
    """A fit that converges without proof that the estimate exists counts as stalled."""
    status = np.int32(solution.status or Status.STALLED)
    return solution._replace(status=status, residual=np.inf, converged=False)


class _Refitter:
    """Turns the points of one path, in order, into the maximum-likelihood fits of their graphs."""

    def __init__(self, correlations: Correlations, tol: float) -> None:
        self._correlations, self._tol = correlations, tol
        self._last: PathPoint | None = None
        if correlations.p <= _MAX_SUBGRAPHS:
            self._whole = complete_graph(range(correlations.p))
            self._s = np.nan_to_num(correlations.on(self._whole))

    def __call__(self, point: PathPoint) -> PathPoint:
        graph, last = point.graph, self._last
        if last is not None and np.array_equal(graph.edges, last.graph.edges):
            return last._replace(penalty=point.penalty)
        s = self._correlations.on(graph)
        small = graph.p <= _MAX_SUBGRAPHS
        found, method = self._as_subgraph(point) if small else self._alone(graph, s)
        self._last = point._replace(
            k=found.precision,
            log_det=float(found.log_det),
            trace=float(trace_of_product(graph.p, found.precision, s)),
            residual=float(found.residual),
            iterations=int(found.iterations),
            status=Status(int(found.status)),
            method=method,
        )
        return self._last

    def _as_subgraph(self, point: PathPoint) -> tuple[Solution, str]:
        keep = mask_of(self._whole, point.graph.edges)
        found = run_together(self._whole, [refitting(self._s, [keep], 0)], self._tol)[0]
        precision = found.precision[np.append(np.ones(point.graph.p, bool), keep)]
        return found._replace(precision=precision), method_of(found)

    def _alone(self, graph: Graph, s: np.ndarray) -> tuple[Solution, str]:
        with placed():
            found, method = run(plan_for(graph, "auto"), s, tol=self._tol, max_iter=None, init=None)
        found = Solution._make(map(np.asarray, found))
        proven = found.converged and doubt(graph, s, found.precision, found.residual) < 1
        return found if proven else _as_failure(found), method
