"""The `groups` of `compare_groups`: a column's name, or a label for each row."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.frames import Table, as_table, is_instance
from jaxggm.inputs.observations import Observations, observations
from jaxggm.report.messages import warn


class Grouped(NamedTuple):
    """Complete rows, the labels of the groups, and the number of each row's group."""

    rows: Observations
    labels: list[Hashable]
    group: np.ndarray


def grouped(data: Any, groups: Any, graph: Any) -> Grouped:
    """Match the rows to their labels. Rows with no label or with a gap go, with a warning."""
    import pandas as pd

    if is_instance(data, "polars", "LazyFrame"):
        data = data.collect()
    table = as_table(data)
    if np.isscalar(groups) or groups is None:
        groups, rows = _split_off(data, table, groups, graph)
    else:
        rows = observations(table, graph, choices=())
    codes, labels = pd.factorize(_checked(groups, data, len(rows.kept)), sort=True)
    codes = codes[rows.kept]
    if unlabelled := np.count_nonzero(codes < 0):
        warn(f"dropped {unlabelled} of {len(codes)} rows that have no group")
        kept = rows.kept.copy()
        kept[kept] = codes >= 0
        rows, codes = rows._replace(x=rows.x[codes >= 0], kept=kept), codes[codes >= 0]
    present, group = np.unique(codes, return_inverse=True)
    names = [_plain(label) for label in labels[present].tolist()]
    if len(names) < 2:
        raise InputError(f"a comparison needs two or more groups, and the rows have {names}")
    if (sizes := np.bincount(group)).min() < 3:
        raise InputError(
            f"group {names[sizes.argmin()]!r}, one of {len(names):,}, has only {sizes.min()} of "
            f"the rows; give groups that each have many, or leave that one out"
        )
    return Grouped(rows, names, group)


def _split_off(data: Any, table: Table, name: Any, graph: Any) -> tuple[Any, Observations]:
    """The column of labels, and the observations in the other columns."""
    labels = list(table.labels or ())
    if labels.count(name) != 1:
        raise InputError(
            f"groups must name one column of data, or be a label for each row, and "
            f"{labels.count(name)} columns are named {name!r}"
        )
    others = np.delete(np.arange(table.width), labels.index(name))
    rest = Table([labels[v] for v in others], len(others), lambda at: table.take(others[at]))
    try:
        return data[name], observations(rest, graph, choices=())
    except InputError as error:
        if f"vertex {name!r} " not in str(error):
            raise
        raise InputError(f"{name!r} gives the groups, so take it out of the graph") from None


def _checked(groups: Any, data: Any, count: int) -> Any:
    import pandas as pd

    shape = (len(groups),) if isinstance(groups, list) else np.shape(groups)
    if isinstance(groups, Mapping) or shape != (count,):
        raise InputError(
            f"groups must be a column's name, or one label for each of the {count} rows, not of "
            f"shape {shape}"
        )
    if isinstance(groups, list | pd.Categorical):
        return pd.Series(groups)
    if not isinstance(groups, pd.Series):
        return pd.Series(np.asarray(groups).tolist())
    shuffled = isinstance(data, pd.DataFrame) and not groups.index.equals(data.index)
    if shuffled and groups.index.isin(data.index).all():
        raise InputError(
            "groups has the row labels of data in another order; pass groups.loc[data.index] to "
            "match by label, or groups.to_numpy() to match by position"
        )
    return groups


def _plain(label: Any) -> Hashable:
    """A label as a built-in value, so that a pickle depends on no other library's classes."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float | bytes | tuple) else str(label)
