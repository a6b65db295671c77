"""Correlations by the kinds of each pair: polychoric, polyserial, or Pearson's.

They are had in two steps. The thresholds of an ordinal column are the normal quantiles of its own
cumulative shares, and each pair's correlation then maximises that pair's likelihood.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxggm.arrays import latent
from jaxggm.arrays.workers import placed
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.ordinal.levels import Levels
from jaxggm.graph.model import Graph
from jaxggm.inputs.observations import CHUNK_CELLS

# A threshold this far out is as good as infinite.
_FAR = 12.0


class Polychoric:
    """From `(batch, n)` weights to the correlation of each edge; NaN where one end is constant."""

    def __init__(self, graph: Graph, x: np.ndarray, ordinal: np.ndarray) -> None:
        self._edges, self._x, self._kinds = graph.edges, x, ordinal[graph.edges].sum(axis=1)
        self._columns = {v: Levels(x[:, v]) for v in np.flatnonzero(ordinal).tolist()}
        self._side = max([2, *(column.count for column in self._columns.values())])
        few = len(x) * np.count_nonzero(self._kinds == 2) <= 2 * CHUNK_CELLS
        self._kept = list(self._tabulators()) if few else None

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        result, side = np.empty((len(self._edges), len(weights))), self._side
        cuts = {v: self._thresholds(column, weights) for v, column in self._columns.items()}
        with placed():
            for edges, tabulator in self._kept or self._tabulators():
                for some in chunks(len(weights), tabulator.shape[0]):
                    counts = (tabulator @ weights[some].T).reshape(len(edges), side, side, -1)
                    tables = counts.transpose(0, 3, 1, 2).reshape(-1, side, side)
                    ends = (
                        np.concatenate([cuts[v][some] for v in end]) for end in self._edges[edges].T
                    )
                    result[edges, some] = _of_tables(tables, *ends).reshape(len(edges), -1)
            mixed = np.flatnonzero(self._kinds == 1)
            for edges in (mixed[some] for some in chunks(len(mixed), weights.size)):
                result[edges] = self._of_mixed(edges, cuts, weights).reshape(len(edges), -1)
        for edge in np.flatnonzero(self._kinds == 0):
            result[edge] = _pearson(self._x[:, self._edges[edge]], weights)
        return result.T

    def _thresholds(self, column: Levels, weights: np.ndarray) -> np.ndarray:
        """`(batch, side + 1)`. A category with no weight lies between two that are equal."""
        from scipy.special import ndtri

        totals = np.pad(column.totals(weights), ((0, 0), (1, self._side - column.count)))
        below = np.cumsum(totals, axis=1)
        return np.nan_to_num(np.clip(ndtri(below / below[:, -1:]), -_FAR, _FAR))

    def _tabulators(self) -> Iterator[tuple[np.ndarray, Any]]:
        """Some pairs of ordinal columns, and a sparse matrix that sums weights into tables."""
        from scipy.sparse import csc_array

        (n, _), side, pairs = self._x.shape, self._side, np.flatnonzero(self._kinds == 2)
        for edges in (pairs[some] for some in chunks(len(pairs), max(n, side**2))):
            cells, seen = np.empty((len(edges), n), np.int32), np.empty((len(edges), n))
            for number, ends in enumerate(self._edges[edges].tolist()):
                first, second = (self._columns[v] for v in ends)
                seen[number] = first.seen & second.seen
                cell = (first.codes * side + second.codes) * seen[number]
                cells[number] = cell + number * side**2
            parts = seen.T.ravel(), cells.T.ravel(), np.arange(n + 1) * len(edges)
            yield edges, csc_array(parts, shape=(len(edges) * side**2, n))

    def _of_mixed(
        self, edges: np.ndarray, cuts: dict[int, np.ndarray], weights: np.ndarray
    ) -> np.ndarray:
        problems, known = [], []
        for i, j in self._edges[edges].tolist():
            rated, measured = (i, j) if i in cuts else (j, i)
            column, values = self._columns[rated], self._x[:, measured].astype(np.float64)
            codes, w = np.minimum(column.codes, column.count - 1), weights * ~np.isnan(values)
            z, w = _standardised(values, w), w * column.seen
            known.append(varies(values, w) & varies(codes, w))
            w *= known[-1][:, None]
            # A row with no weight may lie in a category that has no width.
            low, high = (np.where(w > 0, cuts[rated][:, codes + end], end) for end in (0, 1))
            problems.append((np.where(w > 0, z, 0), low, high, w))
        found = latent.polyserial(*map(np.concatenate, zip(*problems, strict=True)))
        return np.where(np.concatenate(known), found, np.nan)


def varies(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Under each row of `weights`, whether the values that count are not all equal."""
    counted = (weights > 0) & (values == values)
    return (counted & (values != values[counted.argmax(axis=1)][:, None])).any(axis=1)


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`(batch, n)`. The weights must be 0 at the gaps."""
    shares, values = weights / weights.sum(axis=1, keepdims=True), np.nan_to_num(values)
    z = values - (shares @ values)[:, None]
    return z / np.sqrt((shares * z**2).sum(axis=1, keepdims=True))


def _pearson(pair: np.ndarray, weights: np.ndarray) -> np.ndarray:
    a, b = pair.T.astype(np.float64)
    w = weights * ((a == a) & (b == b))
    found = (w * _standardised(a, w) * _standardised(b, w)).sum(axis=1) / w.sum(axis=1)
    return np.where(varies(a, w) & varies(b, w), found, np.nan)


def _of_tables(tables: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The polychoric correlations of `(batch, side, side)` tables, which are written to."""
    used: Any = tables > 0
    rows, columns = used.any(axis=2), used.any(axis=1)
    sizes = np.stack([rows.sum(axis=1), columns.sum(axis=1)])
    for b in np.flatnonzero((sizes == 2).all(axis=0) & (used.sum(axis=(1, 2)) == 3)):
        cells: Any = (b, *np.ix_(rows[b], columns[b]))
        tables[cells] = _with_half_a_case(tables[cells])
        used[cells] = True
    # If no two cases disagree on their order, the likelihood rises all the way to 1; or to -1.
    end = _is_monotone(used, rows) * 1.0 - _is_monotone(used[:, :, ::-1], rows)
    known = (sizes >= 2).all(axis=0)
    tables[~known | (end != 0)] = 0
    found = np.where(end != 0, end * latent.LIMIT, latent.polychoric(tables, first, second))
    return np.where(known, found, np.nan)


def _with_half_a_case(table: np.ndarray) -> np.ndarray:
    """A 2 x 2 table whose one empty cell gets half a case, and whose margins stay as they are."""
    change = np.array([[1, -1], [-1, 1]]) * (1 if np.diagonal(table).min() == 0 else -1)
    return table + min(0.5, table[change < 0].min() / 2) * change


def _is_monotone(used: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each row's first cell is no further left than the last cell of any row above it."""
    side = used.shape[2]
    start = np.where(rows, used.argmax(axis=2), side)
    end = np.where(rows, side - 1 - used[:, :, ::-1].argmax(axis=2), 0)
    return (start[:, 1:] >= np.maximum.accumulate(end, axis=1)[:, :-1]).all(axis=1)
