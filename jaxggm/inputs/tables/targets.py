"""The targets given to `fit_margins` or `rake`, matched by label and laid end to end."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.categorical import as_frame, factorize, level_numbers
from jaxggm.inputs.tables.counts import as_numbers, check_total, first_bad_count
from jaxggm.inputs.tables.cross_tables import long_form
from jaxggm.inputs.tables.names import Levels, Margin, as_margin, cell_text, margin_text
from jaxggm.inputs.tables.slips import warn_of_totals


class Targets(NamedTuple):
    """The targets end to end in `values`, each with its axes in the order of `levels`.

    `labelled` has the variables whose levels came with labels. `unlisted` marks the values that
    are zero because a labelled target left their cells out.
    """

    levels: Levels
    margins: list[Margin]
    values: np.ndarray
    labelled: frozenset[Hashable]
    unlisted: np.ndarray


def read_targets(targets: Any, beside_array: bool = False) -> Targets:
    """Check the form of each target, and that each variable has one number of levels.

    `beside_array` says that a start table without labels will be matched to them by position.
    """
    if not isinstance(targets, Mapping) or not targets:
        raise InputError("targets must map each margin to its counts: {('a', 'b'): array, ...}.")
    margins = list(map(_margin_of_key, targets))
    tables = list(map(_as_series, margins, targets.values()))
    labels, gaps = _align_labelled(margins, tables, beside_array)

    # For each variable: its position, its number of levels, and the margin that first gave them.
    seen: dict[Hashable, tuple[int, int, Margin]] = {}
    pieces = []
    for k, (margin, values) in enumerate(zip(margins, tables, strict=True)):
        table = as_numbers(values, f"The margin {margin_text(margin)}")
        if table.ndim != len(margin) or not table.size:
            raise InputError(
                f"The margin {margin_text(margin)} has shape {table.shape}, but it needs one axis, "
                "with at least one level, for each of its variables."
            )
        positions = []
        for name, size in zip(margin, table.shape, strict=True):
            position, expected, other = seen.setdefault(name, (len(seen), size, margin))
            if size != expected:
                raise InputError(
                    f"{name!r} has {expected} levels in the margin {margin_text(other)} and {size} "
                    f"in {margin_text(margin)}. Each axis must follow the order of the names."
                )
            positions.append(position)
        order = sorted(range(table.ndim), key=positions.__getitem__)
        pieces.append(table.transpose(order).ravel())
        if k in gaps:
            gaps[k] = gaps[k].transpose(order).ravel()
    if not seen:
        raise InputError("The margins name no variable.")
    levels = {name: labels.get(name) or list(range(size)) for name, (_, size, _) in seen.items()}
    values = np.concatenate(pieces)
    if first_bad_count(values):
        _refuse_bad_count(margins, tables, levels)
    check_total(values.sum())
    unlisted, ends = np.zeros(len(values), dtype=bool), np.cumsum(list(map(len, pieces)))
    for k, gap in gaps.items():
        unlisted[ends[k] - len(gap) : ends[k]] = gap
    return Targets(levels, margins, values, frozenset(labels), unlisted)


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


def _refuse_bad_count(
    margins: list[Margin], tables: list[Any], levels: dict[Hashable, Any]
) -> None:
    for margin, values in zip(margins, tables, strict=True):
        table = as_numbers(values, margin_text(margin))
        if bad := first_bad_count(table):
            where = cell_text(margin, np.unravel_index(bad[0], table.shape), levels)
            raise InputError(
                f"The margin {margin_text(margin)} has {bad[1]} at {where or 'its only cell'}; "
                "counts must be finite and not negative."
            )


def _align_labelled(
    margins: list[Margin], tables: list[Any], beside_array: bool
) -> tuple[Levels, dict[int, np.ndarray]]:
    """Replace each pandas target by an array, matched by label.

    Returns the levels so found and, for each such target, a mask of the cells that it leaves out.
    """
    labelled = {k: _by_variable(margins[k], t) for k, t in enumerate(tables) if hasattr(t, "iloc")}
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
    gaps = {}
    for k, (axes, values) in labelled.items():
        pairs = list(zip(margins[k], axes, strict=True))
        warn_of_totals(dict(pairs), values, f"the margin {margin_text(margins[k])}")
        cell = tuple(level_numbers(axis, levels[name]) for name, axis in pairs)
        tables[k] = np.zeros([len(levels[name]) for name, _ in pairs])
        np.add.at(tables[k], cell, values)
        gaps[k] = np.ones(tables[k].shape, dtype=bool)
        gaps[k][cell] = False
    return levels, gaps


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
