"""Rows of integers with unequal lengths, held in two flat arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


def ranges(starts: ArrayLike, sizes: ArrayLike) -> np.ndarray:
    """Concatenate `arange(start, start + size)` over all starts and sizes."""
    lengths = np.asarray(sizes, dtype=np.int64)
    shifts = np.asarray(starts, dtype=np.int64) - (np.cumsum(lengths) - lengths)
    values = np.repeat(shifts, lengths)
    values += np.arange(len(values))
    return values


def distinct(keys: np.ndarray) -> np.ndarray:
    """Sort integers and drop repeats. `np.unique` hashes them first, which is far slower."""
    keys = np.sort(keys)
    return keys[run_starts(keys)]


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort pairs of non-negative integers and drop repeats. Shifts spare a slow division."""
    bits = int(second.max(initial=0)).bit_length()
    keys = first.astype(np.int64)
    keys <<= bits
    keys |= second
    if not (keys[1:] > keys[:-1]).all():
        keys.sort()
        if not (starts := run_starts(keys)).all():
            keys = keys[starts]
    rows = keys >> bits
    keys &= (1 << bits) - 1
    return rows, keys


def run_starts(values: np.ndarray) -> np.ndarray:
    """Mark each value that differs from the one before it."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def locate(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The position of each key in `sorted_keys`, or -1."""
    if not len(sorted_keys):
        return np.full(np.shape(keys), -1, dtype=np.int64)
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[places] == keys, places, -1)


@dataclass(frozen=True, eq=False)
class Ragged:
    """Row `i` is `values[offsets[i]:offsets[i + 1]]`."""

    offsets: np.ndarray
    values: np.ndarray

    @classmethod
    def from_sizes(cls, sizes: ArrayLike, values: ArrayLike) -> Ragged:
        """Cut `values` into consecutive rows of the given sizes."""
        lengths = np.asarray(sizes, dtype=np.int64)
        offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
        np.cumsum(lengths, out=offsets[1:])
        return cls(offsets, np.asarray(values, dtype=np.int64))

    @classmethod
    def from_pairs(cls, rows: ArrayLike, values: ArrayLike, count: int) -> Ragged:
        """Group values into `count` rows, keeping their order within each row."""
        owners = np.asarray(rows, dtype=np.int64)
        order = np.argsort(owners, kind="stable")
        return cls.from_sizes(np.bincount(owners, minlength=count), np.asarray(values)[order])

    @classmethod
    def from_sets(cls, rows: np.ndarray, values: np.ndarray, count: int) -> Ragged:
        """Group non-negative values into `count` rows, each sorted and without repeats."""
        owners, members = distinct_pairs(rows, values)
        return cls.from_sizes(np.bincount(owners, minlength=count), members)

    @classmethod
    def concatenate(cls, parts: list[Ragged]) -> Ragged:
        """The rows of one or more parts, one part after another."""
        sizes = np.concatenate([part.sizes for part in parts])
        return cls.from_sizes(sizes, np.concatenate([part.values for part in parts]))

    @property
    def sizes(self) -> np.ndarray:
        """The length of each row."""
        return np.diff(self.offsets)

    @property
    def rows(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: int | np.integer) -> np.ndarray:
        row = range(len(self))[row]
        return self.values[self.offsets[row] : self.offsets[row + 1]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[row] for row in range(len(self)))

    def take(self, rows: ArrayLike) -> Ragged:
        """The given rows, in the given order."""
        chosen = np.asarray(rows, dtype=np.int64)
        starts = self.offsets[:-1][chosen]
        sizes = self.offsets[1:][chosen] - starts
        return Ragged.from_sizes(sizes, self.values[ranges(starts, sizes)])

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions `a < b` in `values` of every two values that share a row."""
        places = np.arange(len(self.values))
        later = np.repeat(self.offsets[1:], self.sizes) - places - 1
        return np.repeat(places, later), ranges(places + 1, later)

    def select(self, kept: np.ndarray) -> Ragged:
        """The same rows with only the values that the mask `kept` marks."""
        return Ragged(np.concatenate([[0], np.cumsum(kept)])[self.offsets], self.values[kept])

    def union(self, other: Ragged) -> Ragged:
        """The sorted union of each row with the same row of `other`."""
        rows = np.concatenate([self.rows, other.rows])
        return Ragged.from_sets(rows, np.concatenate([self.values, other.values]), len(self))


def batches(costs: np.ndarray, budget: int) -> list[np.ndarray]:
    """Cut `arange(len(costs))` into runs that cost at most `budget` beyond their last item."""
    group = (np.cumsum(costs) - costs) // budget
    return np.split(np.arange(len(costs)), np.flatnonzero(run_starts(group)))[1:]
