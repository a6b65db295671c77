"""Known symmetric matrices `T_a` on one pattern, whose sums `sum(theta_a T_a)` are precisions."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxggm.graph.model import Graph

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A sum of squares this far below its parts is taken for rounding.
_DEPENDENT = 1e-13


class Terms(NamedTuple):
    """`r` matrices, as the rows of the sparse `(r, p + m)` `vectors` of `graph`."""

    names: tuple[Hashable, ...]
    graph: Graph
    vectors: csr_array

    def combined(self, theta: np.ndarray) -> np.ndarray:
        """The pattern vector of `sum(theta_a T_a)`."""
        return theta @ self.vectors

    def traces(self, vector: np.ndarray) -> np.ndarray:
        """`trace(T_a A)` of each term, for the pattern vector of `A`."""
        doubled = 2 * vector
        doubled[: self.graph.p] = vector[: self.graph.p]
        return self.vectors @ doubled

    def gram(self, v: np.ndarray) -> np.ndarray:
        """`trace(T_a V T_b V)`, where `V` has the diagonal `v`."""
        weights = np.append(v * v, 2 * v[self.graph.edges[:, 0]] * v[self.graph.edges[:, 1]])
        weighted = self.vectors.copy()
        weighted.data *= weights[weighted.indices]
        return (weighted @ self.vectors.T).toarray()

    def dependent(self) -> np.ndarray:
        """As the function `dependent`. Each entry counts alike, whatever its variables' units."""
        even = self.vectors.copy()
        owners = np.repeat(np.arange(len(self.names)), np.diff(even.indptr))
        for groups in owners, even.indices, owners, even.indices:
            even.data /= np.bincount(groups, np.abs(even.data))[groups]
        return dependent((even @ even.T).toarray())


def dependent(gram: np.ndarray) -> np.ndarray:
    """The fewest of the first vectors that are linearly dependent, given their inner products.

    It is empty if there are none.
    """
    lengths = np.sqrt(np.diagonal(gram))
    if not lengths.all():
        return np.flatnonzero(lengths == 0)[:1]
    cosines = gram / lengths / lengths[:, None]

    def independent(count: int) -> bool:
        return bool(np.linalg.eigvalsh(cosines[:count, :count])[0] > _DEPENDENT)

    low, high = 1, len(gram)
    if high <= 1 or independent(high):
        return np.arange(0)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if independent(middle) else (low, middle)
    return np.flatnonzero(np.abs(np.linalg.eigh(cosines[:high, :high])[1][:, 0]) > 1e-5)
