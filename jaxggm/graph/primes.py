"""Decomposition by clique separators (Leimer; Olesen and Madsen)."""

from typing import NamedTuple

import numpy as np

from jaxggm.graph import forest
from jaxggm.graph.cut_vertices import by_blocks
from jaxggm.graph.dissection import grid_dimensions
from jaxggm.graph.elimination import eliminate
from jaxggm.graph.junction import JunctionTree, tree_of
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged, batches
from jaxggm.graph.triangulation import NARROW_GRID

# Pairs of vertices looked up in one array operation.
_BATCH = 1 << 20
# Up to this many vertices finer parts save less time than importing SciPy takes.
_TINY = 64


class PrimeParts(NamedTuple):
    """Subgraphs that meet in complete sets, in an order with the running intersection property."""

    members: Ragged
    """The sorted vertices of each part."""
    separators: Ragged
    """The vertices that each part shares with those before it."""
    complete: np.ndarray
    """Whether each part is a clique of the graph."""


def prime_parts(graph: Graph, tree: JunctionTree) -> PrimeParts:
    """Cut the graph at the complete separators that the tree shows.

    The parts are the maximal prime subgraphs when the triangulation is minimal. Otherwise some of
    those may stay merged. The cheapest tree often has fill across cut vertices, so the same order
    is also tried block by block, and whichever gives more parts is used.
    """
    parts = _merged_nodes(graph, tree)
    if graph.p <= _TINY or parts.complete.all():
        return parts
    # A wide grid is one large block, whatever hangs from its rim.
    if tree.width > NARROW_GRID and grid_dimensions(graph):
        return parts
    order = by_blocks(graph, tree.residuals.values[::-1])
    if order is None:
        return parts
    other = _merged_nodes(graph, tree_of(graph, eliminate(graph, order), tree.triangulation))
    return max(parts, other, key=lambda each: len(each.members))


def _merged_nodes(graph: Graph, tree: JunctionTree) -> PrimeParts:
    """Merge the tree nodes whose separator is not complete in the graph."""
    filled = _filled_degrees(tree) > graph.degrees
    cut = _complete(graph, tree.separators, filled)
    part_of_node = (np.cumsum(cut) - 1)[forest.roots(np.where(cut, -1, tree.parent))]
    separators = tree.separators.take(np.flatnonzero(cut))
    own = Ragged.from_sets(part_of_node[tree.home], np.arange(graph.p), len(separators))
    members = separators.union(own)
    return PrimeParts(members, separators, _complete(graph, members, filled))


def _filled_degrees(tree: JunctionTree) -> np.ndarray:
    """The degree of each vertex in the triangulation."""
    degrees = tree.widths[tree.home] - 1
    np.add.at(degrees, tree.separators.values, tree.residuals.sizes[tree.separators.rows])
    return degrees


def _complete(graph: Graph, sets: Ragged, filled: np.ndarray) -> np.ndarray:
    """Which sets are complete in the graph. Each is a separator or a part.

    Such a set lacks an edge only if it lacks one between two `filled` vertices, those that the
    triangulation gave a new neighbour.
    """
    rows = sets.rows
    too_few = graph.degrees[sets.values] < sets.sizes[rows] - 1
    complete = np.bincount(rows[too_few], minlength=len(sets)) == 0
    doubtful = sets.select(complete[rows] & filled[sets.values])

    # Consecutive vertices expose most incomplete sets, at a cost linear in their size.
    rows, vertices = doubtful.rows, doubtful.values
    apart = (rows[:-1] == rows[1:]) & (graph.positions(vertices[:-1], vertices[1:]) < 0)
    complete[rows[1:][apart]] = False

    left = np.flatnonzero(complete & (doubtful.sizes > 2))
    for batch in batches(doubtful.sizes[left] ** 2, _BATCH):
        some = doubtful.take(left[batch])
        a, b = some.pairs()
        apart = graph.positions(some.values[a], some.values[b]) < 0
        complete[left[batch][some.rows[a[apart]]]] = False
    return complete
