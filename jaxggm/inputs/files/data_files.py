"""A data file: where its header is, and its columns as numbers or as categories."""

import re
import warnings
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import (
    MISSING,
    Block,
    clean_name,
    find_decimal_mark,
    is_integer,
    is_number,
    is_value,
    to_numbers,
)
from jaxggm.inputs.files.sheet import Row, Sheet

_HEAD_ROWS = 60
_LAST_ROWS = 3
_BLOCK_CELLS = 2**18
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,17}))(?:\.0*)?")
_FAILED_FORMULA = re.compile(r"#(DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


class Table:
    """The columns of a sheet. Only the ones asked for are converted, a block of rows at a time.

    `names` holds the name of each column, or is None when the file has no header. A column with no
    name under a header, such as R's row names, is not counted as a column.
    """

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self.name = sheet.name
        head = _head(sheet)
        plain = [row for row in head if not row.hashed] or head
        lengths = Counter(_length(row.cells) for row in plain[len(plain) // 2 :])
        usual = max(lengths, key=lambda length: (lengths[length], length))
        top = _find_top(head, usual, sheet)
        below = [row for row in plain if row.line > top.line]
        self._top = top.line
        self.names: list[str] | None = None
        if self._is_header(top, below):
            shift = int(usual == len(top.cells) + 1 and self._has_row_names(top, below))
            names = [clean_name(cell) for cell in top.cells]
            self.names = [name for name in names if name]
            self._places = [place + shift for place, name in enumerate(names) if name]
            self._width = len(names) + shift
            self._first = top.line + 1
        else:
            self._width = max(_length(top.cells), usual)
            self._places = list(range(self._width))
            self._first = top.line
        self._sample = [row for row in plain if row.line >= self._first]
        if not self._sample or not self._places:
            raise InputError(f"{sheet.at(top.line)}: there is a header, and no rows under it")
        self.count = len(self._places)

    def _is_header(self, top: Row, below: list[Row]) -> bool:
        if self._sheet.dialect.header is not None:
            return self._sheet.dialect.header
        if not _is_numeric(top):
            return not all(map(is_value, top.cells))
        cells = {place: cell.strip() for place, cell in enumerate(top.cells) if cell.strip()}
        if not all(map(is_value, top.cells)):
            header = True
        elif not all(map(is_integer, cells.values())) or len(set(cells.values())) < len(cells):
            return False
        else:
            counting = all(int(b) - int(a) == 1 for a, b in pairwise(cells.values()))
            unlike = bool(below) and not any(
                all(is_integer(cell.strip()) for row in below for cell in row.cells[k : k + 1])
                for k in cells
            )
            header = unlike or (counting and len(cells) > 2)
        reading, flag = ("column names", "--no-header") if header else ("data", "--header")
        warnings.warn(
            f"{self._sheet.at(top.line)} could be data or column names, and is read as {reading}; "
            f"if that is wrong, use {flag}.",
            stacklevel=1,
        )
        return header

    def _has_row_names(self, top: Row, below: list[Row]) -> bool:
        """Whether the cell that each row has more than the header is a row name, as R writes it."""
        labels = [row.cells[0].strip() for row in below]
        if len(set(labels)) < len(labels):
            return False
        if not all(map(is_integer, labels)):
            return not all(map(is_value, labels))
        if any(int(a) > int(b) for a, b in pairwise(labels)) or labels[0] not in ("0", "1"):
            warnings.warn(
                f"{self._sheet.at(top.line)} has one name fewer than the rows have cells, so the "
                f"first cell of each row ({labels[0]!r}, ...) is read as a row name.",
                stacklevel=1,
            )
        return True

    def is_text(self, column: int) -> bool:
        """Whether the first rows of a column hold words and no number."""
        place = self._places[column]
        cells = [row.cells[place] for row in self._sample if place < len(row.cells)]
        return not any(map(is_number, cells)) and not all(map(is_value, cells))

    def numbers(self, columns: Sequence[int], complete: Sequence[int]) -> np.ndarray:
        """These columns as an (n, k) array. A gap is NaN, or an error in a `complete` column."""
        self._skip_units(columns)
        sheet = self._sheet
        mark = sheet.dialect.decimal or find_decimal_mark(self._blocks(columns), sheet.separator)
        needed, pieces = np.isin(columns, complete), []
        for block in self._blocks(columns):
            pieces.append(to_numbers(block, mark).reshape(-1, len(columns)))
            for index in np.flatnonzero(np.isnan(pieces[-1]) & needed)[:1].tolist():
                raise InputError(
                    f"{block.place(index)}: the value is missing. Fill it in, or delete the row."
                )
        return np.concatenate(pieces)

    def categories(self, columns: Sequence[int]) -> pd.DataFrame:
        """The columns at these positions as categories, none of them missing."""
        seen: dict[str, int] = {}
        pieces = []
        for block in self._blocks(columns):
            codes, cells = pd.factorize(np.array(block.cells, dtype=object))
            levels = [clean_name(cell) for cell in cells]
            for code, level in enumerate(levels):
                if level in MISSING or _FAILED_FORMULA.fullmatch(level):
                    raise InputError(
                        f"{block.place(int(np.argmax(codes == code)))}: {level!r} is a missing "
                        "value. Delete the row, or give such cases a level with another name."
                    )
            known = [seen.setdefault(level, len(seen)) for level in levels]
            pieces.append(np.array(known, dtype=np.int32)[codes])
        codes = np.concatenate(pieces).reshape(-1, len(columns))
        texts = np.array(list(seen), dtype=object)
        labels = [self.label(column) for column in columns]
        return pd.DataFrame(
            {label: self._category(label, codes[:, k], texts) for k, label in enumerate(labels)}
        )

    def _category(self, label: str | int, codes: np.ndarray, texts: np.ndarray) -> pd.Categorical:
        codes, used = pd.factorize(codes)
        levels = texts[used].tolist()
        if all(wholes := [_WHOLE.fullmatch(level) for level in levels]):
            return pd.Categorical([int(whole[1]) for whole in wholes if whole]).take(codes)
        words = [code for code, level in enumerate(levels) if not is_number(level)]
        if len(words) == 1 < len(levels) - 1 and np.count_nonzero(codes == words[0]) == 1:
            warnings.warn(
                f"{self.name}, column {label!r}: {levels[words[0]]!r}, the one cell that is not a "
                "number, counts as a level",
                stacklevel=1,
            )
        spellings: dict[str, str] = {}
        for level in levels:
            if (other := spellings.setdefault(level.casefold(), level)) != level:
                warnings.warn(
                    f"{self.name}, column {label!r}: {other!r} and {level!r} count as two levels",
                    stacklevel=1,
                )
                break
        return pd.Categorical(levels).take(codes)

    def label(self, column: int) -> str | int:
        """The name of a column, or its position where there is no header."""
        return column if self.names is None else self.names[column]

    def _skip_units(self, columns: Sequence[int]) -> None:
        row = self._sample[0]
        if self.names is None or len(self._sample) < 2 or any(map(is_number, row.cells)):
            return
        places = [self._places[column] for column in columns]
        cells = [row.cells[place] for place in places if place < len(row.cells)]
        if not all(map(is_value, cells)) and not any(map(self.is_text, columns)):
            warnings.warn(
                f"{self._sheet.at(row.line)} holds no number and is skipped as a row of units",
                stacklevel=1,
            )
            self._first = row.line + 1
            self._sample = self._sample[1:]

    def _blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        self._require_distinct(columns)
        places = [self._places[column] for column in columns]
        rows = self._body()
        while True:
            lines, cells = [], []
            for row in islice(rows, max(_BLOCK_CELLS // len(places), 1)):
                lines.append(row.line)
                cells += [row.cells[place] for place in places]
            if not lines:
                return

            def place(index: int, lines: list[int] = lines) -> str:
                row, k = divmod(index, len(columns))
                return f"{self._sheet.at(lines[row])}, column {self.label(columns[k])!r}"

            yield Block(cells, place)

    def _require_distinct(self, columns: Sequence[int]) -> None:
        if self.names is not None:
            counts = Counter(self.names)
            for name in (self.names[column] for column in columns):
                if counts[name] > 1:
                    raise InputError(
                        f"{self._sheet.at(self._top)}: the column name {name!r} is repeated "
                        f"({counts[name]} columns have it). Give each column a name of its own."
                    )

    def _body(self) -> Iterator[Row]:
        needed = self._places[-1] + 1
        last: deque[Row] = deque(maxlen=_LAST_ROWS)
        for row in self._sheet.rows():
            if row.line < self._first or _is_comment(row):
                continue
            if len(row.cells) >= needed and not any(map(str.strip, row.cells[self._width :])):
                last.append(row)
                yield row
            elif not row.hashed:
                raise InputError(
                    f"{self._sheet.at(row.line)} has {len(row.cells)} cells where line {self._top} "
                    f"leads to expect {self._width}. Write NA in a gap, put quotes around a cell "
                    "that holds the separator, and start a note with #. If the table is not "
                    "found as it should be, use --skip or --separator."
                )
        self._warn_of_totals(last)

    def _warn_of_totals(self, last: Iterable[Row]) -> None:
        """A label such as "Total" in a column that is not read would go unnoticed."""

        def labels(row: Row) -> frozenset[str]:
            return _TOTALS.intersection(cell.strip(" :").lower() for cell in row.cells)

        ordinary = {label for row in self._sample[:-_LAST_ROWS] for label in labels(row)}
        for row in last:
            for label in sorted(labels(row) - ordinary)[:1]:
                warnings.warn(
                    f"{self._sheet.at(row.line)} is read as data, although it is labelled "
                    f"{label!r}; if it sums up other rows, delete it.",
                    stacklevel=1,
                )


def _head(sheet: Sheet) -> list[Row]:
    """The first rows: fewer of them when they are very wide."""
    head: list[Row] = []
    cells = plain = 0
    for row in sheet.rows():
        head.append(row)
        cells += len(row.cells)
        plain += not row.hashed
        if plain >= _HEAD_ROWS or (cells > _BLOCK_CELLS and plain >= 4):
            break
    return head


def _length(cells: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def _is_comment(row: Row) -> bool:
    """Whether a # starts a comment here, and not a value such as #N/A or #12."""
    return row.hashed and row.cells[0].strip()[1:2] in ("", " ", "#")


def _is_numeric(row: Row) -> bool:
    return sum(map(is_value, row.cells)) > len(row.cells) / 2 and any(map(is_number, row.cells))


def _find_top(head: list[Row], usual: int, sheet: Sheet) -> Row:
    """The first row of the table itself, under any titles, notes and names of column groups."""
    plain = [row for row in head if not row.hashed] or head

    def fits(row: Row) -> bool:
        # A header over R's row names is one cell short; a title split at spaces has any length.
        long = sheet.separator == " " and len(row.cells) > usual
        filled = sum(bool(cell.strip()) for cell in row.cells)
        return filled > usual / 2 and _length(row.cells) >= usual - 1 and not long

    top = next((row for row in plain if fits(row) or all(map(is_value, row.cells))), plain[0])
    numeric = next((row for row in plain if row.line >= top.line and _is_numeric(row)), top)
    for row in plain:
        if top.line < row.line < numeric.line and fits(row):
            names = {cell for cell in row.cells if cell.strip()}
            apart = all(other.line != row.line - 1 for other in head)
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
        if _length(cells) == usual or (usual == 2 and len(cells) == 1 and not above.hashed):
            return Row(above.line, cells)
    return top
