"""Rows of text cells from delimited text or a workbook. Every table-like input comes through here.

The standard `csv` module splits the lines, and not `pandas.read_csv`: cliques make ragged rows,
messages need line numbers, and a file with a million columns must cost no more than a long one.
"""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import is_number
from jaxggm.inputs.files.source import MAX_HELD_BYTES, Source, find_encoding, require_size

# In order of trust: the later a sign comes, the likelier it is to be part of a name or a number.
_SEPARATORS = "\t;|,"
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t\n])|([^ \t\n]+)')
_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. Whatever is None is found from the file itself."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    sheet: str | None = None


class Row(NamedTuple):
    """A row that is not blank. `hashed` says that its line starts with an unquoted #."""

    line: int
    cells: list[str]
    hashed: bool = False


class Sheet:
    """The rows of one file, which can be gone through more than once."""

    def __init__(self, source: Source, dialect: Dialect) -> None:
        self.name = source.name
        self.dialect = dialect
        self.separator: str | None = None
        self._content = source.content
        self._workbook_rows = None
        if source.content.startswith(b"PK\x03\x04"):
            self._workbook_rows = _read_workbook(source, dialect.sheet)[dialect.skip :]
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
        if self._workbook_rows is not None:
            rows = iter(self._workbook_rows)
        else:
            rows = self._split_at_spaces() if self.separator == " " else self._split_at_separator()
        return (row for row in rows if any(map(str.strip, row.cells)))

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
        hashed = set()

        def lines() -> Iterator[str]:
            for number, line in enumerate(self.lines(), 1):
                if line.lstrip(" ").startswith("#"):
                    hashed.add(number)
                    line = line if line.count('"') % 2 == 0 else line.replace('"', "")
                yield padding.sub('"', line) if '" ' in line else line

        # Without `strict`, a stray quote swallows the rows after it in silence.
        reader = csv.reader(lines(), delimiter=self.separator, skipinitialspace=True, strict=True)
        start = 1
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


def _read_workbook(source: Source, wanted: str | None) -> list[Row]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_size(source.name, size, MAX_HELD_BYTES)
        with warnings.catch_warnings():
            # They are about styles and extensions, never about values.
            warnings.simplefilter("ignore")
            book = load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            if wanted is not None and wanted not in titles:
                raise InputError(f"{source.name} has no sheet {wanted!r}, only {titles}")
            title, rows = _first_table(book, titles if wanted is None else [wanted])
    except InputError:
        raise
    # openpyxl passes on whatever the zip and XML parsers under it raise.
    except Exception as error:
        raise InputError(
            f"{source.name} is a zip archive but not a readable .xlsx workbook ({error}). "
            "Unpack it, or save it as CSV or .xlsx."
        ) from error
    if wanted is None and len(titles) > 1:
        warnings.warn(f"{source.name}: of the sheets {titles}, {title!r} is read", stacklevel=1)
    width = max(map(len, rows), default=0)
    require_size(source.name, width * len(rows), MAX_HELD_BYTES)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in enumerate(rows, 1)]


def _first_table(book: Any, titles: list[str]) -> tuple[str, list[list[str]]]:
    """The first sheet that is more than notes in one column, or else the first with anything."""
    found: tuple[str, list[list[str]]] = titles[0], []
    for title in titles:
        # Some programs record a wrong size, which would cut the table short.
        book[title].reset_dimensions()
        rows = [
            ["" if value is None else _workbook_text(value) for value in values]
            for values in book[title].values
        ]
        if any(sum(map(bool, cells)) > 1 for cells in rows):
            return title, rows
        if not any(map(any, found[1])):
            found = title, rows
    return found


def _workbook_text(value: object) -> str:
    # A stored number is never in doubt, so it must not look like one with a thousands separator.
    text = str(value)
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text
