"""Positions in the plane for the vertices of a graph. No random number is drawn.

Each component is placed by pivot scaling (Brandes and Pich), and refined by stress majorization
(Gansner, Koren and North) where it is small enough. The components are then packed in rows.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from jaxggm.graph.sparse import adjacency

_PIVOTS = 30
# Majorization holds matrices of all pairs, and is given a fixed amount of work.
_MAX_STRESS_VERTICES = 2500
_STRESS_WORK = 1e8


def network_layout(p: int, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(p, 2) positions at which vertices that are strongly joined lie close."""
    strength = np.abs(weights)
    rank = np.searchsorted(np.sort(strength), strength) / max(len(edges), 1)
    if p > 80:
        return layout(p, edges, np.ones(len(edges)))
    pull = min(len(edges) / (3 * p), 1.2)
    return off_the_edges(layout(p, edges, 1 + pull * (0.5 - rank)), edges)


def layout(p: int, edges: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(p, 2) positions at which each edge has about its length, and components lie apart."""
    graph = adjacency(p, edges[:, 0], edges[:, 1], lengths)
    _, labels = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(labels)
    order = np.lexsort((labels, -sizes[labels]))
    graph = graph[order][:, order]
    sizes = np.sort(sizes)[::-1]
    parts = [
        _component(graph[end - size : end, end - size : end], _STRESS_WORK * size / p)
        if size > 2
        else np.array([[0.0, 0.0], [1.0, 0.0]])[:size]
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    positions = np.empty((p, 2))
    positions[order] = _pack(parts)
    return positions


def off_the_edges(xy: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Shift the vertices a little, so that few edges seem to end at one that they only pass."""
    home = xy[:, 0] + 1j * xy[:, 1]
    z, clearance = home.copy(), 0.025 * max(np.ptp(xy, axis=0).max(), 4)
    turns = np.exp(2j * np.pi * np.arange(8) / 8)
    shifts = clearance * np.concatenate([[0], 0.6 * turns, 1.2 * turns, 2 * turns])

    def crowding(points: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        along = np.clip(((points - a) * np.conj(b - a)).real / (np.abs(b - a) ** 2 + 1e-12), 0, 1)
        return np.maximum(1 - np.abs(points - a - along * (b - a)) / clearance, 0) ** 2

    for v in np.tile(np.arange(len(z)), 3):
        places, own = (home[v] + shifts)[:, None], (edges == v).any(axis=1)
        others, near = np.delete(np.arange(len(z)), v), edges[own].sum(axis=1) - v
        passed = crowding(z[others, None, None], places, z[near]) * (others[:, None, None] != near)
        cost = crowding(places, *z[edges[~own]].T).sum(axis=1) + passed.sum(axis=(0, 2))
        cost += 10 * np.maximum(1 - np.abs(places - z[others]) / (3 * clearance), 0).sum(axis=1)
        z[v] = places[np.argmin(cost + 0.02 * np.abs(shifts) / clearance), 0]
    return np.column_stack([z.real, z.imag])


def _component(graph: sparse.csr_array, work: float) -> np.ndarray:
    n = graph.shape[0]
    if n > _MAX_STRESS_VERTICES:
        x = _pivot_scaling(graph)
        ends = graph.tocoo()
        return x * ends.data.mean() / np.linalg.norm(x[ends.row] - x[ends.col], axis=1).mean()
    # Vertices with the same neighbours start at one point; a small sunflower parts them.
    turn = np.arange(n) * np.pi * (3 - np.sqrt(5))
    x = _pivot_scaling(graph)
    x = x / x.std() + 1e-2 * np.column_stack([np.cos(turn), np.sin(turn)])
    # A step on a tiny component costs its calls and not its arithmetic.
    steps = int(np.clip(work / (n * n + 5000), 10, 300))
    x = _majorize(x, csgraph.shortest_path(graph, directed=False), steps)
    # A hub holds its many neighbours close; they need about a square unit each.
    return _upright(x) * max(np.sqrt(n) / (5 * np.linalg.norm(x.std(axis=0))), 1)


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
    np.fill_diagonal(distances, np.inf)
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
    """Set the parts in rows, one unit apart, in a box a little wider than it is tall."""
    boxes = np.array([np.ptp(part, axis=0) + 1 for part in parts])
    limit = max(boxes[:, 0].max(), np.sqrt(1.3 * boxes.prod(axis=1).sum()))
    left = top = row_height = 0.0
    placed = []
    for part, (width, height) in zip(parts, boxes, strict=True):
        if left + width > limit:
            left, top, row_height = 0.0, top - row_height, 0.0
        placed.append(part + np.array([left - part[:, 0].min(), top - part[:, 1].max()]))
        left += width
        row_height = max(row_height, height)
    return np.concatenate(placed)
