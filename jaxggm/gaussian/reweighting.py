"""The covariances of a batch of resamples, as one product of their weights with a table.

No resample's rows are ever copied.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxggm.arrays.moments import host_moments, is_dense
from jaxggm.gaussian.chunks import chunks
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.inputs.observations import CHUNK_CELLS

# A function of `start` and `stop` with a row for each of those resamples.
Source = Callable[[int, int], np.ndarray]
# A function of `(resamples, n)` weights, with a row for each resample.
Reduction = Callable[[np.ndarray], np.ndarray]

WEIGHT_CELLS, _CACHED = 1 << 24, 1 << 17
# A variance below this share of the sums that gave it has lost digits, and is computed afresh.
CANCELLED = 1 / 16


def in_pieces(reduce: Reduction, weights: Source, n: int) -> Source:
    """`reduce` of the weights, which are made in pieces of bounded size."""
    step = max(1, min(WEIGHT_CELLS, max(_CACHED, 64 * n)) // n)

    def reduced(start: int, stop: int) -> np.ndarray:
        # Weights that are all zero give NaN, which the solver flags.
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return np.concatenate(
                [reduce(weights(at, min(at + step, stop))) for at in range(start, stop, step)]
            )

    return reduced


def weighted(graph: Graph, x: np.ndarray, mean: np.ndarray) -> Reduction:
    """Covariances on the pattern, from the sums of each `z_i` and `z_i z_j`, `z = x - mean`."""
    p, (i, j) = graph.p, entries(graph)

    def exact(w: np.ndarray) -> np.ndarray:
        return host_moments(graph.edges, x, w)[1]

    def factors(rows: slice) -> np.ndarray:
        z = np.ones((p + 1, len(x[rows])))
        np.subtract(x[rows].T, mean[:, None], out=z[:p])
        return z

    # Factor `p` is the constant one.
    table = _Table(factors, len(x), np.append(np.arange(p), i), np.append(np.full(p, p), j))

    def covariances(w: np.ndarray) -> np.ndarray:
        if table.kept is None and is_dense(p, len(i)):
            return np.array([exact(each) for each in w])
        sums = table.sums(w) / w.sum(axis=1, keepdims=True)
        means, squares = sums[:, :p], sums[:, p:]
        s = squares - means[:, i] * means[:, j]
        for member in _cancelled(p, s, squares):
            s[member] = exact(w[member])
        return s

    return covariances


def pairwise(graph: Graph, x: np.ndarray, mean: np.ndarray, mending: bool = True) -> Reduction:
    """The same where `x` has gaps: each pair about its own means, over the rows that have both.

    A pair that shares fewer than two rows gets NaN.
    """
    p, (i, j) = graph.p, entries(graph)

    def factors(rows: slice) -> np.ndarray:
        z = x[rows].T - mean[:, None]
        return np.concatenate([np.nan_to_num(z), ~np.isnan(z)])

    # Factor `p + v` says whether `v` was seen.
    table = _Table(factors, len(x), np.r_[i, i, p + i, p + i], np.r_[j, p + j, j, p + j])
    shared = _Table(factors, len(x), p + i, p + j)

    def covariances(w: np.ndarray) -> np.ndarray:
        cross, left, right, weight = np.split(table.sums(w), 4, axis=1)
        weight[shared.sums(np.sign(w)) < 2] = np.nan
        squares = cross / weight
        s = squares - (left / weight) * (right / weight)
        for member in _cancelled(p, s, squares) if mending else ():
            # Measured from a value that counts, a constant column is exactly zero.
            origin = x[(w[member, :, None] * ~np.isnan(x)).argmax(axis=0), np.arange(p)]
            s[member] = pairwise(graph, x, origin, mending=False)(w[member, None])[0]
        return s

    return covariances


def leave_one_out(graph: Graph, x: np.ndarray, mean: np.ndarray, whole: np.ndarray) -> Source:
    """The covariance without each row in turn, `n / (n - 1) (S - z z' / (n - 1))`."""
    n, (i, j) = len(x), entries(graph)

    def covariances(start: int, stop: int) -> np.ndarray:
        z = x[start:stop] - mean
        s = n / (n - 1) * (whole - z[:, i] * z[:, j] / (n - 1))
        for member in _cancelled(graph.p, s, whole):
            s[member] = host_moments(graph.edges, x, np.arange(n) != start + member)[1]
        return s

    return covariances


def _cancelled(p: int, s: np.ndarray, squares: np.ndarray) -> list[int]:
    """The resamples that lost digits. They are redone, so that a constant has variance zero."""
    return np.flatnonzero(~(s[:, :p] > CANCELLED * squares[..., :p]).all(axis=1)).tolist()


class _Table:
    """The products `f[a] * f[b]` for each of `n` rows of data, where `f = factors(rows)`.

    It is kept if it is small, and otherwise made afresh in pieces.
    """

    def __init__(
        self, factors: Callable[[slice], np.ndarray], n: int, a: np.ndarray, b: np.ndarray
    ) -> None:
        self._factors, self._n, self._a, self._b = factors, n, a, b
        self.kept = list(self._pieces()) if n * len(a) <= CHUNK_CELLS else None

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """The sum of each product under each row of `weights`."""
        sums = np.zeros((len(weights), len(self._a)))
        for rows, columns, piece in self.kept or self._pieces():
            sums[:, columns] += weights[:, rows] @ piece.T
        return sums

    def _pieces(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        a, b = self._a, self._b
        for rows in chunks(self._n, len(a), max(16 * len(a), CHUNK_CELLS)):
            f = self._factors(rows)
            for columns in chunks(len(a), f.shape[1], CHUNK_CELLS):
                piece = f[a[columns]]
                piece *= f[b[columns]]
                yield rows, columns, piece
