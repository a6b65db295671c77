"""The searches for incomplete rows. An expected covariance proposes, and the likelihood decides.

An expected covariance treats guesses as data, so it cannot judge a graph. But by the EM inequality,
a change that gains on the covariance expected under the current fit gains at least as much in the
likelihood of the observed values (Friedman's structural EM). Such steps are cheap, and do most of
the work. The changes that they miss are ranked by the observed information, and refitted.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.gaussian.inference.fisher import MAX_DENSE_PARAMETERS, of_complete_rows
from jaxggm.gaussian.missing.checks import LEAST_TOGETHER
from jaxggm.gaussian.missing.observed_information import take_off_missing
from jaxggm.gaussian.recipe import Lasso, Recipe, SearchSettings, Stepwise
from jaxggm.gaussian.search.correlations import of_matrix
from jaxggm.gaussian.search.likelihood import Likelihood, Model
from jaxggm.gaussian.search.paths import walk
from jaxggm.gaussian.search.point import PathPoint
from jaxggm.gaussian.search.stepwise import NO_GAIN, StepwiseSearch, mask_of, run_together
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import dense_inverse, mean_log_likelihood, scales
from jaxggm.inputs.observations import Observations
from jaxggm.report.messages import listed, warn

# Between cheap steps, EM runs until an iteration gains less than this share of an edge's price.
_SETTLED, _MOST_SETTLING = 0.02, 30
# The new edges that the observed information ranks at once: at least this many, or 4 a variable.
_RANKED = 300


class StepwiseWithGaps:
    """The search that `settings` describes, for `n` rows.

    `undecided` counts the changes that the last step skipped because their fits did not converge.
    """

    def __init__(self, likelihood: Likelihood, settings: Stepwise, n: float, tol: float) -> None:
        whole = likelihood.whole
        unknown = np.append(np.ones(whole.p), np.where(likelihood.possible, 0, np.nan))
        self._likelihood, self._tol, self.undecided = likelihood, tol, 0
        self._cheap = StepwiseSearch(settings, Graph(range(whole.p), whole.edges), unknown, n)
        if len(settings.start) == whole.m:
            # A search that starts from all the pairs starts from all that can be edges.
            self._cheap.present &= likelihood.possible | mask_of(whole, settings.keep)
        self.first, self._price = self._cheap.present, self._cheap.price

    def run(self, report: Callable[[int], None] = lambda edges: None) -> Model:
        """The fit of the graph that the search ends at, or the failure of the first graph's."""
        at = self._likelihood.fit(self.first, None, self._tol)
        while at.status == Status.CONVERGED:
            if not np.array_equal((far := self._climbed(at, report)).present, at.present):
                at = self._better(at, far.present, far) or at
            if (following := self._stepped(at)) is None:
                break
            at = following
            report(int(at.present.sum()))
        return at

    def _better(self, at: Model, present: np.ndarray, start: Model) -> Model | None:
        """The fit of another graph, if its criterion is lower."""
        found = self._likelihood.fit(present, start, self._tol)
        self.undecided += found.status in (Status.MAX_ITER, Status.STALLED)
        price = self._price * (int(present.sum()) - int(at.present.sum()))
        gain = 2 * (found.log_likelihood - at.log_likelihood) - price
        return found if found.status == Status.CONVERGED and gain > NO_GAIN else None

    def _climbed(self, at: Model, report: Callable[[int], None]) -> Model:
        """Take steps that gain on the expected covariance, which is renewed after each."""
        search, whole = self._cheap, self._cheap.whole
        search.present = at.present

        def current(mean: np.ndarray, units: np.ndarray) -> Model:
            found = search.solution
            log_det = float(found.log_det - np.log(units[: whole.p]).sum())
            return Model(search.present, mean, found.precision / units, log_det, np.nan)

        while True:
            for _ in range(_MOST_SETTLING):
                mean, s, _value = self._likelihood.expect(at.mean, at.k, at.log_det)
                before, units = mean_log_likelihood(whole.p, at.k, at.log_det, s), scales(whole, s)
                search.s = s / units
                if not run_together(whole, [search.begin(True, at.k * units)], self._tol)[0]:
                    return at
                at = current(mean, units)
                gain = 2 * (mean_log_likelihood(whole.p, at.k, at.log_det, s) - before)
                if gain < _SETTLED * self._price:
                    break
            if not run_together(whole, [search.step()], self._tol)[0]:
                return at
            at = current(mean, units)
            report(int(at.present.sum()))

    def _stepped(self, at: Model) -> Model | None:
        """The first single change that gains, among those that might by a quadratic forecast."""
        allowed = np.where(at.present, self._cheap.deletable, self._cheap.addable)
        sizes = _forecasts(self._likelihood, at, allowed & ~at.present)
        # The forecast's relative error is of the order of the length of the step.
        doubt = 1 + 2 * np.sqrt(self._price / np.maximum(self._likelihood.shares, 1e-12))
        gains = np.where(at.present, self._price - sizes, sizes - self._price)
        hoped = np.where(at.present, self._price - sizes / doubt, sizes * doubt - self._price)
        changes, self.undecided = np.flatnonzero(allowed & (hoped > 0)), 0
        for change in changes[np.argsort(-gains[changes], kind="stable")]:
            present = at.present.copy()
            present[change] ^= True
            if (found := self._better(at, present, at)) is not None:
                return found
        return None


