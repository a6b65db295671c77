"""The correlations that a search reads, a block at a time, and the pairs that it may join."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxggm.arrays.lasso_fits import Block
from jaxggm.gaussian.chunks import chunks
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, induced
from jaxggm.graph.sparse import adjacency
from jaxggm.inputs.observations import CHUNK_CELLS


@dataclass(frozen=True, eq=False)
class Correlations:
    """A correlation matrix, held whole or as a factor.

    Attributes
    ----------
    matrix
        `(p, p)` and symmetric, with NaN where it is unknown. Such a pair cannot be an edge.
    factor
        Where there is no `matrix`: `(p, rows)`, whose product with its transpose that would be.
    within
        The pairs that may be edges, or `None` for all.
    semidefinite
        Whether the matrix is known to be positive semidefinite.
    """

    matrix: Any
    factor: Any
    within: Graph | None
    semidefinite: bool

    @property
    def p(self) -> int:
        """The number of variables."""
        return len(self.factor if self.matrix is None else self.matrix)

    def among(self, members: np.ndarray) -> "Correlations":
        """Those of the sorted variables `members`."""
        if len(members) == self.p:
            return self
        within = None if self.within is None else induced(self.within, members)[0]
        if self.matrix is None:
            return replace(self, factor=self.factor[members], within=within)
        return replace(self, matrix=self.matrix[np.ix_(members, members)], within=within)

    def on(self, graph: Graph) -> np.ndarray:
        """The pattern vector of `graph`."""
        if self.matrix is not None:
            return self.matrix[entries(graph)]
        parts = chunks(graph.m, self.factor.shape[1], CHUNK_CELLS)
        products = [np.einsum("en,en->e", *self.factor[graph.edges[some].T]) for some in parts]
        return np.concatenate([np.ones(self.p), *products])

    def whole(self) -> Block:
        """All of it, for the dense method."""
        s = self.factor @ self.factor.T if self.matrix is None else self.matrix
        allowed = ~np.isnan(s) & ~np.eye(self.p, dtype=bool)
        if self.within is not None:
            listed = self._listed.toarray() > 0
            allowed &= listed | listed.T
        s = np.nan_to_num(s)
        np.fill_diagonal(s, 1)
        return Block(s, allowed, self.semidefinite)

    def strips(self) -> Iterator[tuple[int, np.ndarray]]:
        """`(a, S[a:b, a:])` for runs of rows, with NaN but for allowed pairs above the diagonal."""
        step = self.strip_rows
        for a in range(0, self.p, step):
            if self.matrix is None:
                strip = self.factor[a : a + step] @ self.factor[a:].T
            else:
                strip = self.matrix[a : a + step, a:].copy()
            strip[np.tril_indices(len(strip))] = np.nan
            if self.within is not None:
                strip[self._listed[a : a + step, a:].toarray() == 0] = np.nan
            yield a, strip

    @property
    def strip_rows(self) -> int:
        """The rows in a strip."""
        return min(self.p, max(1, CHUNK_CELLS // self.p))

    def largest(self) -> float:
        """The largest size of an allowed pair's correlation: the least penalty with no edges."""
        parts = (strip for _, strip in self.strips())
        values = parts if self.within is None else [self.on(self.within)[self.p :]]
        return max(float(np.fmax.reduce(np.abs(each), axis=None, initial=0)) for each in values)

    def refutes(self, penalty: float) -> bool:
        """Whether the lasso's objective plainly falls without bound, so that it has no optimum.

        It does along `K + t v v'` if the linear part is negative at `v v'`. This tries the
        eigenvector of the least eigenvalue.
        """
        if self.semidefinite or self.within is not None or np.isnan(self.matrix).any():
            return False
        values, vectors = np.linalg.eigh(self.matrix)
        return bool(values[0] + penalty * (np.abs(vectors[:, 0]).sum() ** 2 - 1) < -1e-10)

    @cached_property
    def _listed(self) -> Any:
        assert self.within is not None
        return adjacency(self.p, *self.within.edges.T)


def of_matrix(covariance: np.ndarray, within: np.ndarray | None = None) -> Correlations:
    """Those of a covariance matrix with a positive diagonal. `within` are the pairs allowed."""
    matrix = standardised(covariance)
    allowed = None if within is None else Graph(range(len(matrix)), within)
    return Correlations(matrix, None, allowed, bool(is_semidefinite(matrix)))


def standardised(covariances: np.ndarray) -> np.ndarray:
    """A covariance matrix, or each of a batch, as exactly symmetric correlations."""
    root = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    matrix = covariances / root[..., None] / root[..., None, :]
    matrix = (matrix + matrix.swapaxes(-1, -2)) / 2
    np.einsum("...ii->...i", matrix)[...] = 1
    return matrix


def is_semidefinite(matrix: np.ndarray) -> bool:
    """Whether a correlation matrix, with zeros where it is unknown, is so but for rounding."""
    lifted = np.nan_to_num(matrix)
    np.fill_diagonal(lifted, 1 + 1e-12 * len(matrix))
    try:
        np.linalg.cholesky(lifted)
    except np.linalg.LinAlgError:
        return False
    return True
