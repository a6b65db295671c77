"""The factor that makes the standard deviations of `impute` honest, by cross-validation.

They take the fit as true, and so are too small when it was made from few rows. Here the recipe is
applied to all but a fifth of those rows, five times, and each fit fills gaps in the rows that it
did not see. The factor makes 95% of those errors lie within 1.96 standard deviations.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian import lineage, prediction
from jaxggm.gaussian.fitted import Options
from jaxggm.gaussian.intake import Asked, read_rows
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.expectation import Rows
from jaxggm.gaussian.resampling import repetition
from jaxggm.gaussian.resampling.estimators import Estimator
from jaxggm.gaussian.resampling.rounds import collected
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.gaussian.uses import check_use
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import scales
from jaxggm.report.messages import warn

FOLDS, LEVEL = 5, 0.95
# Rows are hidden anew, with other gaps, until there are this many errors. The fewest make one tail.
_ENOUGH, _FEWEST = 5000, 40
# The folds need no more digits, and on smooth fields rounding may leave no more.
_TOL = 1e-6


def check_arguments(standard_deviations: bool, past: Any) -> None:
    """Refuse `calibrate` as a switch, or with nothing to scale."""
    if isinstance(past, bool | np.bool_):
        raise InputError("calibrate takes the rows that were fitted, as in calibrate=data")
    if not standard_deviations:
        raise InputError("calibrate scales the standard deviations; add standard_deviations=True")


def factor(fit: Fit, past: Any, gaps: np.ndarray) -> float:
    """For the `(n, p)` mask of the `gaps` that `fit` is to fill. It was made from `past`."""
    given = fitted_of(fit)
    check_use("calibrate", given.parts)
    rows, recipe = read_rows(past, fit, Asked(frequencies_name=None), given, choices=())
    if len(rows.x) < FOLDS:
        raise InputError(
            f"calibrate leaves out each of {FOLDS} parts of the rows that were fitted, and there "
            f"{'is one' if len(rows.x) == 1 else f'are {len(rows.x)}'}; leave it out"
        )
    if not gaps.any():
        return 1.0
    rank = lineage.rank_in(given, rows.graph)
    assert rank is not None
    gaps = gaps[gaps.any(axis=1)][:, np.argsort(rank)]
    # Rows that follow one another are often alike, so a fold takes two runs of them.
    fold = np.arange(len(rows.x)) * min(2 * FOLDS, len(rows.x)) // len(rows.x) % FOLDS
    cases = np.ones(len(rows.x)) if rows.weights is None or recipe.is_survey else rows.weights
    counts = cases * (fold != np.arange(FOLDS)[:, None])
    with repetition.working_on(rows):
        init = given if given.nodes == rows.graph.nodes and recipe.ties is None else None
        options = Options(tol=max(_TOL, 100 * min(given.estimate.residual, _TOL)), init=init)
        estimator = repetition.estimator_for(rows, recipe, options, fit.plan)
        if repetition.gives(given, estimator) is False:
            repetition.warn_of_other_data(given)
        job = estimator.of_counts(lambda start, stop: counts[start:stop])
        precisions, status = collected(job, FOLDS, "folds")
    good = np.flatnonzero(status == Status.CONVERGED)
    if len(good) < FOLDS:
        lack = f"{FOLDS - len(good)} of the {FOLDS} folds of calibrate have no fit"
        if not len(good):
            raise InputError(f"{lack}: four fifths of the rows are too few; fit with a ridge")
        warn(f"{lack}, so the others decide the factor")
    with small_steps():
        means = _means(estimator, fold)
        found = [_errors(estimator, precisions[f], means[f], fold == f, gaps) for f in good]
    errors, weights = np.concatenate(found, axis=1)
    if np.count_nonzero(weights) < _FEWEST:
        raise InputError(
            f"calibrate found only {np.count_nonzero(weights)} values to hide in the rows that "
            f"were fitted, and a 95% quantile needs {_FEWEST}; leave it out"
        )
    quantile = np.quantile(errors, LEVEL, weights=weights, method="inverted_cdf")
    return float(quantile) / NormalDist().inv_cdf((1 + LEVEL) / 2)


def _means(estimator: Estimator, fold: np.ndarray) -> np.ndarray:
    """`(folds, p)`: the mean that each fold would estimate."""
    rows, ties, fit = estimator.rows, estimator.recipe.ties, estimator.fit
    if ties is not None and ties.covariates is not None:
        # A few coefficients, shared by all the variables, hardly change with the fold.
        return np.tile(estimator.mean, (FOLDS, 1))
    x = rows.x
    if fit is not None and fit.data.gaps is not None:
        x = prediction.impute(fit, x, False)
    weights = (fold != np.arange(FOLDS)[:, None]) * (1.0 if rows.weights is None else rows.weights)
    return weights @ np.nan_to_num(x) / (weights @ ~np.isnan(x))


def _errors(
    estimator: Estimator, k: np.ndarray, mean: np.ndarray, held: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """`|error| / sd` of each value that `gaps` hide in the `held` rows, and its row's weight."""
    rows, pattern, n = estimator.rows, estimator.pattern, len(held)
    plan = estimator.fit and estimator.fit.plan
    if plan is None:
        chosen = k != 0
        pattern, k = Graph(pattern.nodes, pattern.edges[chosen[pattern.p :]]), k[chosen]
    turns = int(min(np.ceil(_ENOUGH / (n * gaps.sum(axis=1).mean())), len(gaps)))
    numbers = np.repeat(np.flatnonzero(held), turns)
    serial = turns * numbers + np.tile(np.arange(turns), held.sum())
    hidden = gaps[serial * max(len(gaps) // (n * turns), 1) % len(gaps)]
    x = rows.x[numbers]
    tested = Rows(pattern, np.where(hidden, np.nan, x), mean, k[: pattern.p] ** -0.5, plan)
    filled = tested.fill(0 * mean, k / scales(pattern, k), 0.0, np.ones(len(x)), variances=True)
    assert filled.variances is not None
    known = hidden & ~np.isnan(x)
    errors = ((x - mean) / tested.scale - filled.z)[known] / np.sqrt(filled.variances[known])
    weights = np.ones(n) if rows.weights is None else rows.weights
    return np.array([np.abs(errors), np.repeat(weights[numbers], known.sum(axis=1))])
