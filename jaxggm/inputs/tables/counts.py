"""Checks of the numbers that stand for counts."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# What R's `as.data.frame`, pandas and dplyr call the counts of a frame of cells.
COUNT_NAMES = ("freq", "frequency", "count", "counts", "n", "size")


def as_numbers(values: Any, what: str) -> np.ndarray:
    """`values` in float64, with NaN for whatever is missing or masked."""
    try:
        if hasattr(values, "isna"):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold counts, which are real numbers: {error}.") from error


def first_bad_count(values: np.ndarray) -> tuple[int, str] | None:
    """The flat position of the first value that cannot be a count, and what it is."""
    good = (values >= 0) & (values < np.inf)
    if good.all():
        return None
    place = int(good.argmin())
    value = values.flat[place]
    return place, "a missing value" if np.isnan(value) else f"the count {value:g}"


def column_counts(frame: pd.DataFrame, name: Hashable, kind: str = "counts") -> np.ndarray:
    """A column of numbers that are finite and not negative."""
    values = as_numbers(frame[name], f"Column {name!r}")
    if bad := first_bad_count(values):
        raise InputError(
            f"Column {name!r} has {bad[1]} in row {frame.index[bad[0]]}; "
            f"{kind} must be finite and not negative."
        )
    return values


def array_counts(values: Any, what: str) -> np.ndarray:
    """A table of numbers that are finite and not negative."""
    table = as_numbers(values, f"An array passed as {what}")
    if not table.ndim or not table.size:
        raise InputError(
            f"{what} must be a frame or an array of counts; its shape is {table.shape}."
        )
    if bad := first_bad_count(table):
        cell = tuple(map(int, np.unravel_index(bad[0], table.shape)))
        raise InputError(f"{what} has {bad[1]} at {cell}; counts must be finite and not negative.")
    return table


def check_total(total: float, what: str = "The counts") -> None:
    """Refuse counts that make no distribution."""
    if not 0 < total < np.inf:
        raise InputError(f"{what} add up to {total:g}; a fit needs a positive, finite total.")
