"""Survey weights that meet given margins: proportional fitting on rows, with no table."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxggm.discrete.generating_class import GeneratingClass, numbered
from jaxggm.discrete.scaling import row_scaling
from jaxggm.discrete.scaling.ipf import Scaling
from jaxggm.discrete.verdict import ROUNDING, check_agreement, warn_of_shortfall
from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.inputs.categorical import as_frame, column_codes
from jaxggm.inputs.matching import look_up
from jaxggm.inputs.scalars import number
from jaxggm.inputs.tables.cases import find_columns
from jaxggm.inputs.tables.cells import cell_keys, cell_numbers, sizes_of
from jaxggm.inputs.tables.counts import as_numbers, check_total, first_bad_count
from jaxggm.inputs.tables.slips import warn_of_lookalikes
from jaxggm.inputs.tables.targets import Targets, read_targets
from jaxggm.report.messages import check_choice, warn


def rake(
    data: Any,
    targets: Mapping[Any, Any],
    *,
    weights: Any = None,
    tol: float = 1e-8,
    bounds: tuple[float, float] | None = None,
    missing: str = "raise",
) -> pd.Series | np.ndarray:
    """Find a weight for each row such that the weighted margins meet the targets.

    Of all such weights, these are the nearest to `weights` in Kullback-Leibler divergence. A sweep
    costs rows times margins, and the table of all the variables is never formed.

    Parameters
    ----------
    data
        A frame with a row per case. Columns that no target names are ignored.
    targets
        As in `fit_margins`: `{"sex": {"f": 510, "m": 490}, ("age", "region"): series}`. They are
        matched to the data by label; an array's labels are `0, 1, ...`.
    weights
        The design weights to scale: a column's name, or a number for each row. 1 by default.
    tol
        The largest error allowed in a cell of a margin, as a share of the total.
    bounds
        `(low, high)`: the least and the greatest weight allowed, as multiples of the mean weight.
        A row whose design weight is 0 keeps it, and does not count towards that mean.
    missing
        `"raise"`, or `"drop"` to give a weight of NaN to a row that lacks a level or a design
        weight. The other rows then meet the targets.

    Returns
    -------
    Series or ndarray
        Weights that add up to the targets' total; a Series on the index of a pandas frame. If the
        rows cannot meet the targets, a `ConvergenceWarning` names the worst cell.

    Raises
    ------
    InputError
        For a level with a target and no rows, or with rows and no target; a missing value;
        targets that disagree or give a cell twice; or a cell whose rows cannot reach its target
        within `bounds`.
    """
    tol, multiples = number("tol", tol, zero=True), _checked_bounds(bounds)
    check_choice("missing", missing, ("raise", "drop"))
    frame, given = _as_rows(data), read_targets(targets)
    if given.repeated:
        raise InputError(given.repeated)
    margins = GeneratingClass(sizes_of(given.levels), numbered(given.levels, given.margins))
    check_agreement(given, margins, tol)
    columns, design = find_columns(frame, given.levels), _design_weights(frame, weights)
    rows, kept = frame[list(columns.values())], np.ones(len(frame), dtype=bool)
    if missing == "drop":
        kept = rows.notna().all(axis=1).to_numpy() & ~np.isnan(design)
    rows, result = rows[kept], np.full(len(frame), np.nan)
    codes, shares = _matched_codes(rows, columns, given), _as_shares(design[kept], rows.index)
    result[kept] = _raked(codes, shares, given, margins, multiples, tol)
    return pd.Series(result, frame.index, name="weight") if frame is data else result


def _raked(
    codes: np.ndarray,
    design: np.ndarray,
    given: Targets,
    margins: GeneratingClass,
    bounds: np.ndarray | None,
    tol: float,
) -> np.ndarray:
    # Rows of one cell get one factor, so the sweeps run over the distinct cells. Under bounds,
    # that holds only for rows of one design weight.
    group, keys = pd.factorize(cell_keys(codes, margins.sizes))
    if bounds is not None:
        group, keys = pd.factorize(group * len(design) + pd.factorize(design)[0])
    member = np.empty(len(keys), dtype=np.int64)
    member[group] = np.arange(len(group))
    codes, shares = codes.take(member, axis=1), np.bincount(group, design)
    entries = np.empty((len(margins.variables), len(keys)), dtype=np.uint32)
    for k, margin in enumerate(margins.variables):
        entries[k] = margins.offsets[k] + cell_numbers(codes, margins.sizes, margin)
    marginals = partial(_marginals, entries, len(given.values))
    _check_coverage(marginals(shares), given, margins)

    total, limits = margins.target(given.values, 0).sum(), None
    if bounds is not None:
        counts = np.bincount(group, design > 0)
        limits = np.outer(bounds, counts / counts.sum())
        _check_reach(marginals(counts), total / counts.sum(), bounds, given, margins)
    state = row_scaling.run(entries, margins.offsets, shares, limits, given.values / total, tol)
    scaled = total * state.tables
    if int(state.status) != Status.CONVERGED:
        reached, cause = marginals(scaled), _cause(state, bounds is not None)
        warn_of_shortfall(state, tol, margins, given.levels, given.values, reached, cause)
    return design / np.where(shares > 0, shares, 1)[group] * scaled[group]


def _checked_bounds(bounds: Any) -> np.ndarray | None:
    if bounds is None:
        return None
    with suppress(TypeError, ValueError):
        low, high = map(float, () if isinstance(bounds, str) else bounds)
        if 0 <= low <= 1 <= high:
            return np.array([low, min(high, 1e100)])
    raise InputError(
        f"bounds are multiples of the mean weight: a low one from 0 to 1 and a high one from 1 "
        f"up, such as 0.3 and 3, and not {bounds!r}."
    )


def _as_rows(data: Any) -> pd.DataFrame:
    if (frame := as_frame(data)) is not None:
        return frame
    if np.ndim(data) != 2:
        raise InputError("data must be a frame with a row per case and a column per variable.")
    return pd.DataFrame(data)


def _matched_codes(
    frame: pd.DataFrame, columns: dict[Hashable, Hashable], given: Targets
) -> np.ndarray:
    """For each variable, the number of each row's label among the targets' levels."""
    rows = []
    for name, column in columns.items():
        levels = given.levels[name]
        codes, labels = column_codes(frame, column, 'Drop those rows with missing="drop"')
        warn_of_lookalikes({name: labels})
        numbers = look_up(labels, levels)
        for lost in np.flatnonzero(numbers < 0)[:1]:
            cure = "Spell them alike, merge the level with another, or give it a target."
            if name not in given.labelled:
                cure = "An array's levels are 0, 1, ...; label the target, as a dict or a Series."
            raise InputError(
                f"The level {labels[lost]!r} of {name!r} is in {np.sum(codes == lost):,} rows and "
                f"has no target; the targets have {levels[:12]}. {cure}"
            )
        rows.append(numbers.astype(np.min_scalar_type(len(levels)))[codes])
    return np.stack(rows)


def _design_weights(frame: pd.DataFrame, weights: Any) -> np.ndarray:
    if weights is None:
        return np.ones(len(frame))
    if np.ndim(weights) == 0 and isinstance(weights, Hashable):
        return as_numbers(frame[find_columns(frame, [weights])[weights]], f"Column {weights!r}")
    if hasattr(weights, "iloc") and not weights.index.equals(frame.index):
        places = weights.index.get_indexer(frame.index) if weights.index.is_unique else [-1]
        weights = weights.iloc[places] if min(places, default=0) >= 0 else weights
    values = as_numbers(weights, "weights")
    if values.shape != (len(frame),):
        raise InputError(
            f"weights must be a column's name or {len(frame):,} numbers, one for each row; "
            f"its shape is {values.shape}."
        )
    return values


def _as_shares(design: np.ndarray, index: pd.Index) -> np.ndarray:
    if bad := first_bad_count(design):
        raise InputError(
            f"weights has {bad[1]} in row {index[bad[0]]}; weights must be finite and not negative."
        )
    check_total(design.sum(), "The complete rows' weights")
    return design / design.sum()


def _marginals(entries: np.ndarray, length: int, weights: np.ndarray) -> np.ndarray:
    """The weighted tables on the margins, end to end."""
    return sum((np.bincount(row, weights, length) for row in entries), np.zeros(length))


def _check_coverage(found: np.ndarray, given: Targets, margins: GeneratingClass) -> None:
    for cell in np.flatnonzero((found == 0) & (given.values > 0))[:1]:
        raise InputError(
            f"The target for {margins.cell_text(cell, given.levels)} is {given.values[cell]:g}, "
            "but no row with a positive weight is there. Merge the level with another, in the "
            "data and in the targets."
        )
    for cell in np.flatnonzero((found > 0) & given.unlisted)[:1]:
        warn(
            f"The targets have no entry for {margins.cell_text(cell, given.levels)}, so the rows "
            "there get the weight 0. If that is meant, give the cell a target of 0."
        )


def _check_reach(
    rows: np.ndarray, mean: float, bounds: np.ndarray, given: Targets, margins: GeneratingClass
) -> None:
    """Refuse a cell whose `rows` would need a mean weight beyond the bounds."""
    needed = np.divide(given.values, rows * mean, out=np.ones(len(rows)), where=rows > 0)
    excess = np.maximum(bounds[0] - needed, needed - bounds[1])
    if excess[cell := excess.argmax()] > ROUNDING:
        raise InputError(
            f"The target for {margins.cell_text(cell, given.levels)} is {given.values[cell]:g}, "
            f"so its {rows[cell]:,.0f} rows need {needed[cell]:.4g} times the mean weight, and the "
            f"bounds are {bounds[0]:g} and {bounds[1]:g}. Widen them, or merge that level."
        )


def _cause(state: Scaling, bounded: bool) -> str:
    if float(state.residual) < 1e-12:
        return "Rounding allows no more progress; raise tol."
    if bounded:
        return (
            "Weights within the bounds meet all the targets barely or not at all. "
            "Widen the bounds, merge rare levels, or use fewer margins."
        )
    if int(state.status) == Status.MAX_ITER:
        return (
            "Progress is very slow where the targets drive some weights towards zero. "
            "Merge rare levels, use fewer margins, or raise tol."
        )
    return (
        "It has stopped improving: no weights of these rows meet all the targets. "
        "Merge rare levels, or use fewer margins."
    )
