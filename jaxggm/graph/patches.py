"""Small overlapping sets of vertices that hold a graph's short cycles. They need no coordinates.

The work is linear in the edges, since a vertex of high degree is the centre of no search.
"""

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged

# The most vertices in a patch, which has room for a cell of a grid with its twelve neighbours.
LARGEST = 13
# Squares are looked for among vertices up to this degree: that of a lattice in four dimensions.
_MOST_DEGREE = 8
# A graph with a larger share of its edges on no short cycle, or at hubs, is no mesh.
_MOST_LOOSE = 0.2


def find_patches(graph: Graph, cliques: Ragged, most_entries: int) -> Ragged | None:
    """Patches that hold every edge, or None if the graph is no mesh.

    They are the neighbourhoods of the vertices in triangles, centre first, if those have at most
    `most_entries` pairs of parameters; then what it takes of `cliques`, of the cycles of four, and
    of single edges.
    """
    degrees = graph.degrees[graph.edges].max(axis=1, initial=0)
    if (
        not graph.m
        or np.mean(degrees > 6 * graph.m / np.count_nonzero(graph.degrees)) >= _MOST_LOOSE
    ):
        return None
    found, loose = [], np.ones(graph.p + graph.m + 1, bool)

    def add(sets: Ragged) -> None:
        first, second = sets.pairs()
        at, row = graph.positions(sets.values[first], sets.values[second]), sets.rows[first]
        found.append(sets.take(np.flatnonzero(np.bincount(row, loose[at] & (at >= 0), len(sets)))))
        loose[at] = False

    add(_neighbourhoods(graph, cliques, most_entries))
    add(cliques.take(np.flatnonzero(cliques.sizes <= LARGEST)))
    add(_squares(graph, graph.edges[loose[graph.p : -1]]))
    left = graph.edges[loose[graph.p : -1]]
    if len(left) >= _MOST_LOOSE * graph.m:
        return None
    return Ragged.concatenate([*found, _rows(left)])


def _rows(table: np.ndarray) -> Ragged:
    return Ragged.from_sizes(np.full(len(table), table.shape[1]), table.ravel())


def _neighbourhoods(graph: Graph, cliques: Ragged, most_entries: int) -> Ragged:
    """None where most are too large, since those of a mesh's rim alone would unbalance the sum."""
    in_triangle = np.bincount(cliques.values, minlength=graph.p) > 0
    centres = np.flatnonzero(in_triangle & (graph.degrees < LARGEST))
    # The neighbourhood of a vertex of degree d in a plane mesh has about d^2 / 3 + d parameters.
    degrees = graph.degrees[centres].astype(float)
    affordable = ((degrees**2 / 3 + degrees) ** 2).sum() <= most_entries
    if not (affordable and len(centres) > 0.8 * in_triangle.sum()):
        return Ragged.from_sizes([], [])
    near = graph.neighbours().take(centres)
    return Ragged.from_sizes(near.sizes + 1, np.insert(near.values, near.offsets[:-1], centres))


def _squares(graph: Graph, edges: np.ndarray) -> Ragged:
    """Cycles of four vertices beside `edges`. Two vertices with `k` in common give `k - 1`."""
    near = np.bincount(edges.ravel(), minlength=graph.p) > 0
    near[graph.edges[near[graph.edges].any(axis=1)]] = True
    near &= graph.degrees <= _MOST_DEGREE
    around = Graph(graph.nodes, graph.edges[near[graph.edges].all(axis=1)]).neighbours()
    first, second = around.pairs()
    # Of the two diagonals of a square, the one that holds its lowest vertex finds it.
    middle = around.rows[first]
    kept = around.values[first] < middle
    a, b, middle = around.values[first[kept]], around.values[second[kept]], middle[kept]
    order = np.argsort(a * graph.p + b, kind="stable")
    a, b, middle = a[order], b[order], middle[order]
    again = np.flatnonzero((a[1:] == a[:-1]) & (b[1:] == b[:-1]))
    return _rows(np.stack([a[again], middle[again], middle[again + 1], b[again]], axis=1))
