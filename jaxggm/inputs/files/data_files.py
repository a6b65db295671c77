"""A data file: where its header is, and its columns as numbers or as categories."""

from __future__ import annotations

import re
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import TYPE_CHECKING

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import (
    MISSING,
    Block,
    clean_name,
    declared_numbers,
    find_decimal_mark,
    is_integer,
    is_number,
    is_value,
    to_numbers,
)
from jaxggm.inputs.files.headers import (
    filled_length,
    find_top,
    first_rows,
    import_codes,
    is_numeric,
)
from jaxggm.inputs.files.sheet import Row, Sheet

if TYPE_CHECKING:
    import pandas as pd

_MAX_SUBHEADS = 2
_FEWEST_ANSWERS = 10
_LAST_ROWS = 3
_BLOCK_CELLS = 2**18
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,17}))(?:\.0*)?")
_FAILED_FORMULA = re.compile(r"#(DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_QUESTION = re.compile(r".*\?.*|(Open-Ended )?Response|(\S+ ){5}.*")
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


class DataFile:
    """The columns of a sheet. Only the ones asked for are converted, a block of rows at a time.

    `names` holds the name of each column, or is None when the file has no header. A column with no
    name under a header, such as R's row names, is not counted as a column.
    """

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self.name = sheet.name
        head = first_rows(sheet)
        plain = [row for row in head if not row.hashed] or head
        lengths = Counter(filled_length(row.cells) for row in plain[len(plain) // 2 :])
        usual = max(lengths, key=lambda length: (lengths[length], length))
        top, last = self._heading(head, usual)
        below = [row for row in plain if row.line > last.line]
        self._top = top.line
        self.names: list[str] | None = None
        if self._is_header(top, below):
            shift = int(usual == len(top.cells) + 1 and self._has_row_names(top, below))
            names = [clean_name(cell) for cell in top.cells]
            self.names = [name for name in names if name]
            self._places = [place + shift for place, name in enumerate(names) if name]
            self._width = len(names) + shift
            self._first = last.line + 1
        else:
            self._width = max(filled_length(top.cells), usual)
            self._places = list(range(self._width))
            self._first = top.line
        self._sample = [row for row in plain if row.line >= self._first]
        if not self._sample or not self._places:
            raise InputError(f"{sheet.at(top.line)}: there is a header, and no rows under it")
        self.count = len(self._places)
        self._mark = sheet.dialect.decimal
        # Whether it is known which rows are data, so that every reading gives the same ones.
        self._settled = self.names is None or sheet.stored is not None

    def _heading(self, head: list[Row], usual: int) -> tuple[Row, Row]:
        """The top row of the table, and the last row of the heading that it starts."""
        if self._sheet.stored is not None:
            return head[0], head[0]
        if self._sheet.dialect.header is False or not (place := import_codes(head)):
            top = find_top(head, usual, self._sheet)
            return top, top
        width = filled_length(head[place].cells)
        above = [
            row for row in head[max(place - 2, 0) : place] if filled_length(row.cells) > width / 2
        ]
        top = (above or head)[0]
        warnings.warn(
            f"{self._sheet.at(top.line)} is read as the column names of a survey export, and "
            "the question texts and import codes under it are skipped",
            stacklevel=1,
        )
        return top, head[place]

    def _is_header(self, top: Row, below: list[Row]) -> bool:
        if self._sheet.dialect.header is not None:
            return self._sheet.dialect.header
        if not is_numeric(top):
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

    def numbers(
        self, columns: Sequence[int], complete: Sequence[int], tallies: Sequence[int] = ()
    ) -> np.ndarray:
        """These columns as an (n, k) array. A gap is NaN, or an error in a `complete` column.

        In the `tallies`, which are weights or counts, no number is a code for a missing value.
        """
        self._require_distinct(columns)
        if not self._settled:
            self._skip_units(columns)
            self._settled = True
        codes = declared_numbers(self._sheet.dialect.na)
        needed, coded, pieces = np.isin(columns, complete), ~np.isin(columns, tallies), []
        for values, place in self._numbers(columns):
            values[np.isin(values, codes) & coded] = np.nan
            for index in np.flatnonzero(np.isnan(values) & needed)[:1].tolist():
                raise InputError(
                    f"{place(index)}: the value is missing. Fill it in, or delete the row."
                )
            pieces.append(values)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _numbers(self, columns: Sequence[int]) -> Iterator[tuple[np.ndarray, Callable[[int], str]]]:
        sheet, places = self._sheet, [self._places[column] for column in columns]
        values = None if sheet.stored is None else sheet.stored.numbers(places)
        if values is not None:
            yield values, self._placer(columns, range(1, len(values) + 1))
            return
        mark = sheet.dialect.decimal or find_decimal_mark(self._blocks(columns), sheet.separator)
        self._mark = mark
        for block in self._blocks(columns):
            yield to_numbers(block, mark).reshape(-1, len(columns)), block.place

    def categories(self, columns: Sequence[int], gaps: bool = False) -> pd.DataFrame:
        """These columns as categories. A missing value is an error unless `gaps` are allowed."""
        import pandas as pd

        self._require_distinct(columns)
        seen: dict[str, int] = {}
        pieces, declared = [], declared_numbers(self._sheet.dialect.na)
        for block in self._blocks(columns):
            codes, cells = pd.factorize(np.array(block.cells, dtype=object))
            levels = [clean_name(cell) for cell in cells]
            absent = [code for code, level in enumerate(levels) if _is_gap(level, declared)]
            for code in absent[: 0 if gaps else 1]:
                raise InputError(
                    f"{block.place(int(np.argmax(codes == code)))}: {levels[code]!r} is a missing "
                    "value. Delete the row, or give such cases a level with another name."
                )
            known = np.array([seen.setdefault(level, len(seen)) for level in levels], np.int32)
            known[absent] = -1
            pieces.append(known[codes])
        codes = np.concatenate(pieces).reshape(-1, len(columns))
        texts = np.array(list(seen), dtype=object)
        if not self._settled:
            codes = codes[self._skip_questions(codes, texts) :]
            self._settled = True
        labels = [self.label(column) for column in columns]
        return pd.DataFrame(
            {label: self._category(label, codes[:, k], texts) for k, label in enumerate(labels)}
        )

    def _category(self, label: str | int, codes: np.ndarray, texts: np.ndarray) -> pd.Categorical:
        import pandas as pd

        present, codes = codes >= 0, codes.copy()
        codes[present], used = pd.factorize(codes[present])
        levels = texts[used].tolist()
        if self._sheet.stored is not None:
            levels = self._sheet.stored.labelled(label, levels)
        if all(wholes := [_WHOLE.fullmatch(level) for level in levels]):
            levels = [int(whole[1]) for whole in wholes if whole]
            return pd.Categorical(levels).take(codes, allow_fill=True)
        words = [code for code, level in enumerate(levels) if not is_number(level)]
        if len(words) == 1 < len(levels) - 1 and np.count_nonzero(codes == words[0]) == 1:
            warnings.warn(
                f"{self.name}, column {label!r}: {levels[words[0]]!r}, the one cell that is not a "
                "number, counts as a level",
                stacklevel=1,
            )
        return pd.Categorical(levels).take(codes, allow_fill=True)

    def text(self) -> pd.DataFrame:
        """Every cell of the rows that were read, to be written again, with decimal points."""
        import pandas as pd

        def pointed(cell: str) -> str:
            return (
                cell.replace(".", "").replace(",", ".") if "," in cell and is_number(cell) else cell
            )

        rows = [[*row.cells, *[""] * self._width][: self._width] for row in self._body()]
        frame = pd.DataFrame(rows, dtype=object)
        frame = frame.map(pointed) if self._mark == "," else frame
        titles = dict(zip(self._places, map(self.label, range(self.count)), strict=True))
        kept = [k for k in range(self._width) if k in titles or frame[k].any()]
        return frame[kept].set_axis([titles.get(k, "") for k in kept], axis=1)

    def label(self, column: int) -> str | int:
        """The name of a column, or its position where there is no header."""
        return column if self.names is None else self.names[column]

    def _skip_units(self, columns: Sequence[int]) -> None:
        places = [self._places[column] for column in columns]
        for row in self._sample[:-1][:_MAX_SUBHEADS]:
            cells = [row.cells[place] for place in places if place < len(row.cells)]
            if any(map(is_number, row.cells)) or all(map(is_value, cells)):
                return
            if any(map(self.is_text, columns)):
                return
            self._skip(row, "holds no number and is skipped as a row of units or descriptions")

    def _skip_questions(self, codes: np.ndarray, texts: np.ndarray) -> int:
        """Count and skip the top rows that describe the columns, whose levels no case has."""
        if len(codes) < _FEWEST_ANSWERS:
            return 0
        for count, row in enumerate(self._sample[:_MAX_SUBHEADS]):
            levels, rest = texts[codes[count]], codes[count + 1 :]
            unique = (codes[count] >= 0).all() and not (rest == codes[count]).any()
            if not unique or any(map(is_number, row.cells)):
                return count
            others = texts[np.unique(rest[1:])]
            asks = any(map(_QUESTION.fullmatch, levels)) and not any(
                map(_QUESTION.fullmatch, others)
            )
            if asks or (count and len(others) < len(rest) / 2):
                self._skip(row, "describes the columns of a survey export, and is skipped")
                continue
            if len(levels) > 1 and len(others) < len(rest) / 2:
                warnings.warn(
                    f"{self._sheet.at(row.line)} shares no level with any other row, but counts "
                    "as a case; if it describes the columns, delete it",
                    stacklevel=1,
                )
            return count
        return _MAX_SUBHEADS

    def _skip(self, row: Row, reason: str) -> None:
        warnings.warn(f"{self._sheet.at(row.line)} {reason}", stacklevel=1)
        self._first = row.line + 1
        self._sample = self._sample[1:]

    def _blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        places = [self._places[column] for column in columns]
        rows = self._body()
        while True:
            lines, cells = [], []
            for row in islice(rows, max(_BLOCK_CELLS // len(places), 1)):
                lines.append(row.line)
                cells += [row.cells[place] for place in places]
            if not lines:
                return
            yield Block(cells, self._placer(columns, lines))

    def _placer(self, columns: Sequence[int], lines: Sequence[int]) -> Callable[[int], str]:
        def place(index: int) -> str:
            row, k = divmod(index, len(columns))
            return f"{self._sheet.at(lines[row])}, column {self.label(columns[k])!r}"

        return place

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


def _is_comment(row: Row) -> bool:
    """Whether a # starts a comment here, and not a value such as #N/A or #12."""
    return row.hashed and row.cells[0].strip()[1:2] in ("", " ", "#")


def _is_gap(level: str, codes: list[float]) -> bool:
    if level in MISSING or _FAILED_FORMULA.fullmatch(level):
        return True
    return (
        bool(codes) and is_number(level) and declared_numbers([level.replace(",", ".")])[0] in codes
    )
