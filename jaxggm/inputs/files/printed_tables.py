"""A table of correlations as journals print it.

Its rows are named, and its columns are numbered or named alike. Around the correlations it has
stars, dashes or reliabilities on the diagonal, means and standard deviations, titles and notes.
"""

import re
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import MISSING, clean_name, is_number
from jaxggm.inputs.triangles import mirrored
from jaxggm.report.messages import warn

_MAX_TITLES = 20
_MAX_SIDE = 1000
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2015\u2212-"
_STARS = "*\u2217\u204e\u2020\u2021+^\u1d43\u1d47\u1d9c"
_DASH = re.compile(f"[_{_DASHES}]+|[xX]")
_BRACKETED = re.compile(r"[(\[][ 0-9.,]+[)\]]|[(\[]\s*(?:[^\w\s]+|n/?a)\s*[)\]]", re.IGNORECASE)
_RELIABILITY = re.compile(rf"{_BRACKETED.pattern}|.*([(\[=]) ?0?[.,][0-9]+.*", re.IGNORECASE)
_ENTRY = re.compile(
    rf"(?P<sign>[{_DASHES}]?)\+? ?(?P<digits>[0-9]*[.,][0-9]+|[0-9]+)"
    rf"(?P<marks>(?: ?(?:[{_STARS}]+|[a-c]|n\.?s\.?|[(\[][^()]*[)\]]))*)"
)
_NUMBER = re.compile(r"\(?([0-9]{1,3})[.):]?")
_NUMBERED = re.compile(r"\(?([0-9]{1,3})(?:[.):] ?| )(.*[^\W\d].*)")
_STATISTIC = re.compile(
    r"m|means?|s\.?d\.?|std\.?( ?dev\w*\.?)?|standard deviations?|n|mdn|median|min|max|range|"
    r"skew\w*|kurt\w*|(cronbach.?s )?(alpha|\u03b1)|\u03c9|omega|ave|cr|notes?\b.*",
    re.IGNORECASE,
)


class _Printed(NamedTuple):
    """The variables, the cells of each one's row, and what else the table holds."""

    names: list[str]
    cells: list[list[str]]
    ignored: list[str]


class _Variable(NamedTuple):
    """The places of a variable's row and column. A triangle may lack one at either end."""

    name: str
    row: int | None
    column: int | None


def read_printed(
    rows: Sequence[Sequence[str]], origin: str, *, spaced: bool = False
) -> tuple[np.ndarray, list[str]] | None:
    """The matrix and its names, if the rows hold such a table. A warning says what is ignored.

    `spaced` says that spaces part the cells, so that names are in pieces and blank cells are lost.
    """
    if len(rows) > 3 * _MAX_SIDE or max(map(len, rows), default=0) > _MAX_SIDE:
        return None
    table = [list(map(clean_name, row)) for row in rows]
    if not any(row[0] for row in table) and min(map(len, table), default=0) > 1:
        table = [row[1:] for row in table]
    for start, header in enumerate(table[:_MAX_TITLES]):
        if layout := _under(header, table[start + 1 :], spaced):
            return _correlations(layout, origin), layout.names
    return None


def _under(header: list[str], body: list[list[str]], spaced: bool) -> _Printed | None:
    if not all(map(_NUMBER.fullmatch, filter(is_number, header))):
        return None
    if len(body) == len(header) and all(header) and not any(_split_label(r)[1] for r in body):
        body = [[name, *row] for name, row in zip(header, body, strict=True)]
        header = ["", *header]
    return _layout(*_aligned(header, body)) if spaced else _layout(header, body)


def printed_frame(frame: Any) -> Any:
    """The same for a pandas frame, as a square frame of numbers."""
    if max(frame.shape) > _MAX_SIDE:
        return None
    cells = frame.astype(object).where(frame.notna(), "").itertuples(name=None)
    rows = [[_text(cell) for cell in row] for row in (("", *frame.columns), *cells)]
    if frame.index.dtype.kind in "iu":
        rows = [row[1:] for row in rows]
    found = read_printed(rows, "covariance")
    return None if found is None else type(frame)(found[0], found[1], found[1])


