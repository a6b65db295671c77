"""Positions in the plane for the vertices of a graph. No random number is drawn.

Each component is placed by pivot scaling (Brandes and Pich), and refined by stress majorization
(Gansner, Koren and North) where it is small enough. That suits meshes, rings and trees. Where every
vertex is a few steps from every other it gives a hairball, and springs as strong as the edges
(Fruchterman and Reingold) pull the clusters apart. The components are then packed in rows.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxggm.graph.sparse import adjacency

_PIVOTS = 30
# Majorization and springs hold matrices of all pairs, and are given a fixed amount of work.
_MAX_STRESS_VERTICES = 2500
_STRESS_WORK = 1e8
# The mean squared relative error of the distances above which the plane cannot show them.
_TANGLED = 0.06
# An edge is about one unit long, and no two vertices are closer than this.
_APART = 0.7
# Up to this many vertices each is placed with care for the edges that pass it.
_FEW = 80
# In a larger graph the isolated vertices get at most this share of the others' area.
_ISOLATED_AREA = 0.09


def network_layout(nodes: Sequence[Hashable], edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(p, 2) positions at which vertices that are strongly joined lie close."""
    edges, weights = edges[weights != 0], np.abs(weights[weights != 0])
    if len(nodes) > _FEW:
        return layout(len(nodes), edges, weights)
    # Isolated vertices stand in a row, where long names need room.
    letters = min(max(len(str(node)) for node in nodes), 28)
    xy = layout(len(nodes), edges, weights, max(_APART, 0.085 * letters))
    return off_the_edges(xy, edges[np.argsort(-weights, kind="stable")[: 2 * len(nodes)]])


