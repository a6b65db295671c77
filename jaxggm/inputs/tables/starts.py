"""A start table, read and matched to the model's levels."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.categorical import as_frame, factorize
from jaxggm.inputs.frames import is_instance
from jaxggm.inputs.matching import look_up
from jaxggm.inputs.tables import slips
from jaxggm.inputs.tables.cells import Cells
from jaxggm.inputs.tables.counts import COUNT_NAMES, array_counts, check_total, column_counts
from jaxggm.inputs.tables.cross_tables import axis_names, listed_cells
from jaxggm.inputs.tables.names import Levels, number_text, unknown_variable
from jaxggm.memory import MOST_ENTRIES, require
from jaxggm.report.messages import warn

if TYPE_CHECKING:
    import pandas as pd


class StartTable(NamedTuple):
    """Shares that add up to one, with an axis for each of the sorted `variables`."""

    variables: tuple[int, ...]
    shares: np.ndarray


class Known(NamedTuple):
    """What a start table is matched to.

    `labelled` has the variables whose `levels` are labels and not mere positions. `columns` are
    the data's, or None where there are only targets, and `counts` is the data's column of counts.
    """

    levels: Levels
    labelled: Collection[Hashable]
    columns: Collection[Hashable] | None = None
    counts: Hashable | None = None


def is_array(start: Any) -> bool:
    """Whether a start table is given, and has no labels."""
    return not (start is None or hasattr(start, "iloc")) and as_frame(start, "start") is None


def beside_cells(start: Any, cells: Cells, counts: Hashable | None) -> tuple[Cells, StartTable]:
    """`read_start` for data, which gain any labels that only the start table has."""
    labelled = () if cells.columns is None else cells.levels
    known = Known(cells.levels, labelled, cells.columns or cells.levels, counts)
    levels, table = read_start(start, known)
    return cells._replace(levels=levels), table


def read_start(start: Any, known: Known) -> tuple[Levels, StartTable]:
    """The levels, with any variables and labels that only the start table has, and that table."""
    levels = dict(known.levels)
    if is_array(start):
        table = array_counts(start, "start")
        names = _by_position(table.ndim, known)
        for name, size in zip(names, table.shape, strict=True):
            _check_size(name, size, levels.setdefault(name, list(range(size))), names)
    else:
        columns, values = _listed(start, known)
        names, table = list(columns), _tabulated(columns, values, levels, known)
    check_total(table.sum(), "The values of start")

    places = {name: place for place, name in enumerate(levels)}
    variables = np.array([places[name] for name in names])
    table = table.transpose(np.argsort(variables))
    varying = np.sort(variables)[np.array(table.shape) > 1]
    return levels, StartTable(tuple(varying.tolist()), table.squeeze() / table.sum())


def _are_positions(names: Collection[Hashable], count: int) -> bool:
    return all(isinstance(name, Integral) and 0 <= int(name) < count for name in names)


def _by_position(count: int, known: Known) -> list[Hashable]:
    """The variables of a start table whose `count` axes have no names."""
    names = list(known.levels)
    if _are_positions(names, count) and (known.columns is None or len(names) == count):
        return list(range(count))
    if len(names) != count:
        raise InputError(
            f"start has {count} axes without names, and the model has the {len(names)} variables "
            f"{names}. Give it an axis for each, in that order, or pass a Series or a cross-table "
            "with named axes."
        )
    return names


def _check_size(name: Hashable, size: int, labels: list[Any], names: list[Hashable]) -> None:
    if size != len(labels):
        raise InputError(
            f"{name!r} has {len(labels)} levels, and {size} in start, whose axes are read as "
            f"{names}. Put them in that order, or label both the levels and the axes."
        )


def _listed(start: Any, known: Known) -> tuple[dict[Hashable, Any], np.ndarray]:
    """A labelled start table as its values and, for each variable, the label of each value."""
    frame = None if is_instance(start, "pandas", "Series") else as_frame(start, "start")
    if frame is not None and _has_rows(frame, known):
        columns, values = _from_rows(frame, known)
    else:
        axes, values = listed_cells(start if frame is None else frame, "start")
        columns = dict(zip(_axis_variables([axis.name for axis in axes], known), axes, strict=True))
        if frame is None:
            _check_order(columns, known)
    slips.warn_of_totals(columns, values, "start")
    return _in_model(columns, known), values


def _axis_variables(given: list[Hashable], known: Known) -> list[Hashable]:
    names, foreign = given, set(map(str, known.levels)).isdisjoint(map(str, given))
    if None in given or (foreign and _are_positions(known.levels, len(given))):
        names = _by_position(len(given), known)
        if not foreign and any(a not in (None, b) for a, b in zip(given, names, strict=True)):
            raise InputError(f"start has axes named {given}; name them all.")
    if len(set(names)) < len(names):
        raise InputError(f"start has axes named {names}; give each a name of its own.")
    return names


def _check_order(axes: dict[Hashable, pd.Index], known: Known) -> None:
    """Labels that meet mere positions must be those positions, or sorted."""
    for name in (name for name in axes if name in known.levels and name not in known.labelled):
        labels = axes[name].unique().tolist()
        if not set(labels) <= set(known.levels[name]) and labels != factorize(axes[name])[1]:
            raise InputError(
                f"The levels of {name!r} have labels only in start, where they are not "
                "sorted, so they cannot be matched. Label them everywhere, or sort."
            )


def _in_model(columns: dict[Hashable, Any], known: Known) -> dict[Hashable, Any]:
    """The columns under the model's names, without those that the data sum out."""
    spelled = {str(name): name for name in known.levels}
    columns = {spelled.get(str(name), name): labels for name, labels in columns.items()}
    if known.columns is not None:
        for name in columns:
            if name not in known.columns:
                raise unknown_variable(name, list(known.columns), "variable of the data")
        columns = {name: labels for name, labels in columns.items() if name in known.levels}
    if known.levels.keys().isdisjoint(columns):
        raise InputError(f"start has none of the model's variables, {list(known.levels)}.")
    return columns


