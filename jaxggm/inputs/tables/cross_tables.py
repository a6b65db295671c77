"""Frames that are laid out as a table: variables along the index and the columns, counts inside."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.tables.counts import as_numbers, first_bad_count
from jaxggm.inputs.tables.slips import is_sum, is_total
from jaxggm.report.messages import warn

if TYPE_CHECKING:
    import pandas as pd

# The columns of a pivot of cases seldom have more levels than this.
USUAL_LEVELS = 7


def axis_names(frame: pd.DataFrame) -> list[Hashable]:
    """The names of the index levels, then of the column levels; None where there is none."""
    return [*frame.index.names, *frame.columns.names]


def is_cross_table(frame: pd.DataFrame, named: Collection[Hashable] | None) -> bool:
    """Whether the variables `named`, or any if None, are the frame's axes and not its columns."""
    if frame.empty or any(dtype.kind not in "iuf" for dtype in set(frame.dtypes)):
        return False
    names = axis_names(frame)
    titled = None not in names
    if named is None:
        return titled and frame.index.is_unique and _holds_counts(frame, USUAL_LEVELS)
    wanted = set(map(str, named))
    by_position = wanted <= set(map(str, range(len(names))))
    if wanted <= set(map(str, frame.columns)):
        return (by_position or titled) and _despite_columns(frame, titled, by_position)
    return _has_labels(frame) if by_position else _names_axes(frame, titled, wanted)


def _has_labels(frame: pd.DataFrame) -> bool:
    labelled = frame.index.dtype.kind not in "iu" or frame.columns.names[0] is not None
    return labelled and frame.index.is_unique


def _names_axes(frame: pd.DataFrame, titled: bool, wanted: set[str]) -> bool:
    no_column = wanted.isdisjoint(map(str, frame.columns))
    if wanted.isdisjoint(map(str, axis_names(frame))):
        return titled and no_column and _holds_counts(frame, USUAL_LEVELS)
    return titled or no_column


def _despite_columns(frame: pd.DataFrame, titled: bool, by_position: bool) -> bool:
    """Where the variables could be axes or columns, they are columns, with a warning."""
    if not frame.index.is_unique or (frame < 0).any(axis=None):
        return False
    if titled and by_position and _holds_counts(frame, USUAL_LEVELS):
        return True
    if (titled and by_position) or _holds_counts(frame, len(frame)):
        names = axis_names(frame)
        cure = f"name its axes, {names}, in the margins" if titled else "pass data.to_numpy()"
        warn(
            f"Each of the {len(frame):,} rows is read as one case. If the frame is a cross-table "
            f"of counts, {cure}."
        )
    return False


def long_form(table: Any, what: str) -> tuple[list[pd.Index], np.ndarray]:
    """A Series or a cross-table as its values and, for each variable, the label of each value."""
    values = as_numbers(table, what)
    axes = [
        index.get_level_values(level).take(np.indices(values.shape)[side].ravel())
        for side, index in enumerate(table.axes)
        for level in range(index.nlevels)
    ]
    return axes, values.ravel()


def listed_cells(table: Any, what: str) -> tuple[list[pd.Index], np.ndarray]:
    """`long_form` with checked counts. A cross-table loses its totals and keeps its order."""
    import pandas as pd

    if table.ndim == 2:
        table = _without_totals(table, what)
        flat = [index.nlevels == 1 for index in table.axes]
        for side in np.flatnonzero(flat).tolist():
            index = table.axes[side]
            order = pd.Index(index.dropna().unique().tolist())
            ordered = pd.CategoricalIndex(index.tolist(), order, name=index.name)
            table = table.set_axis(ordered, axis=side)
    axes, values = long_form(table, what)
    if bad := first_bad_count(values):
        cell = ", ".join(repr(axis[bad[0] : bad[0] + 1].tolist()[0]) for axis in axes)
        raise InputError(
            f"{what} has {bad[1]} at ({cell}); counts must be finite and not negative. "
            "Write 0 in an empty cell."
        )
    return axes, values


def _holds_counts(frame: pd.DataFrame, most_levels: int) -> bool:
    """Cases repeat a few levels down each column, and counts seldom repeat."""
    distinct = int(frame.nunique().max())
    return distinct > most_levels or 2 * distinct >= len(frame)


def _without_totals(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    left_out: dict[str, None] = {}
    for side in range(2):
        lines = np.moveaxis(as_numbers(frame, what), side, 0)
        for place, label in enumerate(frame.axes[side].get_level_values(0)):
            if not is_total(label) or len(lines) < 3:
                continue
            others = np.delete(np.arange(len(lines)), place)
            if is_sum(lines[place], lines[others].sum(0)):
                frame, left_out[label] = frame.take(others, axis=side), None
                break
    if left_out:
        warn(f"In {what}, the totals ({', '.join(map(repr, left_out))}) are left out.")
    return frame
