"""Observed data in any form: a row for each case or cell, a cross-table or an array."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.categorical import as_frame, column_codes
from jaxggm.inputs.frames import is_instance
from jaxggm.inputs.tables import slips
from jaxggm.inputs.tables.cells import Cells, cell_keys, empty_codes, sizes_of
from jaxggm.inputs.tables.counts import array_counts, check_total, column_counts
from jaxggm.inputs.tables.cross_tables import axis_names, is_cross_table, listed_cells
from jaxggm.inputs.tables.names import Levels, Margin, as_margins, unknown_variable

if TYPE_CHECKING:
    import pandas as pd


def read_cells(
    data: Any, margins: Any, counts: Hashable | None, missing: str | None = None
) -> tuple[Cells, list[Margin]]:
    """Check the data, and return them with the margins by name.

    With `...` for the margins, every variable is a margin of its own. `missing` is None for a
    caller that has no such argument.
    """
    if not isinstance(counts, Hashable):
        raise InputError("counts must be the name of a column, not the counts themselves.")
    frame, counts = _as_rows(data, counts)
    if frame is not None and counts is None:
        named = None
        if margins is not ...:
            margins = as_margins(margins, {*frame.columns, *axis_names(frame)})
            named = {name for margin in margins for name in margin}
        if is_cross_table(frame, named):
            frame, counts = _unstacked(frame, named)
    if frame is not None:
        cells, margins = _from_frame(frame, margins, counts, missing)
    elif counts is not None:
        raise InputError("counts names a column of a frame; an array holds the counts itself.")
    else:
        cells, margins = _from_array(data, margins)
    check_total(cells.counts.sum())
    return cells, margins


def find_columns(frame: pd.DataFrame, names: Collection[Hashable]) -> dict[Hashable, Hashable]:
    """The one column that each name stands for. A formula gives "7" where a frame has 7."""
    columns = frame.columns.tolist()
    spelled = {str(name): name for name in columns} | {name: name for name in columns}
    repeated = set(frame.columns[frame.columns.duplicated()])
    for name in names:
        if name not in spelled:
            raise unknown_variable(name, columns, "column of the data")
        if spelled[name] in repeated:
            raise InputError(f"The data have several columns named {name!r}; rename all but one.")
    return {name: spelled[name] for name in names}


def _as_rows(data: Any, counts: Hashable) -> tuple[pd.DataFrame | None, Hashable]:
    """The data as a frame, or None for an array, and the column of counts."""
    if is_instance(data, "pandas", "Series"):
        name = "count" if counts is None else counts
        try:
            return data.rename(name).reset_index(), name
        except (TypeError, ValueError) as error:
            raise InputError(f"data cannot be read as a table of columns: {error}.") from error
    frame = as_frame(data)
    return None if frame is None else slips.without_survey_header(frame), counts


def _unstacked(frame: pd.DataFrame, named: set[Hashable] | None) -> tuple[pd.DataFrame, Hashable]:
    """A cross-table with a row per cell. Its variables are called as the margins call them."""
    import pandas as pd

    names = axis_names(frame)
    by_position = named is not None and all(
        str(name).isdecimal() and str(name) not in map(str, names) for name in named
    )
    if by_position or len(set(names)) < len(names):
        names = list(range(len(names)))
    names = [place if name is None else name for place, name in enumerate(names)]
    axes, values = listed_cells(frame, "data")
    counts = "count"
    while counts in names:
        counts += "_"
    return pd.DataFrame(dict(zip([*names, counts], [*axes, values], strict=True))), counts


def _from_frame(
    frame: pd.DataFrame, given: Any, counts: Hashable | None, missing: str | None
) -> tuple[Cells, list[Margin]]:
    columns = frame.columns.tolist()
    counts = None if counts is None else find_columns(frame, [counts])[counts]
    margins = _margins_of_columns(frame, given, counts)
    named = set(chain.from_iterable(margins))
    names, dropped = [name for name in columns if name in named], 0.0
    if counts is None:
        slips.warn_of_counts(frame, [n for n in columns if given is ... or n not in named])
        weights = np.ones(len(frame))
    else:
        weights = column_counts(frame, counts)
        slips.warn_of_totals(dict(frame.items()), weights, "the data")
    if missing == "drop":
        complete = frame[names].notna().all(axis=1).to_numpy()
        if len(frame) and not complete.any():
            raise InputError("Every row lacks a value in some column that the margins name.")
        frame, weights, dropped = frame[complete], weights[complete], weights[~complete].sum()

    way_out = 'Pass missing="drop" to drop those rows' if missing else "Drop those rows"
    rows, labels = zip(*(column_codes(frame, name, way_out) for name in names), strict=True)
    slips.warn_of_lookalikes(levels := dict(zip(names, labels, strict=True)))
    return Cells(levels, *_distinct(levels, np.stack(rows), weights), columns, dropped), margins


def _margins_of_columns(frame: pd.DataFrame, given: Any, counts: Hashable | None) -> list[Margin]:
    columns = frame.columns.tolist()
    if given is ...:
        given = [(name,) for name in columns if name != counts] or [()]
    margins = as_margins(given, set(columns))
    found = find_columns(frame, dict.fromkeys(chain.from_iterable(margins)))
    if counts is not None and counts in found.values():
        raise InputError(f"{counts!r} holds the counts, so it cannot be in a margin as well.")
    if not found:
        raise InputError("The margins name no variable.")
    return [tuple(map(found.__getitem__, margin)) for margin in margins]


def _distinct(
    levels: Levels, codes: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add up the rows that fall in one cell, and drop the cells that are empty."""
    keys = cell_keys(codes, sizes_of(levels))
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(cell, counts)
    return codes.take(first[totals > 0], axis=1), totals[totals > 0]


def _from_array(data: Any, given: Any) -> tuple[Cells, list[Margin]]:
    table = array_counts(data, "data")
    slips.warn_of_border(table)
    given = [(axis,) for axis in range(table.ndim)] if given is ... else given
    margins = [tuple(_axis(name, table.ndim) for name in m) for m in as_margins(given, ())]
    filled = np.flatnonzero(table)
    codes, rest = empty_codes(np.array(table.shape), len(filled)), filled
    for axis in reversed(range(table.ndim)):
        rest, codes[axis] = np.divmod(rest, table.shape[axis])
    levels: Levels = {axis: list(range(size)) for axis, size in enumerate(table.shape)}
    return Cells(levels, codes, table.ravel()[filled]), margins


def _axis(name: Hashable, count: int) -> Hashable:
    axis = int(name) if isinstance(name, str) and name.isdecimal() else name
    if isinstance(axis, Integral) and 0 <= int(axis) < count:
        return int(axis)
    raise InputError(
        f"{name!r} is no axis of the data. An array is a table of counts whose axes are counted "
        f"from 0, here 0 to {count - 1}. For named variables, or a row per case, pass a DataFrame."
    )
