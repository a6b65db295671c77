"""Degrees of freedom, tests and residuals of a fitted table."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.estimate import MOST_SAVED_CELLS, TableEstimate
from jaxggm.discrete.generating_class import full_size, within_a_margin
from jaxggm.discrete.inference.support import (
    DOUBT,
    design_rank,
    limiting_support,
    support_size,
    used_levels,
)
from jaxggm.discrete.start_tables import on_tree
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.inputs.tables.names import margin_text, number_text
from jaxggm.memory import MOST_ENTRIES, require
from jaxggm.report.comparison import Comparison
from jaxggm.report.messages import warn

if TYPE_CHECKING:
    import pandas as pd


def upper_tail(statistic: float, df: int) -> float:
    """The upper tail of the chi-squared distribution; 1 where `df` is 0."""
    from scipy.special import chdtrc

    # G^2 grows with the logarithm of the number of cells, so it is nothing beside such a df.
    return 1.0 if df == 0 or df > 1e300 else float(chdtrc(float(df), statistic))


def adjusted_df(estimate: TableEstimate) -> int | None:
    """The cells of the support, less the rank of the design on them."""
    support = _support(estimate)
    if support is None:
        return None
    if support.tables.all():
        return estimate.figures.df
    rank = design_rank(support, estimate.margins)
    return None if rank is None else support_size(support) - rank


def parameters(estimate: TableEstimate) -> int | None:
    """The free parameters of the model, on the levels that occur and the cells that can."""
    if estimate.start is None or not estimate.has_structural_zeros:
        return _terms(estimate) - 1
    layout, used = estimate.distribution.layout, used_levels(estimate.distribution)
    shares = np.zeros_like(estimate.start.shares)
    kept = np.ix_(*(used[v] for v in estimate.start.variables))
    shares[kept] = estimate.start.shares[kept] > 0
    possible = on_tree(estimate.start._replace(shares=shares), layout)
    for node, axes in enumerate(layout.axes):
        for axis, variable in enumerate(axes):
            np.moveaxis(layout.table(possible.tables, node), axis, 0)[~used[variable]] = 0
    rank = design_rank(possible, estimate.margins)
    return None if rank is None else rank - 1


def pearson_residuals(estimate: TableEstimate) -> pd.Series:
    """`(observed - fitted) / sqrt(fitted)` by cell, where 0/0 is 0."""
    import pandas as pd

    sizes, levels = estimate.distribution.layout.sizes, estimate.levels
    length = full_size(sizes)
    if estimate.figures.deviance is None:
        raise InputError("Residuals need the data, and this fit had only margins. Use fit_table.")
    if length > MOST_ENTRIES:
        raise InputError(
            f"The full table has {number_text(length)} cells, too many for a residual each. "
            "Compare marginal(variables) with the observed counts of a few variables."
        )
    if estimate.observed is None:
        raise InputError(
            "This fit was saved without its counts, by an earlier release or because its table "
            f"has more than {MOST_SAVED_CELLS:,} cells. Call fit_table(data, fit.margins) again."
        )
    require((40 + 2 * len(sizes)) * length, f"A residual for each of {length:,} cells")
    varying = np.flatnonzero(sizes > 1).tolist()
    fitted = estimate.figures.n * estimate.distribution.marginal(varying).ravel()
    gaps = estimate.observed.tally(sizes, varying) - fitted
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    values = gaps / np.sqrt(np.where(fitted > 0, fitted, 1))
    return pd.Series(
        values, index if len(levels) > 1 else index.get_level_values(0), name="residual"
    )


def compare(first: TableEstimate, second: TableEstimate) -> Comparison:
    """The likelihood-ratio test between two nested fits of the same data."""
    deviances = [each.figures.deviance for each in (first, second)]
    if deviances[0] is None or deviances[1] is None:
        raise InputError("A test needs the data, and a fit had only margins. Use fit_table.")
    _check_same_table(first, second)
    small, large, statistic = first, second, deviances[0] - deviances[1]
    if (extra := _margin_outside(first, second)) is not None:
        if (other := _margin_outside(second, first)) is not None:
            raise InputError(
                f"The models are not nested: only one has {extra}, and only the other has "
                f"{other}. Compare their aic or bic instead."
            )
        small, large, statistic = second, first, -statistic
    view = _View(small, large)
    _check_same_data(small, large)
    _check_same_start(small, large, view)
    if not (small.figures.converged and large.figures.converged):
        warn("A fit has not converged, so the test is unreliable.", ConvergenceWarning)
    df = _added_rank(small, large, view)
    if df is None:
        df = small.figures.df - large.figures.df
        warn("The df of this test could not be adjusted for zeros, so its p-value may be too high.")
    statistic = max(statistic, 0.0) if df else 0.0
    return Comparison(statistic, df, upper_tail(statistic, df))


class _View:
    """Tables of one fit, with the variables and levels numbered as another fit numbers them."""

    def __init__(self, source: TableEstimate, reader: TableEstimate) -> None:
        places = {name: place for place, name in enumerate(source.levels)}
        self.variables = [places[name] for name in reader.levels]
        self._levels = []
        for name, labels in reader.levels.items():
            numbers = {label: number for number, label in enumerate(source.levels[name])}
            self._levels.append([numbers[label] for label in labels])

    def marginal(self, distribution: Distribution, variables: Iterable[int]) -> np.ndarray:
        variables = list(variables)
        table = distribution.marginal([self.variables[v] for v in variables])
        return table[np.ix_(*(self._levels[v] for v in variables))]


def _support(estimate: TableEstimate) -> Distribution | None:
    fit, figures = estimate.distribution, estimate.figures
    if estimate.observed is not None:
        return limiting_support(fit, estimate.margins, estimate.observed, figures.residual)
    settled = figures.converged or (fit.tables > DOUBT * figures.residual).all()
    return fit if settled and not fit.is_empty else None


def _terms(estimate: TableEstimate) -> int:
    """The rank of the design on all the cells of the levels that occur."""
    sizes = estimate.distribution.layout.sizes
    if estimate.figures.empty_cells:
        used, named = used_levels(estimate.distribution), np.unique(estimate.margins.values)
        sizes = sizes.copy()
        sizes[named] = [used[variable].sum() for variable in named]
    return full_size(sizes) - estimate.figures.df


def _added_rank(small: TableEstimate, large: TableEstimate, view: _View) -> int | None:
    """How much rank the larger design adds on the support of the smaller fit."""
    support = _support(small)
    if support is None:
        return None
    if support.tables.all():
        return small.figures.df - large.figures.df
    layout = large.distribution.layout
    tables = [view.marginal(support, axes.tolist()).ravel() for axes in layout.axes]
    upper = design_rank(Distribution(layout, np.concatenate(tables)), large.margins)
    lower = design_rank(support, small.margins)
    return None if upper is None or lower is None else upper - lower


def _margin_outside(first: TableEstimate, second: TableEstimate) -> str | None:
    """A margin of the first model that lies in none of the second's."""
    names, others = list(first.levels), list(second.levels)
    is_held = within_a_margin([others[v] for v in margin] for margin in second.margins)
    own = ([names[v] for v in margin] for margin in first.margins)
    return next((margin_text(margin) for margin in own if not is_held(margin)), None)


