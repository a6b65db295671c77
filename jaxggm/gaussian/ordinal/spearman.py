"""Spearman's correlations: Pearson's of the mid-ranks, taken afresh under each weighting."""

from collections.abc import Callable

import numpy as np

from jaxggm.arrays.moments import host_moments
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.ordinal.levels import Levels
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import scales


def spearman(graph: Graph, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From `(batch, n)` weights to the correlation of each edge.

    A pair with gaps is ranked among the rows that have both values. It is NaN if one is constant.
    """
    columns = [Levels(x[:, v]) for v in range(graph.p)]
    whole = np.array([column.seen.all() for column in columns])[graph.edges].all(axis=1)
    complete = Graph(graph.nodes, graph.edges[whole])

    def correlations(weights: np.ndarray) -> np.ndarray:
        result = np.empty((len(weights), graph.m))
        for some in chunks(len(weights) if complete.m else 0, x.size):
            ranks = np.stack([column.ranks(weights[some]) for column in columns], axis=1)
            for member, (each, w) in enumerate(zip(ranks, weights[some], strict=True), some.start):
                s = host_moments(complete.edges, each.T, w)[1]
                result[member, whole] = (s / scales(complete, s))[graph.p :]
        for edge in np.flatnonzero(~whole):
            first, second = (columns[v] for v in graph.edges[edge])
            w = weights * (first.seen & second.seen)
            a, b = first.ranks(w), second.ranks(w)
            cross, left, right = (
                np.einsum("bn,bn,bn->b", w, *two) for two in ((a, b), (a, a), (b, b))
            )
            result[:, edge] = cross / np.sqrt(left * right)
        return result

    return correlations
