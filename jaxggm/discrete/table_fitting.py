"""Fit a hierarchical log-linear model to data, or to its margins alone."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jaxggm.discrete import ipf
from jaxggm.discrete.cases import Cells, read_cells
from jaxggm.discrete.distribution import Distribution, cell_numbers
from jaxggm.discrete.layout import Layout, lay_out
from jaxggm.discrete.margins import Margins
from jaxggm.discrete.names import Margin
from jaxggm.discrete.table_estimate import Estimate, Figures
from jaxggm.discrete.table_result import TableFit
from jaxggm.discrete.table_tour import Tour, plan_tour
from jaxggm.discrete.targets import check_agreement, read_targets
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError

MAX_SWEEPS = 10_000


class Model(NamedTuple):
    """All that depends on the margins and the numbers of levels, but not on the counts."""

    margins: Margins
    layout: Layout
    tour: Tour


def fit_table(
    data: Any,
    margins: Any,
    *,
    counts: Hashable | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
) -> TableFit:
    """Fit a hierarchical log-linear model by maximum likelihood, never forming the full table.

    Parameters
    ----------
    data
        A DataFrame with a row per case, or per cell if `counts` is given; columns that no margin
        names are summed out. Or an array of counts whose axes, counted from 0, are the variables;
        an axis that no margin names stays in the table and is fitted as uniform.
    margins
        The generating class, as `[("a", "b"), ("b", "c")]` or `"a:b + b:c"`.
    counts
        The name of the column that holds the counts. They need not be whole numbers.
    tol
        The largest error allowed in a cell of a margin, as a share of the total count.
    max_iter
        The most sweeps to make, 10,000 by default. A decomposable model takes one.

    Returns
    -------
    TableFit
        With `converged=False`, after a `ConvergenceWarning`, if `tol` was not reached.

    Raises
    ------
    InputError
        For an unknown variable, a missing value, a negative count, or a model too large to hold.
    """
    sweeps = _check_limits(tol, max_iter)
    cells, named = read_cells(data, margins, counts)
    _check_total(cells.counts.sum())
    model = compile_model(cells.levels, named)
    sizes, lengths = model.layout.sizes, np.diff(model.margins.offsets)
    targets = [
        np.bincount(cell_numbers(cells.codes, sizes, margin), cells.counts, length)
        for margin, length in zip(model.margins.variables, lengths, strict=True)
    ]
    return _fit(model, cells.levels, np.concatenate(targets), cells, tol, sweeps)


def fit_margins(
    targets: Mapping[Any, Any], *, tol: float = 1e-8, max_iter: int | None = None
) -> TableFit:
    """Find the table of greatest entropy that has the given margins.

    It is the maximum-likelihood fit to any data with those margins.

    Parameters
    ----------
    targets
        `{("a", "b"): array, ...}`: counts or probabilities, with an axis for each name in the key.
        A pandas Series or cross-table is matched to the others by its labels.
    tol, max_iter
        As in `fit_table`.

    Returns
    -------
    TableFit
        Its `deviance`, `pearson` and `p_value` need the data, and are `None`. Margins that agree
        in pairs but belong to no one table give `converged=False` and a `ConvergenceWarning`.

    Raises
    ------
    InputError
        For margins whose totals or overlaps disagree, a missing or negative count, or a model too
        large to hold.
    """
    sweeps = _check_limits(tol, max_iter)
    given = read_targets(targets)
    model = compile_model(given.levels, given.margins)
    _check_total(given.values.sum())
    check_agreement(given, model.margins, tol)
    return _fit(model, given.levels, given.values, None, tol, sweeps)


def compile_model(levels: Mapping[Hashable, list[Any]], margins: list[Margin]) -> Model:
    """Plan the fit. Each margin's axes take the order of `levels`."""
    # A variable with one level changes no table, and would only widen the tree.
    places = {name: place for place, name in enumerate(levels) if len(levels[name]) > 1}
    variables = [sorted({places[name] for name in margin if name in places}) for margin in margins]
    return _compile(tuple(map(len, levels.values())), tuple(map(tuple, variables)))


