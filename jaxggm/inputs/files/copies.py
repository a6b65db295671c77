"""The user's table as plain CSV would hold it, with every cell meaning what it meant before."""

import re
from collections import Counter

import pandas as pd

from jaxggm.inputs.files.cells import pointed, readings
from jaxggm.inputs.files.data_files import DataFile
from jaxggm.report.messages import listed, warn

_DIGITS_AND_MARKS = re.compile(r"[0-9]+([.,][0-9]+){2,}")
_CHOICES = re.compile(r"([1-9][0-9]?),([1-9][0-9]?)")


def shown_cells(file: DataFile) -> pd.DataFrame:
    """The text of each cell as its owner sees it, indexed by line and by place in the row."""
    blank = [""] * file.width
    rows = {row.line: [*(row.shown or row.cells), *blank][: file.width] for row in file.body()}
    frame = pd.DataFrame(list(rows.values()), list(rows), dtype=object)
    if (stored := file.sheet.stored) is not None:
        for column, place in enumerate(file.places):
            if place not in file.marks:
                codes, levels = frame[place].factorize()
                labels = stored.labelled(file.label(column), levels.tolist(), copy=True)
                frame[place] = pd.Series(labels, dtype=object).to_numpy()[codes]
    return frame


def copy_of(file: DataFile) -> pd.DataFrame:
    """The rows that were read as data, as text with decimal points, under their column names."""
    frame = shown_cells(file)
    titles = dict(zip(file.places, map(file.label, range(file.count)), strict=True))
    if (stored := file.sheet.stored) is None:
        for place, mark in (_other_marks(file, frame) | file.marks).items():
            frame[place] = [pointed(cell, mark) for cell in frame[place]]
    elif stored.coded:
        names = listed(stored.coded, range(len(stored.coded)), 4)
        warn(f"{file.name}: CSV has no codes for missing, so the copy lacks those of {names}")
    _warn_of_rows_left_out(file, frame.index)
    kept = [place for place in frame if place in titles or frame[place].any()]
    frame = frame[kept].set_axis([titles.get(place, "") for place in kept], axis=1)
    return frame.reset_index(drop=True)


def _other_marks(file: DataFile, frame: pd.DataFrame) -> dict[int, str]:
    """The columns whose numbers have decimal commas. One with nothing but points keeps them."""
    known = file.sheet.dialect.decimal or ("," if "," in file.marks.values() else None)
    if not (known or file.sheet.separator == ";" or any("," in "".join(frame[k]) for k in frame)):
        return {}
    kinds = {place: _kinds(frame[place]) for place in frame}
    if (known or _likeliest_mark(file, frame, kinds)) == ".":
        return {}
    return {k: "," for k, found in kinds.items() if found[","] or (found and not found["."])}


def _kinds(column: pd.Series) -> Counter[str]:
    """How many distinct cells have each reading; none in a column such as 1,3 and 1,2,5."""
    marked = [cell for cell in column.unique() if "." in cell or "," in cell]
    if any(_DIGITS_AND_MARKS.fullmatch(cell) and not readings(cell) for cell in marked):
        return Counter()
    return Counter(filter(None, map(readings, marked)))


def _likeliest_mark(file: DataFile, frame: pd.DataFrame, kinds: dict[int, Counter[str]]) -> str:
    """The mark that most cells show. Doubtful cells that it leaves unsettled get a warning."""
    if file.sheet.separator == ";":
        choices, doubts = [], [place for place, found in kinds.items() if found[".,"]]
    else:
        choices = doubts = [
            k for k, found in kinds.items() if found[","] and _are_choices(frame[k])
        ]
    votes = sum((kinds[place] for place in kinds if place not in choices), Counter[str]())
    if doubts and (votes[","] == votes["."] or 0 < votes[","] < votes["."]):
        line, cell = next((k, c) for k, c in frame[doubts[0]].items() if {*c} & {*".,"})
        warn(
            f"{file.sheet.at(line)}: {cell!r} can be read in two ways, and is copied as it is. "
            "If the file has decimal commas, say --decimal comma."
        )
    return "," if votes[","] > votes["."] else "."


def _are_choices(column: pd.Series) -> bool:
    """Whether cells such as 1,3 may be the answers to a question that takes several."""
    pairs = (_CHOICES.fullmatch(cell) for cell in column.unique() if "," in cell)
    return all(pair and int(pair[1]) < int(pair[2]) for pair in pairs)


def _warn_of_rows_left_out(file: DataFile, lines: pd.Index) -> None:
    """A line with nothing on it, not even separators, counts only between the data's rows."""
    copied = {file.top, *lines}
    others = (row for row in file.sheet.all_rows() if row.line not in copied)
    if lost := [row.line for row in others if row.cells or lines[0] < row.line < lines[-1]]:
        warn(
            f"{file.name}: the copy leaves out {len(lost):,} of the rows as empty, or as titles or "
            f"comments (at {listed(lost, range(len(lost)), 5)}). A row that starts with '# ' is a "
            "comment, unless that cell is in quotes."
        )
