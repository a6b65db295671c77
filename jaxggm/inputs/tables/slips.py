"""Warnings of input that fits without complaint and is probably not what was meant."""

from __future__ import annotations

import unicodedata
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.inputs.tables.counts import COUNT_NAMES
from jaxggm.inputs.tables.names import Levels
from jaxggm.report.messages import warn

if TYPE_CHECKING:
    import pandas as pd

_TOTAL_WORDS = {"all", "total", "totals", "sum", "subtotal", "overall", "both", "gesamt", "margin"}

# Published totals are rounded apart from their cells.
_ROUNDED = 2e-3


def is_total(label: Any) -> bool:
    """Whether a label has a word for the sum of the other levels, as "All ages" has."""
    return isinstance(label, str) and not _TOTAL_WORDS.isdisjoint(_folded(label).split())


def is_sum(total: Any, others: Any) -> bool:
    """Whether counts equal those of the other levels together, up to rounding."""
    return bool(np.any(total)) and np.allclose(total, others, rtol=_ROUNDED, atol=0)


def warn_of_totals(columns: Mapping[Hashable, Any], counts: np.ndarray, where: str) -> None:
    """Warn of a level that repeats the others. `columns` has a label for each of the counts."""
    marks = {}
    for name, column in columns.items():
        if column.dtype.kind in "OUS":
            labels = set(filter(lambda label: isinstance(label, Hashable), column.tolist()))
            for label in sorted(filter(is_total, labels)) if len(labels) > 2 else ():
                marks[name, label] = np.asarray(column.isin([label]))
    for (name, label), mark in marks.items():
        # A table may have the totals of its rows and of its columns, and no grand total.
        crossed = [other for (owner, _), other in marks.items() if owner != name]
        inner = ~np.any([np.zeros_like(mark), *crossed], axis=0)
        if any(is_sum(counts[mark & k].sum(), counts[~mark & k].sum()) for k in (inner, True)):
            warn(
                f"In {where}, the level {label!r} of {name!r} is the sum of the others, so every "
                "case is counted more than once. Remove the totals."
            )
            return


def warn_of_border(table: np.ndarray) -> None:
    """Warn of an array that ends, along every axis, in the sum of what comes before."""
    faces = (np.moveaxis(table, axis, 0) for axis in range(table.ndim))
    if table.ndim > 1 and all(len(f) > 2 and is_sum(f[-1], f[:-1].sum(0)) for f in faces):
        warn(
            "The last level of every axis is the sum of the others, so every case is counted "
            "more than once. Remove the totals."
        )


def warn_of_lookalikes(levels: Levels) -> None:
    """Warn of levels that differ only in case, width of letters, spaces or a closing stop."""
    for name, labels in levels.items():
        if not any(isinstance(label, str) for label in labels):
            continue
        spellings: dict[str, Any] = {}
        for label in labels:
            if (other := spellings.setdefault(_folded(str(label)), label)) is not label:
                warn(
                    f"In column {name!r}, {other!r} and {label!r} count as two levels. "
                    "If they are one, spell them alike."
                )
                break


def warn_of_counts(frame: pd.DataFrame, names: list[Hashable]) -> None:
    """Warn of a frame of cells that is read as cases, if one of `names` seems to hold counts."""
    for name in names:
        if str(name).casefold() in COUNT_NAMES and not frame.drop(columns=name).duplicated().any():
            warn(f"Each row is counted once. If {name!r} holds counts, pass counts={name!r}.")


def without_survey_header(frame: pd.DataFrame) -> pd.DataFrame:
    """A survey's export has its questions and import codes under the names; they are no cases."""
    for row, cells in enumerate(frame.iloc[:2].to_numpy().tolist()):
        if any(isinstance(cell, str) and cell.startswith('{"ImportId"') for cell in cells):
            warn("The rows of question texts and import codes that open the data are left out.")
            return frame.iloc[row + 1 :]
    return frame


def _folded(label: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", label).split())
    text = text.rstrip(" .,;:") or text
    # Case is all that tells the alleles A and a apart, or the genotypes AA, Aa and aa.
    return text if len(set(text.casefold())) == 1 else text.casefold()
