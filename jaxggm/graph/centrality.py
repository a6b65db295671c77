"""How central each vertex of a weighted graph is, for one vector of weights or a batch.

An edge has length `1 / |weight|`. Betweenness is Brandes's, with his two sweeps over the shortest
paths from a source written as triangular solves, so that many sources share one call.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import spsolve_triangular

from jaxggm.graph.elimination import components
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged, batches
from jaxggm.graph.sparse import adjacency

# A weaker edge is a rounded zero, and its length would swallow those of the others.
_NO_EDGE = 1e-10
# Two paths tie within this share of their last edge, since weights are fitted to a tolerance.
_TIE = 1e-7
# Cells of the arrays of sources by edges that are held at once.
_CELLS = 1 << 19
# Small components are searched together, about this many vertices at a time.
_GROUP = 128
# Up to this many vertices Floyd and Warshall's recursion on a batch beats a call per member.
_FEW = 40


def vertex_sums(graph: Graph, weights: np.ndarray) -> np.ndarray:
    """The sum of `weights`, `(..., m)`, over the edges at each vertex: `(..., p)`."""
    incidence = csr_array(
        (np.ones(2 * graph.m), (graph.edges.ravel(), np.repeat(np.arange(graph.m), 2))),
        shape=(graph.p, graph.m),
    )
    sums = (incidence @ _as_batch(weights).T).T
    return sums.reshape(*weights.shape[:-1], graph.p)


def path_work(graph: Graph) -> int:
    """The vertices and edges that `path_measures` visits for one vector of weights."""
    _, label = components(graph.p, *graph.edges.T)
    sizes = np.bincount(label)
    return int(sizes[label].sum() + sizes[label[graph.edges[:, 0]]].sum())


def path_measures(
    graph: Graph, weights: np.ndarray, advance: Callable[[int], object] = lambda count: None
) -> tuple[np.ndarray, np.ndarray]:
    """Closeness and betweenness, `(..., p)` each, of `weights`, `(..., m)`.

    Closeness is one over the sum of distances, so it is 0 where some vertex is out of reach.
    Betweenness counts each pair in both directions. A weight of 0 is no edge, and a vector that
    holds a NaN gives NaN. `advance` is told how many more sources are done, of `p` a vector.
    """
    batch = np.abs(_as_batch(weights))
    valid = np.isfinite(batch).all(axis=1)
    present = (batch > _NO_EDGE) & valid[:, None]
    lengths = np.divide(1, batch, out=np.full(batch.shape, np.inf), where=present)
    used = present.any(axis=0)
    lengths = lengths[:, used]
    closeness, betweenness = np.zeros((2, len(batch), graph.p))
    for vertices, edges, part in _groups(Graph(graph.nodes, graph.edges[used])):
        for members, sources, distances in _distances(part, lengths[:, edges]):
            through = _dependencies(part, lengths[members][:, edges], distances)
            betweenness[members, vertices] += through.sum(axis=1)
            if part.p == graph.p > 1:
                closeness[members, vertices[sources]] = 1 / distances.sum(axis=2)
            advance(distances[..., 0].size)
    closeness[~valid] = betweenness[~valid] = np.nan
    shape = (*weights.shape[:-1], graph.p)
    return closeness.reshape(shape), betweenness.reshape(shape)


def _as_batch(weights: np.ndarray) -> np.ndarray:
    return weights.reshape(int(np.prod(weights.shape[:-1])), weights.shape[-1]).astype(float)


def _groups(graph: Graph) -> Iterator[tuple[np.ndarray, np.ndarray, Graph]]:
    """Unions of whole components: the vertices, the rows of `graph.edges`, and the subgraph."""
    count, label = components(graph.p, *graph.edges.T)
    runs = batches(np.bincount(label, minlength=count), _GROUP)
    group = np.repeat(np.arange(len(runs)), [len(run) for run in runs])[label]
    all_vertices = Ragged.from_pairs(group, np.arange(graph.p), len(runs))
    all_edges = Ragged.from_pairs(group[graph.edges[:, 0]], np.arange(graph.m), len(runs))
    for vertices, edges in zip(all_vertices, all_edges, strict=True):
        ends = np.searchsorted(vertices, graph.edges[edges])
        yield vertices, edges, Graph(range(len(vertices)), ends)


def _distances(graph: Graph, lengths: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Blocks of the `(members, sources, p)` distances, each with the two ranges that it covers."""
    p, (i, j) = graph.p, graph.edges.T
    rows = max(_CELLS // (p + graph.m), 1)
    if p <= _FEW:
        for start in range(0, len(lengths), rows // p):
            members = slice(start, start + rows // p)
            block = np.full((len(lengths[members]), p, p), np.inf)
            block[:, i, j] = block[:, j, i] = lengths[members]
            block[:, np.arange(p), np.arange(p)] = 0
            for k in range(p):
                np.minimum(block, block[:, :, k, None] + block[:, None, k], out=block)
            yield members, slice(None), block
        return
    for member, length in enumerate(lengths):
        kept = length < np.inf
        ends = np.append(i[kept], j[kept]), np.append(j[kept], i[kept])
        matrix = adjacency(p, *ends, np.tile(length[kept], 2))
        for start in range(0, p, rows):
            sources = slice(start, start + rows)
            block = csgraph.dijkstra(matrix, indices=np.arange(p)[sources])
            yield slice(member, member + 1), sources, block[None]


def _dependencies(graph: Graph, lengths: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For each source, the shares of its shortest paths that pass through each vertex, summed.

    With `A[v, u] = 1` where a shortest path ends in the step `u, v`, the numbers of paths solve
    `(I - A) n = source`. If `(I - A') t = 1 / n`, the result is `n * (A' t)`.
    """
    p, (i, j) = graph.p, graph.edges.T
    with np.errstate(invalid="ignore"):
        rise = distances[..., j] - distances[..., i]
        tight = np.flatnonzero(np.abs(rise) >= (1 - _TIE) * lengths[:, None] - _slack(distances))
    row, edge = np.divmod(tight, max(graph.m, 1))
    real = lengths[row // distances.shape[1], edge] < np.inf
    row, edge, forward = row[real], edge[real], rise.ravel()[tight[real]] > 0

    # Numbered by distance within each source, every step leads to a later vertex.
    size = distances.size
    order = np.argsort(distances.reshape(-1, p), axis=1) + np.arange(0, size, p)[:, None]
    number = np.empty(size, dtype=np.int64)
    number[order.ravel()] = np.arange(size)
    near = number[row * p + np.where(forward, i[edge], j[edge])]
    far = number[row * p + np.where(forward, j[edge], i[edge])]
    steps = adjacency(size, far, near)
    system = adjacency(size, np.arange(size), np.arange(size)) - steps

    is_source = np.arange(size) % p == 0
    paths = spsolve_triangular(system, is_source.astype(float), unit_diagonal=True)
    share = np.divide(1, paths, out=np.zeros(size), where=paths > 0)
    onward = spsolve_triangular(system.T, share, lower=False, unit_diagonal=True)
    through = np.where(is_source, 0, paths * (steps.T @ onward))
    return through[number].reshape(distances.shape)


def _slack(distances: np.ndarray) -> np.ndarray:
    """The rounding error of a difference of two distances from each source."""
    farthest = distances.max(axis=2, keepdims=True, where=distances < np.inf, initial=0)
    return 16 * np.finfo(float).eps * farthest
