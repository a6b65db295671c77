"""The targets given to `fit_margins` or `rake`, matched by label and laid end to end."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.categorical import as_frame, factorize
from jaxggm.inputs.matching import look_up
from jaxggm.inputs.tables.counts import as_numbers, check_total, first_bad_count
from jaxggm.inputs.tables.cross_tables import long_form
from jaxggm.inputs.tables.names import Levels, Margin, as_margin, cell_text, margin_text
from jaxggm.inputs.tables.slips import warn_of_totals


class Targets(NamedTuple):
    """The targets end to end in `values`, each with its axes in the order of `levels`.

    `labelled` has the variables whose levels came with labels. `unlisted` marks the values that
    are zero because a labelled target left their cells out. `repeated` is a message if one gives
    a cell twice, whose counts are then added.
    """

    levels: Levels
    margins: list[Margin]
    values: np.ndarray
    labelled: frozenset[Hashable]
    unlisted: np.ndarray
    repeated: str


def read_targets(targets: Any, beside_array: bool = False) -> Targets:
    """Check the form of each target, and that each variable has one number of levels.

    `beside_array` says that a start table without labels will be matched to them by position.
    """
    if not isinstance(targets, Mapping) or not targets:
        raise InputError("targets must map each margin to its counts: {('a', 'b'): array, ...}.")
    margins = list(map(_margin_of_key, targets))
    given = list(map(_as_series, margins, targets.values()))
    labelled = {k: _by_variable(margins[k], t) for k, t in enumerate(given) if hasattr(t, "iloc")}
    labels = _shared_labels(margins, labelled, beside_array)
    tables, mentions = zip(
        *(
            _tabulated(margin, *labelled[k], labels) if k in labelled else _plain(margin, given[k])
            for k, margin in enumerate(margins)
        ),
        strict=True,
    )
    sizes = _sizes(margins, tables)
    levels = {name: labels.get(name) or list(range(size)) for name, size in sizes.items()}
    places = {name: place for place, name in enumerate(levels)}
    orders = [sorted(range(len(m)), key=lambda axis: places[m[axis]]) for m in margins]

    def end_to_end(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([a.transpose(o).ravel() for a, o in zip(arrays, orders, strict=True)])

    if first_bad_count(values := end_to_end(tables)):
        _refuse_bad_count(margins, tables, levels)
    check_total(values.sum())
    repeated = _repeated({margins[k]: mentions[k] for k in labelled}, levels)
    return Targets(levels, margins, values, frozenset(labels), end_to_end(mentions) == 0, repeated)


def _plain(margin: Margin, values: Any) -> tuple[np.ndarray, np.ndarray]:
    table = as_numbers(values, f"The margin {margin_text(margin)}")
    return table, np.ones(table.shape, dtype=np.int8)


def _sizes(margins: list[Margin], tables: Sequence[np.ndarray]) -> dict[Hashable, int]:
    """Each variable's number of levels, in the order in which the margins first name them."""
    seen: dict[Hashable, tuple[int, Margin]] = {}
    for margin, table in zip(margins, tables, strict=True):
        if table.ndim != len(margin) or not table.size:
            raise InputError(
                f"The margin {margin_text(margin)} has shape {table.shape}, but it needs one axis, "
                "with at least one level, for each of its variables."
            )
        for name, size in zip(margin, table.shape, strict=True):
            expected, other = seen.setdefault(name, (size, margin))
            if size != expected:
                raise InputError(
                    f"{name!r} has {expected} levels in the margin {margin_text(other)} and {size} "
                    f"in {margin_text(margin)}. Each axis must follow the order of the names."
                )
    if not seen:
        raise InputError("The margins name no variable.")
    return {name: size for name, (size, _) in seen.items()}


def _repeated(mentions: dict[Margin, np.ndarray], levels: Levels) -> str:
    for margin, times in mentions.items():
        for cell in np.argwhere(times > 1)[:1]:
            return (
                f"The margin {margin_text(margin)} has {times[tuple(cell)]} counts for "
                f"{cell_text(margin, cell, levels)}. Keep one, such as one year's, or add them up."
            )
    return ""