@lru_cache(maxsize=4)
def _compile(sizes: tuple[int, ...], variables: tuple[tuple[int, ...], ...]) -> Model:
    margins = Margins(np.array(sizes, dtype=np.int64), variables)
    layout = lay_out(margins.sizes, margins.variables)
    return Model(margins, layout, plan_tour(layout, margins.variables))


def _check_limits(tol: Any, max_iter: Any) -> int:
    """Return the number of sweeps allowed."""
    if not isinstance(tol, Real) or not 0 <= float(tol) < np.inf:
        raise InputError(f"tol must be a finite number that is not negative, not {tol!r}.")
    if max_iter is None:
        return MAX_SWEEPS
    if not isinstance(max_iter, Integral) or max_iter < 1:
        raise InputError(f"max_iter must be None or a whole number from 1 up, not {max_iter!r}.")
    return min(int(max_iter), np.iinfo(np.int32).max)


def _check_total(total: float) -> None:
    if not 0 < total < np.inf:
        raise InputError(f"The counts add up to {total:g}; a fit needs a positive, finite total.")


def _fit(
    model: Model,
    levels: dict[Hashable, list[Any]],
    targets: np.ndarray,
    cells: Cells | None,
    tol: float,
    sweeps: int,
) -> TableFit:
    n = float(model.margins.table(targets, 0).sum())
    state = ipf.run(model.tour, model.tour.pad_targets(targets / n), tol, sweeps)
    converged = int(state.status) == Status.CONVERGED
    if not converged:
        warnings.warn(_failure(state, tol, cells is not None), ConvergenceWarning, stacklevel=3)
    distribution = Distribution(model.layout, state.tables[: model.layout.offsets[-1]])
    deviance, pearson = (None, None) if cells is None else _goodness(distribution, cells)
    figures = Figures(
        n=n,
        df=model.margins.degrees_of_freedom(targets),
        deviance=deviance,
        pearson=pearson,
        residual=float(state.residual),
        converged=converged,
        iterations=int(state.iterations),
        empty_cells=int(np.count_nonzero(targets == 0)),
    )
    return TableFit(Estimate(levels, model.margins.variables, distribution, figures))


def _goodness(distribution: Distribution, cells: Cells) -> tuple[float, float]:
    """G^2 and X^2 from the occupied cells: an empty one adds 0 to G^2, its fitted count to X^2."""
    n = cells.counts.sum()
    observed, log_fitted = cells.counts / n, distribution.log_probabilities(cells.codes)
    log_ratios = np.log(observed) - log_fitted
    with np.errstate(over="ignore"):
        # (o - f)^2 / f, written so that a fitted value too small for a float does no harm.
        occupied = (observed * np.expm1(log_ratios) * -np.expm1(-log_ratios)).sum()
        pearson = n * (occupied + max(1 - np.exp(log_fitted).sum(), 0))
    return max(float(2 * cells.counts @ log_ratios), 0.0), float(pearson)


def _failure(state: ipf.State, tol: float, from_data: bool) -> str:
    residual = float(state.residual)
    if int(state.status) == Status.MAX_ITER:
        cause = (
            "Raise max_iter or tol. Progress is very slow where zeros in the table drive some "
            "fitted counts towards zero; a model with smaller margins may avoid that."
        )
        if not from_data:
            cause += " It may also be that no joint table has these margins."
    elif from_data or residual < 1e-12:
        cause = "Rounding allows no more progress; raise tol."
    else:
        cause = "It has stopped improving: these margins agree in pairs but have no joint table."
    return (
        f"The fit did not converge: after {int(state.iterations):,} sweeps a margin is off by "
        f"{residual:.2g} of the total, and tol is {tol:g}. {cause}"
    )
