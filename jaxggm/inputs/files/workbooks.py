"""The cells of an .xlsx workbook, as text."""

import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from jaxggm.errors import InputError
from jaxggm.inputs.files.source import MAX_HELD_BYTES, Source, require_size
from jaxggm.report.messages import warn

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")
_PART = r'"[^"]*"|\\.|[-0 ()]'
_PADDING = re.compile(f"(?:{_PART})*00(?:{_PART})*")


class _Page(NamedTuple):
    """A sheet's cells, and the text of the `padded` ones by place."""

    title: str
    rows: list[list[str]]
    padded: dict[tuple[int, int], str]


def read_workbook(source: Source, wanted: str | None) -> list[tuple[list[str], list[str] | None]]:
    """The rows of the `wanted` sheet, or else of the first visible one that has a table.

    Beside each row's cells are the same as they are shown, if a format pads one with zeros.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles, never values.
            formulas, stale = _survey(source)
            book = _open(source, values=True)
            page = _first_table(book, among := _candidates(source, book, wanted))
            blank = _uncomputed(book, _open(source, False), page.title, stale) if formulas else []
    except InputError:
        raise
    # openpyxl passes on whatever the zip and XML parsers under it raise.
    except Exception as error:
        raise InputError(
            f"{source.name} is a zip archive but not a readable .xlsx workbook ({error}). "
            "Unpack it, or save it as CSV or .xlsx."
        ) from error
    if len(among) > 1:
        warn(f"{source.name}: of the sheets {among}, {page.title!r} is read")
    for cell in blank:
        page.rows[cell.row - 1][cell.column - 1] = "NA"
    if blank:
        warn(
            f"{source.name}: formulas with no stored value are read as missing ({len(blank):,}, "
            f"the first in {blank[0].coordinate}); open the workbook in a spreadsheet and save it"
        )
    width = max(map(len, page.rows), default=0)
    require_size(source.name, width * len(page.rows), MAX_HELD_BYTES)
    rows = [cells + [""] * (width - len(cells)) for cells in page.rows]
    shown: dict[int, list[str]] = {}
    for (row, column), text in page.padded.items():
        shown.setdefault(row, rows[row].copy())[column] = text
    return [(cells, shown.get(row)) for row, cells in enumerate(rows)]


def _survey(source: Source) -> tuple[bool, bool]:
    """Whether a workbook has formulas, and whether it asks for them to be worked out anew."""
    with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
        require_size(source.name, sum(m.file_size for m in archive.infolist()), MAX_HELD_BYTES)
        names = archive.namelist()
        formulas = any(_FORMULA.search(archive.read(n)) for n in names if "worksheets/" in n)
        # openpyxl reports this flag as set where the file does not have it.
        stale = any(_RECALCULATE.search(archive.read(n)) for n in names if "workbook.xml" in n)
    return formulas, stale


def _candidates(source: Source, book: Any, wanted: str | None) -> list[str]:
    titles = [page.title for page in book.worksheets]
    if wanted is None:
        return [title for title in titles if book[title].sheet_state == "visible"] or titles
    if wanted not in titles:
        raise InputError(f"{source.name} has no sheet {wanted!r}, only {titles}")
    return [wanted]


def _open(source: Source, values: bool) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(source.content), read_only=True, data_only=values)
    for page in book.worksheets:
        # Some programs record a wrong size, which would cut the table short.
        page.reset_dimensions()
    return book


def _first_table(book: Any, titles: list[str]) -> _Page:
    """The first sheet that is more than notes in one column, or else the first with anything."""
    pages = []
    for title in titles:
        pages.append(page := _Page(title, [], {}))
        for row, cells in enumerate(book[title].rows):
            page.rows.append([_text(cell.value) for cell in cells])
            page.padded.update({(row, k): t for k, c in enumerate(cells) if (t := _padded(c))})
        if any(sum(map(bool, cells)) > 1 for cells in page.rows):
            return page
    return next((page for page in pages if any(map(any, page.rows))), pages[0])


def _padded(cell: Any) -> str | None:
    """A whole number under a format such as 00000 or "ID-"000, which makes it a label."""
    if type(cell.value) is not int or cell.value < 0 or not _PADDING.fullmatch(cell.number_format):
        return None
    parts = re.findall(_PART, cell.number_format)
    digits = str(cell.value).zfill(parts.count("0"))
    extra = len(digits) - parts.count("0")
    places = iter([digits[: extra + 1], *digits[extra + 1 :]])
    return "".join(next(places) if part == "0" else part.strip('"\\') for part in parts)


def _uncomputed(values: Any, formulas: Any, title: str, stale: bool) -> list[Any]:
    """The cells whose formula no spreadsheet has worked out."""
    pairs = [
        (value, formula)
        for rows in zip(values[title].rows, formulas[title].rows, strict=True)
        for value, formula in zip(*rows, strict=True)
        if formula.data_type == "f"
    ]
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to work them out on opening.
    if stale and len(pairs) > 1 and all(value.value == 0 for value, _ in pairs):
        return [formula for _, formula in pairs]
    # A result that is empty text has no value either, but it has a type.
    return [formula for value, formula in pairs if value.value is None and value.data_type == "n"]


def _text(value: object) -> str:
    # A stored number is never in doubt, so it must not look like one with a thousands separator.
    text = "" if value is None else str(value)
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text
