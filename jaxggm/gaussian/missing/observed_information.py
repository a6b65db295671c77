"""The observed information of incomplete rows, by Louis's identity (1982).

It is the information of complete rows less the covariance that their statistics keep given the
observed values. The statistics are the centred values `z_i` and the products `z_i z_j` on the
pattern. Write the holes of a row as their conditional means plus `e`, whose covariance is `V`. A
statistic then has a part that is linear in `e`, with slopes `L`, and a part `e_i e_j`. The two are
uncorrelated: the first has the covariance `L' V L`, and the second `V_ik V_jl + V_il V_jk`.
"""

from typing import Any

import numpy as np

from jaxggm.gaussian.missing.expectation import Sample
from jaxggm.gaussian.missing.holes import Clusters, find_holes
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged, batches, ranges
from jaxggm.inputs.observations import CHUNK_CELLS


def take_off_missing(
    complete: np.ndarray, sigma: np.ndarray, sample: Sample, mean: np.ndarray, k: np.ndarray
) -> None:
    """Turn the covariance of the products, `complete`, into the observed information per row.

    The mean is estimated too, and is profiled out. All is in the sample's standard units.
    """
    rows, graph = sample.rows, sample.graph
    z = rows.fill(mean, k, rows.algebra.marginals(k)[0], sample.shares).z
    of_mean = np.concatenate([np.zeros((graph.p, len(k))), sigma], axis=1)
    counts = np.count_nonzero(rows.absent, axis=1)
    for some in batches(counts * np.maximum(counts, graph.degrees.max()), 4 * CHUNK_CELLS):
        absent, shares = rows.absent[some], sample.shares[some]
        every, _ = find_holes(graph, absent, every=True)
        inverted = [(clusters, np.linalg.inv(clusters.blocks(k))) for clusters in every]
        _take_off_linear(complete, of_mean, graph, z[some], absent, shares, inverted)
        for clusters, inverses in inverted:
            _take_off_quadratic(complete, clusters, inverses, shares)
    cross = of_mean[:, : len(k)]
    complete -= cross.T @ np.linalg.solve(of_mean[:, len(k) :], cross)


def _take_off_linear(
    of_products: np.ndarray,
    of_mean: np.ndarray,
    graph: Graph,
    z: np.ndarray,
    absent: np.ndarray,
    shares: np.ndarray,
    inverted: list[tuple[Clusters, np.ndarray]],
) -> None:
    """Subtract `L' V L`, a variable at a time. The holes are numbered down each column in turn."""
    from scipy.sparse import csr_array

    p, size = graph.p, graph.p + graph.m
    columns, rows = np.nonzero(absent.T)
    covariance = _hole_covariance(np.cumsum(absent.T).reshape(p, -1).T - 1, inverted)

    # The statistics in which each variable occurs, by its partner: itself, a neighbour, or 1.
    own, (i, j) = np.arange(p), graph.edges.T
    owners, edges = np.concatenate([own, i, j, own]), np.arange(p, size)
    places = Ragged.from_pairs(owners, np.concatenate([own, edges, edges, size + own]), p)
    partners = Ragged.from_pairs(owners, np.concatenate([own, j, i, np.full(p, p)]), p)
    partners = partners.take(columns)
    values = np.column_stack([z, np.ones(len(z))])[rows[partners.rows], partners.values]
    values[partners.offsets[:-1]] *= 2
    slopes = csr_array(
        (values, places.take(columns).values, partners.offsets), shape=(len(rows), size + p)
    )

    bounds = np.searchsorted(columns, np.arange(p + 1))
    for v in np.unique(columns).tolist():
        first, last = bounds[v : v + 2]
        block = values[partners.offsets[first] : partners.offsets[last]].reshape(last - first, -1)
        lost = ((covariance[first:last] @ slopes).T @ (block * shares[rows[first:last], None])).T
        of_products[places[v][:-1]] -= lost[:-1, :size]
        of_mean[v] -= lost[-1]


def _hole_covariance(number: np.ndarray, inverted: list[tuple[Clusters, np.ndarray]]) -> Any:
    """`V` for all the holes, as a sparse matrix. `number` is that of each cell that is a hole."""
    from scipy.sparse import csr_array

    values, rows, columns = [], [], []
    for clusters, inverses in inverted:
        cells = number[clusters.rows[:, None], clusters.columns].astype(np.int32)
        values.append(inverses[clusters.kinds].ravel())
        rows.append(np.repeat(cells, cells.shape[1]))
        columns.append(np.tile(cells, cells.shape[1]).ravel())
    return csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))


def _take_off_quadratic(
    of_products: np.ndarray, clusters: Clusters, inverses: np.ndarray, shares: np.ndarray
) -> None:
    """Subtract `V_ik V_jl + V_il V_jk`, for the products whose two values are in one cluster."""
    kinds, i, j = np.nonzero(np.triu(clusters.places < len(of_products)))
    places = clusters.places[kinds, i, j]
    totals = np.bincount(clusters.kinds, shares[clusters.rows])
    sizes = np.bincount(kinds)
    starts = np.cumsum(sizes) - sizes
    for some in batches(sizes[kinds], CHUNK_CELLS // 4):
        a = np.repeat(some, sizes[kinds[some]])
        b, u = ranges(starts[kinds[some]], sizes[kinds[some]]), kinds[a]
        straight = inverses[u, i[a], i[b]] * inverses[u, j[a], j[b]]
        crossed = inverses[u, i[a], j[b]] * inverses[u, j[a], i[b]]
        np.subtract.at(of_products, (places[a], places[b]), totals[u] * (straight + crossed))
