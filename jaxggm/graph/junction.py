"""The junction tree of a triangulation, with its nodes in a D-ordering."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxggm.graph.elimination import Elimination
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.graph.triangulation import Cost, Triangulation, cubic_cost, triangulate


@dataclass(frozen=True, eq=False)
class JunctionTree:
    """A forest on the maximal cliques of a triangulation, numbered in depth-first preorder.

    A set that is complete in the triangulation lies in node `max(home[set])`.

    Attributes
    ----------
    parent
        `(M,)` the parent of each node, or -1.
    residuals
        The sorted vertices that each node has and its parent lacks. They partition the vertices.
    separators
        The sorted vertices that each node shares with its parent.
    home
        `(p,)` the node whose residual holds each vertex.
    fill
        The number of edges that the triangulation adds to the graph.
    triangulation
        The name of the order used, or `"given"` for the user's own. `"auto"` may also end with
        `"min-degree by blocks"`, `"level sets"` on a large grid or, for a chordal graph,
        `"natural"` (the order of the columns) or `"mcs"` (maximum cardinality search).
    """

    parent: np.ndarray
    residuals: Ragged
    separators: Ragged
    home: np.ndarray
    fill: int
    triangulation: str

    @property
    def widths(self) -> np.ndarray:
        """The number of vertices in each node."""
        return self.residuals.sizes + self.separators.sizes

    @property
    def width(self) -> int:
        """The number of vertices in the largest node."""
        return int(self.widths.max(initial=0))

    def members(self) -> Ragged:
        """The sorted vertices of each node."""
        return self.separators.union(self.residuals)


def junction_tree(
    graph: Graph,
    triangulation: Triangulation = "auto",
    *,
    cost: Cost | None = None,
    admit: Callable[[np.ndarray, np.ndarray, np.ndarray], object] | None = None,
) -> JunctionTree:
    """Triangulate a graph and build the junction tree.

    Parameters
    ----------
    triangulation
        `"auto"`, `"mcs-m"`, `"min-degree"`, `"min-fill"`, `"nested-dissection"` (or `"metis"`), a
        chordal supergraph, or an array of the positions in elimination order.
        `"auto"` adds no edge to a chordal graph.
    cost
        Ranks the candidates of `"auto"`, given `parent, residual_sizes, separator_sizes`.
    admit
        Sees the same three arrays of the chosen tree before its fill is formed, and may raise.
    """
    name, elimination = triangulate(graph, triangulation, cost or cubic_cost)
    if admit is not None:
        admit(*elimination.shape)
    return tree_of(graph, elimination, name)


def tree_of(graph: Graph, elimination: Elimination, name: str) -> JunctionTree:
    """Form the fill of an elimination."""
    return JunctionTree(
        parent=elimination.parent,
        residuals=Ragged.from_sets(elimination.home, np.arange(graph.p), len(elimination.parent)),
        separators=elimination.separators(),
        home=elimination.home,
        fill=elimination.edge_count - graph.m,
        triangulation=name,
    )
