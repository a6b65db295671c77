"""Files of categories: cases or counts, a table to start from, and the totals to rake to."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxggm.errors import InputError
from jaxggm.inputs.files.data_files import DataFile
from jaxggm.inputs.files.graph_files import Terms, locate, read_margins
from jaxggm.inputs.files.loading import column_names, find_column, read_table, wanted_columns
from jaxggm.inputs.files.source import Dialect
from jaxggm.inputs.files.target_files import COUNT_TITLES, read_totals
from jaxggm.report.messages import warn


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
    _warn_of_counts(table, () if margins is None else data.columns)
    return Cases(data, named, None)


def _warn_of_counts(table: DataFile, variables: Any) -> None:
    for name in table.names or ():
        if name.lower() in COUNT_TITLES and name not in variables:
            message = f"each row counts as one case; if the rows are cells, use --counts {name}"
            warn(f"{table.name}: {message}")


def read_start(path: str, dialect: Dialect, variables: list[Any], counts: Any) -> pd.Series:
    """The value of each cell of the `variables`, from a file with a row for each."""
    table = read_table(path, _of_another_file(dialect))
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


def read_sample(
    path: str, targets: list[str], dialect: Dialect, weights: str | None, gaps: bool = False
) -> Survey:
    """A sample, with the margins that each file of `targets` gives.

    A margin in percent takes the total of the others, or else 100.
    """
    table = read_table(path, dialect)
    names = column_names(table)
    found: dict[Any, pd.Series] = {}
    columns, shares = set[int](), list[Any]()
    for target in targets:
        totals = read_table(target, _of_another_file(dialect), as_is=True)
        for cells, values, in_percent in read_totals(totals, table):
            margin = locate(Terms(totals.name, [list(map(str, cells.columns))]), names)[0]
            labels = tuple(map(table.label, margin))
            if (key := labels if len(labels) > 1 else labels[0]) in found:
                raise InputError(f"{totals.name} gives the totals of {key!r} a second time")
            found[key] = _by_cell(cells.set_axis(labels, axis=1), values)
            columns.update(margin)
            shares += [key] if in_percent else []
    total = next((found[key].sum() for key in found if key not in shares), 100)
    found |= {key: found[key] * (total / found[key].sum()) for key in shares}
    data, first = table.categories(sorted(columns), gaps), None
    if weights is not None:
        tally = [find_column(table, "--weights", weights)]
        first = table.numbers(tally, complete=[] if gaps else tally, tallies=tally)[:, 0]
    return Survey(data, found, first, table)


def _of_another_file(dialect: Dialect) -> Dialect:
    return Dialect(encoding=dialect.encoding, decimal=dialect.decimal)


def _tallies(table: DataFile, column: int) -> np.ndarray:
    return table.numbers([column], complete=[column], tallies=[column])[:, 0]


def _by_cell(cells: pd.DataFrame, values: np.ndarray) -> pd.Series:
    index = pd.MultiIndex.from_frame(cells.astype(object))
    return pd.Series(values, index if index.nlevels > 1 else index.get_level_values(0))
