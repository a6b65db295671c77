"""The result of fitting a log-linear model."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.discrete.layout import count_text
from jaxggm.discrete.margins import full_size
from jaxggm.discrete.names import as_margin, margin_text, unknown_variable
from jaxggm.discrete.table_estimate import Estimate, from_state, to_state
from jaxggm.errors import InputError
from jaxggm.memory import require

if TYPE_CHECKING:
    import pandas as pd

# The summary lists this many margins.
LISTED = 20

# Below this mean count per cell, the chi-squared distribution is a poor guide.
SPARSE = 5


class TableFit:
    """A hierarchical log-linear model, fitted by `fit_table` or `fit_margins`.

    Attributes
    ----------
    levels : dict
        The levels of each variable, in the order that they have along an axis of `marginal`.
    n : float
        The total count.
    deviance, pearson : float or None
        G^2 and Pearson's X^2 against the saturated model; `None` from `fit_margins`, which has
        no data to compare with. `pearson` is `inf` where it exceeds the range of a float.
    df : int
        Cells less parameters, exact at any size. Levels that never occur are left out of both.
        It is not adjusted for other zeros.
    residual : float
        The largest difference between a cell of a fitted margin and its target, divided by `n`.
    converged : bool
        Whether `residual <= tol`.
    iterations : int
        The number of sweeps, each of which adjusts every margin once.
    """

    # Pickles name the class by its public home.
    __module__ = "jaxggm"

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self.levels, self._margins, self._distribution, figures = estimate
        self.n = figures.n
        self.df = figures.df
        self.deviance = figures.deviance
        self.pearson = figures.pearson
        self.residual = figures.residual
        self.converged = figures.converged
        self.iterations = figures.iterations
        self._names = list(self.levels)

    @property
    def p_value(self) -> float | None:
        """The upper tail of chi-squared(`df`) at `deviance`; 1 for the saturated model."""
        from scipy.special import chdtrc

        if self.deviance is None:
            return None
        # G^2 grows with the logarithm of the number of cells, so it is nothing beside such a df.
        if self.df == 0 or self.df > 1e300:
            return 1.0
        return float(chdtrc(float(self.df), self.deviance))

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
        require(8 * size, f"A marginal of {count_text(size)} cells")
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
        layout = self._distribution.layout
        cells = full_size(layout.sizes)
        rows = [
            ("Margins", self._formula()),
            ("Variables", f"{len(self._names):,}"),
            ("Total count", f"{self.n:,.10g}"),
            ("Cells", f"{count_text(cells)}, held as {layout.offsets[-1]:,} on the junction tree"),
            ("Converged", self._convergence()),
        ]
        if self.deviance is not None:
            rows += [("Deviance G^2", f"{self.deviance:.6g}"), ("Pearson", f"{self.pearson:.6g}")]
        rows.append(("df", count_text(self.df)))
        if self.deviance is not None:
            rows.append(("p-value", f"{self.p_value:.4g}"))
        lines = [
            textwrap.fill(text, 88, initial_indent=f"  {label:<14}", subsequent_indent=" " * 16)
            for label, text in rows
        ]
        notes = [textwrap.fill(note, 88) for note in self._notes(cells)]
        return "\n".join(["Hierarchical log-linear model", *lines, *notes])

    def __repr__(self) -> str:
        deviance = "None" if self.deviance is None else f"{self.deviance:.6g}"
        return (
            f"TableFit(variables={len(self._names)}, margins={len(self._margins)}, "
            f"n={self.n:.10g}, deviance={deviance}, df={count_text(self.df)}, "
            f"converged={self.converged})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return to_state(self._estimate)

    def __setstate__(self, state: dict[str, Any]) -> None:
        TableFit.__init__(self, from_state(state))

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {name: position for position, name in enumerate(self._names)}

    def _named(self, variables: Sequence[int] | np.ndarray) -> list[Hashable]:
        return [self._names[variable] for variable in variables]

    def _formula(self) -> str:
        count = len(self._margins)
        terms = [margin_text(self._named(self._margins[k])) for k in range(min(count, LISTED))]
        return " + ".join(terms) + (f" and {count - LISTED:,} more" if count > LISTED else "")

    def _convergence(self) -> str:
        sweeps = f"{self.iterations:,} sweep{'s' * (self.iterations != 1)}"
        return f"{'yes' if self.converged else 'NO'}, {sweeps}, residual {self.residual:.2g}"

    def _notes(self, cells: int) -> list[str]:
        notes = []
        varying = np.flatnonzero(self._distribution.layout.sizes > 1)
        free = np.setdiff1d(varying, self._margins.values)
        if len(free):
            notes.append(f"In no margin, so fitted as uniform: {self._named(free)}.")
        if empty := self._estimate.figures.empty_cells:
            notes.append(
                f"Empty cells in the margins: {empty:,}. df leaves out levels that "
                "never occur, and is not adjusted for other zeros."
            )
        if self.deviance is None:
            notes.append("Fitted to margins alone: G^2, Pearson and the p-value need the data.")
        elif self.df and math.floor(self.n / SPARSE) < cells:
            notes.append(f"The mean count per cell is below {SPARSE}: do not trust the p-value.")
        return notes
