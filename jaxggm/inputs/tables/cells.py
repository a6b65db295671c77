"""Cells of a table as level numbers, and observed data as the cells that are not empty."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxggm.inputs.tables.names import Levels


class Cells(NamedTuple):
    """Distinct cells: column `i` of `codes` has each variable's level number in cell `i`.

    `columns` are all those of the frame that they came from, and None for an array. `dropped` is
    the total count of its incomplete rows.
    """

    levels: Levels
    codes: np.ndarray
    counts: np.ndarray
    columns: list[Hashable] | None = None
    dropped: float = 0.0

    def tally(self, sizes: np.ndarray, variables: Sequence[int] | np.ndarray) -> np.ndarray:
        """The observed table on some variables, flattened."""
        length = int(sizes[list(variables)].prod())
        return np.bincount(cell_numbers(self.codes, sizes, variables), self.counts, length)


def sizes_of(levels: Levels) -> np.ndarray:
    """The number of levels of each variable."""
    return np.array([len(labels) for labels in levels.values()], dtype=np.int64)


def empty_codes(sizes: np.ndarray, count: int) -> np.ndarray:
    """Room for the level numbers of `count` cases, in the narrowest integers that hold them."""
    return np.empty((len(sizes), count), dtype=np.min_scalar_type(sizes.max()))


def cell_numbers(
    codes: np.ndarray, sizes: np.ndarray, variables: Sequence[int] | np.ndarray
) -> np.ndarray:
    """The cell, in the table over `variables`, of each column of `codes`."""
    cell = np.zeros(codes.shape[1], dtype=np.int64)
    for variable in variables:
        cell *= sizes[variable]
        cell += codes[variable]
    return cell


def cell_keys(codes: np.ndarray, sizes: Iterable[int]) -> np.ndarray:
    """Integers in the order of the cells in `codes`, equal for equal cells, for any table."""
    key, bound = np.zeros(codes.shape[1], dtype=np.int64), 1
    for row, size in zip(codes, map(int, sizes), strict=True):
        if bound * size >= 2**63:
            key, bound = np.unique(key, return_inverse=True)[1], len(key)
        key, bound = key * size + row, bound * size
    return key
