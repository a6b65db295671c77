"""Nested dissection by level sets of distances (George and Liu), with no library beyond SciPy.

Every piece of the graph is cut in the same round of array operations, so there are about
`log(p)` rounds, each linear in the edges.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.sparse import adjacency

# A piece of this many vertices or fewer is not cut again: in any graph, and in a grid.
_LEAF, _GRID_LEAF = 3, 8
# More vertices than this are taken as two groups of pieces, which fit the caches better.
_CACHED = 1 << 17


class _Part(NamedTuple):
    """What is left to cut. The neighbours of number `v` are `near[offsets[v]:offsets[v + 1]]`."""

    vertices: np.ndarray
    offsets: np.ndarray
    near: np.ndarray


def grid_dimensions(graph: Graph) -> int:
    """2 or 3 if the graph looks like a plain grid of any outline, and otherwise 0.

    It has no triangles, and most of its vertices have the greatest degree. The level sets of such
    a grid are diagonal planes, which hold fewer vertices than the cuts that METIS finds.
    """
    counts = np.bincount(graph.degrees)
    degree = len(counts) - 1
    if degree not in (4, 6) or counts[-1] < 0.7 * graph.p or graph.share_in_triangles:
        return 0
    return degree // 2


def level_set_order(graph: Graph, thorough: bool = True) -> np.ndarray:
    """An elimination order in which each separator follows the pieces that it parts.

    Without `thorough`, only the level sets from two corners are tried, which is enough on a grid.
    """
    removed, leaf = np.zeros(graph.p, dtype=np.int64), _LEAF if thorough else _GRID_LEAF

    def dissect(part: _Part, rounds: int) -> None:
        # A graph with no good separators loses few vertices a round; what is left goes by degree.
        while len(part.vertices) and rounds:
            piece = _pieces(part)
            sizes = np.bincount(piece)
            first = (np.cumsum(sizes) - sizes / 2 < len(piece) / 2)[piece]
            if len(piece) > _CACHED and 0.2 < first.mean() < 0.8:
                dissect(_induced(part, first), rounds)
                part = _induced(part, ~first)
                continue
            removed[part.vertices] += 1
            cut = _separators(part.offsets, part.near, piece, sizes, thorough)
            part, rounds = _induced(part, ~cut & (sizes > leaf)[piece]), rounds - 1
        removed[part.vertices] += 1

    matrix = adjacency(graph.p, *np.concatenate([graph.edges[:, ::-1], graph.edges]).T)
    dissect(_Part(np.arange(graph.p), matrix.indptr, matrix.indices), 3 * graph.p.bit_length())
    return np.lexsort((graph.degrees, -removed))


def _pieces(part: _Part) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    # The matrix is symmetric, and the search for strong components spares its transpose.
    return connected_components(_matrix(part.offsets, part.near), connection="strong")[1]


def _induced(part: _Part, stays: np.ndarray) -> _Part:
    vertices, offsets, near = part
    renamed = np.where(stays, np.cumsum(stays, dtype=np.int32) - 1, -1).take(near)
    kept = np.repeat(stays, np.diff(offsets)) & (renamed >= 0)
    before = np.zeros(len(near) + 1, dtype=np.int32)
    np.cumsum(kept, out=before[1:])
    return _Part(vertices[stays], before[offsets[np.append(stays, True)]], renamed[kept])


def _matrix(offsets: np.ndarray, near: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    arrays = np.broadcast_to(1.0, len(near)), near, offsets
    return csr_array(arrays, shape=(len(offsets) - 1,) * 2)


def _separators(
    offsets: np.ndarray, near: np.ndarray, piece: np.ndarray, sizes: np.ndarray, thorough: bool
) -> np.ndarray:
    """Mark the best separator of each piece: the whole piece where none is found."""

    def from_farthest(score: np.ndarray) -> np.ndarray:
        return _distances(offsets, near, _highest(score, piece, len(sizes)))

    a = from_farthest(-np.diff(offsets))
    b = from_farthest(a)
    heights = [a, b]
    if thorough:
        a = from_farthest(b)
        c = from_farthest(np.minimum(a, b))
        heights += [a, c, a - b, a - c, b - c]
    best, marked = np.full(len(sizes), np.inf), np.ones(len(piece), dtype=bool)
    for height in heights:
        cost, cut = _best_level(offsets, near, piece, sizes, height)
        marked = np.where((cost < best)[piece], cut, marked)
        best = np.minimum(best, cost)
    return marked


def _highest(score: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """In each group, the first member with the highest score."""
    top, first = np.full(count, score.min(), score.dtype), np.full(count, len(group))
    np.maximum.at(top, group, score)
    winners = np.flatnonzero(score == top[group])
    np.minimum.at(first, group[winners], winners)
    return first


def _distances(offsets: np.ndarray, near: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The steps from the root of its piece to each vertex, by one search from an extra vertex."""
    from scipy.sparse.csgraph import breadth_first_order

    p = len(offsets) - 1
    matrix = _matrix(
        np.append(offsets, np.int32(len(near) + len(roots))),
        np.append(near, roots.astype(np.int32)),
    )
    visited, parent = breadth_first_order(matrix, p)
    # The children of the vertices up to the end of one level reach to the end of the next.
    reach = np.cumsum(np.bincount(parent[:p], minlength=p + 1)[visited])
    ends = [0]
    while ends[-1] < p:
        ends.append(int(reach[ends[-1]]))
    steps = np.empty(p, dtype=np.int64)
    steps[visited[1:]] = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    return steps


def _best_level(
    offsets: np.ndarray, near: np.ndarray, piece: np.ndarray, sizes: np.ndarray, height: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cost of the best level in each piece, and the vertices that part it there.

    The separator of a level holds the vertices at or below it that have a neighbour above it.
    """
    low, high = np.full(len(sizes), height.max()), np.full(len(sizes), height.min())
    np.minimum.at(low, piece, height)
    np.maximum.at(high, piece, height)
    # The levels of all the pieces are numbered in one sequence.
    spans = high - low + 1
    level = height + (np.cumsum(spans) - spans - low)[piece]
    owner = np.repeat(np.arange(len(sizes)), spans)
    reach = level.copy()
    joined = np.flatnonzero(np.diff(offsets))
    reach[joined] = np.maximum(
        np.maximum.reduceat(level.take(near), offsets[joined]), level[joined]
    )
    so_far, enclosed = (np.cumsum(np.bincount(x, minlength=len(owner))) for x in (level, reach))
    last = np.cumsum(sizes)[owner]
    sides = (enclosed - last + sizes[owner]) * (last - so_far)
    cost = np.divide(so_far - enclosed, sides, out=np.full(len(owner), np.inf), where=sides > 0)
    chosen = _highest(-cost, owner, len(sizes))
    return cost[chosen], (level <= chosen[piece]) & (chosen[piece] < reach)
