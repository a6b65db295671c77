"""Fit a hierarchical log-linear model to data, or to its margins alone."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxggm.discrete import start_tables
from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.estimate import Figures, TableEstimate
from jaxggm.discrete.plans import Model, compile_model
from jaxggm.discrete.result import TableFit
from jaxggm.discrete.scaling import ipf
from jaxggm.discrete.verdict import check_agreement, warn_of_shortfall
from jaxggm.engine.solution import Status
from jaxggm.inputs.scalars import number, whole_number
from jaxggm.inputs.tables.cases import read_cells
from jaxggm.inputs.tables.cells import Cells
from jaxggm.inputs.tables.names import Levels, Margin
from jaxggm.inputs.tables.starts import Known, StartTable, beside_cells, is_array, read_start
from jaxggm.inputs.tables.targets import read_targets
from jaxggm.report.messages import check_choice, warn


def fit_table(
    data: Any,
    margins: Any,
    *,
    counts: Hashable | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    start: Any = None,
    missing: str = "raise",
) -> TableFit:
    """Fit a hierarchical log-linear model by maximum likelihood, never forming the full table.

    Parameters
    ----------
    data
        A DataFrame with a row per case, or per cell if `counts` is given; columns that no margin
        names are summed out. Or a Series or cross-table of counts, whose named axes are read as
        such columns. Or an array of counts whose axes, counted from 0, are the variables; an
        axis that no margin names stays in the table and is fitted as uniform.
    margins
        The generating class, as `[("a", "b"), ("b", "c")]` or `"a:b + b:c"`.
    counts
        The name of the column that holds the counts. They need not be whole numbers.
    tol
        The largest error allowed in a cell of a margin, as a share of the total count.
    max_iter
        The most sweeps to make, 10,000 by default. A decomposable model takes one.
    start
        A table to scale, in any form that `data` takes, on all the variables or some. The fit
        keeps its zeros, which are structural, and the odds ratios that the margins do not fix.
        Labels are matched, and a cell that is left out is zero. An array has an axis for each
        variable, in the order of the data's columns.
    missing
        `"raise"`, or `"drop"` to leave out the rows that lack a value of a variable.

    Returns
    -------
    TableFit
        With `converged=False`, after a `ConvergenceWarning`, if `tol` was not reached.

    Raises
    ------
    InputError
        For an unknown variable, a missing value, a negative count, a count in a structural zero,
        or a model too large to hold.
    """
    tol, sweeps = _check_limits(tol, max_iter)
    check_choice("missing", missing, ("raise", "drop"))
    cells, named = read_cells(data, margins, counts, missing)
    if start is not None:
        cells, start = beside_cells(start, cells, counts)
    return fit_cells(cells, named, tol, sweeps, start)


def fit_margins(
    targets: Mapping[Any, Any],
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    start: Any = None,
) -> TableFit:
    """Find the table of greatest entropy that has the given margins, or scale `start` to them.

    It is the maximum-likelihood fit to any data with those margins.

    Parameters
    ----------
    targets
        `{("a", "b"): array, ...}`: counts or probabilities, with an axis for each name in the key.
        A dict, a Series, a cross-table or a frame with a row per cell is matched by its labels.
    tol, max_iter
        As in `fit_table`.
    start
        A table to scale, as in `fit_table`. It may have variables that no target has. An array's
        axes are the variables `0, 1, ...` if the keys call them so, and otherwise follow the
        order in which the keys first name them.

    Returns
    -------
    TableFit
        Its likelihood, criteria and tests need the data, and are `None`. Targets that no one
        table meets give `converged=False` and a `ConvergenceWarning` that names the worst cell.

    Raises
    ------
    InputError
        For margins whose totals or overlaps disagree, a missing or negative count, a positive
        target over nothing but structural zeros, or a model too large to hold.
    """
    tol, sweeps = _check_limits(tol, max_iter)
    given = read_targets(targets, is_array(start))
    if given.repeated:
        warn(f"{given.repeated} They are added here.")
    levels = given.levels
    if start is not None:
        levels, start = read_start(start, Known(levels, given.labelled))
    model = compile_model(levels, given.margins, start)
    check_agreement(given, model.margins, tol)
    if start is not None:
        start_tables.refuse_unreachable(start, model.margins, given.values, levels)
    return _fit(model, levels, given.values, None, start, tol, sweeps)


def fit_cells(
    cells: Cells,
    margins: list[Margin],
    tol: float = 1e-8,
    sweeps: int = ipf.MAX_SWEEPS,
    start: StartTable | None = None,
    quiet: bool = False,
) -> TableFit:
    """`fit_table`, for arguments that have been checked. If `quiet`, it may stop short unsaid."""
    model = compile_model(cells.levels, margins, start)
    if start is not None:
        start_tables.refuse_observed_zeros(start, cells, model.layout.sizes)
    return _fit(model, cells.levels, model.targets(cells), cells, start, tol, sweeps, quiet)


def _check_limits(tol: Any, max_iter: Any) -> tuple[float, int]:
    """Return the tolerance and the number of sweeps allowed."""
    sweeps = ipf.MAX_SWEEPS if max_iter is None else max_iter
    sweeps = whole_number("max_iter", sweeps, least=1, most=sys.maxsize)
    return number("tol", tol, zero=True), min(sweeps, np.iinfo(np.int32).max)


def _fit(
    model: Model,
    levels: Levels,
    targets: np.ndarray,
    cells: Cells | None,
    start: StartTable | None,
    tol: float,
    sweeps: int,
    quiet: bool = False,
) -> TableFit:
    n = float(model.margins.target(targets, 0).sum())
    distribution, state = model.scale(targets / n, tol, sweeps, start)
    deviance, pearson, likelihood = (None,) * 3 if cells is None else _goodness(distribution, cells)
    figures = Figures(
        n=n,
        df=model.margins.degrees_of_freedom(targets),
        deviance=deviance,
        pearson=pearson,
        residual=float(state.residual),
        converged=int(state.status) == Status.CONVERGED,
        iterations=int(state.iterations),
        empty_cells=int(np.count_nonzero(targets == 0)),
        log_likelihood=likelihood,
        dropped=0.0 if cells is None else float(cells.dropped),
    )
    estimate = TableEstimate(levels, model.margins.variables, distribution, figures, start, cells)
    if not (figures.converged or quiet):
        marginals = [distribution.marginal(margin.tolist()).ravel() for margin in estimate.margins]
        reached = n * np.concatenate(marginals)
        warn_of_shortfall(
            state, tol, model.margins, levels, targets, reached, _cause(state, estimate)
        )
    return TableFit(estimate)


def _goodness(distribution: Distribution, cells: Cells) -> tuple[float, float, float]:
    """G^2, X^2 and the log-likelihood. An empty cell adds its fitted count to X^2, and no more."""
    n = cells.counts.sum()
    observed, log_fitted = cells.counts / n, distribution.log_probabilities(cells.codes)
    log_ratios = np.log(observed) - log_fitted
    with np.errstate(over="ignore"):
        # (o - f)^2 / f, written so that a fitted value too small for a float does no harm.
        occupied = (observed * np.expm1(log_ratios) * -np.expm1(-log_ratios)).sum()
        pearson = n * (occupied + max(1 - np.exp(log_fitted).sum(), 0))
    return (
        max(float(2 * cells.counts @ log_ratios), 0.0),
        float(pearson),
        float(cells.counts @ log_fitted),
    )


def _cause(state: ipf.Scaling, estimate: TableEstimate) -> str:
    """Why a fit did not converge, and what may help."""
    from_data, zeros = estimate.observed is not None, estimate.has_structural_zeros
    if int(state.status) == Status.MAX_ITER:
        cause = (
            "Raise max_iter or tol. Progress is very slow where zeros in the table drive some "
            "fitted counts towards zero; a model with smaller margins may avoid that."
        )
        doubt = f" It may also be that no joint table has these margins{' and zeros' * zeros}."
        return cause if from_data else cause + doubt
    if from_data or float(state.residual) < 1e-12:
        return "Rounding allows no more progress; raise tol."
    if zeros:
        return (
            "It has stopped improving: no joint table has both these margins and the zeros of "
            "start. Make more of start positive, or merge levels."
        )
    return "It has stopped improving: these margins agree in pairs but have no joint table."
