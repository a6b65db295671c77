"""The cliques of three or more vertices, as gathers for the preconditioner and the start."""

from itertools import combinations
from typing import Any

import numpy as np

from jaxggm.graph.cliques import cliques_of, has_triangle
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.schedule.capacity import round_up
from jaxggm.schedule.clique_blocks import entries
from jaxggm.schedule.coarsen import places

# For each size class, `(count, size, size)` positions in a pattern vector, or -1 in the padding.
Cover = tuple[Any, ...]

_MOST_CLASSES, _UNIFORM = 3, 6
# Less work than this, in multiplications, is not worth another class or another program.
_NEGLIGIBLE = 1 << 16


def cover_of(graph: Graph, cliques: Ragged) -> Cover:
    """The cover of `graph` by its `large_cliques`."""
    sizes = _size_classes(cliques.sizes) if len(cliques) else np.empty(0, np.int64)
    kind, classes = np.searchsorted(sizes, cliques.sizes), []
    for k, size in enumerate(sizes.tolist()):
        some = cliques.take(np.flatnonzero(kind == k))
        few = len(some) * size**3 < _NEGLIGIBLE
        count = round_up(max(len(some), 1024 // size**2), steps=1 if few else 4)
        classes.append(_gather(graph, some, size, count))
    return tuple(classes)


def uniform_cover(graph: Graph, length: int) -> Cover:
    """The largest cliques, cut to one size, in a shape that depends on `length` alone.

    Plans with this cover share programs, and stack. Any set of cliques serves, if less well.
    """
    cliques, count = large_cliques(graph), max(16, length // 4)
    cliques = cliques.take(np.argsort(-cliques.sizes, kind="stable")[:count])
    return (_gather(graph, cliques.select(places(cliques) < _UNIFORM), _UNIFORM, count),)


def large_cliques(graph: Graph) -> Ragged:
    """Maximal cliques of three or more vertices: all of them, unless they are too many."""
    if not has_triangle(graph):
        return Ragged.from_sizes([], [])
    cliques, _ = cliques_of(graph)
    return cliques.take(np.flatnonzero(cliques.sizes > 2))


def _size_classes(sizes: np.ndarray) -> np.ndarray:
    rounded = [round_up(size, steps=2 if size <= 32 else 8) for size in np.unique(sizes)]
    *lower, top = np.unique(rounded).tolist()
    counts = np.bincount(sizes)

    def price(classes: tuple[int, ...]) -> float:
        padded = np.array(classes, float)[np.searchsorted(classes, np.arange(len(counts)))]
        return (counts @ (padded**2 * (padded + 4)) + _NEGLIGIBLE) * 1.6 ** len(classes)

    options = ((*some, top) for n in range(_MOST_CLASSES) for some in combinations(lower, n))
    return np.array(min(options, key=price))


def _gather(graph: Graph, cliques: Ragged, size: int, count: int) -> np.ndarray:
    (row, column), slot = entries(cliques), places(cliques)
    result = np.full((count, size, size), -1, dtype=np.int32)
    positions = graph.positions(cliques.values[row], cliques.values[column])
    result[cliques.rows[row], slot[row], slot[column]] = positions
    return result
