"""Fits of incomplete rows under many sets of weights. They report failure, and never raise it."""

import numpy as np

from jaxggm.engine.solution import Solution, Status
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing import checks, em
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.estimation import in_data_units, ridge_penalty, start_from
from jaxggm.gaussian.missing.expectation import Rows, Sample


@small_steps()
def refit_resamples(
    fit: Fitted, x: np.ndarray, weights: np.ndarray, tol: float
) -> tuple[Solution, np.ndarray]:
    """The model of `fit`, from the rows `x` under each row of `weights`, and the maxima."""
    count, ridge = len(weights), fit.recipe.ridge
    precision = np.full((count, len(fit.k)), np.nan)
    log_det, residual, objective = np.full((3, count), np.nan)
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
        outcome = em.maximise(sample := Sample(rows, w), engine, start, tol, penalty=penalty)
        iterations[member], status[member] = outcome.iterations, outcome.status
        residual[member] = outcome.point.residual
        if outcome.status != Status.NO_MLE:
            precision[member], log_det[member] = in_data_units(rows, outcome.point)
            objective[member] = outcome.point.objective - sample.log_scale
    converged = status == Status.CONVERGED
    return Solution(precision, log_det, residual, iterations, status, converged), objective


def _units(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Any units serve for a column without a variance, since its resamples are all refused."""
    centre, variances = checks.observed_moments(x, None)
    return np.nan_to_num(centre), np.sqrt(np.where(variances > 0, variances, 1.0))
