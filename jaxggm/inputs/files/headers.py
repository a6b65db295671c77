"""Where a table starts among the first rows of a file, and whether with a header."""

import re
from functools import partial
from itertools import pairwise

from jaxggm.inputs.files.cells import is_integer, is_number, is_value
from jaxggm.inputs.files.sheet import Row, Sheet
from jaxggm.report.messages import warn

_HEAD_ROWS = 60
_HEAD_CELLS = 2**18
_IMPORT_CODE = re.compile(r"""\s*\{\s*["']*ImportId""")


def first_rows(sheet: Sheet) -> list[Row]:
    """The first rows: fewer of them when they are very wide."""
    head: list[Row] = []
    cells = plain = 0
    for row in sheet.rows():
        head.append(row)
        cells += len(row.cells)
        plain += not row.hashed
        if plain >= _HEAD_ROWS or (cells > _HEAD_CELLS and plain >= 4):
            break
    return head


def unhashed(head: list[Row]) -> list[Row]:
    """The rows that cannot be comments, unless all can."""
    return [row for row in head if not row.hashed] or head


def filled_length(cells: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def _import_codes(head: list[Row]) -> int | None:
    """Which row holds the codes that end the heading of a Qualtrics export."""
    return next((k for k, row in enumerate(head) if any(map(_IMPORT_CODE.match, row.cells))), None)


def _is_numeric(row: Row) -> bool:
    """Whether the row is mostly values, and one of them a number."""
    return sum(map(is_value, row.cells)) > len(row.cells) / 2 and any(map(is_number, row.cells))


def _last_line(row: Row) -> int:
    return row.line + sum(cell.count("\n") for cell in row.cells)


def _find_top(head: list[Row], usual: int, sheet: Sheet) -> Row:
    """The first row of the table itself, under any titles, notes and names of column groups."""
    plain = unhashed(head)
    fits = partial(_fits, usual=usual, spaced=sheet.separator == " ")
    top = next((row for row in plain if fits(row) or all(map(is_value, row.cells))), plain[0])
    numeric = next((row for row in plain if row.line >= top.line and _is_numeric(row)), top)
    for row in plain:
        if top.line < row.line < numeric.line and fits(row) and _is_better_header(row, top, head):
            top = row
    place = head.index(top)
    if place and sheet.dialect.header is not False and any(map(is_number, top.cells)):
        return _as_header(head[place - 1], usual) or top
    return top


def _fits(row: Row, usual: int, spaced: bool) -> bool:
    """A header over R's row names is one cell short; a title split at spaces has any length."""
    filled, long = sum(bool(cell.strip()) for cell in row.cells), len(row.cells) > usual
    return filled > usual / 2 and filled_length(row.cells) >= usual - 1 and not (spaced and long)


def _is_better_header(row: Row, top: Row, head: list[Row]) -> bool:
    """Whether it has more names than `top`, or as many and a blank line above it."""
    names = set(filter(str.strip, row.cells))
    more = len(names) - len(set(filter(str.strip, top.cells)))
    apart = all(not other.line < row.line <= _last_line(other) + 1 for other in head)
    return (more > 0 or (more == 0 and apart)) and not any(map(is_value, names))


def _as_header(above: Row, usual: int) -> Row | None:
    """The row above the first numbers, if it is as long. numpy.savetxt makes it a comment."""
    cells = above.cells
    if above.hashed:
        cells = [cells[0].strip().lstrip("#"), *cells[1:]]
        cells = cells[1:] if len(cells) > usual and not cells[0] else cells
    fits = filled_length(cells) == usual or (usual == 2 and len(cells) == 1 and not above.hashed)
    return Row(above.line, cells) if fits else None


def find_heading(head: list[Row], usual: int, sheet: Sheet) -> tuple[Row, Row]:
    """The top row of the table, and the last row of the heading that it starts."""
    if sheet.stored is not None:
        return head[0], head[0]
    if sheet.dialect.header is False or not (place := _import_codes(head)):
        top = _find_top(head, usual, sheet)
        return top, top
    width = filled_length(head[place].cells)
    above = [row for row in head[max(place - 2, 0) : place] if filled_length(row.cells) > width / 2]
    top = (above or head)[0]
    warn(
        f"{sheet.at(top.line)} is read as the column names of a survey export, and "
        "the question texts and import codes under it are skipped"
    )
    return top, head[place]


def is_header(sheet: Sheet, top: Row, below: list[Row]) -> bool:
    """Whether the top row names the columns. A row of numbers gets a warning, if it might."""
    if sheet.dialect.header is not None:
        return sheet.dialect.header
    header = not all(map(is_value, top.cells))
    if not _is_numeric(top):
        return header
    if not header:
        cells = {place: cell.strip() for place, cell in enumerate(top.cells) if cell.strip()}
        if not all(map(is_integer, cells.values())) or len(set(cells.values())) < len(cells):
            return False
        header = _are_names(cells, below)
    reading, flag = ("column names", "--no-header") if header else ("data", "--header")
    warn(
        f"{sheet.at(top.line)} could be data or column names, and is read as {reading}; "
        f"if that is wrong, use {flag}."
    )
    return header


def _are_names(integers: dict[int, str], below: list[Row]) -> bool:
    """Whether distinct integers count up, or stand over no column of integers."""
    if len(integers) > 2 and all(int(b) - int(a) == 1 for a, b in pairwise(integers.values())):
        return True
    return bool(below) and not any(
        all(is_integer(cell.strip()) for row in below for cell in row.cells[k : k + 1])
        for k in integers
    )


def has_row_names(sheet: Sheet, top: Row, below: list[Row]) -> bool:
    """Whether the cell that each row has more than the header is a row name, as R writes it."""
    labels = [row.cells[0].strip() for row in below]
    if len(set(labels)) < len(labels):
        return False
    if not all(map(is_integer, labels)):
        return not all(map(is_value, labels))
    if any(int(a) > int(b) for a, b in pairwise(labels)) or labels[0] not in ("0", "1"):
        warn(
            f"{sheet.at(top.line)} has one name fewer than the rows have cells, so the "
            f"first cell of each row ({labels[0]!r}, ...) is read as a row name."
        )
    return True
