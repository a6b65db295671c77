"""The `groups` and the `pairs` of `compare_groups`: a column's name, or a label for each row."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxggm import memory
from jaxggm.errors import InputError
from jaxggm.inputs import per_row
from jaxggm.inputs.frames import foreign_frame
from jaxggm.inputs.observations import Observations
from jaxggm.report.messages import warn

_NUMBERS = [-1, 99, 999, 9999, *(less - 10**digits for digits in range(1, 6) for less in (1, 2, 3))]
_CODES = {*_NUMBERS, *map(str, _NUMBERS)}


class Grouped(NamedTuple):
    """Rows, the labels of the groups, and the number of each row's group and of its person."""

    rows: Observations
    labels: list[Hashable]
    group: np.ndarray
    person: np.ndarray | None


def grouped(data: Any, rows: Observations, groups: Any, pairs: Any, expand: bool) -> Grouped:
    """Match the rows to their labels. Rows with no label go, with a warning.

    With `expand`, the weights are frequencies, and each case becomes a row.
    """
    codes, labels = _factorised(groups, data, rows.kept, "groups")
    if unlabelled := np.count_nonzero(codes < 0):
        warn(f"dropped {unlabelled} of {len(codes)} rows that have no group")
    copies = (codes >= 0) * (1 if rows.weights is None else rows.weights > 0)
    if expand and rows.weights is not None:
        copies = copies * _whole(rows, pairs)
    chosen = np.repeat(np.arange(len(codes)), copies)
    weights = None if expand or rows.weights is None else rows.weights[chosen]
    present, group = np.unique(codes[chosen], return_inverse=True)
    names = [_plain(label) for label in labels[present].tolist()]
    _check_groups(names, group)
    person = None
    if pairs is not None:
        person = _people(*_factorised(pairs, data, rows.kept, "pairs"), chosen, group)
    rows = rows._replace(x=rows.x[chosen], weights=weights, kept=np.ones(len(chosen), bool))
    return Grouped(rows, names, group, person)


def _whole(rows: Observations, pairs: Any) -> np.ndarray:
    assert rows.weights is not None
    if pairs is not None:
        raise InputError("pairs join single cases, so they cannot be used with frequencies")
    if (rows.weights % 1).any():
        raise InputError(
            "compare_groups shuffles cases, so frequencies must be whole numbers; if the weights "
            "say what a row stands for, pass them as survey_weights"
        )
    memory.require(int(40 * rows.n * (rows.graph.p + 16)), f"Shuffling {rows.n:,} cases")
    return rows.weights.astype(np.int64)


def _check_groups(names: list[Hashable], group: np.ndarray) -> None:
    if len(names) < 2:
        raise InputError(f"a comparison needs two or more groups, and the rows have {names}")
    if (sizes := np.bincount(group)).min() < 3:
        raise InputError(
            f"group {names[sizes.argmin()]!r}, one of {len(names):,}, has only {sizes.min()} of "
            f"the rows; give groups that each have many, or leave that one out"
        )
    codes = [name for name in names if name in _CODES]
    if codes and len(names) > 2:
        warn(
            f"the label {codes[0]!r} looks like a code for a missing value, but is taken as one of "
            f"{len(names)} groups; if it is a code, make it NaN or None"
        )


def _people(codes: np.ndarray, labels: Any, chosen: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The block within which each row's label is shuffled. Rows with no partner share one."""
    codes, count = codes[chosen], int(group.max()) + 1
    cells, times = np.unique((codes * count + group)[codes >= 0], return_counts=True)
    if (times > 1).any():
        raise InputError(
            f"pairs has {_plain(labels[cells[times.argmax()] // count])!r} {times.max()} times in "
            f"one group; it must name the person, who has at most one row in each group"
        )
    alone = (codes < 0) | (np.bincount(codes + 1)[codes + 1] == 1)
    if alone.all():
        raise InputError("no label of pairs is in more than one group; leave pairs out")
    return np.where(alone, -1, codes)


def _factorised(values: Any, data: Any, kept: np.ndarray, argument: str) -> tuple[np.ndarray, Any]:
    """The number of the label of each row in use, or -1 for a missing or blank one; the labels."""
    import pandas as pd

    if per_row.is_name(values):
        values = data[values] if (frame := foreign_frame(data)) is None else frame[values].to_list()
    shape = (len(values),) if isinstance(values, list) else np.shape(values)
    if isinstance(values, Mapping) or shape != kept.shape:
        raise InputError(
            f"{argument} must be a column's name, or one label for each of the {len(kept)} rows, "
            f"not of shape {shape}"
        )
    per_row.check_order(values, data, argument)
    if not isinstance(values, list | pd.Categorical | pd.Series):
        values = np.asarray(values).tolist()
    codes, labels = pd.factorize(pd.Series(values), sort=True)
    blank = [k for k, label in enumerate(labels) if isinstance(label, str) and not label.strip()]
    return np.where(np.isin(codes, blank), -1, codes)[kept], labels


def _plain(label: Any) -> Hashable:
    """A label as a built-in value, so that a pickle depends on no other library's classes."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float | bytes | tuple) else str(label)
