"""The cells of an .xlsx workbook, as text."""

import io
import re
import warnings
import zipfile
from typing import Any

from jaxggm.errors import InputError
from jaxggm.inputs.files.source import MAX_HELD_BYTES, Source, require_size

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


def read_workbook(source: Source, wanted: str | None) -> list[list[str]]:
    """The rows of the `wanted` sheet, or else of the first visible one that has a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_size(source.name, size, MAX_HELD_BYTES)
            pages = (name for name in archive.namelist() if "worksheets/" in name)
            formulas = any(_FORMULA.search(archive.read(name)) for name in pages)
        with warnings.catch_warnings():
            # They are about styles and extensions, never about values.
            warnings.simplefilter("ignore")
            book = _open(source, values=True)
            titles = [page.title for page in book.worksheets]
            if wanted is not None and wanted not in titles:
                raise InputError(f"{source.name} has no sheet {wanted!r}, only {titles}")
            titles = [title for title in titles if book[title].sheet_state == "visible"] or titles
            title, rows = _first_table(book, titles if wanted is None else [wanted])
            blank = _uncomputed(book, _open(source, values=False), title) if formulas else []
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
    for cell in blank:
        rows[cell.row - 1][cell.column - 1] = "NA"
    if blank:
        warnings.warn(
            f"{source.name}: formulas with no stored value are read as missing ({len(blank):,}, "
            f"the first in {blank[0].coordinate}); open the workbook in a spreadsheet and save it",
            stacklevel=1,
        )
    width = max(map(len, rows), default=0)
    require_size(source.name, width * len(rows), MAX_HELD_BYTES)
    return [cells + [""] * (width - len(cells)) for cells in rows]


def _open(source: Source, values: bool) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(source.content), read_only=True, data_only=values)
    for page in book.worksheets:
        # Some programs record a wrong size, which would cut the table short.
        page.reset_dimensions()
    return book


def _first_table(book: Any, titles: list[str]) -> tuple[str, list[list[str]]]:
    """The first sheet that is more than notes in one column, or else the first with anything."""
    found: tuple[str, list[list[str]]] = titles[0], []
    for title in titles:
        rows = [
            ["" if value is None else _text(value) for value in values]
            for values in book[title].values
        ]
        if any(sum(map(bool, cells)) > 1 for cells in rows):
            return title, rows
        if not found[1] or (any(map(any, rows)) and not any(map(any, found[1]))):
            found = title, rows
    return found


def _uncomputed(values: Any, formulas: Any, title: str) -> list[Any]:
    """The cells whose formula no spreadsheet has worked out."""
    pairs = [
        (value, formula)
        for rows in zip(values[title].rows, formulas[title].rows, strict=True)
        for value, formula in zip(*rows, strict=True)
        if formula.data_type == "f"
    ]
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to work them out on opening.
    asked = values.calculation is not None and values.calculation.fullCalcOnLoad
    if asked and len(pairs) > 1 and all(value.value == 0 for value, _ in pairs):
        return [formula for _, formula in pairs]
    # A result that is empty text has no value either, but it has a type.
    return [formula for value, formula in pairs if value.value is None and value.data_type == "n"]


def _text(value: object) -> str:
    # A stored number is never in doubt, so it must not look like one with a thousands separator.
    text = str(value)
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text