def _check_same_table(first: TableEstimate, second: TableEstimate) -> None:
    for name in first.levels | second.levels:
        if name not in first.levels or name not in second.levels:
            raise InputError(
                f"Only one of the fits has the variable {name!r}, so they are of different "
                "tables. Name it in the other as a margin of its own."
            )
        if set(first.levels[name]) != set(second.levels[name]):
            raise InputError(
                f"The fits are of different data: the levels of {name!r} differ. "
                "Fit both to the same rows."
            )


def _check_same_data(small: TableEstimate, large: TableEstimate) -> None:
    """The fits must agree on the total, the smaller model's margins and the saturated fit."""
    a, b, view = small.figures, large.figures, _View(large, small)
    slack = 1e-9 + a.residual + b.residual * np.diff(large.distribution.layout.offsets).max()
    gap = max(
        np.abs(view.marginal(large.distribution, m) - small.distribution.marginal(m)).max()
        for m in map(list, small.margins)
    )
    saturated = [
        f.log_likelihood + f.deviance / 2
        for f in (a, b)
        if f.log_likelihood is not None and f.deviance is not None
    ]
    # A likelihood of the first stored format is only as exact as its fit.
    allowed = 1e-9 + 100 * (a.residual + b.residual)
    apart = len(saturated) == 2 and not math.isclose(
        *saturated, rel_tol=allowed, abs_tol=1e-9 * a.n
    )
    if apart or gap > slack or not math.isclose(a.n, b.n, rel_tol=1e-9):
        raise InputError(
            f"The fits are of different data (n = {a.n:.10g} and {b.n:.10g}). "
            "Fit both to the same rows and counts."
        )


def _check_same_start(small: TableEstimate, large: TableEstimate, view: _View) -> None:
    if small.start is None and large.start is None:
        return
    if small.start is not None and large.start is not None:
        variables = large.start.variables
        if {view.variables[v] for v in variables} == set(small.start.variables):
            shares = view.marginal(on_tree(small.start, small.distribution.layout), variables)
            if np.allclose(shares, large.start.shares, rtol=1e-9, atol=0):
                return
    raise InputError("The fits have different start tables. Give both the same start, or neither.")
