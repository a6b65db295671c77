"""Files with one edge, clique or margin a line, and the data's names that settle doubts in them."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain, filterfalse

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import MISSING, clean_name, is_integer, is_number
from jaxggm.inputs.files.sheet import Row, Sheet
from jaxggm.report.messages import warn

_MAX_TITLES = 20
_USUAL_HEADERS = ({"source", "target"}, {"from", "to"})
_OTHER_HEADERS = (
    *({f"{stem}1", f"{stem}2"} for stem in ("node", "vertex", "var", "variable", "v", "x")),
    {"src", "dst"},
    {"row", "col"},
    {"u", "v"},
    {"i", "j"},
)


class Columns:
    """The column names of the data. There are none for `inspect`, or for data with no header."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._names = set(names)
        counts = Counter(name.casefold() for name in self._names)
        self._folded = {n.casefold(): n for n in self._names if counts[n.casefold()] == 1}

    def __bool__(self) -> bool:
        return bool(self._names)

    def __contains__(self, name: str) -> bool:
        return name in self._names or name.casefold() in self._folded

    def respell(self, names: Iterable[str], where: str) -> dict[str, str]:
        """The column for each name that differs from one only in letter case."""
        names = dict.fromkeys(names)
        uses = Counter(name.casefold() for name in names)
        changes = {
            name: self._folded[name.casefold()]
            for name in names
            if name not in self._names and name in self and uses[name.casefold()] == 1
        }
        for name, column in list(changes.items())[:1]:
            more = f", and {len(changes) - 1} more likewise" if len(changes) > 1 else ""
            warn(f"{where}: {name!r} is taken as column {column!r}{more}")
        return changes


def clean_rows(sheet: Sheet, columns: Columns) -> list[Row]:
    """The rows of a graph or a matrix, without comments."""
    rows = []
    for row in sheet.rows():
        if row.hashed and clean_name(row.cells[0]) not in columns:
            continue
        if "#" in row.cells[1:] and "#" not in columns:
            row = Row(row.line, row.cells[: row.cells.index("#")])
        rows.append(row)
    return rows


def read_cliques(sheet: Sheet, rows: list[Row], columns: Columns) -> list[Row]:
    """Each row cut down to its vertices."""
    if sheet.separator == " ":
        rows = [_rejoin(row, columns) for row in rows]
    rows = [Row(row.line, [clean_name(cell) for cell in row.cells]) for row in rows]
    header = _find_header(sheet, rows, columns)
    if header is None:
        rows = _without_title(sheet, _filled(rows, columns), columns)
        rows = _without_weights(sheet, rows, columns)
    else:
        start, ends = header
        rows = _under_header(sheet, rows[start], ends, rows[start + 1 :], columns)
    if not rows:
        raise InputError(f"{sheet.name} names no variable; list one edge or clique a line")
    return rows


def _rejoin(row: Row, columns: Columns) -> Row:
    """Join the words of a name that has spaces and no quotes, unless each word is a name."""
    if not columns or all(cell in columns for cell in row.cells):
        return row
    cells, start = [], 0
    while start < len(row.cells):
        ends = range(min(start + 8, len(row.cells)), start + 1, -1)
        end = next((e for e in ends if " ".join(row.cells[start:e]) in columns), start + 1)
        cells.append(" ".join(row.cells[start:end]))
        start = end
    return Row(row.line, cells)


def _filled(rows: list[Row], columns: Columns) -> list[Row]:
    """Drop the empty cells and the NA with which spreadsheets and R pad short rows."""
    gaps = {gap for gap in MISSING if gap not in columns}
    rows = [Row(row.line, [cell for cell in row.cells if cell not in gaps]) for row in rows]
    return [row for row in rows if row.cells]


def _without_title(sheet: Sheet, rows: list[Row], columns: Columns) -> list[Row]:
    """Drop words that name no column, where a blank line parts them from the first edge."""
    named = (k for k, row in enumerate(rows[:_MAX_TITLES]) if any(c in columns for c in row.cells))
    start = next(named, 0)
    if start == 0 or rows[start].line == rows[start - 1].line + 1:
        return rows
    title = " ".join(rows[0].cells)[:60]
    warn(f"{sheet.at(rows[0].line)}: {title!r} is skipped as a title")
    return rows[start:]


def _find_header(sheet: Sheet, rows: list[Row], columns: Columns) -> tuple[int, list[int]] | None:
    """The row that is a header, and which of its cells head vertices."""
    for start, row in enumerate(rows[:_MAX_TITLES]):
        names = list(filter(None, row.cells))
        variables = bool(columns) and all(name in columns for name in names)
        # R and pandas leave the corner over their row names empty.
        if not row.cells[0].strip("_. ") and _is_counted(rows[start + 1 :]):
            if ends := _ends_after_row_names(row):
                return start, ends
        elif variables:
            _warn_of_header(sheet, row)
        elif ends := _titled_ends(rows, start, columns):
            return start, ends
        if variables or all(map(is_number, names)):
            return None
    return None


def _ends(row: Row, headers: Iterable[set[str]]) -> list[list[int]]:
    """The places of the two titles, for each of the `headers` that the row has."""
    titles = [re.sub("[ _.]", "", cell.lower()) for cell in row.cells]
    return [sorted(map(titles.index, pair)) for pair in headers if pair <= set(titles)]


def _titled_ends(rows: list[Row], start: int, columns: Columns) -> list[int]:
    others = _ends(rows[start], _OTHER_HEADERS)
    unlike = (ends for ends in others if _is_unlike_rest(rows, start, ends, columns))
    return next(chain(_ends(rows[start], _USUAL_HEADERS), unlike), [])


