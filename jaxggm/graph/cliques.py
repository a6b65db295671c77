"""The cliques of a graph, each assigned to a node of its junction tree."""

from typing import NamedTuple

import numpy as np

from jaxggm.graph.clique_search import clique_cover, maximal_cliques
from jaxggm.graph.elimination import inverse
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged


class Cliques(NamedTuple):
    """Maximal cliques that together hold every edge and vertex, sorted by node."""

    members: Ragged
    """The sorted vertices of each clique."""
    node: np.ndarray
    """The highest tree node that holds each clique."""
    maximal: bool
    """Whether these are all the maximal cliques, and not just a cover."""


def find_cliques(graph: Graph, tree: JunctionTree) -> Cliques:
    """All the maximal cliques where they are few, and otherwise enough to cover the graph.

    A cover constrains the same entries, so it leads to the same Gaussian fit.
    """
    if tree.fill == 0:
        return Cliques(tree.members(), np.arange(len(tree.parent)), True)
    members, maximal = cliques_of(graph)
    node = np.maximum.reduceat(tree.home[members.values], members.offsets[:-1])
    by_node = np.argsort(node * graph.p + members.values[members.offsets[:-1]], kind="stable")
    return Cliques(members.take(by_node), node[by_node], maximal)


def cliques_of(graph: Graph) -> tuple[Ragged, bool]:
    """The same cliques with no tree, and whether they are all the maximal ones."""
    if graph.degrees.min() and not has_triangle(graph):
        return Ragged.from_sizes(np.full(graph.m, 2), graph.edges.ravel()), True
    order, size = np.argsort(graph.degrees, kind="stable"), graph.p + graph.m
    ranked = graph.renumbered(inverse(order))
    every = maximal_cliques(ranked, size_limit=4 * size + 1000, work_limit=200 * size + 10**6)
    found = clique_cover(ranked) if every is None else every
    return Ragged.from_sets(found.rows, order[found.values], len(found)), every is not None


def has_triangle(graph: Graph) -> bool:
    """False only if the graph certainly has no triangle."""
    if graph.share_in_triangles > 0:
        return True
    # Taken in order of degree, no vertex has many later neighbours.
    rank = np.argsort(np.argsort(graph.degrees, kind="stable"), kind="stable")
    ranked = graph.renumbered(rank)
    later = ranked.later_neighbours()
    if (later.sizes**2).sum() > 64 * graph.m:
        return True
    first, second = later.pairs()
    return bool((ranked.positions(later.values[first], later.values[second]) >= 0).any())
