"""Where a table starts among the first rows of a file."""

import re

from jaxggm.inputs.files.cells import is_number, is_value
from jaxggm.inputs.files.sheet import Row, Sheet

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


def filled_length(cells: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def import_codes(head: list[Row]) -> int | None:
    """Which row holds the codes that end the heading of a Qualtrics export."""
    return next((k for k, row in enumerate(head) if any(map(_IMPORT_CODE.match, row.cells))), None)


def is_numeric(row: Row) -> bool:
    """Whether the row is mostly values, and one of them a number."""
    return sum(map(is_value, row.cells)) > len(row.cells) / 2 and any(map(is_number, row.cells))


def _last_line(row: Row) -> int:
    return row.line + sum(cell.count("\n") for cell in row.cells)


def find_top(head: list[Row], usual: int, sheet: Sheet) -> Row:
    """The first row of the table itself, under any titles, notes and names of column groups."""
    plain = [row for row in head if not row.hashed] or head

    def fits(row: Row) -> bool:
        # A header over R's row names is one cell short; a title split at spaces has any length.
        long = sheet.separator == " " and len(row.cells) > usual
        filled = sum(bool(cell.strip()) for cell in row.cells)
        return filled > usual / 2 and filled_length(row.cells) >= usual - 1 and not long

    top = next((row for row in plain if fits(row) or all(map(is_value, row.cells))), plain[0])
    numeric = next((row for row in plain if row.line >= top.line and is_numeric(row)), top)
    for row in plain:
        if top.line < row.line < numeric.line and fits(row):
            names = {cell for cell in row.cells if cell.strip()}
            apart = all(not other.line < row.line <= _last_line(other) + 1 for other in head)
            more = len(names) - len({cell for cell in top.cells if cell.strip()})
            if (more > 0 or (more == 0 and apart)) and not any(map(is_value, names)):
                top = row
    place = head.index(top)
    if place and sheet.dialect.header is not False and any(map(is_number, top.cells)):
        above = head[place - 1]
        cells = above.cells
        if above.hashed:
            # numpy.savetxt writes the header as a comment.
            cells = [cells[0].strip().lstrip("#"), *cells[1:]]
            cells = cells[1:] if len(cells) > usual and not cells[0] else cells
        if filled_length(cells) == usual or (usual == 2 and len(cells) == 1 and not above.hashed):
            return Row(above.line, cells)
    return top