def _ends_after_row_names(row: Row) -> list[int]:
    count = sum(map(bool, row.cells))
    found = _ends(row, _USUAL_HEADERS + (_OTHER_HEADERS if count <= 2 else ()))
    return found[0] if found else list(range(1, len(row.cells))) if count > 1 else []


def _warn_of_header(sheet: Sheet, row: Row) -> None:
    from_r = sheet.separator is not None and '"V1"' in next(sheet.lines())
    if _ends(row, _USUAL_HEADERS + (_OTHER_HEADERS if from_r else ())):
        warn(
            f"{sheet.at(row.line)} names columns of the data, so it is read as an edge. If it is "
            "a header, delete it."
        )


def _is_counted(rows: list[Row]) -> bool:
    """Whether the first cells are row numbers."""
    labels = [row.cells[0] for row in rows]
    return bool(labels) and all(map(is_integer, labels)) and len(set(labels)) == len(labels)


def _is_unlike_rest(rows: list[Row], start: int, ends: list[int], columns: Columns) -> bool:
    """Whether a row such as "v1 v2" is a header, and not the first edge."""
    titles = {rows[start].cells[end] for end in ends}
    if columns:
        return not any(title in columns for title in titles)
    rest = {cell for row in rows[start + 1 :] for cell in row.cells}
    stems = {title.rstrip("12") for title in titles}
    alike = any(len(cell) == 1 and cell.isalpha() for cell in rest) and len(min(titles)) == 1
    return bool(rest) and not alike and stems.isdisjoint(cell.rstrip("0123456789") for cell in rest)


def _under_header(
    sheet: Sheet, header: Row, ends: list[int], rows: list[Row], columns: Columns
) -> list[Row]:
    width = len(header.cells)
    if all((len(r.cells), r.cells[0]) == (width + 1, str(k)) for k, r in enumerate(rows, 1)):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    _check_ends(sheet, header, ends, rows)
    if ends == [0, 1] and not any(header.cells[2:]):
        return _without_weights(sheet, _filled(rows, columns), columns)
    titles = [cell.lower() for cell in header.cells]
    for row in rows:
        if any(row.cells[width:]):
            raise InputError(
                f"{sheet.at(row.line)} has more cells than the header on line {header.line}. "
                "Put quotes around a name that holds the separator."
            )
    if "weight" in titles:
        _warn_of_zero(sheet, rows, titles.index("weight"))
    rows = [Row(row.line, [row.cells[end] for end in ends if end < len(row.cells)]) for row in rows]
    return _filled(rows, columns)


def _check_ends(sheet: Sheet, header: Row, ends: list[int], rows: list[Row]) -> None:
    """A vertex with no edge stands alone in the first column; any other gap is a lost end."""
    if len(ends) != 2:
        return
    if header.cells[ends[0]].lower() in ("target", "to"):
        ends = ends[::-1]

    def has(row: Row, place: int) -> bool:
        return "".join(row.cells[place : place + 1]) not in MISSING

    weights = [k for k, title in enumerate(header.cells) if title.lower() == "weight"]
    for end, others in ((ends[0], ends[1:]), (ends[1], weights)):
        lost = [row for row in rows if not has(row, end) and any(has(row, k) for k in others)]
        if lost and not any(has(row, end) for row in rows):
            raise InputError(
                f"{sheet.at(header.line)}: the column {header.cells[end]!r} is empty, so the file "
                "holds no edge. Give both ends of each edge."
            )
        if lost and "".join(lost[0].cells[end : end + 1]) == "":
            warn(
                f"{sheet.at(lost[0].line)} has no {header.cells[end]!r}, and is read as a vertex "
                "with no edge; if it is an edge, give both its ends"
            )


def _without_weights(sheet: Sheet, rows: list[Row], columns: Columns) -> list[Row]:
    """Drop the weights, or networkx's attributes, that follow the two ends of each edge."""
    cut = [row for row in rows if len(row.cells) > 2 and row.cells[2] not in columns]
    if not cut:
        return rows
    if not all(row.cells[2].startswith("{") for row in cut):
        if not _have_weights(sheet, rows, cut, columns):
            return rows
        _warn_of_zero(sheet, rows, 2)
    return [Row(row.line, row.cells[:2]) for row in rows]


def _have_weights(sheet: Sheet, rows: list[Row], cut: list[Row], columns: Columns) -> bool:
    """Whether what follows the first two cells is numbers that cannot be vertices."""
    ends = set(chain.from_iterable(row.cells[:2] for row in rows))
    extras = set(chain.from_iterable(row.cells[2:] for row in rows))
    if not all(map(is_number, extras)):
        return False
    if any(map(is_integer, ends)) and all(map(is_integer, extras)):
        for row in (row for row in cut if len(set(row.cells)) < len(row.cells) == 3):
            raise InputError(
                f"{sheet.at(row.line)}: {row.cells[2]!r} can be a weight or a third vertex. "
                "Add the header source,target,weight, or name each vertex of a clique once."
            )
        return False
    fractions = filterfalse(is_integer, filter(is_number, ends))
    return all(map(columns.__contains__, fractions)) and not any(map(columns.__contains__, extras))


def _warn_of_zero(sheet: Sheet, rows: list[Row], place: int) -> None:
    for row in rows:
        if place < len(row.cells) and re.fullmatch(r"-?0([.,]0*)?", row.cells[place]):
            message = "is an edge although its weight is 0; delete the line if it is none"
            warn(f"{sheet.at(row.line)} {message}")
            return
