"""The result of fitting a log-linear model."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.discrete.estimate import TableEstimate, from_state, to_state
from jaxggm.discrete.inference import likelihood_ratio
from jaxggm.discrete.page import table_page
from jaxggm.errors import InputError
from jaxggm.inputs.tables.names import as_margin, number_text, unknown_variable
from jaxggm.memory import require
from jaxggm.report.comparison import Comparison
from jaxggm.report.messages import warn
from jaxggm.report.summary import Page, as_html, as_text

if TYPE_CHECKING:
    import pandas as pd


class TableFit:
    """A hierarchical log-linear model, fitted by `fit_table`, `fit_margins` or `select_table`.

    Attributes
    ----------
    levels : dict
        The levels of each variable, in the order that they have along an axis of `marginal`.
    n : float
        The total count.
    deviance, pearson : float or None
        G^2 and Pearson's X^2 against the saturated model; `None` from `fit_margins`, which has
        no data to compare with. `pearson` is `inf` where it exceeds the range of a float.
    log_likelihood : float or None
        The multinomial one without its coefficient: the sum of each count times the logarithm of
        its fitted probability. `None` from `fit_margins`.
    df : int
        Cells less parameters, exact at any size. Levels that never occur are left out of both.
        It is not adjusted for other zeros; `adjusted_df` is.
    residual : float
        The largest difference between a cell of a fitted margin and its target, divided by `n`.
    converged : bool
        Whether `residual <= tol`.
    iterations : int
        The number of sweeps, each of which adjusts every margin once.
    """

    # Pickles name the class by its public home.
    __module__ = "jaxggm"

    def __init__(self, estimate: TableEstimate) -> None:
        self._estimate = estimate
        self.levels, self._distribution = estimate.levels, estimate.distribution
        figures = estimate.figures
        self.n = figures.n
        self.df = figures.df
        self.deviance = figures.deviance
        self.pearson = figures.pearson
        self.log_likelihood = figures.log_likelihood
        self.residual = figures.residual
        self.converged = figures.converged
        self.iterations = figures.iterations
        self._names = list(self.levels)
        self._positions = {name: position for position, name in enumerate(self._names)}

    @property
    def margins(self) -> list[tuple[Hashable, ...]]:
        """The generating class, in the form that `fit_table` takes."""
        named = [tuple(self._names[v] for v in margin) for margin in self._estimate.margins]
        constant = [(name,) for name, labels in self.levels.items() if len(labels) == 1]
        return list(dict.fromkeys(filter(None, named + constant))) or [()]

    @property
    def p_value(self) -> float | None:
        """The upper tail of chi-squared(`df`) at `deviance`; 1 for the saturated model.

        It is not adjusted for zeros, and warns if they are structural. `summary` has both tests.
        """
        if self.deviance is None:
            return None
        if self._estimate.has_structural_zeros and (df := self.adjusted_df) != self.df:
            text = "p_value is on df, which counts the structural zeros as cells."
            if df is not None:
                tail = likelihood_ratio.upper_tail(self.deviance, df)
                text += f" On adjusted_df = {number_text(df)}, as in summary(), it is {tail:.4g}."
            warn(text)
        return likelihood_ratio.upper_tail(self.deviance, self.df)

    @cached_property
    def adjusted_df(self) -> int | None:
        """The cells with a positive fit, less the rank of the design on them.

        A cell that the fit drives towards zero does not count. It is `None` only where zeros lie
        in a large part of the model that is not decomposable.
        """
        return likelihood_ratio.adjusted_df(self._estimate)

    @property
    def aic(self) -> float | None:
        """`-2 log_likelihood + 2 k`, for a model of `k` free parameters.

        Unused levels and structural zeros take parameters away, and other zeros do not.
        """
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """`-2 log_likelihood + k log n`, with `k` as in `aic`."""
        return self._criterion(math.log(self.n))

    def compare(self, other: TableFit) -> Comparison:
        """Test the smaller of two nested fits of the same data against the larger.

        Returns
        -------
        Comparison
            A named tuple `(statistic, df, p_value)`, the same whichever fit is `other`. Its `df`
            counts the added parameters that bear on cells which the smaller fit leaves possible.
        """
        if not isinstance(other, TableFit):
            raise InputError(f"other must be a TableFit, not {type(other).__name__}.")
        return likelihood_ratio.compare(self._estimate, estimate_of(other))

    def residuals(self) -> pd.Series:
        """Pearson's `(observed - fitted) / sqrt(fitted)` for each cell, indexed by its levels.

        A cell that is fitted as zero has 0. This forms the full table, which must fit in memory.
        """
        return likelihood_ratio.pearson_residuals(self._estimate)

    def marginal(self, variables: Iterable[Hashable] | Hashable) -> np.ndarray:
        """Return the fitted counts on any set of variables, whether or not a margin holds it.

        Parameters
        ----------
        variables
            Their names, or one name. The result has an axis for each, in this order.
        """
        names = as_margin(variables, self._positions)
        for name in names:
            if name not in self._positions:
                raise unknown_variable(name, self._names, "variable of the model")
            if names.count(name) > 1:
                raise InputError(f"The marginal names {name!r} twice; name each variable once.")
        size = math.prod(len(self.levels[name]) for name in names)
        require(8 * size, f"A marginal of {number_text(size)} cells")
        return self.n * self._distribution.marginal([self._positions[name] for name in names])

    def sample(self, count: int, seed: int = 0) -> pd.DataFrame:
        """Draw `count` independent cases from the fit, with a column for each variable."""
        import pandas as pd

        for what, value in (("count", count), ("seed", seed)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"{what} must be a whole number from 0 up, not {value!r}.")
        if self._distribution.is_empty:
            raise InputError("The margins contradict each other, so there is no table to sample.")
        codes = self._distribution.sample(int(count), np.random.default_rng(seed))
        columns = zip(self._names, codes, strict=True)
        return pd.DataFrame(
            {name: pd.Series(self.levels[name]).array.take(code) for name, code in columns}
        )

    def summary(self) -> str:
        """Return a plain-text report of the model, its fit and its convergence."""
        return as_text(self._page(), width=88)

    def _repr_html_(self) -> str:
        return as_html(self._page())

    def __repr__(self) -> str:
        deviance = "None" if self.deviance is None else f"{self.deviance:.6g}"
        return (
            f"TableFit(variables={len(self._names)}, margins={len(self._estimate.margins)}, "
            f"n={self.n:.10g}, deviance={deviance}, df={number_text(self.df)}, "
            f"converged={self.converged})"
        )

    def __getstate__(self) -> dict[str, Any]:
        # The data may be left out, and `adjusted_df` can depend on them.
        return to_state(self._estimate) | {"adjusted_df": self.adjusted_df}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TableFit.__init__(self, from_state(state))
        if "adjusted_df" in state:
            self.adjusted_df = state["adjusted_df"]

    @cached_property
    def _parameters(self) -> int | None:
        return likelihood_ratio.parameters(self._estimate)

    def _criterion(self, price: float) -> float | None:
        if self.log_likelihood is None or self._parameters is None:
            return None
        return price * self._parameters - 2 * self.log_likelihood

    def _page(self) -> Page:
        return table_page(self._estimate, self.adjusted_df, self.aic, self.bic)


def estimate_of(fit: TableFit) -> TableEstimate:
    """The record that a fit wraps."""
    return fit._estimate  # noqa: SLF001
