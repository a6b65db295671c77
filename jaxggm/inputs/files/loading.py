"""The files of each command, read into what the library takes. Nothing here needs JAX."""

import csv
import os
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.inputs import frames
from jaxggm.inputs.files.cells import clean_name, declared_numbers
from jaxggm.inputs.files.clique_lists import Columns, clean_rows
from jaxggm.inputs.files.data_files import DataFile
from jaxggm.inputs.files.graph_files import Terms, locate, read_graph
from jaxggm.inputs.files.matrix_files import Matrix, find_matrix, read_market, read_npy
from jaxggm.inputs.files.printed_tables import read_printed
from jaxggm.inputs.files.sheet import Sheet
from jaxggm.inputs.files.source import MAX_BYTES, MAX_HELD_BYTES, Dialect, load
from jaxggm.inputs.triangles import lacks_variances
from jaxggm.report.messages import warn


class Problem(NamedTuple):
    """Observations or a covariance matrix, with a graph on the same variables in the same order.

    `table` is the whole of the file that the observations come from.
    """

    data: Any
    graph: Graph | None
    weights: np.ndarray | None = None
    table: DataFile | None = None


def read_observations(
    path: str,
    graph: str | None,
    dialect: Dialect,
    weights: str | None = None,
    chosen: str | None = None,
    excluded: str | None = None,
    *,
    gaps: bool = True,
    flag: str = "--weights",
) -> Problem:
    """The columns that the graph names, and the column of weights.

    With no graph they are the `chosen` columns, or else all of numbers but the `excluded`.
    `gaps` says whether they may have missing values. `flag` is the one that names the weights.
    """
    model = None
    if _is_npy(path):
        if (weights, chosen, excluded) != (None, None, None):
            raise InputError(f"{path} has no names for {flag}, --columns or --exclude to use")
        array = read_npy(path)
        if graph is not None:
            model, _ = read_graph(graph, dialect.encoding, array.shape[1])
        return Problem(_without_codes(array, dialect), model)
    table = read_table(path, dialect)
    extra = [] if weights is None else [find_column(table, flag, weights)]
    if graph is not None:
        model, positions = read_graph(graph, dialect.encoding, column_names(table))
        columns = positions.tolist()
    else:
        columns = wanted_columns(column_names(table), chosen, excluded)
        if chosen is None:
            columns = _numeric(table, [k for k in columns if k not in extra])
    if extra and extra[0] in columns:
        raise InputError(f"{flag}: column {weights!r} is a variable of the model as well")
    values = table.numbers(columns + extra, extra if gaps else columns + extra, extra)
    labels = [table.label(column) for column in columns]
    data = frames.as_table(values[:, : len(columns)])._replace(labels=labels)
    return Problem(data, model, values[:, -1] if extra else None, table)


def read_covariance(
    path: str,
    graph: str | None,
    dialect: Dialect,
    chosen: str | None = None,
    excluded: str | None = None,
) -> Problem:
    """A covariance matrix: of the `chosen` variables, or of all but the `excluded`."""
    matrix = Matrix(read_npy(path)) if _is_npy(path) else _matrix(path, dialect)
    if matrix is None or matrix.values.shape[0] != matrix.values.shape[1]:
        raise InputError(
            f"{path} is not a square matrix of numbers, with or without names on its rows and "
            "columns. If its rows are observations, leave out --covariance."
        )
    values, names = _without_codes(matrix.values, dialect), matrix.names or matrix.values.shape[0]
    model = None if graph is None else read_graph(graph, dialect.encoding, names)[0]
    if matrix.names is None and (chosen, excluded) == (None, None):
        return Problem(values, model)
    import pandas as pd

    kept = wanted_columns(names, chosen, excluded)
    labels = kept if matrix.names is None else [matrix.names[k] for k in kept]
    part = values[np.ix_(kept, kept)]
    frame = pd.DataFrame(part if isinstance(part, np.ndarray) else part.toarray(), labels, labels)
    return Problem(frame, model)


def _matrix(path: str, dialect: Dialect) -> Matrix | None:
    if matrix := read_market(source := load(path, MAX_HELD_BYTES, dialect.sheet)):
        return matrix
    sheet = Sheet(source, dialect)
    rows = clean_rows(sheet, Columns())

    def printed() -> Matrix | None:
        found = read_printed([row.cells for row in rows], sheet.name, spaced=sheet.separator == " ")
        return None if found is None else Matrix(*found)

    try:
        matrix = find_matrix(sheet, rows)
    except InputError:
        if matrix := printed():
            return matrix
        raise
    if matrix is None or lacks_variances(np.diagonal(matrix.values)):
        matrix = printed() or matrix
    if matrix is not None:
        np.copyto(matrix.values, matrix.values.T.copy(), where=np.isnan(matrix.values))
    return matrix


def _without_codes(array: Any, dialect: Dialect) -> Any:
    codes = declared_numbers(dialect.na)
    if not codes or not isinstance(array, np.ndarray):
        return array
    exact = np.array(codes, array.dtype if array.dtype.kind == "f" else None)
    return np.where(np.isin(array, exact), np.nan, array)


def wanted_columns(columns: list[str] | int, chosen: str | None, excluded: str | None) -> list[int]:
    """The positions of the `chosen` columns, or else of all but the `excluded`."""
    if chosen is not None:
        return sorted(find_listed("--columns", chosen, columns))
    left_out = set(() if excluded is None else find_listed("--exclude", excluded, columns))
    count = columns if isinstance(columns, int) else len(columns)
    return [column for column in range(count) if column not in left_out]


def find_listed(flag: str, text: str, columns: list[str] | int) -> tuple[int, ...]:
    """The columns in the value of a flag: one name, or several with commas between them."""
    whole = isinstance(columns, list) and text in columns
    cells = [text] if whole else next(csv.reader([text], skipinitialspace=True), [])
    names = [name for name in map(clean_name, cells) if name]
    if not names:
        raise InputError(f"{flag} needs the name of a column")
    return locate(Terms(flag, [names]), columns)[0]


def _is_npy(path: str) -> bool:
    """Whether the file can be mapped into memory, as a pipe cannot."""
    return path.lower().endswith(".npy") and os.path.isfile(path)


def read_table(path: str, dialect: Dialect, as_is: bool = False) -> DataFile:
    """The table in a file of data."""
    return DataFile(Sheet(load(path, MAX_BYTES, dialect.sheet), dialect), as_is)


def column_names(table: DataFile) -> list[str] | int:
    """Repeats of a name are numbered, so that it is the table that objects, and only if need be."""
    first: dict[str, int] = {}
    names = enumerate(table.names or ())
    return [n if first.setdefault(n, k) == k else f"{n} ({k + 1})" for k, n in names] or table.count


def find_column(table: DataFile, flag: str, name: str) -> int:
    """The column that a flag names."""
    return locate(Terms(flag, [[clean_name(name)]]), column_names(table))[0][0]


def _numeric(table: DataFile, columns: list[int]) -> list[int]:
    text = {column for column in columns if table.is_text(column)}
    if len(text) == len(columns):
        raise InputError(f"{table.name} has no column of numbers to search over")
    if text:
        names = [table.label(column) for column in sorted(text)]
        warn(f"{table.name}: columns of text are left out: {names}")
    return [column for column in columns if column not in text]