def _forecasts(likelihood: Likelihood, at: Model, addable: np.ndarray) -> np.ndarray:
    """Per row, the Wald statistic of each edge and the score statistic of each other pair."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    whole, p, (i, j) = likelihood.whole, likelihood.whole.p, likelihood.whole.edges.T
    sigma = dense_inverse(whole, at.k)
    misfit = likelihood.expect(at.mean, at.k, at.log_det)[1][p:] - sigma[i, j]
    # A rough figure takes the variance of the complete graph, over the rows that have the pair.
    variances = at.k[i] * at.k[j] / np.maximum(likelihood.shares, 1e-12)
    sizes = np.where(at.present, at.k[p:] ** 2 / variances, misfit**2 * variances)
    new = np.flatnonzero(addable)
    new = np.sort(new[np.argsort(-sizes[new], kind="stable")[: max(_RANKED, 4 * p)]])
    larger = at.present.copy()
    larger[new] = True
    if p + larger.sum() > MAX_DENSE_PARAMETERS:
        return sizes
    sample, places = likelihood.on(larger)
    information = of_complete_rows(sample.graph, sigma)
    take_off_missing(information, sigma, sample, at.mean, at.k[places])
    old = np.append(np.ones(p, bool), at.present)[places]
    try:
        inverse = cho_solve(cho_factor(information[np.ix_(old, old)]), np.eye(old.sum()))
    except LinAlgError:
        return sizes
    cross = information[np.ix_(~old, old)]
    left = np.diagonal(information)[~old] - np.einsum("ab,ab->a", cross @ inverse, cross)
    # Far from its maximum the likelihood need not be concave, and the rough figure stays.
    sizes[new] = np.where(left > 0, misfit[new] ** 2 / np.maximum(left, 1e-100), sizes[new])
    sizes[at.present] = at.k[p:][at.present] ** 2 / np.diagonal(inverse)[p:]
    return sizes


class Judge:
    """Gives the points of one lasso path, in order, their likelihood, after a `refit` or without.

    What it returns is in the units of the likelihood, and no longer on the scale of correlations.
    """

    def __init__(self, likelihood: Likelihood, refit: bool, tol: float) -> None:
        self._likelihood, self._refit, self._tol = likelihood, refit, tol
        self._last: Model | None = None

    def __call__(self, point: PathPoint) -> PathPoint:
        likelihood, graph, last = self._likelihood, point.graph, self._last
        present = mask_of(likelihood.whole, graph.edges)
        places = np.append(np.ones(graph.p, bool), present)
        if self._refit:
            if last is None or not np.array_equal(present, last.present):
                last = self._last = likelihood.fit(present, last, self._tol)
            residual = last.residual if last.status == Status.CONVERGED else np.inf
            figures = last.log_det, np.nan, residual, last.iterations, last.status, "dense"
            k = last.k[places]
            return PathPoint(point.penalty, graph, k, *figures, last.mean, last.log_likelihood)
        (mean, matrix, _), k = likelihood.fullest, np.zeros(len(places))
        k[places] = point.k / scales(graph, np.diagonal(matrix))
        log_det = point.log_det - float(np.log(np.diagonal(matrix)).sum())
        value = likelihood.expect(mean, k, log_det)[2]
        return point._replace(k=k[places], log_det=log_det, mean=mean, observed=value)


def warn_of_gaps(likelihood: Likelihood, settings: SearchSettings) -> None:
    """Say what a search cannot learn from these rows."""
    whole = likelihood.whole
    if (unseen := np.flatnonzero(mask_of(whole, settings.within) & ~likelihood.possible)).size:
        first = listed(whole.nodes, whole.edges[unseen[0]])
        warn(
            f"{len(unseen):,} of the pairs, the first being ({first}), are observed together in "
            f"fewer than {LEAST_TOGETHER} rows, and so cannot be edges"
        )
    if settings.shrinks and (ridge := likelihood.fullest[2]):
        warn(
            f"with so many gaps the saturated model has no estimate, so the lasso is solved for "
            f"the covariance that it expects with a ridge of {ridge:g}; with refit=True, that only "
            f"proposes the graphs"
        )


def repeat_with_gaps(recipe: Recipe, rows: Observations, tol: float) -> tuple[Any, float, Status]:
    """What a recipe with a search gives: the precision of the data, its likelihood and a status."""
    assert recipe.search is not None
    likelihood = Likelihood(rows)
    found = _found(recipe.search, likelihood, rows.n, tol)
    if found.status == Status.CONVERGED and recipe.refits:
        found = likelihood.fit(found.present, None, tol, recipe.ridge)
    k = found.k / scales(likelihood.whole, likelihood.sample.rows.scale**2)
    return k, found.log_likelihood - likelihood.sample.log_scale, found.status


def _found(search: SearchSettings, likelihood: Likelihood, n: float, tol: float) -> Model:
    whole = likelihood.whole
    if not isinstance(search, Lasso):
        if search.before is not None:
            if (start := _found(search.before, likelihood, n, tol)).status != Status.CONVERGED:
                return start
            search = search._replace(start=whole.edges[start.present])
        return StepwiseWithGaps(likelihood, search, n, tol).run()
    if search.penalty == 0:
        return likelihood.fit(mask_of(whole, search.within), None, tol)
    judge = Judge(likelihood, search.refit, tol)
    best = walk(of_matrix(likelihood.fullest[1], search.within), n, search, tol, judge=judge).best
    k, present = best.on(whole), mask_of(whole, best.graph.edges)
    return Model(present, best.mean, k, best.log_det, best.log_likelihood, status=best.status)