def _has_rows(frame: pd.DataFrame, known: Known) -> bool:
    """Whether a frame has a row per cell or per case, and is no cross-table."""
    variables = set(map(str, known.levels))
    if variables.isdisjoint(map(str, frame.columns)):
        return False
    if None not in axis_names(frame):
        return False
    sizes = [len(known.levels.get(axis, ())) for axis in range(2)]
    return len(variables) != 2 or list(frame.shape) != sizes


def _from_rows(frame: pd.DataFrame, known: Known) -> tuple[dict[Hashable, Any], np.ndarray]:
    if not frame.columns.is_unique:
        raise InputError("start has several columns of one name; rename all but one.")
    spelled = set(map(str, known.levels))
    variables = [name for name in frame.columns if str(name) in spelled]
    others = frame.columns.drop(variables).tolist()
    named = [name for name in others if str(name).casefold() in COUNT_NAMES]
    found = [known.counts] if known.counts in others else named or _numeric(frame, variables)
    if len(found) > 1:
        raise InputError(f"The values of start could be any of {found}; keep only one of them.")
    if not found:
        return dict(frame[variables].items()), np.ones(len(frame))
    values = column_counts(frame, found[0], "the values of start")
    return dict(frame.drop(columns=found).items()), values


def _numeric(frame: pd.DataFrame, variables: list[Hashable]) -> list[Hashable]:
    """The one other column of numbers, if without it the rows are distinct cells."""
    numeric = [name for name in frame.columns.drop(variables) if frame[name].dtype.kind in "biuf"]
    if len(numeric) == 1 and not frame.drop(columns=numeric).duplicated().any():
        return numeric
    if numeric:
        warn(
            f"Each row of start is counted once. If one of {numeric} holds its values, pass "
            f"start.set_index({variables})[name]; if none does, leave them out."
        )
    return []


def _tabulated(
    columns: dict[Hashable, Any], values: np.ndarray, levels: Levels, known: Known
) -> np.ndarray:
    """Add the values up by cell. `levels` gains the labels that only the start table has."""
    rows = []
    for name, column in columns.items():
        codes, labels = factorize(column)
        if (codes < 0).any():
            raise InputError(f"start has a missing value among the levels of {name!r}.")
        numbers = look_up(labels, levels.setdefault(name, labels))
        if (numbers < 0).any() and name not in known.labelled:
            _check_size(name, len(labels), levels[name], list(columns))
            levels[name], numbers = labels, np.arange(len(labels))
        # A level that the data lack is fitted as empty, but a target must be given.
        if (numbers < 0).any() and known.columns is None:
            raise InputError(
                f"start has the level {labels[numbers.argmin()]!r} of {name!r}, which no target "
                f"has; theirs are {levels[name][:12]}. Spell them alike, or give it a target of 0."
            )
        if (numbers < 0).all():
            raise InputError(
                f"The levels of {name!r} are {labels[:12]} in start and {levels[name][:12]} in "
                "the data. Spell them alike."
            )
        rows.append(numbers[codes])
    shape = [len(levels[name]) for name in columns]
    length = math.prod(shape)
    if length > MOST_ENTRIES:
        raise InputError(
            f"start joins {len(shape)} variables in a table of {number_text(length)} cells, which "
            "is too large. To weight rows without forming their table, use rake."
        )
    require(32 * length, f"A start table of {length:,} cells")
    kept = np.min(rows, axis=0) >= 0
    cell = np.ravel_multi_index([row[kept] for row in rows], shape)
    return np.bincount(cell, values[kept], length).reshape(shape)
