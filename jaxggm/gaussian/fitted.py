"""The fitted model as a plain record. `Fit` wraps it, and everything beneath `Fit` takes it."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxggm.arrays.plan import Plan
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.saturated import chi_square_tail
from jaxggm.gaussian.sufficient import Sufficient
from jaxggm.graph.patterns import mean_log_likelihood


class Fitted:
    """The statistics of the data, the estimate, how it was made, and what follows from them."""

    def __init__(
        self, data: Sufficient, estimate: Estimate, recipe: Recipe, plan: Plan | None = None
    ) -> None:
        self.recipe = recipe
        self.data, self.estimate, self.graph, self.k = data, estimate, data.graph, estimate.k
        self.nodes: Sequence[Hashable] = data.graph.nodes
        self.n, self.mean = data.n, data.mean
        if plan is not None:
            self.plan = plan

    @cached_property
    def plan(self) -> Plan:
        """The plan that made the fit, or else a new one."""
        return plan_for(self.graph, "auto")

    @property
    def parts(self) -> dict[str, str]:
        """Those of the recipe that took effect, in words."""
        return self.recipe.parts(self.data.incomplete)

    @property
    def s(self) -> np.ndarray:
        """The pattern vector that was fitted, with the ridge."""
        return self.data.ridged(self.recipe.ridge)

    def log_likelihood_of(self, s: np.ndarray) -> float:
        """The mean log-likelihood of data whose second moments about `mean` are `s`."""
        return float(mean_log_likelihood(self.graph.p, self.k, self.estimate.log_det, s))

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of the values that were observed."""
        return self.n * (self.log_likelihood_of(self.data.s) + self._entropy)

    @property
    def objective(self) -> float:
        """What the fit maximised: the log-likelihood per row, less the penalty of any ridge."""
        return self.log_likelihood_of(self.s) + self._entropy

    @property
    def _entropy(self) -> float:
        return 0.0 if self.data.gaps is None else self.data.gaps.entropy

    @property
    def free_parameters(self) -> int:
        """Those of `K` and of the mean."""
        ties = self.recipe.ties
        return len(self.k) + self.graph.p if ties is None else ties.parameters

    @property
    def _counted(self) -> int:
        return len(self.k) if self.recipe.ties is None else self.free_parameters

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.log_likelihood + 2 * self._counted

    @property
    def bic(self) -> float:
        """Schwarz's criterion. The sample size of one map is its count of values."""
        n, gaps = self.n, self.data.gaps
        if self.recipe.ties is not None and n == 1:
            n = self.graph.p - (0 if gaps is None else gaps.cells)
        return -2 * self.log_likelihood + self._counted * float(np.log(n))

    @property
    def deviance(self) -> float | None:
        """Against the saturated model, where that can be fitted."""
        log_det, _ = self.data.saturated.outcome()
        if log_det is None:
            return None
        best = -self.n / 2 * (log_det + self.graph.p * float(1 + np.log(2 * np.pi)))
        return max(2 * (best - self.log_likelihood), 0.0)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of `deviance`."""
        p = self.graph.p
        return None if self.deviance is None else p * (p + 3) // 2 - self.free_parameters

    @property
    def is_maximum(self) -> bool:
        """Whether the estimate is that of maximum likelihood, with no ridge or penalty."""
        return self.has_errors and not self.recipe.ridge

    @property
    def has_errors(self) -> bool:
        """Whether normal theory gives standard errors and tests, if only rough ones."""
        return not self.recipe.penalised and self.recipe.correlation == "pearson"

    @property
    def p_value(self) -> float | None:
        """The chi-square tail of `deviance`, where the estimate is that of maximum likelihood."""
        deviance, df = self.deviance, self.df
        if deviance is None or df is None or not self.is_maximum:
            return None
        return float(chi_square_tail(deviance, df))


class Options(NamedTuple):
    """The checked arguments that steer the solver. They are no part of a recipe."""

    method: str = "auto"
    tol: float = 1e-8
    max_iter: int | None = None
    init: Fitted | None = None
