"""What the text of a cell means: a name, a number or a missing value."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxggm.errors import InputError

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>"})
# Among numbers these words can only mean "missing"; among categories they can be levels.
_WORDS = {word.lower(): np.nan for word in (*MISSING, "null", "none", "missing", "?", "-nan")}
_WORDS |= {"true": 1.0, "false": 0.0}

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\u200b\u200e\u200f\ufeff]")
_NEEDS_GUARD = re.compile(r"'*[=+\-@#]")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")


def _number_pattern(mark: str, groupers: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groupers} '\u2019][0-9]{{3}})+)"
    fraction = r"\.[0-9]*" if mark == "." else ",[0-9]+"
    return re.compile(rf"[+-]?(?:{whole}(?:{fraction})?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", ", '\u2019"),
    ",": str.maketrans(",", ".", ". '\u2019"),
}


def clean_name(cell: str) -> str:
    """The name in a cell, without the differences that nobody can see."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    cell = " ".join(cell.split())
    return cell[1:] if cell.startswith("'") and _NEEDS_GUARD.match(cell) else cell


def guard_name(name: str) -> str:
    """Mark as text a name that would be read as a formula or a comment; `clean_name` undoes it."""
    return f"'{name}" if _NEEDS_GUARD.match(name) else name


def is_integer(cell: str) -> bool:
    """Whether the cell is plain digits."""
    return _INTEGER.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    cell = _plain(cell)
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def readings(cell: str) -> str:
    """The decimal marks under which the cell is a number: `""`, `"."`, `","` or `".,"`."""
    cell = _plain(cell)
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def pointed(cell: str, mark: str) -> str:
    """A number that has this decimal mark, with a point and nothing between its thousands."""
    marked = ("." in cell or "," in cell) and mark in readings(cell)
    return _plain(cell).translate(_TO_PYTHON[mark]) if marked else cell


def is_value(cell: str) -> bool:
    """Whether the cell can stand in a numeric column: a number, a truth value or a gap."""
    return _plain(cell).lower() in _WORDS or is_number(cell)


def _plain(cell: str) -> str:
    if not cell.isascii():
        # Wide digits and narrow spaces become plain ones; a superscript must not become a digit.
        cell = "".join(
            sign if sign.isdigit() and not sign.isdecimal() else unicodedata.normalize("NFKC", sign)
            for sign in _INVISIBLE.sub("", cell).replace("\u2212", "-")
        )
    return cell.strip()


class Block(NamedTuple):
    """Cells in row order, and a function that names the place of the cell at an index."""

    cells: list[str]
    place: Callable[[int], str]


def find_decimal_mark(blocks: Iterable[Block], separator: str | None) -> str:
    """Take the decimal mark from the first number that has only one reading."""
    doubt = None
    for block in blocks:
        for index, cell in enumerate(block.cells):
            if "." not in cell and "," not in cell:
                continue
            marks = readings(cell)
            if len(marks) == 1:
                return marks
            # 1.234 is in doubt only between semicolons, the sign of a decimal-comma locale.
            if marks and doubt is None and ("," in cell or separator == ";"):
                doubt = f"{block.place(index)}: {cell.strip()!r}"
    if doubt:
        raise InputError(
            f"{doubt} can have three decimals or a thousands separator, and no other number "
            "shows which. Say --decimal point or --decimal comma."
        )
    return "."


def to_numbers(block: Block, mark: str) -> np.ndarray:
    """The cells as float64, with NaN where one is missing."""
    text = "\0".join(block.cells)
    # Python's own parser is exact and quick, but it takes 1_0 for ten and knows only the point.
    quick = "_" not in text and (mark == "." or "." not in text)
    cells = block.cells if mark == "." else [cell.replace(",", ".") for cell in block.cells]
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            values[index] = float(cell) if quick else _parse(block, index, mark)
        except ValueError:
            values[index] = _parse(block, index, mark)
    for index in np.flatnonzero(np.isinf(values))[:1].tolist():
        raise InputError(
            f"{block.place(index)}: {block.cells[index].strip()!r} is infinite. "
            "Correct it, or write NA to make it a missing value."
        )
    return values


def _parse(block: Block, index: int, mark: str) -> float:
    cell = _plain(block.cells[index])
    if (word := _WORDS.get(cell.lower())) is not None:
        return word
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    if is_number(cell):
        raise InputError(
            f"{block.place(index)}: {cell!r} does not have the decimal mark {mark!r} of this file. "
            "Use one mark throughout, and name it with --decimal if need be."
        )
    raise InputError(
        f"{block.place(index)}: {cell[:60]!r} is not a number. "
        f"Correct it or, if it marks a missing value, say --na {shlex.quote(cell[:60])}."
    )


def declared_numbers(codes: Iterable[str]) -> list[float]:
    """Those of the user's codes for a missing value that are numbers."""
    return [_parse(Block([code], lambda _: "--na"), 0, ".") for code in codes if is_number(code)]
