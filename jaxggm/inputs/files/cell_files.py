"""Files of categories: cases or counts, a table to start from, and the totals to rake to."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxggm.errors import InputError
from jaxggm.inputs.files.data_files import DataFile
from jaxggm.inputs.files.graph_files import Terms, locate, read_margins
from jaxggm.inputs.files.loading import column_names, find_column, read_table, wanted_columns
from jaxggm.inputs.files.sheet import Dialect

_COUNT_NAMES = ("freq", "frequency", "count", "counts", "n")
_TOTAL_NAMES = (*_COUNT_NAMES, "total", "target", "population")


class Cases(NamedTuple):
    """Categorical columns, the margins by name, and the name of the column of counts."""

    data: pd.DataFrame
    margins: list[tuple[Any, ...]] | None
    counts: Any


def read_cases(
    path: str,
    margins: str | None,
    dialect: Dialect,
    counts: str | None,
    *,
    chosen: str | None = None,
    excluded: str | None = None,
    gaps: bool = False,
) -> Cases:
    """The columns that the margins name, and the column of counts.

    With no margins they are the `chosen` columns, or else all but the `excluded`.
    """
    table = read_table(path, dialect)
    tally = None if counts is None else find_column(table, "--counts", counts)
    named = None
    if margins is None:
        columns = [k for k in wanted_columns(column_names(table), chosen, excluded) if k != tally]
    else:
        sets = read_margins(margins, dialect.encoding, column_names(table))
        columns = sorted({column for margin in sets for column in margin})
        named = [tuple(map(table.label, margin)) for margin in sets]
    if tally in columns:
        raise InputError(f"--counts: column {counts!r} is in a margin as well")
    if not columns:
        raise InputError(f"{table.name} has no column to search over")
    data = table.categories(columns, gaps)
    if tally is not None:
        data[table.label(tally)] = _tallies(table, tally)
        return Cases(data, named, table.label(tally))
    for name in table.names or ():
        if name.lower() in _COUNT_NAMES and (margins is None or name not in data):
            message = f"each row counts as one case; if the rows are cells, use --counts {name}"
            warnings.warn(f"{table.name}: {message}", stacklevel=1)
    return Cases(data, named, None)


def read_start(path: str, dialect: Dialect, variables: list[Any], counts: Any) -> pd.Series:
    """The value of each cell of the `variables`, from a file with a row for each."""
    table = read_table(path, Dialect(encoding=dialect.encoding, decimal=dialect.decimal))
    columns = list(locate(Terms(table.name, [list(map(str, variables))]), column_names(table))[0])
    others = [k for k in range(table.count) if k not in columns and not table.is_text(k)]
    values = [k for k in others if table.label(k) == counts] or others
    if len(values) != 1:
        raise InputError(
            f"--start: besides the variables, {table.name} must have one column of numbers, "
            f"and it has {[table.label(k) for k in values] or 'none'}"
        )
    cells = table.categories(columns).set_axis(variables, axis=1)
    return _by_cell(cells, _tallies(table, values[0]))


class Survey(NamedTuple):
    """The columns to rake on, the totals of each margin, any first weights, and the whole file."""

    data: pd.DataFrame
    targets: dict[Any, pd.Series]
    weights: np.ndarray | None
    table: DataFile


def read_sample(path: str, targets: list[str], dialect: Dialect, weights: str | None) -> Survey:
    """A sample, with the margins that each file of `targets` gives."""
    table = read_table(path, dialect)
    names = column_names(table)
    found: dict[Any, pd.Series] = {}
    columns: set[int] = set()
    for target in targets:
        totals = read_table(target, Dialect(encoding=dialect.encoding, decimal=dialect.decimal))
        for cells, values in _margins(totals, table):
            margin = locate(Terms(totals.name, [list(map(str, cells.columns))]), names)[0]
            labels = tuple(map(table.label, margin))
            if (key := labels if len(labels) > 1 else labels[0]) in found:
                raise InputError(f"{totals.name} gives the totals of {key!r} a second time")
            found[key] = _by_cell(cells.set_axis(labels, axis=1), values)
            columns.update(margin)
    data = table.categories(sorted(columns))
    first = None if weights is None else _tallies(table, find_column(table, "--weights", weights))
    return Survey(data, found, first, table)


def _margins(totals: DataFile, sample: DataFile) -> list[tuple[pd.DataFrame, np.ndarray]]:
    """The cells and totals of each margin: a row's is named in it, or is the columns it fills."""
    known = {name.casefold() for name in sample.names or ()}
    titles = [name.casefold() for name in totals.names or ()]
    numeric = [k for k in range(len(titles)) if not totals.is_text(k)]
    tally = max(
        numeric, key=lambda k: (titles[k] in _TOTAL_NAMES, titles[k] not in known, k), default=None
    )
    others = [k for k in range(len(titles)) if k != tally]
    variables = [k for k in others if titles[k] in known]
    if tally is None or not (variables or len(others) > 1):
        raise InputError(
            f"{totals.name} must have columns named as variables of the data, and a column of "
            "their totals; or three columns: variable, level and total"
        )
    titled = [titles.index(title) for title in ("variable", "level") if title in titles]
    columns = variables or (titled if len(titled) == 2 else others[:2])
    if unused := [totals.label(k) for k in others if k not in columns]:
        warnings.warn(
            f"{totals.name}: no variables of the data, and ignored: {unused}", stacklevel=1
        )
    cells, values = totals.categories(columns, gaps=bool(variables)), _tallies(totals, tally)
    if not variables:
        groups = cells.groupby(cells.columns[0], observed=True, sort=False).indices.items()
        return [(cells.iloc[at, [1]].set_axis([name], axis=1), values[at]) for name, at in groups]
    filled = cells.notna().to_numpy()
    if not filled.any(1).all():
        raise InputError(f"{totals.name} has a total with no level beside it; delete that row")
    rows = [(mask, (filled == mask).all(1)) for mask in np.unique(filled, axis=0)[::-1]]
    return [(cells.loc[at, mask], values[at]) for mask, at in rows]


def _tallies(table: DataFile, column: int) -> np.ndarray:
    return table.numbers([column], complete=[column], tallies=[column])[:, 0]


def _by_cell(cells: pd.DataFrame, values: np.ndarray) -> pd.Series:
    index = pd.MultiIndex.from_frame(cells.astype(object))
    return pd.Series(values, index if index.nlevels > 1 else index.get_level_values(0))
