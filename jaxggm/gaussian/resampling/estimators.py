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
from jaxggm.gaussian import existence
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.checks import observed_moments
from jaxggm.gaussian.missing.resamples import refit_resamples
from jaxggm.gaussian.ordinal.correlations import correlations
from jaxggm.gaussian.recipe import Recipe, Stepwise
from jaxggm.gaussian.resampling import reweighting
from jaxggm.gaussian.resampling.rounds import Job, Results
from jaxggm.gaussian.resampling.schemes import Source
from jaxggm.gaussian.search.correlations import is_semidefinite, standardised
from jaxggm.gaussian.sufficient import summarise
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import complete_graph, entries, mean_log_likelihood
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

    `mean` and `s` are those of the whole data, and `s` is on `pattern`.
    """

    def __init__(
        self, rows: Observations, recipe: Recipe, pattern: Graph, mean: np.ndarray, s: np.ndarray
    ) -> None:
        self.rows, self.recipe, self.pattern, self.mean, self.s = rows, recipe, pattern, mean, s

    def whole(self) -> np.ndarray:
        """The precision of the whole data."""
        raise NotImplementedError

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
        job = self.of_counts(members)

        def run(start: int, stop: int) -> Results:
            k, status = job.run(start * groups, stop * groups)
            values = np.column_stack([np.full(stop - start, np.nan), k.reshape(stop - start, -1)])
            return values, status.reshape(-1, groups).max(axis=1)

        return job._replace(run=run, width=1 + groups * job.width)

    def of_covariances(self, covariances: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances on `pattern` and their sample sizes."""
        raise NotImplementedError

    def of_weights(self, weights: Source) -> Job:
        """For resamples that are weights on the rows."""
        sizes = self._in_pieces(partial(np.sum, axis=1), weights)
        return self.of_covariances(self._in_pieces(self._own_moments, weights), sizes)

    def of_tables(self, table: Callable[[int], np.ndarray]) -> Job:
        """For resamples that each have incomplete rows of their own."""

        def covariances(start: int, stop: int) -> np.ndarray:
            tables = map(table, range(start, stop))
            return np.concatenate([self._moments(x)(np.ones((1, len(x)))) for x in tables])

        return self.of_covariances(covariances, same_size(round(self.rows.n)))

    def _in_pieces(self, reduce: reweighting.Reduction, weights: Source) -> Source:
        return reweighting.in_pieces(reduce, weights, len(self.rows.x))

    @cached_property
    def _own_moments(self) -> reweighting.Reduction:
        return self._moments(self.rows.x)

    def _moments(self, x: np.ndarray) -> reweighting.Reduction:
        if self.recipe.correlation != "pearson":
            return correlations(self.pattern, x, self.recipe)
        reduction = reweighting.pairwise if self.rows.incomplete else reweighting.weighted
        return reduction(self.pattern, x, self.mean)


