"""Square matrices, for covariances and adjacencies: as a table, Matrix Market or a NumPy file."""

import io
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import Block, clean_name, find_decimal_mark, is_value, to_numbers
from jaxggm.inputs.files.headers import filled_length
from jaxggm.inputs.files.sheet import Row, Sheet
from jaxggm.inputs.files.source import Source

MAX_SIDE = 10**8
_MAX_TITLES = 20


class Matrix(NamedTuple):
    """A dense or sparse square matrix, and the names of its rows and columns if it has any."""

    values: Any
    names: list[str] | None = None


def read_npy(path: str) -> np.ndarray:
    """Map a two-dimensional array of numbers into memory."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path} as a NumPy array of numbers: {error}") from error
    if getattr(array, "ndim", None) != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold one two-dimensional array of real numbers")
    return array


def read_market(source: Source) -> Matrix | None:
    """The matrix of a Matrix Market file, or None for any other file."""
    content = source.content.removeprefix(b"\xef\xbb\xbf").lstrip()
    if content[:14].lower() != b"%%matrixmarket":
        return None
    from scipy.io import mminfo, mmread
    from scipy.sparse import csr_array

    # SciPy's parser may read past the end of a last line that is not terminated.
    content += b"\n"
    try:
        rows, columns, entries, _, field, _ = mminfo(io.BytesIO(content))
        if rows != columns or field == "complex":
            raise ValueError(f"it is {rows} x {columns} and {field}, not square and real")
        if rows > MAX_SIDE:
            raise ValueError(f"it has {rows:,} rows, and the limit is {MAX_SIDE:,}")
        if entries > len(content):
            raise ValueError(f"it is too short for the {entries:,} entries it announces")
        # SciPy gives notice of returning another sparse class, and either will do.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return Matrix(csr_array(mmread(io.BytesIO(content))))
    except (ValueError, OverflowError) as error:
        raise InputError(f"cannot read {source.name} as Matrix Market: {error}") from error


def find_matrix(sheet: Sheet, rows: list[Row]) -> Matrix | None:
    """The square matrix that the rows end with, if they do. Gaps in it are NaN."""
    for start, top in enumerate(rows[:_MAX_TITLES]):
        body = rows[start + 1 :]
        if matrix := _labelled(sheet, top, body):
            return matrix
        if all(map(is_value, top.cells)):
            return Matrix(_values(sheet, rows[start:], 0)) if _is_square(rows[start:], 0) else None
    return None


def _labelled(sheet: Sheet, top: Row, body: list[Row]) -> Matrix | None:
    header = list(map(clean_name, top.cells))
    header, p = header[: filled_length(header)], len(body)
    if p == 0 or len(header) not in (p, p + 1):
        return None
    names, corner = header[-p:], header[:-p]
    # Numbers are labels only after a corner cell; without one they are the first row.
    if all(map(is_value, header)) and corner != [""]:
        return None
    if not corner and _is_square(body, 0):
        return _by_name(sheet, top, names, names, body, 0)
    labels = _row_labels(body, names, corner == [""])
    return _by_name(sheet, top, names, labels, body, 1) if labels and _is_square(body, 1) else None


def _row_labels(body: list[Row], names: list[str], blank_corner: bool) -> list[str]:
    """The first cells, spelled as the columns are; none if they are plainly something else."""
    folded = {name.casefold(): name for name in names}
    labels = [clean_name(row.cells[0]) for row in body]
    if len(folded) == len(names):
        labels = [folded.get(label.casefold(), label) for label in labels]
    if not blank_corner and set(labels).isdisjoint(names):
        return []
    counted = any(labels == list(map(str, range(first, first + len(body)))) for first in (0, 1))
    return names if counted and set(labels) != set(names) else labels


def _by_name(
    sheet: Sheet, top: Row, names: list[str], labels: list[str], body: list[Row], offset: int
) -> Matrix:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{sheet.at(top.line)}: the column name {name!r} is repeated")
    places = {label: place for place, label in enumerate(labels)}
    for name in (name for name in names if name not in places):
        raise InputError(
            f"{sheet.at(top.line)}: the matrix has a column {name!r} and no row of that name. "
            "Give the rows and the columns the same names."
        )
    return Matrix(_values(sheet, body, offset)[[places[name] for name in names]], names)


def _is_square(rows: list[Row], offset: int) -> bool:
    """Whether the cells from `offset` on are a square of numbers, or its lower triangle."""
    end = offset + len(rows)
    full = all(len(row.cells) >= end and not "".join(row.cells[end:]).strip() for row in rows)
    lower = all(len(row.cells) == offset + k for k, row in enumerate(rows, 1))
    # One good row is enough, so that a bad cell elsewhere is reported as such.
    ends = [row.cells[offset:end] for row in (rows[0], rows[-1])]
    return (full or lower) and any(
        "".join(cells).strip() and all(map(is_value, cells)) for cells in ends
    )


def _values(sheet: Sheet, rows: list[Row], offset: int) -> np.ndarray:
    p = len(rows)
    blocks = [
        Block(
            row.cells[offset : offset + p],
            lambda k, line=row.line: f"{sheet.at(line)}, cell {offset + k + 1}",  # type: ignore[misc]
        )
        for row in rows
    ]
    mark = sheet.dialect.decimal or find_decimal_mark(blocks, sheet.separator)
    values = np.full((p, p), np.nan)
    for target, block in zip(values, blocks, strict=True):
        target[: len(block.cells)] = to_numbers(block, mark)
    return values