def _as_series(margin: Margin, target: Any) -> Any:
    """A mapping from labels to counts is a labelled target too, and so is a frame of cells."""
    if isinstance(target, np.ndarray):
        return target
    if isinstance(target, Mapping):
        import pandas as pd

        return pd.Series(dict(target))
    frame = as_frame(target) if hasattr(target, "columns") else None
    if frame is None or frame.shape[1] != len(margin) + 1 or not set(margin) < set(frame.columns):
        return target
    # With integers for names, these could be the columns of a cross-table.
    if not margin or not all(isinstance(name, str) for name in frame.columns):
        return target
    return frame.set_index(list(margin)).iloc[:, 0]


def _margin_of_key(key: Any) -> Margin:
    margin = key if type(key) is tuple else as_margin(key)
    if isinstance(key, frozenset) and len(key) > 1:
        raise InputError(f"The key {key!r} gives its axes no order; use a tuple.")
    if len(set(margin)) < len(margin):
        raise InputError(f"The margin {margin_text(margin)} names a variable twice.")
    return margin


def _refuse_bad_count(margins: list[Margin], tables: Sequence[np.ndarray], levels: Levels) -> None:
    for margin, table in zip(margins, tables, strict=True):
        if bad := first_bad_count(table):
            where = cell_text(margin, np.unravel_index(bad[0], table.shape), levels)
            raise InputError(
                f"The margin {margin_text(margin)} has {bad[1]} at {where or 'its only cell'}; "
                "counts must be finite and not negative."
            )


def _shared_labels(margins: list[Margin], labelled: dict[int, Any], beside_array: bool) -> Levels:
    """The levels that the `labelled` targets give their variables, all taken together."""
    mentions: dict[Hashable, list[Any]] = {}
    for k, (axes, _) in labelled.items():
        for name, axis in zip(margins[k], axes, strict=True):
            mentions.setdefault(name, []).append(axis.unique())
    levels = {name: factorize(axes[0].append(axes[1:]))[1] for name, axes in mentions.items()}

    by_position = {name for k, m in enumerate(margins) if k not in labelled for name in m}
    for name, axes in mentions.items():
        if (beside_array or name in by_position) and any(a.tolist() != levels[name] for a in axes):
            where = "margin" if name in by_position else "start table"
            raise InputError(
                f"{name!r} is in a {where} without labels, and its labels elsewhere are not all "
                f"{levels[name]}, so its levels cannot be matched. Label every {where}, or sort."
            )
    return levels


def _tabulated(
    margin: Margin, axes: list[Any], values: np.ndarray, levels: Levels
) -> tuple[np.ndarray, np.ndarray]:
    """A labelled target as an array, and how many times it gives each cell."""
    columns = dict(zip(margin, axes, strict=True))
    warn_of_totals(columns, values, f"the margin {margin_text(margin)}")
    cell = tuple(look_up(axis, levels[name]) for name, axis in columns.items())
    shape = [len(levels[name]) for name in margin]
    table, times = np.zeros(shape), np.zeros(shape, dtype=np.int64)
    np.add.at(table, cell, values)
    np.add.at(times, cell, 1)
    return table, times


def _by_variable(margin: Margin, table: Any) -> tuple[list[Any], np.ndarray]:
    """The long form of a labelled target, with its axes in the order of the margin."""
    text = margin_text(margin)
    axes, values = long_form(table, f"The margin {text}")
    names = [axis.name for axis in axes]
    if len(axes) != len(margin):
        raise InputError(f"The margin {text} needs an index level per variable; it has {names}.")
    if set(names) == set(margin):
        axes = [axes[names.index(name)] for name in margin]
    elif any(name in margin and name != own for name, own in zip(names, margin, strict=True)):
        raise InputError(f"The margin {text} has axes named {names}; make the two agree.")
    for name, axis in zip(margin, axes, strict=True):
        if axis.hasnans:
            raise InputError(f"The margin {text} has a missing value among the levels of {name!r}.")
    return axes, values
