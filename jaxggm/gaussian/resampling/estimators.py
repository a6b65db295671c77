"""What is repeated on every resample: the fit of a fixed graph, or a whole search."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxggm import memory
from jaxggm.arrays.batches import NearbySolver
from jaxggm.engine.solution import Solution, Status
from jaxggm.errors import NoMLEError
from jaxggm.gaussian import existence
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.resamples import refit_resamples, saturated_covariances
from jaxggm.gaussian.resampling import reweighting
from jaxggm.gaussian.resampling.rounds import Job, Outcome
from jaxggm.gaussian.resampling.schemes import Source
from jaxggm.gaussian.sufficient import summarise
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import complete_graph, entries, renumbering
from jaxggm.inputs.observations import CHUNK_CELLS, Observations

# A search is given this many covariance matrices at a time, if they are small.
_SEARCHES = 256


class Estimator:
    """Turns resamples of `rows` into jobs whose values are precisions on `pattern`.

    `mean` and `s` are those of the whole data, and `s` is on `pattern`.
    """

    def __init__(self, rows: Observations, pattern: Graph, mean: np.ndarray, s: np.ndarray) -> None:
        self.rows, self.pattern, self.mean, self.s = rows, pattern, mean, s

    def of_covariances(self, covariances: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances on `pattern` and their sample sizes."""
        raise NotImplementedError

    def of_weights(self, weights: Source) -> Job:
        """For resamples that are weights on the rows."""
        pieces = partial(reweighting.in_pieces, weights=weights, n=len(self.rows.x))
        sizes = pieces(partial(np.sum, axis=1))
        return self.of_covariances(pieces(self._moments(self.rows.x)), sizes)

    def of_tables(self, table: Callable[[int], np.ndarray]) -> Job:
        """For resamples that each have incomplete rows of their own."""

        def covariances(start: int, stop: int) -> np.ndarray:
            tables = map(table, range(start, stop))
            return np.concatenate([self._moments(x)(np.ones((1, len(x)))) for x in tables])

        return self.of_covariances(covariances, same_size(round(self.rows.n)))

    def _moments(self, x: np.ndarray) -> reweighting.Reduction:
        if not self.rows.incomplete:
            return reweighting.weighted(self.pattern, x, self.mean)
        if self.rows.missing == "pairwise":
            return reweighting.pairwise(self.pattern, x, self.mean)
        i, j = entries(self.pattern)
        return lambda weights: saturated_covariances(x, weights)[:, i, j]


