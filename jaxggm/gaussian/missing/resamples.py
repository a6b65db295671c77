"""Fits of incomplete rows under many sets of weights. They report failure, and never raise it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing import checks, em
from jaxggm.gaussian.missing.estimation import ridge_penalty, start_from
from jaxggm.gaussian.missing.expectation import Rows, Sample
from jaxggm.graph.patterns import scales


def refitter(fit: Fitted, x: np.ndarray) -> Callable[[np.ndarray], tuple[Any, float, Status]]:
    """From weights on the rows `x` to the model of `fit`: its precision, maximum and status."""
    centre, variances = checks.observed_moments(x, None)
    # Any units serve for a column without a variance, since its resamples are all refused.
    units = np.nan_to_num(centre), np.sqrt(np.where(variances > 0, variances, 1.0))
    rows, engine = Rows(fit.graph, x, *units, fit.plan), em.Engine(fit.plan)
    start, ridge = start_from(fit, rows), fit.recipe.ridge

    def refit(w: np.ndarray) -> tuple[Any, float, Status]:
        variances = checks.observed_moments(x, w)[1]
        if not (variances > 0).all():
            return None, np.nan, Status.INVALID
        if (checks.rows_together(rows, w > 0) < checks.fewest_together(ridge)).any():
            return None, np.nan, Status.NO_MLE
        sample, penalty = Sample(rows, w), ridge_penalty(rows, ridge * variances / rows.scale**2)
        point, _, _, status = em.maximise(sample, engine, start, fit.estimate.tol, penalty=penalty)
        objective = np.nan if status == Status.NO_MLE else point.objective - sample.log_scale
        return point.k / scales(rows.graph, rows.scale**2), objective, status

    return refit
