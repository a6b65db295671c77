"""A data file: where its header is, and its columns as numbers or as categories."""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import (
    MISSING,
    Block,
    clean_name,
    declared_numbers,
    find_decimal_mark,
    is_number,
    is_value,
    to_numbers,
)
from jaxggm.inputs.files.headers import (
    filled_length,
    find_heading,
    first_rows,
    has_row_names,
    is_header,
    unhashed,
)
from jaxggm.inputs.files.sheet import Row, Sheet
from jaxggm.report.messages import warn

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
    name under a header, such as R's row names, is not counted as a column. `marks` has the decimal
    mark of each place that has been read as numbers. With `as_is`, no row is taken for units,
    questions or totals.
    """

    def __init__(self, sheet: Sheet, as_is: bool = False) -> None:
        self.sheet, self.name, self._as_is = sheet, sheet.name, as_is
        head = first_rows(sheet)
        plain = unhashed(head)
        lengths = Counter(filled_length(row.cells) for row in plain[len(plain) // 2 :])
        usual = max(lengths, key=lambda length: (lengths[length], length))
        top, last = find_heading(head, usual, sheet)
        below = [row for row in plain if row.line > last.line]
        self.names: list[str] | None = None
        if is_header(sheet, top, below):
            shift = int(usual == len(top.cells) + 1 and has_row_names(sheet, top, below))
            titles = [""] * shift + list(map(clean_name, top.cells))
            self.names = list(filter(None, titles))
            self.places = [place for place, title in enumerate(titles) if title]
            self.width, self._first, self._sample = len(titles), last.line + 1, below
        else:
            self.width, self._first = max(filled_length(top.cells), usual), top.line
            self.places = list(range(self.width))
            self._sample = [row for row in plain if row.line >= top.line]
        if not self._sample or not self.places:
            raise InputError(f"{sheet.at(top.line)}: there is a header, and no rows under it")
        self.top, self.count = top.line, len(self.places)
        self.marks: dict[int, str] = {}
        # Whether it is known which rows are data, so that every reading gives the same ones.
        self._settled = as_is or self.names is None or sheet.stored is not None

    def is_text(self, column: int) -> bool:
        """Whether the first rows of a column hold words and no number."""
        place = self.places[column]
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
        codes = declared_numbers(self.sheet.dialect.na)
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
        sheet, places = self.sheet, [self.places[column] for column in columns]
        values = None if sheet.stored is None else sheet.stored.numbers(places)
        if values is not None:
            self.marks |= dict.fromkeys(places, ".")
            yield values, self._placer(columns, range(1, len(values) + 1))
            return
        mark = sheet.dialect.decimal or find_decimal_mark(self._blocks(columns), sheet.separator)
        self.marks |= dict.fromkeys(places, mark)
        for block in self._blocks(columns):
            yield to_numbers(block, mark).reshape(-1, len(columns)), block.place

    def categories(self, columns: Sequence[int], gaps: bool = False) -> pd.DataFrame:
        """These columns as categories. A missing value is an error unless `gaps` are allowed."""
        import pandas as pd

        self._require_distinct(columns)
        seen: dict[str, int] = {}
        pieces, declared = [], declared_numbers(self.sheet.dialect.na)
        for block in self._blocks(columns):
            codes, cells = pd.factorize(np.array(block.cells, dtype=object))
            levels = [clean_name(cell) for cell in cells]
            absent = [code for code, level in enumerate(levels) if _is_gap(level, declared)]
            for code in absent[: 0 if gaps else 1]:
                raise InputError(
                    f"{block.place(int(np.argmax(codes == code)))}: {levels[code]!r} is a missing "
                    "value. Delete the row (in the data, say --missing drop), or name the level."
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
        if self.sheet.stored is not None:
            levels = self.sheet.stored.labelled(label, levels)
        words = [code for code, level in enumerate(levels) if not is_number(level)]
        if len(words) == 1 < len(levels) - 1 and np.count_nonzero(codes == words[0]) == 1:
            warn(
                f"{self.name}, column {label!r}: {levels[words[0]]!r}, the one cell that is not a "
                "number, counts as a level"
            )
        if all(wholes := [_WHOLE.fullmatch(level) for level in levels]):
            levels = [int(whole[1]) for whole in wholes if whole]
        return pd.Categorical(levels).take(codes, allow_fill=True)

    def label(self, column: int) -> str | int:
        """The name of a column, or its position where there is no header."""
        return column if self.names is None else self.names[column]

    def _skip_units(self, columns: Sequence[int]) -> None:
        places = [self.places[column] for column in columns]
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
                warn(
                    f"{self.sheet.at(row.line)} shares no level with any other row, but counts "
                    "as a case; if it describes the columns, delete it"
                )
            return count
        return _MAX_SUBHEADS

    def _skip(self, row: Row, reason: str) -> None:
        warn(f"{self.sheet.at(row.line)} {reason}")
        self._first = row.line + 1
        self._sample = self._sample[1:]

    def _blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        places = [self.places[column] for column in columns]
        rows = self.body()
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
            return f"{self.sheet.at(lines[row])}, column {self.label(columns[k])!r}"

        return place

    def _require_distinct(self, columns: Sequence[int]) -> None:
        if self.names is not None:
            counts = Counter(self.names)
            for name in (self.names[column] for column in columns):
                if counts[name] > 1:
                    raise InputError(
                        f"{self.sheet.at(self.top)}: the column name {name!r} is repeated "
                        f"({counts[name]} columns have it). Give each column a name of its own."
                    )

    def body(self) -> Iterator[Row]:
        """The rows that are data."""
        needed = self.places[-1] + 1
        last: deque[Row] = deque(maxlen=_LAST_ROWS)
        for row in self.sheet.rows():
            if row.line < self._first or _is_comment(row):
                continue
            if len(row.cells) >= needed and not any(map(str.strip, row.cells[self.width :])):
                last.append(row)
                yield row
            elif not row.hashed:
                raise InputError(
                    f"{self.sheet.at(row.line)} has {len(row.cells)} cells where line {self.top} "
                    f"leads to expect {self.width}. Write NA in a gap, put quotes around a cell "
                    "that holds the separator, and start a note with #. If the table is not "
                    "found as it should be, use --skip or --separator."
                )
        self._warn_of_totals(() if self._as_is else last)

    def _warn_of_totals(self, last: Iterable[Row]) -> None:
        """A label such as "Total" in a column that is not read would go unnoticed."""

        def labels(row: Row) -> frozenset[str]:
            return _TOTALS.intersection(cell.strip(" :").lower() for cell in row.cells)

        ordinary = {label for row in self._sample[:-_LAST_ROWS] for label in labels(row)}
        for row in last:
            for label in sorted(labels(row) - ordinary)[:1]:
                warn(
                    f"{self.sheet.at(row.line)} is read as data, although it is labelled "
                    f"{label!r}; if it sums up other rows, delete it."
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