def _text(cell: Any) -> str:
    return np.format_float_positional(cell, trim="-") if isinstance(cell, float) else str(cell)


def _is_entry(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_ENTRY, _DASH, _BRACKETED))


def _split_label(row: Sequence[str]) -> tuple[int | None, str]:
    """The number and the name that a row starts with, whether they share a cell or not."""
    first, second = [*row, "", ""][:2]
    if (number := _NUMBER.fullmatch(first)) and second and not _is_entry(second):
        return int(number[1]), second
    if both := _NUMBERED.fullmatch(first):
        return int(both[1]), both[2].strip()
    return None, "" if _is_entry(first) else first


def _aligned(header: list[str], body: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """Put the words of rows that were split at spaces back under their columns."""
    rows = []
    for row in body:
        start = next((k for k in range(1, len(row)) if _is_entry(row[k])), len(row))
        rows.append([" ".join(row[:start]), *row[start:]])
    labels = {_split_label(row)[1].casefold() for row in rows}

    def heads_matrix(cell: str) -> bool:
        named = cell.casefold() in labels and not _STATISTIC.fullmatch(cell)
        return named or _NUMBER.fullmatch(cell) is not None

    first = next((k for k, cell in enumerate(header) if heads_matrix(cell)), len(header))
    if not all(map(heads_matrix, header[first:])):
        return [], []
    before = [cell for cell in header[:first] if _STATISTIC.fullmatch(cell)]
    top, lead = ["", *before, *header[first:]], 1 + len(before)
    if len(rows) > 1 and len(rows[0]) > len(rows[1]) > lead:
        rows = [[*row[:lead], *[""] * (len(top) - len(row)), *row[lead:]] for row in rows]
    return top, rows


def _layout(header: list[str], body: list[list[str]]) -> _Printed | None:
    """Pair the rows with the columns. None if that gives no table of correlations."""
    numbers = {int(n[1]): k for k, cell in enumerate(header) if (n := _NUMBER.fullmatch(cell))}
    titles = {_split_label([cell])[1].casefold(): k for k, cell in enumerate(header) if cell}
    labels, kept, counted = _rows_of_variables(body, titles, bool(numbers))
    found = [
        _Variable(labels[k], k, numbers.get(v, titles.get(labels[k].casefold())))
        for v, k in enumerate(kept, 1)
    ]
    if not _have_columns(found):
        return None
    found = found if numbers else _with_rowless_end(found, header)
    cells = [[_cell(body, a.row, b.column) for b in found] for a in found]
    if not _is_table(found, cells, max(numbers, default=0), counted):
        return None
    return _Printed([v.name for v in found], cells, _ignored(header, body, labels, found))


def _rows_of_variables(
    body: list[list[str]], titles: dict[str, int], numbered: bool
) -> tuple[list[str], list[int], bool]:
    """Each row's name, the rows that are variables, and whether those count 1, 2, ..."""
    labels = list(map(_split_label, body))
    names = [name for _, name in labels]
    kept = [k for k, (number, _) in enumerate(labels) if number is not None]
    if len(kept) > 1 and [labels[k][0] for k in kept] == list(range(1, len(kept) + 1)):
        return names, kept, True
    whole = [body[k][0] if k in kept else name for k, name in enumerate(names)]
    return whole, _named_rows(body, names, titles, numbered), False


def _have_columns(found: list[_Variable]) -> bool:
    """All must but the first or the last, whose column would hold nothing but the diagonal."""
    columns = [v.column for v in found]
    return len(found) > 1 and None not in columns[1:-1] and columns.count(None) < 2


def _with_rowless_end(found: list[_Variable], header: list[str]) -> list[_Variable]:
    """A triangle that lacks a column at one end may lack the row at the other."""
    first, last = found[0].column, found[-1].column
    if first is not None and last is not None:
        return found
    beside = (first or 0) - 1 if last is None else last + 1
    if not (0 < beside < len(header) and header[beside]) or _STATISTIC.fullmatch(header[beside]):
        return found
    end = _Variable(header[beside], None, beside)
    return [end, *found] if last is None else [*found, end]


def _cell(body: list[list[str]], row: int | None, column: int | None) -> str:
    return "" if row is None or column is None else "".join(body[row][column : column + 1])


def _is_table(found: list[_Variable], cells: list[list[str]], highest: int, counted: bool) -> bool:
    distinct = len({v.name for v in found}) == len(found) >= highest
    lone_column = len(found) == 2 and not counted and None in (found[0].column, found[1].column)
    return distinct and not lone_column and any(map(_ENTRY.fullmatch, chain(*cells)))


def _ignored(
    header: list[str], body: list[list[str]], labels: list[str], found: list[_Variable]
) -> list[str]:
    """The other columns and rows that have a title and hold anything."""
    _, rows, columns = map(set, zip(*found, strict=True))
    spare = sorted(set(range(1, len(header))) - columns)
    others = {
        "columns": [header[j] for j in spare if any(_ENTRY.match(_cell([r], 0, j)) for r in body)],
        "rows": [name for k, name in enumerate(labels) if k not in rows and any(body[k][1:])],
    }
    return [
        f"the {kind} {', '.join(repr(title[:20]) for title in filter(None, titles))}"
        for kind, titles in others.items()
        if any(titles)
    ]


def _named_rows(
    body: list[list[str]], names: list[str], titles: dict[str, int], numbered: bool
) -> list[int]:
    """The rows of variables where they have no numbers: not statistics, headings or notes."""
    kept = [
        k
        for k, name in enumerate(names)
        if name and (not _STATISTIC.fullmatch(name) or (not numbered and name.casefold() in titles))
    ]
    return [
        k
        for k in kept
        if any(map(_is_entry, body[k][1:])) or k == 0 or names[k].casefold() in titles
    ]


def _correlations(layout: _Printed, origin: str) -> np.ndarray:
    side, notes = len(layout.names), list(layout.ignored)
    values = np.reshape(
        [_value(layout, i, j, origin) for i, j in np.ndindex(side, side)], (side, -1)
    )
    entries = filter(None, map(_ENTRY.fullmatch, chain(*layout.cells)))
    if starred := any(entry["marks"] for entry in entries):
        notes.append("significance marks")
    if _lacks_variances(values, starred, layout.names, origin):
        np.fill_diagonal(values, 1.0)
        notes.append("the diagonal, which is taken as 1")
    if notes:
        warn(f"{origin} is read as a printed table of correlations, ignoring {'; '.join(notes)}")
    full = mirrored(values)
    return np.where(np.isnan(values), values.T, values) if full is None else full


def _value(layout: _Printed, i: int, j: int, origin: str) -> float:
    cell = layout.cells[i][j]
    if entry := _ENTRY.fullmatch(cell):
        return float(entry["digits"].replace(",", ".")) * (-1 if entry["sign"] else 1)
    if is_number(cell) and "," not in cell:
        return float(cell)
    if cell in MISSING or _DASH.fullmatch(cell) or (i == j and _RELIABILITY.fullmatch(cell)):
        return np.nan
    raise InputError(
        f"{origin}, row {layout.names[i]!r}, column {layout.names[j]!r}: {cell[:60]!r} is not a "
        "correlation. Write its value, or NA if it is not known."
    )


def _lacks_variances(values: np.ndarray, starred: bool, names: list[str], origin: str) -> bool:
    diagonal, bounded = np.diagonal(values), not (abs(values) > 1).any()
    if (gaps := np.isnan(diagonal)).any() and not bounded:
        raise InputError(
            f"{origin} has no variance for {names[gaps.argmax()]!r}, and values beyond 1, so it "
            "holds no correlations. Write the variances on its diagonal."
        )
    # Print sets reliabilities apart by bold type, which is lost; stars go with correlations.
    below_one = bounded and bool((diagonal < 1).any())
    if gaps.any() or (below_one and starred):
        return True
    if below_one:
        warn(
            f"{origin}: the diagonal is read as variances; if it holds reliabilities, put them "
            "in brackets"
        )
    return False