def layout(p: int, edges: np.ndarray, weights: np.ndarray, gap: float = _APART) -> np.ndarray:
    """(p, 2) positions of a graph with positive weights. Isolated vertices lie `gap` apart."""
    graph = adjacency(p, edges[:, 0], edges[:, 1], weights)
    _, labels = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(labels)
    order = np.lexsort((labels, -sizes[labels]))
    graph = graph[order][:, order]
    sizes = np.sort(sizes[sizes > 1])[::-1]
    parts = [
        _component(graph[end - size : end, end - size : end], _STRESS_WORK * size / sizes.sum())
        if size > 2
        else np.array([[0.0, 0.0], [1.0, 0.0]])
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    joined = _pack(parts) if parts else np.empty((0, 2))
    positions = np.empty((p, 2))
    positions[order] = np.vstack([joined, _rows_below(joined, p - len(joined), gap)])
    return positions


def off_the_edges(xy: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Shift the vertices a little, so that few edges seem to end at one that they only pass."""
    home = xy[:, 0] + 1j * xy[:, 1]
    # A little more than the radius of a vertex that holds its name.
    z, clearance = home.copy(), 0.45 * _APART
    turns = np.exp(2j * np.pi * np.arange(8) / 8)
    shifts = clearance * np.concatenate([[0], 0.4 * turns, 0.8 * turns, 1.3 * turns])

    def crowding(points: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        along = np.clip(((points - a) * np.conj(b - a)).real / (np.abs(b - a) ** 2 + 1e-12), 0, 1)
        return np.maximum(1 - np.abs(points - a - along * (b - a)) / clearance, 0) ** 2

    for v in np.tile(np.unique(edges), 3):
        places, own = (home[v] + shifts)[:, None], (edges == v).any(axis=1)
        others, near = np.delete(np.arange(len(z)), v), edges[own].sum(axis=1) - v
        passed = crowding(z[others, None, None], places, z[near]) * (others[:, None, None] != near)
        cost = crowding(places, *z[edges[~own]].T).sum(axis=1) + passed.sum(axis=(0, 2))
        cost += 10 * np.maximum(1 - np.abs(places - z[others]) / _APART, 0).sum(axis=1)
        z[v] = places[np.argmin(cost + 0.02 * np.abs(shifts) / clearance), 0]
    return np.column_stack([z.real, z.imag])


def _component(weights: sparse.csr_array, work: float) -> np.ndarray:
    n = weights.shape[0]
    graph = weights.copy()
    graph.data[:] = 1
    x = _pivot_scaling(graph)
    if n > _MAX_STRESS_VERTICES:
        ends = graph.tocoo()
        return x / np.linalg.norm(x[ends.row] - x[ends.col], axis=1).mean()
    # Vertices with the same neighbours start at one point; a small sunflower parts them.
    turn = np.arange(n) * np.pi * (3 - np.sqrt(5))
    x = x / x.std() + 1e-2 * np.column_stack([np.cos(turn), np.sin(turn)])
    # A step on a tiny component costs its calls and not its arithmetic.
    steps = int(np.clip(work / (n * n + 5000), 10, 300))
    distances = csgraph.shortest_path(graph, directed=False)
    np.fill_diagonal(distances, np.inf)
    x = _majorize(x, distances, steps)
    stress = (((cdist(x, x) / distances - 1) ** 2).sum() - n) / (n * (n - 1))
    # A hub holds its many neighbours close; they need about a square unit each.
    x = x * max(np.sqrt(n) / (2.6 * np.linalg.norm(x.std(axis=0))), 1)
    if stress > _TANGLED and graph.nnz > 1.2 * n:
        x = _springs(x, weights.tocoo(), max(steps, 60))
    return _upright(_apart(x))


def _springs(x: np.ndarray, graph: sparse.coo_array, steps: int) -> np.ndarray:
    """Let edges pull and all pairs push, in ever shorter moves. The result has even room."""
    n, i, j = len(x), graph.row, graph.col
    # Each vertex follows its own strongest edges, whether they are strong or weak among all.
    pull = (graph.data / graph.data.max()) ** 2 + 1e-12
    total = np.bincount(i, pull, n) + np.bincount(j, pull, n)
    pull = 3.5 * (pull / total[i] + pull / total[j])
    x = x - x.mean(axis=0)
    for longest in np.geomspace(0.15 * np.sqrt(n), 0.02, steps):
        push = cdist(x, x, "sqeuclidean")
        push += 1e-3
        np.reciprocal(push, out=push)
        # Near neighbours push harder, which leaves room for names within a cluster.
        push *= 1 + 6 * np.minimum(push, 1)
        force = push.sum(axis=1)[:, None] * x - push @ x
        # Gravity keeps weakly joined vertices from flying off and shrinking the rest.
        force -= x * (0.5 + (x**2).sum(axis=1, keepdims=True) / (n + 50))
        for axis, each in enumerate(pull * (x[j] - x[i]).T):
            force[:, axis] += np.bincount(i, each, n) - np.bincount(j, each, n)
        size = np.linalg.norm(force, axis=1, keepdims=True)
        x = x + force * np.minimum(0.2, longest / np.maximum(size, 1e-12))
    # A crowded middle is spread half way to an even disc.
    x -= x.mean(axis=0)
    radius = np.linalg.norm(x, axis=1) + 1e-9
    even = np.sqrt(2 * (radius.argsort().argsort() + 0.5) / n * (radius**2).mean())
    x *= ((1 + even / radius) / 2)[:, None]
    return x * np.sqrt(n) / (2.3 * np.linalg.norm(x.std(axis=0)))


def _apart(x: np.ndarray) -> np.ndarray:
    """Push vertices that are too close away from each other, until none are."""
    x = x.copy()
    for _ in range(200):
        i, j = KDTree(x).query_pairs(_APART, output_type="ndarray").T
        if not len(i):
            break
        along = x[j] - x[i]
        along[~along.any(axis=1)] = 1e-3
        length = np.linalg.norm(along, axis=1, keepdims=True)
        move = along * (1.05 * _APART - length) / (2 * length)
        np.add.at(x, j, move)
        np.subtract.at(x, i, move)
    return x


def _pivot_scaling(graph: sparse.csr_array) -> np.ndarray:
    """Classical scaling from the distances to a few vertices that lie far from each other."""
    n = graph.shape[0]
    if n <= _PIVOTS:
        distances = csgraph.shortest_path(graph, directed=False)
    else:
        distances = np.empty((_PIVOTS, n))
        nearest = np.full(n, np.inf)
        for row in distances:
            row[:] = csgraph.dijkstra(graph, directed=False, indices=int(nearest.argmax()))
            nearest = np.minimum(nearest, row)
    squares = distances**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(squares @ squares.T)
    return squares.T @ vectors[:, :-3:-1] / np.maximum(values[:-3:-1], 1e-12) ** 0.25


def _majorize(x: np.ndarray, distances: np.ndarray, steps: int) -> np.ndarray:
    """Lower the sum over pairs of (|x_i - x_j| / d_ij - 1)^2."""
    inverse = 1 / distances
    weights = inverse**2
    factor = linalg.cho_factor(np.diag(weights.sum(axis=1)) - weights + 1 / len(x))
    for _ in range(steps):
        pull = cdist(x, x)
        np.divide(inverse, np.maximum(pull, 1e-9, out=pull), out=pull)
        before = x
        x = linalg.cho_solve(factor, pull.sum(axis=1)[:, None] * x - pull @ x, check_finite=False)
        if np.abs(x - before).max() < 1e-3:
            break
    return x


def _upright(x: np.ndarray) -> np.ndarray:
    """Turn the points so that their bounding box is smallest, and no taller than it is wide."""
    angles = np.linspace(0, np.pi / 2, 45, endpoint=False)
    turned = (x[:, 0] + 1j * x[:, 1]) * np.exp(1j * angles)[:, None]
    width, height = np.ptp(turned.real, axis=1), np.ptp(turned.imag, axis=1)
    best = np.argmin(width * height)
    z = turned[best] * (1j if height[best] > width[best] else 1)
    return np.column_stack([z.real, z.imag])


def _pack(parts: list[np.ndarray]) -> np.ndarray:
    """Set the parts in rows: under the first if that is most of the area, or else in a wide box."""
    boxes = np.array([np.ptp(part, axis=0) + _APART for part in parts])
    areas = boxes.prod(axis=1)
    limit = max(boxes[:, 0].max(), np.sqrt(1.3 * areas.sum()) * (areas[0] < 0.7 * areas.sum()))
    left = top = row_height = 0.0
    placed = []
    for part, (width, height) in zip(parts, boxes, strict=True):
        if left + width > limit:
            left, top, row_height = 0.0, top - row_height, 0.0
        placed.append(part + np.array([left - part[:, 0].min(), top - part[:, 1].max()]))
        left += width
        row_height = max(row_height, height)
    return np.concatenate(placed)


def _rows_below(above: np.ndarray, count: int, gap: float) -> np.ndarray:
    """Places for `count` isolated vertices, close together in rows under the others."""
    if not len(above):
        above = np.zeros((1, 2))
    elif count and len(above) + count > _FEW:
        area = np.prod(np.ptp(above, axis=0) + 1)
        gap = min(gap, np.sqrt(_ISOLATED_AREA * area / count))
    low, high, drop = above.min(axis=0), above.max(axis=0), min(gap, _APART)
    width = max(high[0] - low[0], np.sqrt(3 * count * gap * drop))
    rows = -(-count // int(width / gap + 1))
    columns = -(-count // max(rows, 1))
    row, column = np.divmod(np.arange(count), max(columns, 1))
    x = (low[0] + high[0]) / 2 + gap * (column - (columns - 1) / 2)
    return np.column_stack([x, low[1] - 0.9 - drop * row])
