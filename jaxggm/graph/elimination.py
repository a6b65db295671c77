"""The shape of the junction tree that an elimination order gives, found without forming the fill.

The elimination tree is Liu's, and the counts are those of Gilbert, Ng and Peyton. Both take time
near-linear in the graph, however large its triangulation is.
"""

from dataclasses import dataclass

import numpy as np

from jaxggm.graph import forest
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged, ranges, run_starts
from jaxggm.graph.sparse import adjacency

# Up to this many edges a plain loop takes less time than SciPy's calls, let alone its import.
_LOOP_EDGES = 4000


@dataclass(frozen=True, eq=False)
class Elimination:
    """A junction tree whose separators are counted but not yet listed.

    Graph edge `k` puts vertex `path_vertex[k]` in the separators of the nodes from
    `path_start[k]` up to, but not including, `path_stop[k]`. One vertex's paths are disjoint.
    """

    parent: np.ndarray
    residual_sizes: np.ndarray
    separator_sizes: np.ndarray
    home: np.ndarray
    path_vertex: np.ndarray
    path_start: np.ndarray
    path_stop: np.ndarray

    @property
    def shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parent, the residual size and the separator size of each node."""
        return self.parent, self.residual_sizes, self.separator_sizes

    @property
    def edge_count(self) -> int:
        """The number of edges in the triangulation."""
        new = self.residual_sizes
        return int((new * (new - 1) // 2 + new * self.separator_sizes).sum())

    def separators(self) -> Ragged:
        """List the separators, doubling the known part of every path in each pass."""
        depth = forest.depths(self.parent)
        lengths = depth[self.path_start] - depth[self.path_stop]
        vertices = np.repeat(self.path_vertex, lengths)
        nodes = np.repeat(self.path_start, lengths)
        starts = np.cumsum(lengths) - lengths
        jump, known = self.parent, 1
        while (longer := lengths > known).any():
            starts, lengths = starts[longer], lengths[longer]
            done = ranges(starts, np.minimum(known, lengths - known))
            nodes[done + known] = jump[nodes[done]]
            jump, known = np.where(jump < 0, -1, jump[jump]), 2 * known
        return Ragged.from_sets(nodes, vertices, len(self.parent))


def eliminate(graph: Graph, order: np.ndarray) -> Elimination:
    """Eliminate the vertices in the given order, first to last."""
    rank = inverse(order)
    tree = elimination_tree(graph.renumbered(rank))

    # From here on vertices are numbered in preorder, so that a subtree is a range of numbers.
    sizes = forest.subtree_sizes(tree)
    number = forest.preorder(tree, sizes)
    by_number = inverse(number)
    parent = np.where(tree < 0, -1, number[tree])[by_number]
    upper, lower = graph.renumbered(number[rank]).edges.T

    # A vertex is joined to everything on the paths down to its neighbours. Each path is new only
    # below the place where it meets the path to the neighbour before.
    meeting = upper.copy()
    later = np.flatnonzero(~run_starts(upper))
    meeting[later] = _common_ancestors(parent, lower[later - 1], lower[later])
    net = np.bincount(lower, minlength=graph.p) - np.bincount(meeting, minlength=graph.p)
    running = np.concatenate([[0], np.cumsum(net)])
    counts = running[np.arange(graph.p) + sizes[by_number]] - running[:-1]

    node, tops = _maximal_cliques(parent, counts)
    return Elimination(
        parent=np.where(parent[tops] < 0, -1, node[parent[tops]]),
        residual_sizes=np.bincount(node, minlength=len(tops)),
        separator_sizes=counts[tops],
        home=node[number[rank]],
        path_vertex=order[by_number[upper]],
        path_start=node[lower],
        path_stop=node[meeting],
    )


def inverse(permutation: np.ndarray) -> np.ndarray:
    """The permutation that undoes this one."""
    result = np.empty(len(permutation), dtype=np.int64)
    result[permutation] = np.arange(len(permutation))
    return result


def components(p: int, i: np.ndarray, j: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected components of the edges `(i, j)`, and that of each vertex."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(adjacency(p, i, j), directed=False)


def elimination_tree(graph: Graph) -> np.ndarray:
    """For each vertex, the first later one it is joined to once the earlier are eliminated."""
    return _tree_by_loop(graph) if graph.m <= _LOOP_EDGES else _tree_by_halving(graph)


def _tree_by_loop(graph: Graph) -> np.ndarray:
    parent = np.full(graph.p, -1)
    shortcut: dict[int, int] = {}
    for low, high in graph.edges[np.argsort(graph.edges[:, 1])].tolist():
        while low != high:
            above = shortcut.get(low)
            shortcut[low] = high
            if above is None:
                parent[low] = above = high
            low = above
    return parent


def _tree_by_halving(graph: Graph) -> np.ndarray:
    """Split every range of vertices in two, settle the edges that cross, and repeat.

    The last vertex of a component of the lower half is the child of the first vertex that the
    component reaches in the upper half, and that vertex inherits its other crossing edges.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    p = graph.p
    low, high = graph.edges.T
    if graph.m > p:
        # The tree depends only on the components of each prefix of the vertices; these keep them.
        spanning = minimum_spanning_tree(adjacency(p, low, high, high))
        low, high = np.sort(spanning.tocoo().coords, axis=0)
    low, high = low.astype(np.int32), high.astype(np.int32)
    vertices = np.arange(p, dtype=np.int32)
    parent = np.full(p, p, dtype=np.int32)
    for bit in reversed(range((p - 1).bit_length())):
        crossing = np.flatnonzero((low ^ high) >> bit)
        if not len(crossing):
            continue
        below = np.flatnonzero(high & (1 << bit) == 0)
        count, component = components(p, low[below], high[below])
        last = np.zeros(count, dtype=np.int32)
        np.maximum.at(last, component, vertices)
        child = last[component[low[crossing]]]
        np.minimum.at(parent, child, high[crossing])
        low[crossing] = parent[child]
        unsettled = low != high
        low, high = low[unsettled], high[unsettled]
    return np.where(parent == p, -1, parent).astype(np.int64)


def _common_ancestors(parent: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In preorder, the lowest common ancestor of `a < b` is the least of `parent[a + 1:b + 1]`."""
    result = np.empty_like(a)
    levels = np.frexp(b - a)[1] - 1
    least = parent
    for level in range(levels.max(initial=-1) + 1):
        span = 1 << level
        asked = np.flatnonzero(levels == level)
        result[asked] = np.minimum(least[a[asked] + 1], least[b[asked] + 1 - span])
        least = np.minimum(least[:-span], least[span:])
    return result


def _maximal_cliques(parent: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge each vertex with one child whose clique holds its own.

    Returns the node of each vertex, and the top vertex of each node.
    """
    covers = np.flatnonzero((parent >= 0) & (counts == counts[parent] + 1))
    heir = np.full(len(parent), -1)
    np.maximum.at(heir, parent[covers], covers)
    chain = np.full(len(parent), -1)
    chain[heir[heir >= 0]] = np.flatnonzero(heir >= 0)
    return (np.cumsum(chain < 0) - 1)[forest.roots(chain)], np.flatnonzero(chain < 0)
