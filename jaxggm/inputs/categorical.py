"""Frames of any library whose columns hold labels, as level numbers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.frames import foreign_frame, is_instance

if TYPE_CHECKING:
    import pandas as pd


def as_frame(data: Any, what: str = "data") -> pd.DataFrame | None:
    """Any named columns that `frames.as_table` takes, with their labels; None for a plain array."""
    if is_instance(data, "pandas", "DataFrame"):
        return data
    if (frame := foreign_frame(data)) is not None:
        data = frame.to_dict(as_series=False)
    if not (isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names)):
        return None
    import pandas as pd

    try:
        return pd.DataFrame(data)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be read as a table of columns: {error}.") from error


def factorize(column: Any) -> tuple[np.ndarray, list[Any]]:
    """Level numbers (-1 where missing) and the levels that occur, sorted or in category order."""
    import pandas as pd

    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # Labels that cannot be compared keep the order in which they come.
        codes, levels = pd.factorize(column)
    return codes, levels.tolist()


def column_codes(
    frame: pd.DataFrame, name: Hashable, way_out: str = "Drop those rows"
) -> tuple[np.ndarray, list[Any]]:
    """`factorize` for a column that must be complete, in the narrowest integers."""
    try:
        codes, levels = factorize(frame[name])
    except TypeError as error:
        raise InputError(f"Column {name!r} holds values that cannot be levels: {error}.") from error
    missing = np.flatnonzero(codes < 0)
    if len(missing):
        raise InputError(
            f"Column {name!r} is missing in {len(missing):,} of {len(frame):,} rows, first in row "
            f"{frame.index[missing[0]]}. {way_out}, or give them a level of their own."
        )
    return codes.astype(np.min_scalar_type(len(levels))), levels
