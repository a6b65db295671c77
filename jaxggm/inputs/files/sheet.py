"""Rows of text cells from text, a workbook or a stored table. Every table comes through here.

The standard `csv` module splits the lines, and not `pandas.read_csv`: cliques make ragged rows,
messages need line numbers, and a file with a million columns must cost no more than a long one.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import is_number
from jaxggm.inputs.files.source import Dialect, Source, find_encoding
from jaxggm.inputs.files.stored import read_stored
from jaxggm.inputs.files.workbooks import read_workbook

# In order of trust: the later a sign comes, the likelier it is to be part of a name or a number.
_SEPARATORS = "\t;|,"
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t\n])|([^ \t\n]+)')
_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


class Row(NamedTuple):
    """`hashed` says that the row's line starts with an unquoted #.

    `shown` is the cells as their owner sees them, where that is not how they are read.
    """

    line: int
    cells: list[str]
    hashed: bool = False
    shown: list[str] | None = None


class Sheet:
    """The rows of one file, which can be gone through more than once."""

    def __init__(self, source: Source, dialect: Dialect) -> None:
        self.name = source.name
        self.dialect = dialect
        self.separator: str | None = None
        self._content = source.content
        self._workbook_rows = None
        self.stored = read_stored(source, dialect)
        if self.stored is not None:
            self.dialect = replace(dialect, decimal=".", header=self.stored.named)
        elif source.content.startswith(b"PK\x03\x04"):
            rows = list(enumerate(read_workbook(source, dialect.sheet), 1))[dialect.skip :]
            self._workbook_rows = [Row(k, cells, shown=shown) for k, (cells, shown) in rows]
        else:
            self._encoding = find_encoding(source, dialect.encoding)
            self.separator = dialect.separator or self._find_separator()
        if next(self.rows(), None) is None:
            raise InputError(f"{self.name} is empty")

    def at(self, line: int) -> str:
        """The place of a line, for a message."""
        return f"{self.name}, {'row' if self.separator is None else 'line'} {line}"

    def rows(self) -> Iterator[Row]:
        """The rows that hold anything, from the top."""
        return (row for row in self.all_rows() if any(map(str.strip, row.cells)))

    def all_rows(self) -> Iterator[Row]:
        """Blank rows too."""
        rows: Iterator[Row]
        if self.stored is not None:
            rows = (Row(*row) for row in enumerate(self.stored.rows(), not self.stored.named))
        elif self._workbook_rows is not None:
            rows = iter(self._workbook_rows)
        else:
            rows = self._split_at_spaces() if self.separator == " " else self._split_at_separator()
        # A number may be a name too, so codes that are numbers are left to the reader of values.
        if words := {code.casefold() for code in self.dialect.na if not is_number(code)}:
            rows = (_with_gaps(row, words) for row in rows)
        return rows

    def _text(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._content), self._encoding)

    def lines(self) -> Iterator[str]:
        """Each line of a text file. Those that are no part of the table are blank."""
        for number, line in enumerate(self._text()):
            ignored = number < self.dialect.skip or line.startswith(("```", "\x1a"))
            yield "\n" if ignored or (number == 0 and _HINT.fullmatch(line)) else line

    def _split_at_spaces(self) -> Iterator[Row]:
        for number, line in enumerate(self.lines(), 1):
            if '"' in line or not line.isascii():
                cells = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
            else:
                cells = line.split()
            yield Row(number, cells, line.lstrip().startswith("#"))

    def _split_at_separator(self) -> Iterator[Row]:
        assert self.separator is not None
        padding = re.compile(rf'" +(?={re.escape(self.separator)}|$)')
        hashed, start = set(), 1

        def lines() -> Iterator[str]:
            for number, line in enumerate(self.lines(), 1):
                if number == start and line.lstrip(" ").startswith("#"):
                    hashed.add(number)
                    line = line if line.count('"') % 2 == 0 else line.replace('"', "")
                yield padding.sub('"', line) if '" ' in line else line

        # Without `strict`, a stray quote swallows the rows after it in silence.
        reader = csv.reader(lines(), delimiter=self.separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                yield Row(start, cells, start in hashed)
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{self.at(start)}: a quote is not closed where its cell ends, or a cell is too "
                f"long ({error}). Close the quote or remove it; --separator names the separator."
            ) from error

    def _find_separator(self) -> str:
        if hint := _HINT.fullmatch(next(self._text(), "")):
            return hint[1]
        written = (line.strip(" \n") for line in self.lines() if line.strip()[:1] not in ("", "#"))
        lines: list[str] = []
        size = 0
        for line in islice(written, 200):
            lines.append(_QUOTED.sub("q", line))
            size += len(line)
            if size > 2**20 and len(lines) >= 8:
                break
        best = max(_SEPARATORS, key=lambda separator: _lines_alike(lines, separator))
        having = sum(best in line for line in lines)
        spaced = sum(best not in line and " " in line for line in lines)
        if having == 0 or spaced > having or (best == "," and _commas_are_in_numbers(lines)):
            return " "
        return best


def _with_gaps(row: Row, words: set[str]) -> Row:
    cells = ["NA" if cell.strip().casefold() in words else cell for cell in row.cells]
    return Row(row.line, cells, row.hashed and cells[0] != "NA", row.shown or row.cells)


def _lines_alike(lines: list[str], separator: str) -> int:
    """How many lines have the usual number of separators, or one fewer as R's header has."""
    counts = Counter(line.count(separator) for line in lines if separator in line)
    return max((counts[count] + min(counts[count - 1], 1) for count in counts), default=0)


def _commas_are_in_numbers(lines: list[str]) -> bool:
    """Whether the lines are like "1,5 2,5", or like "1,5" under a single name."""
    rows = [line.split(maxsplit=100)[:100] for line in lines]
    if not all(is_number(cell) for row in rows for cell in row if "," in cell):
        return False
    return len(rows[-1]) > 1 or not any(map(is_number, rows[0]))