class Refit(Estimator):
    """The fit of a fixed graph to covariances, with the ridge of `fit` and starting from it."""

    def __init__(self, rows: Observations, fit: Fitted) -> None:
        super().__init__(rows, fit.recipe, fit.graph, fit.mean, fit.data.s)
        self.fit = fit

    def whole(self) -> np.ndarray:
        """The precision of the whole data."""
        return self.fit.k

    @cached_property
    def solver(self) -> NearbySolver:
        """The batched program of the fit's plan."""
        return NearbySolver(self.fit.plan, self.fit.s, self.fit.k, len(self.rows.x))

    def of_covariances(self, covariances: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances. The sizes make no difference."""

        def run(start: int, stop: int) -> Results:
            return _results(self._solved(self._ridged(covariances(start, stop))))

        return Job(run, len(self.s), self.solver.sizes, self.solver.threads)

    def of_groups(self, members: Source, groups: int) -> Job:
        """Each resample takes one more fit, of the pooled covariance."""
        covariances = self._in_pieces(self._own_moments, self.weights(members))
        sizes, p = self.sizes(members), self.pattern.p

        def run(start: int, stop: int) -> Results:
            n = sizes(start * groups, stop * groups).reshape(-1, groups)
            s = self._ridged(covariances(start * groups, stop * groups)).reshape(*n.shape, -1)
            s = np.concatenate([s, n[:, None] @ s / n.sum(axis=1)[:, None, None]], axis=1)
            solution = self._solved(s.reshape(-1, s.shape[2]))
            k = _results(solution)[0].reshape(s.shape)
            each = mean_log_likelihood(p, k, solution.log_det.reshape(s.shape[:2]), s)
            values = np.column_stack(
                [_ratio(n, each[:, :-1], each[:, -1:]), k[:, :-1].reshape(len(n), -1)]
            )
            return values, solution.status.reshape(s.shape[:2]).max(axis=1)

        return Job(run, 1 + groups * len(self.s), self.solver.sizes, self.solver.threads)

    def _ridged(self, s: np.ndarray) -> np.ndarray:
        return s * np.repeat([1 + self.recipe.ridge, 1], [self.pattern.p, self.pattern.m])

    def _solved(self, s: np.ndarray) -> Solution:
        """The fit of each row of `s`. One that converges to no finite estimate is `NO_MLE`."""
        graph, estimate = self.pattern, self.fit.estimate
        solution = self.solver(s, estimate.tol)
        status, fitted = solution.status.copy(), np.flatnonzero(solution.converged)
        claimed = jax.tree.map(lambda field: field[fitted], solution)
        diverges = existence.diverges(graph, s[fitted], claimed, self.solver.general)
        status[fitted[diverges]] = Status.NO_MLE
        return solution._replace(status=status, converged=status == Status.CONVERGED)


class OfRows(Estimator):
    """An estimate from the likelihood of incomplete rows, which no covariance matrix determines."""

    def of_weights(self, weights: Source) -> Job:
        """For resamples that are weights on the rows."""
        return self._job(self._in_pieces(partial(self._fits, self.rows.x), weights))

    def of_tables(self, table: Callable[[int], np.ndarray]) -> Job:
        """For resamples that each have incomplete rows of their own."""

        def fits(start: int, stop: int) -> np.ndarray:
            tables = map(table, range(start, stop))
            return np.concatenate([self._fits(x, np.ones((1, len(x)))) for x in tables])

        return self._job(fits)

    def _fits(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each row of `weights`: the precision, perhaps more, and last the status."""
        raise NotImplementedError

    def _job(self, fits: Source) -> Job:
        def run(start: int, stop: int) -> Results:
            found = fits(start, stop)
            return found[:, : len(self.s)], found[:, -1]

        return Job(run, len(self.s), most=_SLOW // 4)


class IncompleteRefit(OfRows):
    """The fit of a fixed graph to the observed values, as `fit` was made and starting from it."""

    def __init__(self, rows: Observations, fit: Fitted) -> None:
        super().__init__(rows, fit.recipe, fit.graph, fit.mean, fit.data.s)
        self.fit = fit

    def whole(self) -> np.ndarray:
        """The precision of the whole data."""
        return self.fit.k

    def of_groups(self, members: Source, groups: int) -> Job:
        """The pooled fit is that of the whole data, which are centred in their groups."""
        fits = self._in_pieces(partial(self._fits, self.rows.x), self.weights(members))
        sizes = self.sizes(members)

        def run(start: int, stop: int) -> Results:
            n = sizes(start * groups, stop * groups).reshape(-1, groups)
            found = fits(start * groups, stop * groups).reshape(*n.shape, -1)
            ratio = _ratio(n, found[..., -2], self.fit.objective)
            values = np.column_stack([ratio, found[..., :-2].reshape(len(n), -1)])
            return values, found[..., -1].max(axis=1)

        return Job(run, 1 + groups * len(self.s), most=_SLOW // 4)

    def _fits(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        solution, objective = refit_resamples(self.fit, x, weights, self.fit.estimate.tol)
        return np.column_stack([_results(solution)[0], objective, solution.status])


class Reselection(Estimator):
    """The search of a recipe. Its pattern has every pair, and a pair not chosen is zero."""

    def __init__(self, rows: Observations, recipe: Recipe, tol: float) -> None:
        pattern = _every_pair(rows)
        whole = summarise(rows._replace(graph=Graph(pattern.nodes, pattern.edges[:0])), recipe)
        existence.check_variances(pattern, whole.s, whole.rows)
        super().__init__(rows, recipe, pattern, whole.mean, whole.s)
        self._tol = tol
        self._definite: list[bool] = []
        with np.errstate(invalid="ignore"):
            self.s = self._own_moments(_weights(rows))[0]

    def whole(self) -> np.ndarray:
        """The precision that the search finds in the whole data."""
        return _only(*self._searched(self._matrices(self.s[None]), np.array([self.rows.n], float)))

    def of_covariances(self, covariances: Source, sizes: Source) -> Job:
        """For resamples that are known by their covariances and their sample sizes."""

        def run(start: int, stop: int) -> Results:
            matrices = self._matrices(covariances(start, stop))
            if self.rows.incomplete or self.recipe.ordinal is not None:
                self._definite += map(is_semidefinite, _usable(matrices))
            return self._searched(matrices, sizes(start, stop))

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

    def _matrices(self, s: np.ndarray) -> np.ndarray:
        (i, j), matrices = entries(self.pattern), np.empty((len(s), self.pattern.p, self.pattern.p))
        matrices[:, i, j] = matrices[:, j, i] = s
        return matrices

    def _searched(self, matrices: np.ndarray, sizes: np.ndarray) -> Results:
        from jaxggm.gaussian.search.repeat import repeat_search

        i, j = entries(self.pattern)
        found = repeat_search(self.recipe, matrices, sizes, tol=self._tol)
        good = found.status[:, None] == Status.CONVERGED
        return np.where(good, found.precision[:, i, j], np.nan), found.status


class IncompleteReselection(OfRows):
    """The same under `missing="ml"`. Of `s`, only the variances are known."""

    def __init__(self, rows: Observations, recipe: Recipe, tol: float) -> None:
        pattern, (mean, variances) = _every_pair(rows), observed_moments(rows.x, rows.weights)
        existence.check_variances(pattern, variances, None)
        super().__init__(
            rows, recipe, pattern, mean, np.append(variances, np.full(pattern.m, np.nan))
        )
        self._tol = tol

    def whole(self) -> np.ndarray:
        """The precision that the search finds in the whole data."""
        found = self._fits(self.rows.x, _weights(self.rows))
        return _only(found[:, :-1], found[:, -1])

    @small_steps()
    def _fits(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        from jaxggm.gaussian.search.likelihood import Likelihood
        from jaxggm.gaussian.search.with_gaps import repeat_with_gaps

        found = np.full((len(weights), len(self.s) + 1), np.nan)
        for member, w in zip(found, weights, strict=True):
            try:
                likelihood = Likelihood(self.rows._replace(x=x, weights=w))
            except (InputError, NoMLEError):
                member[-1] = Status.INVALID
                continue
            k, member[-1] = repeat_with_gaps(self.recipe, likelihood, w.sum(), self._tol)
            member[:-1] = k if member[-1] == Status.CONVERGED else np.nan
        return found


def same_size(n: int) -> Source:
    """The sample sizes of resamples that all have `n` cases."""
    return lambda start, stop: np.full(stop - start, float(n))


def _every_pair(rows: Observations) -> Graph:
    memory.require(160 * rows.graph.p**2, f"Repeating a search among {rows.graph.p:,} variables")
    return complete_graph(rows.graph.nodes)


def _weights(rows: Observations) -> np.ndarray:
    return np.ones((1, len(rows.x))) if rows.weights is None else rows.weights[None]


def _usable(covariances: np.ndarray) -> np.ndarray:
    """As correlations, those matrices whose variances are all positive."""
    return standardised(covariances[(np.einsum("bii->bi", covariances) > 0).all(axis=1)])


def _only(precision: np.ndarray, status: np.ndarray) -> np.ndarray:
    if status[0] != Status.CONVERGED:
        raise NoMLEError(
            "the search of this fit finds no estimate in these data; give the data that the "
            "fit was made from, or search them again"
        )
    return precision[0]


def _ratio(sizes: np.ndarray, apart: np.ndarray, pooled: Any) -> np.ndarray:
    """The likelihood-ratio statistic, from `(batch, groups)` log-likelihoods per row."""
    return np.maximum(2 * (sizes * (apart - pooled)).sum(axis=1), 0)


def _results(solution: Solution) -> Results:
    return np.where(solution.converged[:, None], solution.precision, np.nan), solution.status
