"""Fits of incomplete rows under many sets of weights. They report failure, and never raise it."""

import numpy as np

from jaxggm.engine.solution import Solution, Status
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing import checks, em
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.estimation import in_data_units, ridge_penalty, start_from
from jaxggm.gaussian.missing.expectation import Rows, Sample
from jaxggm.gaussian.missing.unrestricted import unrestricted
from jaxggm.graph.patterns import complete_graph


@small_steps()
def refit_resamples(fit: Fitted, x: np.ndarray, weights: np.ndarray, tol: float) -> Solution:
    """The model of `fit`, from the rows `x` under each row of `weights`, as NumPy arrays."""
    count, ridge = len(weights), fit.estimate.ridge
    precision = np.full((count, len(fit.k)), np.nan)
    log_det, residual = np.full((2, count), np.nan)
    iterations, status = np.zeros(count, np.int32), np.full(count, Status.INVALID, np.int32)
    rows, engine = Rows(fit.graph, x, *_units(x), fit.plan), em.Engine(fit.plan)
    start = start_from(fit, rows)
    for member, w in enumerate(np.asarray(weights, dtype=np.float64)):
        variances = checks.observed_moments(x, w)[1]
        if not (variances > 0).all():
            continue
        if (checks.rows_together(rows, w > 0) < checks.fewest_together(ridge)).any():
            status[member] = Status.NO_MLE
            continue
        penalty = ridge_penalty(rows, ridge * variances / rows.scale**2)
        outcome = em.maximise(Sample(rows, w), engine, start, tol, penalty=penalty)
        iterations[member], status[member] = outcome.iterations, outcome.status
        residual[member] = outcome.point.residual
        if outcome.status != Status.NO_MLE:
            precision[member], log_det[member] = in_data_units(rows, outcome.point)
    return Solution(precision, log_det, residual, iterations, status, status == Status.CONVERGED)


def saturated_covariances(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The unrestricted covariance of `x` under each row of `weights`; NaN where there is none."""
    p = x.shape[1]
    graph = complete_graph(range(p))
    rows, covariances = Rows(graph, x, *_units(x)), np.full((len(weights), p, p), np.nan)
    for member, w in enumerate(np.asarray(weights, dtype=np.float64)):
        if (checks.observed_moments(x, w)[1] > 0).all():
            best = unrestricted(rows, w)
            covariances[member] = np.nan if isinstance(best, str) else best.covariance
    return covariances


def _units(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Any units serve for a column without a variance, since its resamples are all refused."""
    centre, variances = checks.observed_moments(x, None)
    return np.nan_to_num(centre), np.sqrt(np.where(variances > 0, variances, 1.0))
