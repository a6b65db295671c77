"""The files of each command, read into what the library takes. Nothing here needs JAX."""

import csv
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.inputs.files.cells import clean_name
from jaxggm.inputs.files.clique_lists import Columns, clean_rows
from jaxggm.inputs.files.data_files import Table
from jaxggm.inputs.files.graph_files import Terms, locate, read_graph, read_margins
from jaxggm.inputs.files.matrix_files import Matrix, find_matrix, read_market, read_npy
from jaxggm.inputs.files.sheet import Dialect, Sheet
from jaxggm.inputs.files.source import MAX_BYTES, MAX_HELD_BYTES, load

_COUNT_NAMES = ("freq", "frequency", "count", "counts", "n")


class Problem(NamedTuple):
    """Observations or a covariance matrix, with a graph on the same variables in the same order."""

    data: Any
    graph: Graph | None
    weights: np.ndarray | None = None


def read_observations(
    path: str,
    graph: str | None,
    dialect: Dialect,
    weights: str | None = None,
    *,
    chosen: str | None = None,
    excluded: str | None = None,
    gaps: bool = True,
) -> Problem:
    """The columns that the graph names, and the column of weights.

    With no graph they are the `chosen` columns, or else all of numbers but the `excluded`.
    `gaps` says whether they may have missing values.
    """
    model = None
    if _is_npy(path):
        if (weights, chosen, excluded) != (None, None, None):
            raise InputError(f"{path} has no names for --weights, --columns or --exclude to use")
        array = read_npy(path)
        if graph is not None:
            model, _ = read_graph(graph, dialect.encoding, array.shape[1])
        return Problem(array, model)
    table = _table(path, dialect)
    extra = [] if weights is None else [_column(table, "--weights", weights)]
    if graph is not None:
        model, positions = read_graph(graph, dialect.encoding, _columns(table))
        columns = positions.tolist()
    elif chosen is not None:
        columns = sorted(find_listed("--columns", chosen, _columns(table)))
    else:
        left_out = set(extra)
        if excluded is not None:
            left_out.update(find_listed("--exclude", excluded, _columns(table)))
        columns = _numeric(table, [k for k in range(table.count) if k not in left_out])
    if extra and extra[0] in columns:
        raise InputError(f"--weights: column {weights!r} is a variable of the model as well")
    values = table.numbers(columns + extra, complete=extra if gaps else columns + extra)
    labels = [table.label(column) for column in columns]
    data = pd.DataFrame(values[:, : len(columns)], columns=labels, copy=False)
    return Problem(data, model, values[:, -1] if extra else None)


def read_covariance(path: str, graph: str, dialect: Dialect) -> Problem:
    """A covariance matrix. Where only one triangle is written, the other is its mirror image."""
    if _is_npy(path):
        matrix: Matrix | None = Matrix(read_npy(path))
    elif (matrix := read_market(source := load(path, MAX_HELD_BYTES))) is None:
        sheet = Sheet(source, dialect)
        if matrix := find_matrix(sheet, clean_rows(sheet, Columns())):
            np.copyto(matrix.values, matrix.values.T.copy(), where=np.isnan(matrix.values))
    if matrix is None or matrix.values.shape[0] != matrix.values.shape[1]:
        raise InputError(
            f"{path} is not a square matrix of numbers, with or without names on its rows and "
            "columns. If its rows are observations, leave out --covariance."
        )
    values, names = matrix
    model, _ = read_graph(graph, dialect.encoding, names or values.shape[0])
    return Problem(values if names is None else pd.DataFrame(values, names, names), model)


class Cases(NamedTuple):
    """Categorical columns, the margins by name, and the name of the column of counts."""

    data: pd.DataFrame
    margins: list[tuple[Any, ...]]
    counts: Any


def read_cases(path: str, margins: str, dialect: Dialect, counts: str | None) -> Cases:
    """The columns that the margins name, and the column of counts."""
    table = _table(path, dialect)
    sets = read_margins(margins, dialect.encoding, _columns(table))
    columns = sorted({column for margin in sets for column in margin})
    data = table.categories(columns)
    label = None
    if counts is not None:
        column = _column(table, "--counts", counts)
        if column in columns:
            raise InputError(f"--counts: column {counts!r} is in a margin as well")
        label = table.label(column)
        data[label] = table.numbers([column], complete=[column])[:, 0]
    else:
        for name in (n for n in table.names or () if n.lower() in _COUNT_NAMES and n not in data):
            message = f"each row counts as one case; if the rows are cells, use --counts {name}"
            warnings.warn(f"{table.name}: {message}", stacklevel=1)
    return Cases(data, [tuple(map(table.label, margin)) for margin in sets], label)


def find_listed(flag: str, text: str, columns: list[str] | int) -> tuple[int, ...]:
    """The columns in the value of a flag: one name, or several with commas between them."""
    whole = isinstance(columns, list) and text in columns
    cells = [text] if whole else next(csv.reader([text], skipinitialspace=True), [])
    names = [name for name in map(clean_name, cells) if name]
    if not names:
        raise InputError(f"{flag} needs the name of a column")
    return locate(Terms(flag, [names]), columns)[0]


def _is_npy(path: str) -> bool:
    return path.lower().endswith(".npy")


def _table(path: str, dialect: Dialect) -> Table:
    return Table(Sheet(load(path, MAX_BYTES), dialect))


def _columns(table: Table) -> list[str] | int:
    """Repeats of a name are numbered, so that it is the table that objects, and only if need be."""
    first: dict[str, int] = {}
    names = enumerate(table.names or ())
    return [n if first.setdefault(n, k) == k else f"{n} ({k + 1})" for k, n in names] or table.count


def _column(table: Table, flag: str, name: str) -> int:
    return locate(Terms(flag, [[clean_name(name)]]), _columns(table))[0][0]


def _numeric(table: Table, columns: list[int]) -> list[int]:
    text = {column for column in columns if table.is_text(column)}
    if len(text) == len(columns):
        raise InputError(f"{table.name} has no column of numbers to search over")
    if text:
        names = [table.label(column) for column in sorted(text)]
        warnings.warn(f"{table.name}: columns of text are left out: {names}", stacklevel=1)
    return [column for column in columns if column not in text]
