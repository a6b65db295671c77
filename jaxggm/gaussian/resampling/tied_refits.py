"""The fit of tied parameters, applied to resamples."""

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError, NoMLEError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.resampling.estimators import OfRows
from jaxggm.gaussian.resampling.rounds import Job
from jaxggm.gaussian.resampling.schemes import Source
from jaxggm.gaussian.tied.estimation import Problem
from jaxggm.inputs.observations import Observations


class TiedRefit(OfRows):
    """Each resample starts from `fit`, with its curvature."""

    def __init__(self, rows: Observations, fit: Fitted) -> None:
        super().__init__(rows, fit.recipe, fit.graph, fit.mean, fit.data.s)
        self.fit = fit

    def whole(self) -> np.ndarray:
        """The precision of the whole data."""
        return self.fit.k

    def of_weights(self, weights: Source) -> Job:
        """For resamples that are weights on the rows."""
        if len(self.rows.x) == 1:
            raise InputError(
                "one map has no rows to resample; draw new maps from the fit, with "
                'bootstrap(..., kind="parametric")'
            )
        return super().of_weights(weights)

    @small_steps()
    def _fits(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        fit, ties = self.fit, self.recipe.ties
        assert ties is not None
        found = np.full((len(weights), len(self.s) + 1), np.nan)
        for member, each in zip(found, weights, strict=True):
            try:
                outcome = Problem(ties, x, each, fit.plan).solve(fit.estimate.tol, fit)
            except (InputError, NoMLEError):
                member[-1] = Status.INVALID
                continue
            member[-1] = outcome.status
            if outcome.status == Status.CONVERGED:
                member[:-1] = ties.terms.combined(outcome.point.theta)
        return found
