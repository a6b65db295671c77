"""Warnings about numbers that are probably not measurements: codes, sums and row numbers."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxggm.report.messages import listed, warn

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_LONG = [
    *(nines - less for nines in _NINES for less in range(4)),
    *(nines / 9 * digit for nines in _NINES for digit in (6, 7, 8)),
    *(nines + fraction for nines in _NINES[:4] for fraction in (0.9, 0.99, 0.999)),
]
_LONG += [float(np.float32(code)) for code in _LONG if code % 1]
_CODES = np.array([*_LONG, *np.negative(_LONG), -9, -8, -7, -2, -1])
_MOST_EXAMINED = 2000
_LONGEST_SCALE = 11
_FEWEST_ROWS = 8
_IDENTIFIER = re.compile(
    r"(.*[ _.])?(id|index|row|rowid|rownames?|case|obs|subject|participant)|unnamed: \d+|\.{3}1",
    re.IGNORECASE,
)


def warn_of_codes(x: np.ndarray, nodes: Sequence[Hashable], extremes: np.ndarray) -> None:
    """Warn of codes such as -99. `extremes` is `(2, p)`: each column's least and greatest value."""
    coded = np.isin(extremes, _CODES) | (extremes == 9)
    if not coded.any():
        return
    # The first rows clear most columns whose scale runs up to 9, or down through 0.
    top = x[:64]
    coded &= ~((extremes == 9) & (top == 7).any(0) & (top == 8).any(0))
    coded &= ~((abs(extremes) < 3) & (top == 0).any(0))
    suspects = np.flatnonzero(coded.any(0))
    longest_first = np.argsort(-np.where(coded, abs(extremes), 0).max(0)[suspects], kind="stable")
    found = {v: _codes_in(x[:, v]) for v in suspects[longest_first[:_MOST_EXAMINED]].tolist()}
    if columns := sorted(v for v in found if found[v]):
        codes = ", ".join(
            sorted({f"{c:.{9 if c % 1 == 0 else 7}g}" for v in columns for c in found[v]})
        )
        warn(
            f"{codes} in {listed(nodes, columns)} is far from the other values and looks like a "
            f"code for a missing value, but is taken as a measurement; if it is a code, "
            f"use data.replace([{codes}], numpy.nan)"
        )


def _codes_in(column: np.ndarray) -> list[float]:
    """The customary codes at either end of a column that stand apart from the rest.

    A heavy tail leaves a gap too, but it seldom hits a code, and never twice.
    """
    values, counts = np.unique(column[column == column].astype(np.float64), return_counts=True)
    inner = np.flatnonzero(~np.isin(values, _CODES))
    if len(inner) < 2:
        return []
    first, last = inner[0], inner[-1]
    # Next to 0, a -1 or a -2 is a value like the others.
    while first and values[first - 1] > -3 and values[first] < 1:
        first -= 1
    rest = values[first : last + 1]
    span, whole = rest[-1] - rest[0], bool((rest % 1 == 0).all())
    bulk = _Bulk(rest, span, whole, whole and span < _LONGEST_SCALE and counts[last] > 1)
    outer = [*range(first), *range(last + 1, len(values))]
    codes = [float(values[k]) for k in outer if bulk.lacks(values[k], counts[k])]
    return codes + _nine_after_scale(rest, counts[first : last + 1])


class _Bulk(NamedTuple):
    """The distinct values of a column between its codes, and whether they are a rating scale."""

    values: np.ndarray
    span: float
    whole: bool
    scale: bool

    def lacks(self, code: float, count: int) -> bool:
        """Whether a code that comes `count` times stands apart."""
        gap = max(self.values[0] - code, code - self.values[-1])
        return (self._lacks_short if -10 < code < 0 else self._lacks_long)(code, count, gap)

    def _lacks_short(self, code: float, count: int, gap: float) -> bool:
        if code > -3:
            return self.whole and len(self.values) > 2 and count > (2 if self.scale else 7)
        if self.values[0] >= 0:
            return count > 1 or (self.scale and gap > self.span)
        return count > 2 and gap > self.span / (1 if self.whole else 2)

    def _lacks_long(self, code: float, count: int, gap: float) -> bool:
        values, span, whole, scale = self
        if code < 0 <= values[0] or (count > 2 and len(values) > _LONGEST_SCALE and gap > span / 4):
            return True
        if count > 1 or scale:
            return gap > span
        return gap > (5 if whole else 2) * span and (abs(code) in _NINES[whole:] or code % 1 != 0)


def _nine_after_scale(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """9, and perhaps 8, after a scale with no holes that ends short of them."""
    size = np.count_nonzero(values < 8)
    if values[-1] != 9 or size < 2 or not np.isin(values[size:], (8, 9)).all():
        return []
    gap = values[size] - values[size - 1]
    unbroken = values[0] in (0, 1) and (np.diff(values[:size]) == 1).all() and counts[size - 1] > 4
    # A full scale of nine points can miss a level or two by chance, but seldom the 8 as well.
    plain = (gap - 1) * counts[size:].sum() >= (24 if values[size] == 8 else 8)
    return values[size:].tolist() if unbroken and plain else []


def warn_of_sums(x: np.ndarray) -> None:
    """Warn of a last row that adds up the others, as spreadsheets often end."""
    if len(x) < _FEWEST_ROWS or x.shape[1] < 2:
        return
    # The sum of many values is far from each; that test is quick, and clean data seldom pass it.
    top, last = (np.asarray(part, np.float64) for part in (x[:-1][:64, :8], x[-1, :8]))
    if not (abs(last) > np.fmax.reduce(abs(top))).any():
        return
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.asarray(np.nansum(x[:-1, :8], axis=0, dtype=np.float64))
        equal = (abs(last - sums) <= 1e-6 * abs(sums)) & (np.count_nonzero(top, axis=0) > 3)
    if equal.all():
        warn("the last row is the sum of the others, but is taken as an observation; delete it")


def warn_of_row_numbers(x: np.ndarray, nodes: Sequence[Hashable], rows: int) -> None:
    """Warn of columns that count the `rows`, of which `x` has those in use."""
    if len(x) < _FEWEST_ROWS:
        return
    top = np.sort(x[:64].astype(np.float64), axis=0)
    numbered, shuffled = [], []
    for v in np.flatnonzero((top % 1 == 0).all(0) & np.diff(top, axis=0).all(0)).tolist():
        column = x[:, v].astype(np.float64)
        steps, in_order = np.diff(np.sort(column)), abs(np.sign(np.diff(column)).mean()) == 1
        if not (steps >= 1).all():
            continue
        close = np.median(steps) <= (2 if len(x) > 30 else 1)
        if (in_order and close) or _IDENTIFIER.fullmatch(str(nodes[v])):
            numbered.append(v)
        elif steps.sum() < rows:
            shuffled.append(v)
    # Where several columns hold each number once, they are ranks.
    if numbered := sorted(numbered + (shuffled if len(shuffled) == 1 else [])):
        warn(
            f"column {listed(nodes, numbered)} looks like row numbers, but is taken as a "
            f"variable; if it is no measurement, leave it out of data"
        )
