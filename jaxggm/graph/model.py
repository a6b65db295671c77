"""The undirected graph that every input form becomes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxggm.graph.ragged import Ragged, distinct_pairs, locate
from jaxggm.graph.sparse import adjacency

# With more edges, SciPy's counting sort saves more time than its import takes.
_SORTED_EDGES = 100_000


@dataclass(frozen=True, eq=False)
class Graph:
    """A simple undirected graph.

    Attributes
    ----------
    nodes
        The labels of the vertices: a `range` where they are unnamed, otherwise a tuple.
    edges
        `(m, 2)` int64 positions, `i < j`, sorted and without repeats.
    """

    nodes: Sequence[Hashable]
    edges: np.ndarray

    @classmethod
    def from_pairs(cls, nodes: Sequence[Hashable], i: ArrayLike, j: ArrayLike) -> Graph:
        """Join positions `i` to positions `j`, ignoring direction, repeats and self-loops."""
        a, b = np.asarray(i, dtype=np.int64), np.asarray(j, dtype=np.int64)
        low, high, apart = np.minimum(a, b), np.maximum(a, b), a != b
        return cls(nodes, np.stack(distinct_pairs(low[apart], high[apart]), axis=1))

    @property
    def p(self) -> int:
        """The number of vertices."""
        return len(self.nodes)

    @property
    def m(self) -> int:
        """The number of edges."""
        return len(self.edges)

    @property
    def has_few_cycles(self) -> bool:
        """Whether the graph is large and nearly a forest, so that its cycles tend to be long."""
        return self.p > 100 and 50 * (self.m - self.p) <= self.p

    @cached_property
    def degrees(self) -> np.ndarray:
        """The number of neighbours of each vertex."""
        return np.bincount(self.edges.ravel(), minlength=self.p)

    @cached_property
    def share_in_triangles(self) -> float:
        """The share of the edges that lie in a triangle, from an even sample of a hundred or so."""
        i, j = self.edges[:: 1 + self.m // 100].T
        low = np.where(self.degrees[i] <= self.degrees[j], i, j)
        touched = self.edges[np.isin(self.edges, low, kind="table").any(axis=1)]
        near = Graph(self.nodes, touched).neighbours().take(low)
        closing = self.positions((i + j - low)[near.rows], near.values) >= self.p
        return len(np.unique(near.rows[closing])) / max(len(i), 1)

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.edges[:, 0].astype(np.int64) * self.p + self.edges[:, 1]

    def positions(self, i: ArrayLike, j: ArrayLike) -> np.ndarray:
        """The place of each entry `(i, j)` in a pattern vector, or -1 off the pattern."""
        a, b = np.asarray(i, dtype=np.int64), np.asarray(j, dtype=np.int64)
        edge = locate(self._keys, np.minimum(a, b) * self.p + np.maximum(a, b))
        return np.where(a == b, a, np.where(edge < 0, -1, edge + self.p))

    def neighbours(self) -> Ragged:
        """The sorted neighbours of each vertex."""
        low, high = self.edges.T
        rows, values = np.concatenate([high, low]), np.concatenate([low, high])
        if self.m <= _SORTED_EDGES:
            return Ragged.from_sets(rows, values, self.p)
        matrix = adjacency(self.p, rows, values)
        return Ragged(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))

    def later_neighbours(self) -> Ragged:
        """The sorted neighbours of each vertex that come after it, one value per edge."""
        return Ragged.from_sizes(np.bincount(self.edges[:, 0], minlength=self.p), self.edges[:, 1])

    def renumbered(self, rank: np.ndarray) -> Graph:
        """The unnamed graph in which vertex `v` has position `rank[v]`."""
        return Graph.from_pairs(range(self.p), rank[self.edges[:, 0]], rank[self.edges[:, 1]])
