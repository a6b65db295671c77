"""What comes with each row and is no variable: a weight, a group, a person."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.frames import Table, is_instance, real_array
from jaxggm.report.messages import warn


def is_name(value: Any) -> bool:
    """Whether an argument names a column, and is not the values themselves."""
    return bool(np.isscalar(value))


def place_of(table: Table, name: Hashable, argument: str) -> int:
    """The position of the column that `argument` names."""
    labels = list(table.labels or ())
    if labels.count(name) != 1:
        raise InputError(
            f"{argument} must name one column of data, or have a value for each row, and "
            f"{labels.count(name)} columns are named {name!r}"
        )
    return labels.index(name)


def without(table: Table, names: Mapping[str, Hashable]) -> Table:
    """The table less the columns that some arguments name."""
    if not names:
        return table
    places = [place_of(table, name, argument) for argument, name in names.items()]
    others, labels = np.delete(np.arange(table.width), places), list(table.labels or ())
    return table._replace(
        labels=[labels[v] for v in others],
        width=len(others),
        take=lambda at: table.take(others[at]),
    )


def check_order(values: Any, data: Any, argument: str) -> None:
    """Refuse a Series whose labels say that it is not in the order of the rows."""
    if (
        is_instance(values, "pandas", "Series")
        and is_instance(data, "pandas", "DataFrame")
        and not values.index.equals(data.index)
        and values.index.isin(data.index).all()
    ):
        raise InputError(
            f"{argument} has the row labels of data in another order; pass "
            f"{argument}.loc[data.index] to match by label, or {argument}.to_numpy() to match by "
            f"position"
        )


def checked_weights(weights: Any, count: int, name: str, gaps: bool = False) -> np.ndarray:
    """A weight for each of `count` rows, which may be NaN if `gaps` are allowed."""
    values = np.array(real_array(weights, name), dtype=np.float64)
    if values.shape != (count,):
        raise InputError(
            f"{name} must have one value for each of the {count} rows, not shape {values.shape}"
        )
    for row in np.flatnonzero((values < 0) | (np.isinf(values) if gaps else ~np.isfinite(values))):
        raise InputError(f"{name} must be finite and not negative, but row {row} has {values[row]}")
    return values


def checked_survey_weights(weights: Any, kept: np.ndarray) -> np.ndarray:
    """A weight for each row. One that is missing, as `rake` may leave it, becomes 0."""
    values = checked_weights(weights, len(kept), "survey_weights", gaps=True)
    if not (values[kept] > 0).any():
        raise InputError("no row in use has a positive value of survey_weights")
    if count := np.count_nonzero(np.isnan(values[kept])):
        warn(f"{count} of {kept.sum()} rows have no value of survey_weights, and count for nothing")
    return np.nan_to_num(values)


def effective(weights: np.ndarray, counts: Any = 1.0) -> np.ndarray:
    """Survey weights of rows that occur `counts` times, scaled so that they sum to Kish's size."""
    weights = weights / weights.max(axis=-1, keepdims=True)
    total = counts * weights
    return total * (total.sum(-1, keepdims=True) / (total * weights).sum(-1, keepdims=True))


def warn_of_survey_weights(frequencies: np.ndarray) -> None:
    """Warn of frequencies that are not whole and far from a mean of 1."""
    positive = frequencies[frequencies > 0]
    if (frequencies % 1).any() and not 2 / 3 < (mean := float(np.mean(positive))) < 3 / 2:
        warn(
            f"as frequencies, the weights make these {len(frequencies):,} rows count as "
            f"{mean * len(positive):,.6g} cases; if they say how much of a population a row stands "
            f"for, as those of rake do, pass them as survey_weights"
        )