class Refit(Estimator):
    """The fit of a fixed graph to covariances, with the ridge of `fit` and starting from it."""

    def __init__(self, rows: Observations, fit: Fitted) -> None:
        super().__init__(rows, fit.graph, fit.mean, fit.data.s)
        self.fit = fit

    @cached_property
    def solver(self) -> NearbySolver:
        """The batched program of the fit's plan."""
        return NearbySolver(self.fit.plan, self.fit.s, self.fit.k, len(self.rows.x))

    def of_covariances(self, covariances: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances. The sizes make no difference."""

        def run(start: int, stop: int) -> Outcome:
            return _outcome(self.solved(covariances(start, stop)))

        return Job(run, len(self.s), self.solver.sizes, self.solver.threads)

    def solved(self, s: np.ndarray) -> Solution:
        """The fit of each row of `s`. One that converges to no finite estimate is `NO_MLE`."""
        graph, estimate = self.pattern, self.fit.estimate
        s = s * np.repeat([1 + estimate.ridge, 1], [graph.p, graph.m])
        solution = self.solver(s, estimate.tol)
        status, fitted = solution.status.copy(), np.flatnonzero(solution.converged)
        claimed = jax.tree.map(lambda field: field[fitted], solution)
        diverges = existence.diverges(graph, s[fitted], claimed, self.solver.general)
        status[fitted[diverges]] = Status.NO_MLE
        return solution._replace(status=status, converged=status == Status.CONVERGED)


class IncompleteRefit(Estimator):
    """The maximum of the likelihood of incomplete rows, which no covariance matrix determines."""

    def __init__(self, rows: Observations, fit: Fitted) -> None:
        super().__init__(rows, fit.graph, fit.mean, fit.data.s)
        self.fit = fit

    def of_weights(self, weights: Source) -> Job:
        """For resamples that are weights on the rows."""
        x = self.rows.x
        return self._job(reweighting.in_pieces(partial(self._rows, x), weights, len(x)))

    def of_tables(self, table: Callable[[int], np.ndarray]) -> Job:
        """For resamples that each have incomplete rows of their own."""

        def fits(start: int, stop: int) -> np.ndarray:
            tables = map(table, range(start, stop))
            return np.concatenate([self._rows(x, np.ones((1, len(x)))) for x in tables])

        return self._job(fits)

    def _rows(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.column_stack(
            _outcome(refit_resamples(self.fit, x, weights, self.fit.estimate.tol))
        )

    def _job(self, fits: Source) -> Job:
        def run(start: int, stop: int) -> Outcome:
            found = fits(start, stop)
            return found[:, :-1], found[:, -1]

        return Job(run, len(self.s))


class Reselection(Estimator):
    """The search that found `fit`. Its pattern has every pair, and a pair not chosen is zero."""

    def __init__(self, rows: Observations, fit: Fitted, tol: float) -> None:
        p = rows.graph.p
        memory.require(160 * p**2, f"Repeating a search among {p:,} variables")
        pattern = complete_graph(rows.graph.nodes)
        whole = summarise(rows._replace(graph=Graph(pattern.nodes, pattern.edges[:0])))
        existence.check_variances(pattern, whole.s, whole.rows)
        super().__init__(rows, pattern, whole.mean, whole.s)
        # The search names variables by their places in the fit, which need not be those in `rows`.
        named = not any(isinstance(each.nodes, range) for each in (fit, pattern))
        rank = renumbering(pattern, fit.graph, "graph") if named else np.arange(p)
        self._places = tuple(rank[ends] for ends in entries(pattern))
        self._search: Any = fit.estimate.search
        self._tol = tol
        weights = np.ones(len(rows.x)) if rows.weights is None else rows.weights
        with np.errstate(invalid="ignore"):
            self.s = self._moments(rows.x)(weights[None])[0]

    def whole(self) -> np.ndarray:
        """The precision that the search finds in the whole data."""
        (precision,), (status,) = self._searched(self.s[None], np.array([self.rows.n], float))
        if status != Status.CONVERGED:
            raise NoMLEError(
                "the search of this fit finds no estimate in these data; give the data that the "
                "fit was made from, or search them again"
            )
        return precision

    def of_covariances(self, covariances: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances and their sample sizes."""

        def run(start: int, stop: int) -> Outcome:
            return self._searched(covariances(start, stop), sizes(start, stop))

        return Job(run, len(self.s), (1, max(1, min(_SEARCHES, CHUNK_CELLS // len(self.s)))))

    def _searched(self, s: np.ndarray, sizes: np.ndarray) -> Outcome:
        from jaxggm.gaussian.search.repeat import repeat_search

        (i, j), p = self._places, self.pattern.p
        matrices = np.empty((len(s), p, p))
        matrices[:, i, j] = matrices[:, j, i] = s
        found = repeat_search(self._search, matrices, sizes, tol=self._tol)
        good = found.status[:, None] == Status.CONVERGED
        return np.where(good, found.precision[:, i, j], np.nan), found.status


def same_size(n: int) -> Source:
    """The sample sizes of resamples that all have `n` cases."""
    return lambda start, stop: np.full(stop - start, float(n))


def _outcome(solution: Solution) -> Outcome:
    return np.where(solution.converged[:, None], solution.precision, np.nan), solution.status
