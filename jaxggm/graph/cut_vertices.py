"""Rearrange an elimination order so that no fill crosses a cut vertex.

Minimum degree gladly eliminates a vertex on the path between two cycles, which fuses them and the
path into one part that has to iterate. Taking the biconnected blocks leaf first keeps them apart.
"""

import numpy as np

from jaxggm.graph import forest
from jaxggm.graph.elimination import components, inverse
from jaxggm.graph.model import Graph
from jaxggm.graph.sparse import adjacency


def by_blocks(graph: Graph, order: np.ndarray) -> np.ndarray | None:
    """Keep `order` within each block, and put every block before the one it hangs from.

    None where each component is one block, so that there is nothing to gain.
    """
    parent, visit = _breadth_first_forest(graph, inverse(order))
    count, block = _blocks(graph, parent)
    trees = np.count_nonzero(parent < 0)
    if count - trees == np.count_nonzero(graph.degrees[parent < 0]):
        return None
    first_visit = np.full(count, graph.p)
    np.minimum.at(first_visit, block, visit)
    return order[np.argsort(-first_visit[block[order]], kind="stable")]


def _breadth_first_forest(graph: Graph, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each vertex's parent and time of visit, from the vertex of highest rank in its component."""
    from scipy.sparse.csgraph import breadth_first_order

    p = graph.p
    count, component = components(p, *graph.edges.T)
    highest = np.zeros(count, dtype=np.int64)
    np.maximum.at(highest, component, rank)
    roots = np.flatnonzero(rank == highest[component])
    # One search serves all the components, from an extra vertex joined to their roots.
    i, j = np.concatenate([graph.edges.T, [roots, np.full(count, p)]], axis=1)
    visited, parent = breadth_first_order(adjacency(p + 1, i, j), p, directed=False)
    return np.where(parent == p, -1, parent)[:p].astype(np.int64), inverse(visited[1:])


def _blocks(graph: Graph, parent: np.ndarray) -> tuple[int, np.ndarray]:
    """Tarjan and Vishkin's block of the edge from each vertex to its parent; a root is alone.

    An edge outside a breadth-first forest never joins a vertex to its ancestor.
    """
    sizes = forest.subtree_sizes(parent)
    number = forest.preorder(parent, sizes)
    a, b = graph.edges.T
    a, b = graph.edges[(parent[a] != b) & (parent[b] != a)].T
    lowest, highest = number.copy(), number.copy()
    for end, other in ((a, b), (b, a)):
        np.minimum.at(lowest, end, number[other])
        np.maximum.at(highest, end, number[other])
    lowest, highest = (
        -forest.subtree_maxima(parent, -lowest),
        forest.subtree_maxima(parent, highest),
    )
    escapes = (lowest < number[parent]) | (highest >= (number + sizes)[parent])
    tied = np.flatnonzero((parent >= 0) & escapes)
    return components(graph.p, np.concatenate([a, tied]), np.concatenate([b, parent[tied]]))
