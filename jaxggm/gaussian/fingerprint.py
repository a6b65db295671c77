"""Checksums by which a fit knows its rows again, without holding them."""

import zlib
from typing import NamedTuple

import numpy as np

from jaxggm.inputs.observations import Observations

COLUMNS, _BINS = 4, 16


class Fingerprint(NamedTuple):
    """Checksums of the `cases` in any order, and of the same in their `order` in the data.

    Neither changes with the treatment of gaps, or when a column is rescaled or ranked.
    """

    cases: int
    order: int


def fingerprint_of(rows: Observations, columns: np.ndarray | None = None) -> Fingerprint:
    """From the quantile bins of the complete rows in the first few `columns`."""
    columns = np.arange(rows.graph.p) if columns is None else columns
    counted = ~np.isnan(rows.x).any(axis=1) if rows.incomplete else np.ones(len(rows.x), bool)
    if counted.sum() < min(_BINS, len(counted)):
        counted[:] = True
    cells = np.zeros(counted.sum(), np.int64)
    for column in columns[:COLUMNS].tolist():
        values = rows.x[:, column][counted].astype(np.float64)
        cuts = np.sort(values)[np.arange(1, _BINS) * len(values) // _BINS]
        cells = cells * _BINS + np.searchsorted(cuts, values)
    places = np.append(np.flatnonzero(rows.kept)[counted], len(rows.kept))
    return Fingerprint(_checksum(np.bincount(cells)), _checksum(np.append(cells, places)))


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(values.astype("<i8").tobytes())
