"""Bounds on what one added or deleted edge gains, which spare a search most of its refits.

A gain is the fall in `trace(S K) - log det K` from one estimate to the next, on the scale of
correlations. That function is self-concordant (Nesterov 2004, section 4.1). So with `d` the length
of the change's Newton step in the local norm, the size of the gain lies between `d - log(1 + d)`
and `-d - log(1 - d)`, and `d < 1` shows that the new estimate exists.
"""

from functools import cached_property

import numpy as np

from jaxggm.gaussian.inference.fisher import moment_covariances
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, entries
from jaxggm.inputs.observations import CHUNK_CELLS

# The information matrix is factored up to this side, and this condition number of K.
MAX_PARAMETERS, _MAX_CONDITION = 8000, 1e5


class Gains:
    """The changes to the subgraph `present` of the complete graph `whole`.

    `s` and the estimate `k` are pattern vectors of `whole`, and `residual` is that of `k`.
    """

    def __init__(
        self, whole: Graph, s: np.ndarray, present: np.ndarray, k: np.ndarray, residual: float
    ) -> None:
        p, (i, j) = whole.p, entries(whole)
        self._precision = as_dense(whole, k)
        self._sigma = np.linalg.inv(self._precision)
        self._pairs, self._present = whole.edges, present
        self._r, self._k, self._fitted = s[p:], k[p:], self._sigma[i[p:], j[p:]]
        # How far the estimate's own error can move a length, or the gain of a short step.
        self._slack = 1e-7 + 2 * residual * _norm(self._precision) * np.sqrt(p + present.sum())

    def sure(self) -> np.ndarray:
        """A lower bound for every change: the gain when only the pair's own block is refitted."""
        r, fitted = self._r, self._fitted
        with np.errstate(divide="ignore", invalid="ignore"):
            spare = 1 - fitted**2
            added = 2 * (1 - fitted * r) / spare - 2 - np.log((1 - r**2) / spare)
            # The pair's marginal precision becomes [[a, c], [c, a]], where only `a` is free.
            c = -fitted / spare - self._k
            a = (1 + np.sqrt(1 + 4 * c**2)) / 2
            deleted = 2 + np.log(a * spare) - 2 * (a + c * r)
        return np.where(self._present, deleted, added)

    def at_most(self) -> np.ndarray:
        """An upper bound for every change, from the variance of `K_ij` in the complete graph."""
        diagonal, (i, j) = np.diagonal(self._precision), self._pairs.T
        variances = diagonal[i] * diagonal[j] + self._k**2
        return self._bounds(slice(None), variances)[1]

    def between(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Close lower and upper bounds for `changes`; infinite where they cannot be had."""
        if self._information is None:
            return np.full(len(changes), -np.inf), np.full(len(changes), np.inf)
        step = max(1, CHUNK_CELLS // len(self._information[0]))
        parts = np.split(changes, range(step, len(changes), step))
        return self._bounds(changes, np.concatenate([self._half_solved(c)[1] for c in parts]))

    def just_above(self, changes: np.ndarray) -> np.ndarray:
        """Upper bounds that are right to third order, at a factorization each.

        With `D` the change's Newton step, `W - W D W` matches S on the new graph. The new estimate
        has the largest determinant of all such, so the gain is at most `log det K / det (K - D)`.
        """
        from scipy.linalg import solve_triangular

        bounds = np.full(len(changes), np.inf)
        if self._information is None or len(changes) == 0:
            return bounds
        (factor, (i, j)), (halves, variances) = self._information, self._half_solved(changes)
        steps = solve_triangular(factor, halves, lower=True, trans="T", check_finite=False).T
        deleted, misfit = self._present[changes], (self._fitted - self._r)[changes]
        sizes = np.where(deleted, self._k[changes] / variances, misfit * variances)
        short = 2 * sizes**2 * np.where(deleted, variances, 1 / variances) < 0.25
        ceiling = np.linalg.slogdet(self._precision)[1] + self._slack
        for number in np.flatnonzero(short).tolist():
            half = np.zeros_like(self._precision)
            half[i, j] = -sizes[number] * steps[number]
            if not deleted[number]:
                half[tuple(self._pairs[changes[number]])] = sizes[number]
            bounds[number] = ceiling - np.linalg.slogdet(self._precision - half - half.T)[1]
        return bounds

    def _half_solved(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A column for each change, solved with the information's factor, and its variance.

        An edge's variance is a diagonal entry of the inverse information. That of a new edge is the
        inverse of its Schur complement.
        """
        from scipy.linalg import solve_triangular

        assert self._information is not None
        (factor, pattern), sigma = self._information, self._sigma
        (i, j), deleted = self._pairs[changes].T, self._present[changes]
        right = moment_covariances(sigma, i, j, *pattern)
        right[deleted] = 0
        right[deleted, len(sigma) - 1 + np.cumsum(self._present)[changes[deleted]]] = 1
        solved = solve_triangular(factor, right.T, lower=True, check_finite=False)
        squares = np.einsum("ab,ab->b", solved, solved)
        left = np.maximum(sigma[i, i] * sigma[j, j] + sigma[i, j] ** 2 - squares, 1e-100)
        return solved, np.where(deleted, squares, 1 / left)

    def _bounds(
        self, changes: np.ndarray | slice, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds from `n` times the variance of each changed entry of K, in the larger graph."""
        deleted, misfit = self._present[changes], (self._r - self._fitted)[changes]
        squares = np.where(deleted, self._k[changes] ** 2 / variances, misfit**2 * variances)
        length = np.sqrt(2 * squares)
        short, long = np.maximum(0.999 * length - self._slack, 0), 1.001 * length + self._slack
        with np.errstate(divide="ignore"):
            least, most = short - np.log1p(short), -long - np.log1p(-np.minimum(long, 1))
        return np.where(deleted, -most, least), np.where(deleted, -least, most)

    @cached_property
    def _information(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]] | None:
        """The Cholesky factor of the covariance of the sample moments, and their pattern."""
        from scipy.linalg.lapack import dpotrf

        i, j = entries(Graph(range(len(self._sigma)), self._pairs[self._present]))
        if len(i) > MAX_PARAMETERS or _norm(self._sigma) * _norm(self._precision) > _MAX_CONDITION:
            return None
        matrix, step = np.zeros((len(i), len(i))), 64
        for a in range(0, len(i), step):
            rows = slice(a, a + step)
            matrix[rows, a:] = moment_covariances(self._sigma, i[rows], j[rows], i[a:], j[a:])
        factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        return None if failed else (factor, (i, j))


def _norm(matrix: np.ndarray) -> float:
    return float(np.abs(matrix).sum(axis=1).max())
