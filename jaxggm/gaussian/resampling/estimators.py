"""A recipe, applied to a batch of resamples: the fit of a fixed graph, or a whole search."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxggm import memory
from jaxggm.arrays.batches import NearbySolver
from jaxggm.engine.solution import Solution, Status
from jaxggm.errors import InputError, NoMLEError
from jaxggm.gaussian import existence, reweighting
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.changes import refitter
from jaxggm.gaussian.missing.checks import observed_moments
from jaxggm.gaussian.ordinal.correlations import correlations
from jaxggm.gaussian.recipe import Recipe, Stepwise
from jaxggm.gaussian.resampling.rounds import Job, Results
from jaxggm.gaussian.reweighting import Reduction, Source
from jaxggm.gaussian.search.correlations import is_semidefinite, standardised
from jaxggm.gaussian.sufficient import summarise
from jaxggm.gaussian.tied.estimation import Problem
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, complete_graph, mean_log_likelihood
from jaxggm.inputs.observations import CHUNK_CELLS, Observations
from jaxggm.inputs.per_row import effective
from jaxggm.report.messages import warn

# A search is given this many covariance matrices at a time, if they are small. A slow one gets
# fewer, so that its progress shows.
_SEARCHES, _SLOW = 256, 32
# So small a share of the resamples does not move a 95% interval.
_RARE = 0.01


class Estimator:
    """Turns resamples of `rows` into jobs whose values are precisions on `pattern`.

    `mean` and `s` are those of the whole data, and `s` is on `pattern`. The resamples repeat `fit`
    and start from it, unless it is `None` because they repeat a search.
    """

    def __init__(self, rows: Observations, fit: Fitted) -> None:
        self.rows, self.recipe, self.pattern = rows, fit.recipe, fit.graph
        self.mean, self.s, self.tol = fit.mean, fit.data.s, fit.estimate.tol
        self.fit: Any = fit

    def whole(self) -> np.ndarray:
        """The precision of the whole data."""
        return self.fit.k

    def warn_of_doubts(self) -> None:
        """Once its jobs have run, warn of anything that their statuses do not show."""

    @property
    def frequencies(self) -> np.ndarray | None:
        """The cases in each row, if that is not one. A row with a survey weight is one case."""
        return None if self.recipe.is_survey else self.rows.weights

    def weights(self, counts: Source) -> Source:
        """The weights of the rows where each case comes up `counts` times. They sum to its size."""
        if (survey := self.rows.weights) is None or not self.recipe.is_survey:
            return counts
        return lambda start, stop: np.nan_to_num(effective(survey, counts(start, stop)))

    def sizes(self, counts: Source) -> Source:
        """The sample size of each of those resamples."""
        return self._in_pieces(partial(np.sum, axis=1), self.weights(counts))

    def of_counts(self, counts: Source) -> Job:
        """For resamples that say how often the cases of each row come up."""
        return self.of_weights(self.weights(counts))

    def of_groups(self, members: Source, groups: int) -> Job:
        """For resamples that each take `groups` rows of `members`, which share out the cases.

        The values are the likelihood ratio against one precision for all, or NaN where the groups
        share no graph, and then the precision of each group.
        """
        reduced = self._in_pieces(self._own_reduction, self.weights(members))
        job, sizes = self.of_counts(members), self.sizes(members)

        def run(start: int, stop: int) -> Results:
            rows = start * groups, stop * groups
            n = sizes(*rows).reshape(-1, groups)
            k, apart, pooled, status = self._in_groups(reduced(*rows).reshape(*n.shape, -1), n)
            ratio = np.maximum(2 * (n * (apart - pooled)).sum(axis=1), 0)
            values = np.column_stack([ratio, k.reshape(len(n), -1)])
            return values, status.reshape(len(n), -1).max(axis=1)

        return job._replace(run=run, width=1 + groups * job.width)

    def _in_groups(self, reduced: np.ndarray, n: np.ndarray) -> tuple[Any, ...]:
        """The precisions, their log-likelihoods per row, that of one for all, and the statuses."""
        job = self.of_reduced(lambda *_: np.concatenate(reduced), lambda *_: n.ravel())
        k, status = job.run(0, n.size)
        return k, np.nan, np.nan, status

    def of_reduced(self, reduced: Source, sizes: Source) -> Job:
        """For resamples that are known by their sample sizes and what `_reduction` makes of them.

        That is their covariances on `pattern`, wherever those determine the estimate.
        """
        raise NotImplementedError

    def of_weights(self, weights: Source) -> Job:
        """For resamples that are weights on the rows."""
        sizes = self._in_pieces(partial(np.sum, axis=1), weights)
        return self.of_reduced(self._in_pieces(self._own_reduction, weights), sizes)

    def of_tables(self, table: Callable[[int], np.ndarray]) -> Job:
        """For resamples that each have incomplete rows of their own."""

        def reduced(start: int, stop: int) -> np.ndarray:
            tables = map(table, range(start, stop))
            return np.concatenate([self._reduction(x)(np.ones((1, len(x)))) for x in tables])

        return self.of_reduced(reduced, same_size(round(self.rows.n)))

    def _in_pieces(self, reduce: Reduction, weights: Source) -> Source:
        return reweighting.in_pieces(reduce, weights, len(self.rows.x))

    @cached_property
    def _own_reduction(self) -> Reduction:
        return self._reduction(self.rows.x)

    def _reduction(self, x: np.ndarray) -> Reduction:
        if self.recipe.correlation != "pearson":
            return correlations(self.pattern, x, self.recipe)
        reduction = reweighting.pairwise if self.rows.incomplete else reweighting.weighted
        return reduction(self.pattern, x, self.mean)


class Refit(Estimator):
    """The fit of a fixed graph to covariances, with the ridge of `fit`."""

    @cached_property
    def solver(self) -> NearbySolver:
        """The batched program of the fit's plan."""
        return NearbySolver(self.fit.plan, self.fit.s, self.fit.k, len(self.rows.x))

    def of_reduced(self, reduced: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances. The sizes make no difference."""

        def run(start: int, stop: int) -> Results:
            return _results(self._solved(self._ridged(reduced(start, stop))))

        return Job(run, len(self.s), self.solver.sizes, self.solver.threads)

    def _in_groups(self, reduced: np.ndarray, n: np.ndarray) -> tuple[Any, ...]:
        """Each resample takes one more fit, of the pooled covariance."""
        s = self._ridged(reduced)
        s = np.concatenate([s, n[:, None] @ s / n.sum(axis=1)[:, None, None]], axis=1)
        solution = self._solved(s.reshape(-1, s.shape[2]))
        k = _results(solution)[0].reshape(s.shape)
        each = mean_log_likelihood(self.pattern.p, k, solution.log_det.reshape(s.shape[:2]), s)
        return k[:, :-1], each[:, :-1], each[:, -1:], solution.status

    def _ridged(self, s: np.ndarray) -> np.ndarray:
        return s * np.repeat([1 + self.recipe.ridge, 1], [self.pattern.p, self.pattern.m])

    def _solved(self, s: np.ndarray) -> Solution:
        """The fit of each row of `s`. One that converges to no finite estimate is `NO_MLE`."""
        solution = self.solver(s, self.tol)
        status, fitted = solution.status.copy(), np.flatnonzero(solution.converged)
        claimed = jax.tree.map(lambda field: field[fitted], solution)
        diverges = existence.diverges(self.pattern, s[fitted], claimed, self.solver.general)
        status[fitted[diverges]] = Status.NO_MLE
        return solution._replace(status=status, converged=status == Status.CONVERGED)


class OfRows(Estimator):
    """An estimate that no covariance matrix determines: that of incomplete rows, or with ties.

    A resample is reduced to its precision, the maximum of its likelihood, and its status.
    """

    def of_reduced(self, reduced: Source, sizes: Source) -> Job:
        """The reduction has done all the work."""

        def run(start: int, stop: int) -> Results:
            found = reduced(start, stop)
            return found[:, :-2], found[:, -1]

        return Job(run, len(self.s), most=_SLOW // 4)

    def _fitter(self, x: np.ndarray) -> Callable[[np.ndarray], tuple[Any, float, Status]]:
        """From weights on the rows `x` to those three."""
        raise NotImplementedError

    def _reduction(self, x: np.ndarray) -> Reduction:
        fitter = self._fitter(x)

        @small_steps()
        def fits(weights: np.ndarray) -> np.ndarray:
            found = np.full((len(weights), len(self.s) + 2), np.nan)
            for member, w in zip(found, np.asarray(weights, np.float64), strict=True):
                try:
                    k, member[-2], member[-1] = fitter(w)
                except (InputError, NoMLEError):
                    member[-1] = Status.INVALID
                if member[-1] == Status.CONVERGED:
                    member[:-2] = k
            return found

        return fits


class IncompleteRefit(OfRows):
    """The fit of a fixed graph to the observed values."""

    def _in_groups(self, reduced: np.ndarray, n: np.ndarray) -> tuple[Any, ...]:
        """The pooled fit is that of the whole data, which are centred in their groups."""
        return reduced[..., :-2], reduced[..., -2], self.fit.objective, reduced[..., -1]

    def _fitter(self, x: np.ndarray) -> Callable:
        return refitter(self.fit, x)


class TiedRefit(OfRows):
    """The fit of tied parameters. Each resample starts with the curvature of `fit`."""

    def of_weights(self, weights: Source) -> Job:
        """For resamples that are weights on the rows."""
        if len(self.rows.x) == 1:
            raise InputError(
                "one map has no rows to resample; draw new maps from the fit, with "
                'bootstrap(..., kind="parametric")'
            )
        return super().of_weights(weights)

    def _fitter(self, x: np.ndarray) -> Callable:
        def fit(w: np.ndarray) -> tuple[Any, float, Status]:
            ties = self.fit.recipe.ties
            outcome = Problem(ties, x, w, self.fit.plan).solve(self.tol, self.fit)
            return ties.terms.combined(outcome.point.theta), np.nan, outcome.status

        return fit


class Searching(Estimator):
    """The search of a recipe. Its pattern has every pair, and a pair not chosen is zero."""

    def __init__(self, rows: Observations, recipe: Recipe, tol: float) -> None:
        p = rows.graph.p
        memory.require(160 * p**2, f"Repeating a search among {p:,} variables")
        self.rows, self.recipe, self.tol, self.fit = rows, recipe, tol, None
        self.pattern = complete_graph(rows.graph.nodes)
        self._weights = np.ones((1, len(rows.x))) if rows.weights is None else rows.weights[None]

    def whole(self) -> np.ndarray:
        """The precision that the search finds in the whole data."""
        precision, status = self.of_weights(lambda start, stop: self._weights).run(0, 1)
        if status[0] != Status.CONVERGED:
            raise NoMLEError(
                "the search of this fit finds no estimate in these data; give the data that the "
                "fit was made from, or search them again"
            )
        return precision[0]


class Reselection(Searching):
    """A search of covariances."""

    def __init__(self, rows: Observations, recipe: Recipe, tol: float) -> None:
        super().__init__(rows, recipe, tol)
        lone = Graph(rows.graph.nodes, rows.graph.edges[:0])
        whole = summarise(rows._replace(graph=lone), recipe)
        existence.check_variances(self.pattern, whole.s, whole.rows)
        self.mean, self._definite = whole.mean, list[bool]()
        with np.errstate(invalid="ignore"):
            self.s = self._own_reduction(self._weights)[0]

    def whole(self) -> np.ndarray:
        """The whole data are not counted among the resamples."""
        precision = super().whole()
        self._definite.clear()
        return precision

    def of_reduced(self, reduced: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances and their sample sizes."""
        from jaxggm.gaussian.search.repeat import repeat_search

        def run(start: int, stop: int) -> Results:
            s, pattern = reduced(start, stop), self.pattern
            if self.rows.incomplete or self.recipe.ordinal is not None:
                usable = as_dense(pattern, s[(s[:, : pattern.p] > 0).all(axis=1)])
                self._definite += map(is_semidefinite, standardised(usable))
            return repeat_search(self.recipe, pattern, s, sizes(start, stop), self.tol)

        most = _SLOW if isinstance(self.recipe.search, Stepwise) else _SEARCHES
        return Job(run, len(self.s), (1, max(1, min(most, CHUNK_CELLS // len(self.s)))), most=most)

    def warn_of_doubts(self) -> None:
        """An indefinite matrix has a likelihood with no bound, which draws a criterion after it."""
        if (share := self._definite.count(False) / max(len(self._definite), 1)) > _RARE:
            warn(
                f"in {share:.0%} of the resamples the correlations are not positive semidefinite. "
                f"A search then favours graphs that nearly have no estimate, so the resamples vary "
                f'too much; with so few rows, use correlation="spearman" of the complete ones'
            )


class IncompleteReselection(Searching, OfRows):
    """A search under `missing="ml"`. Of `s`, only the variances are known."""

    def __init__(self, rows: Observations, recipe: Recipe, tol: float) -> None:
        super().__init__(rows, recipe, tol)
        self.mean, variances = observed_moments(rows.x, rows.weights)
        existence.check_variances(self.pattern, variances, None)
        self.s = np.append(variances, np.full(self.pattern.m, np.nan))

    def _fitter(self, x: np.ndarray) -> Callable:
        from jaxggm.gaussian.search.with_gaps import repeat_with_gaps

        return lambda w: repeat_with_gaps(self.recipe, self.rows._replace(x=x, weights=w), self.tol)


def same_size(n: int) -> Source:
    """The sample sizes of resamples that all have `n` cases."""
    return lambda start, stop: np.full(stop - start, float(n))


def _results(solution: Solution) -> Results:
    return np.where(solution.converged[:, None], solution.precision, np.nan), solution.status
