"""A file of totals to rake to, in one of three forms.

| Form | Header | A row has |
|---|---|---|
| Wide | `sex,region,n` | A cell of the margin whose columns it fills |
| Long | `variable,level,total` | A level of the variable that it, or a row above it, names |
| Cross-table | `sex,north,south` | Cells of the joint margin with the variable of those levels |
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import (
    MISSING,
    Block,
    clean_name,
    find_decimal_mark,
    is_number,
    is_value,
    to_numbers,
)
from jaxggm.inputs.files.copies import shown_cells
from jaxggm.inputs.files.data_files import DataFile
from jaxggm.inputs.tables.slips import is_total
from jaxggm.report.messages import warn

COUNT_TITLES = ("freq", "frequency", "count", "counts", "n")
_TOTAL_TITLES = (*COUNT_TITLES, "total", "target", "population")
# How far a sum of rounded percentages may be from what it should be.
_ROUNDED = 0.025

# The levels in each column of the sample, which few forms need to look up.
Lookup = Callable[[], dict[str, set[str]]]


def read_totals(file: DataFile, sample: DataFile) -> Iterator[tuple[Any, np.ndarray, bool]]:
    """For each margin: the levels of its cells, their totals, and whether those are in percent."""

    @cache
    def levels() -> dict[str, set[str]]:
        shown, named = shown_cells(sample), zip(sample.names or (), sample.places, strict=False)
        return {name: set(map(clean_name, shown[k].unique())) - MISSING for name, k in named}

    cells, text = _as_wide(file, {name.casefold() for name in sample.names or ()}, levels)
    filled = cells.notna().to_numpy()
    if not filled.any(1).all():
        raise InputError(f"{file.name} has a total with no level beside it; delete that row")
    values, percent = _values(file, text), text.str.endswith("%").to_numpy(bool)
    for mask in np.unique(filled, axis=0)[::-1]:
        rows = np.flatnonzero((filled == mask).all(1))
        rows = rows[~_sums(cells.iloc[rows, mask], values[rows], levels)]
        if percent[rows].any() and abs(values[rows].sum() / 100 - 1) > _ROUNDED:
            raise InputError(
                f"{file.name}: the percentages of {':'.join(cells.columns[mask])} add up to "
                f"{values[rows].sum():g}. Give each level once, as a share of the whole population."
            )
        if len(rows):
            yield cells.iloc[rows, mask], values[rows], percent[rows].any()


def _as_wide(file: DataFile, known: set[str], levels: Lookup) -> tuple[pd.DataFrame, pd.Series]:
    """The levels of each total, and its text under its place in the file."""
    titles = dict(enumerate(map(str.casefold, file.names or ())))
    text = shown_cells(file)[file.places].set_axis(range(file.count), axis=1).map(str.strip)
    numeric = [k for k in titles if _is_numeric(text[k])]
    tally = max(
        numeric, key=lambda k: (titles[k] in _TOTAL_TITLES, titles[k] not in known, k), default=-1
    )
    others = {k: title for k, title in titles.items() if k != tally}
    variables = [k for k in others if titles[k] in known]
    if not numeric or not (variables or len(others) > 1):
        raise InputError(
            f"{file.name} must have columns named as variables of the data, and a column of "
            "their totals; or three columns: variable, level and total"
        )
    across = sorted({*numeric} - {*variables})
    if variables and (name := _variable_across(file, across, levels)):
        cells = file.categories(variables).astype(object)
        crossed = pd.DataFrame({name: map(file.label, across)}, dtype=object)
        return cells.merge(crossed, how="cross"), _by_place(file, text[across])
    return _by_rows(file, variables, others, _by_place(file, text[[tally]]))


def _by_rows(
    file: DataFile, variables: list[int], others: dict[int, str], text: pd.Series
) -> tuple[pd.DataFrame, pd.Series]:
    pair = [k for title in ("variable", "level") for k in others if others[k] == title]
    columns = variables or (pair if len(pair) == 2 else list(others)[:2])
    if unused := [file.label(k) for k in others if k not in columns]:
        warn(f"{file.name}: no variables of the data, and ignored: {unused}")
    cells = file.categories(columns, gaps=True).astype(object)
    if variables:
        return cells, text
    names, level = cells.iloc[:, 0], cells.iloc[:, 1]
    # A row with no level may head its variable's rows, or sum them up.
    kept = ~(level.isna() & ((text == "").to_numpy() | names.map(is_total))).to_numpy()
    names = names.ffill()[kept]
    wide = {str(name): level[kept].where(names == name) for name in names.dropna().unique()}
    return pd.DataFrame(wide, names.index), text[kept]


def _variable_across(file: DataFile, columns: list[int], levels: Lookup) -> str | None:
    """The variable of the data whose levels are the titles of these columns, if there is one."""
    titles = {str(file.label(k)) for k in columns if not is_total(file.label(k))}
    if len(titles) < 2:
        return None
    close = [name for name, own in levels().items() if len(own & titles) > 1]
    found = [name for name in close if levels()[name] == titles] or close
    if len(found) > 1:
        raise InputError(
            f"{file.name}: the titles {sorted(titles)[:6]} could be the levels of any of {found}. "
            "Give the variable a column of its own, and each cell a row."
        )
    return found[0] if found else None


def _by_place(file: DataFile, text: pd.DataFrame) -> pd.Series:
    places = [f"{file.sheet.at(at)}, column {file.label(k)!r}" for at in text.index for k in text]
    return pd.Series(text.to_numpy().ravel(), places)


def _is_numeric(column: pd.Series) -> bool:
    cells = column.str.removesuffix("%")
    return any(map(is_number, cells)) or all(map(is_value, cells))


def _values(file: DataFile, text: pd.Series) -> np.ndarray:
    block = Block(text.str.removesuffix("%").tolist(), text.index.__getitem__)
    mark = file.sheet.dialect.decimal or find_decimal_mark([block], file.sheet.separator)
    values = to_numbers(block, mark)
    for place in text.index[np.isnan(values)][:1]:
        raise InputError(f"{place}: the value is missing. Fill it in, or delete the row.")
    return values


def _sums(cells: pd.DataFrame, values: np.ndarray, levels: Lookup) -> np.ndarray:
    """The rows that a label such as Total, which no case has, marks as the sum of others."""
    labels, marks = cells.to_numpy(), cells.map(is_total).to_numpy(bool, copy=True)
    for row, k in np.argwhere(marks):
        folded = {name.casefold(): own for name, own in levels().items()}
        marks[row, k] = labels[row, k] not in folded.get(cells.columns[k].casefold(), ())
    sums, plain = marks.any(1), ~marks.any(1)
    for row in np.flatnonzero(sums) if plain.any() else ():
        under = plain & (labels == labels[row])[:, ~marks[row]].all(1)
        sums[row] = np.isclose(values[row], values[under].sum(), rtol=_ROUNDED, atol=0)
    return sums
