"""A table of correlations as journals print it.

Its rows are named, and its columns are numbered or named alike. Around the correlations it has
stars, dashes or reliabilities on the diagonal, means and standard deviations, titles and notes.
"""

import re
from collections.abc import Sequence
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


class _Layout(NamedTuple):
    """The variables, the cells of each one's row, and what else the table holds."""

    names: list[str]
    cells: list[list[str]]
    ignored: list[str]


def read_printed(
    rows: Sequence[Sequence[str]], origin: str, *, spaced: bool = False
) -> tuple[np.ndarray, list[str]] | None:
    """The matrix and its names, if the rows hold such a table. A warning says what is ignored.

    `spaced` says that spaces part the cells, so that names are in pieces and blank cells are lost.
    """
    if len(rows) > 3 * _MAX_SIDE or any(len(row) > _MAX_SIDE for row in rows):
        return None
    table = [[clean_name(cell) for cell in row] for row in rows]
    if not any(row[0] for row in table) and min(map(len, table), default=0) > 1:
        table = [row[1:] for row in table]
    for start, header in enumerate(table[:_MAX_TITLES]):
        body = table[start + 1 :]
        if any(is_number(cell) and not _NUMBER.fullmatch(cell) for cell in header):
            continue
        if len(body) == len(header) and all(header) and not any(_split_label(r)[1] for r in body):
            body = [[name, *row] for name, row in zip(header, body, strict=True)]
            header = ["", *header]
        layout = _layout(*_aligned(header, body)) if spaced else _layout(header, body)
        if layout is not None:
            return _correlations(layout, origin), layout.names
    return None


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


def _layout(header: list[str], body: list[list[str]]) -> _Layout | None:
    labels = [_split_label(row) for row in body]
    numbers = {int(n[1]): k for k, cell in enumerate(header) if (n := _NUMBER.fullmatch(cell))}
    titles = {_split_label([cell])[1].casefold(): k for k, cell in enumerate(header) if cell}
    kept = [k for k, (number, _) in enumerate(labels) if number is not None]
    if [labels[k][0] for k in kept] != list(range(1, len(kept) + 1)) or len(kept) < 2:
        kept = _named_rows(body, [name for _, name in labels], titles, bool(numbers))
        labels = [
            (None, name if number is None else row[0])
            for (number, name), row in zip(labels, body, strict=True)
        ]
    names = [labels[k][1] for k in kept]
    places = [numbers.get(v + 1, titles.get(name.casefold())) for v, name in enumerate(names)]
    rows = [body[k] for k in kept]
    # The first or the last column of a triangle would hold nothing but the diagonal.
    if len(names) < 2 or None in places[1:-1] or places.count(None) > 1:
        return None
    # So would the row at its other end, whose variable then has only a column.
    if None in places and not numbers:
        end, step = (0, -1) if places[-1] is None else (len(names), 1)
        beside = (places[min(end, len(names) - 1)] or 0) + step
        if 0 < beside < len(header) and header[beside] and not _STATISTIC.fullmatch(header[beside]):
            names.insert(end, header[beside])
            places.insert(end, beside)
            rows.insert(end, [])
    if len(set(names)) < len(names) or max(numbers, default=0) > len(names):
        return None
    if len(names) == 2 and None in places and labels[kept[0]][0] is None:
        return None
    cells = [["" if j is None else "".join(row[j : j + 1]) for j in places] for row in rows]
    if not any(_ENTRY.fullmatch(cell) for row in cells for cell in row):
        return None
    columns = [
        title
        for j, title in enumerate(header)
        if j not in places
        and j
        and title
        and any(_ENTRY.match("".join(row[j : j + 1])) for row in body)
    ]
    others = [
        name for k, (_, name) in enumerate(labels) if k not in kept and name and any(body[k][1:])
    ]
    ignored = [
        f"the {kind} {', '.join(repr(title[:20]) for title in found)}"
        for kind, found in (("columns", columns), ("rows", others))
        if found
    ]
    return _Layout(names, cells, ignored)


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


def _correlations(layout: _Layout, origin: str) -> np.ndarray:
    names, notes = layout.names, dict.fromkeys(layout.ignored)
    values = np.full((len(names), len(names)), np.nan)
    for i, j in np.ndindex(values.shape):
        cell = layout.cells[i][j]
        if entry := _ENTRY.fullmatch(cell):
            values[i, j] = float(entry["digits"].replace(",", ".")) * (-1 if entry["sign"] else 1)
            notes |= {"significance marks": None} if entry["marks"] else {}
        elif is_number(cell) and "," not in cell:
            values[i, j] = float(cell)
        elif not (
            cell in MISSING or _DASH.fullmatch(cell) or (i == j and _RELIABILITY.fullmatch(cell))
        ):
            raise InputError(
                f"{origin}, row {names[i]!r}, column {names[j]!r}: {cell[:60]!r} is not a "
                "correlation. Write its value, or NA if it is not known."
            )
    diagonal = np.diagonal(values).copy()
    np.fill_diagonal(values, 1.0)
    bounded = not (abs(values) > 1).any()
    # Print sets reliabilities apart by bold type, which is lost; stars go with correlations.
    reliabilities = bounded and "significance marks" in notes and not (diagonal > 1).any()
    if np.isnan(diagonal).any() or (reliabilities and (diagonal != 1).any()):
        if not bounded or (diagonal > 1).any():
            raise InputError(
                f"{origin} has no variance for {names[np.argmax(np.isnan(diagonal))]!r}, and "
                "values beyond 1, so it holds no correlations. Write the variances on its diagonal."
            )
        notes["the diagonal, which is taken as 1"] = None
    else:
        np.fill_diagonal(values, diagonal)
        if bounded and (diagonal < 1).any() and not (diagonal > 1).any():
            warn(
                f"{origin}: the diagonal is read as variances; if it holds reliabilities, put "
                "them in brackets"
            )
    if notes:
        warn(f"{origin} is read as a printed table of correlations, ignoring {'; '.join(notes)}")
    full = mirrored(values)
    return np.where(np.isnan(values), values.T, values) if full is None else full
