"""Choose a triangulation: by name, as the user gives it, or by predicted cost."""

from collections.abc import Callable

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph import forest, orderings
from jaxggm.graph.chordal import may_be_chordal, natural_order, perfect_order
from jaxggm.graph.cut_vertices import by_blocks
from jaxggm.graph.dissection import grid_dimensions
from jaxggm.graph.elimination import Elimination, eliminate
from jaxggm.graph.model import Graph

# The name of an ordering, an elimination order of positions, or a chordal supergraph.
Triangulation = str | np.ndarray | Graph
Cost = Callable[[np.ndarray, np.ndarray, np.ndarray], float]

ORDERINGS = {
    "mcs-m": orderings.mcs_m,
    "min-degree": orderings.min_degree,
    "min-fill": orderings.min_fill,
    "nested-dissection": orderings.nested_dissection,
}

# Up to this many vertices minimum fill takes less time than importing a library.
_TINY = 64
# Minimum degree is quick with this many vertices or independent cycles, whatever the graph.
_SMALL = 5000
# Its time grows faster than the fill, so it is not tried where nested dissection gave more.
_AFFORDABLE_FILL = 10**7
# A tree this narrow leaves nested dissection nothing to gain, unless it is deep.
_THIN = 6
# On a grid with a wider tree than this, other orders gain too little to be worth their time.
NARROW_GRID = 200
# Maximum cardinality search meets a chordless cycle of a mesh or a network in far fewer steps.
_PROBE_STEPS = 2000


def cubic_cost(
    parent: np.ndarray, residual_sizes: np.ndarray, separator_sizes: np.ndarray
) -> float:
    """The arithmetic of one pass over the tree, and an overhead for each node."""
    return float(((residual_sizes + separator_sizes) ** 3.0).sum() + 100 * len(parent))


def triangulate(graph: Graph, triangulation: Triangulation, cost: Cost) -> tuple[str, Elimination]:
    """The name of the triangulation used, and its elimination."""
    if not isinstance(triangulation, str):
        return "given", _given(graph, triangulation)
    if triangulation == "auto":
        tried = _candidates(graph)
        return min(tried.items(), key=lambda item: cost(*item[1].shape))
    name = "nested-dissection" if triangulation == "metis" else triangulation
    if name not in ORDERINGS:
        raise InputError(
            f"Unknown triangulation {triangulation!r}. Choose 'auto', "
            f"{', '.join(map(repr, ORDERINGS))}, or give a chordal graph or an elimination order."
        )
    return name, _by_name(graph, name)


def _by_name(graph: Graph, name: str) -> Elimination:
    return eliminate(graph, ORDERINGS[name](graph))


def _candidates(graph: Graph) -> dict[str, Elimination]:
    tried = _first_attempt(graph)
    if graph.p <= _TINY or _is_perfect(graph, tried):
        return tried
    if "min-degree" in tried and _is_thin_and_shallow(tried["min-degree"]):
        return tried
    dimensions = 0 if tried else grid_dimensions(graph)
    if dimensions == 3 or (dimensions == 2 and graph.p > NARROW_GRID**2):
        tried["level sets"] = dissected = eliminate(graph, orderings.level_sets(graph))
        # Holes or a few long edges spoil the level sets. A box's are 1.5 sections wide.
        if NARROW_GRID < _width(dissected) <= 1.5 * graph.p ** (1 - 1 / dimensions):
            return tried
    tried["nested-dissection"] = dissected = _by_name(graph, "nested-dissection")
    if dimensions == 2 and NARROW_GRID < _width(dissected) <= 3 * graph.p**0.5:
        return tried
    # The stand-in for METIS is poor on graphs with short paths, so its fill says less.
    affordable = _AFFORDABLE_FILL * (1 if orderings.has_metis() else 100)
    if "min-degree" not in tried and dissected.edge_count <= affordable:
        tried |= _min_degree(graph)
    return tried


def _first_attempt(graph: Graph) -> dict[str, Elimination]:
    """Only eliminations without fill if the graph is chordal; otherwise any made on the way."""
    if graph.p <= _TINY:
        # A chordal graph always has a vertex that adds no edge, so minimum fill is exact on it.
        return {"min-fill": _by_name(graph, "min-fill")}
    large = min(graph.p, graph.m - graph.p) > _SMALL
    if large and perfect_order(graph, _PROBE_STEPS) is None:
        return {}
    if (order := natural_order(graph)) is not None:
        return {"natural": eliminate(graph, order)}
    if large and not may_be_chordal(graph):
        return {}
    tried = _min_degree(graph)
    if perfect := {name: found for name, found in tried.items() if found.edge_count == graph.m}:
        return perfect
    if graph.p > _SMALL and not may_be_chordal(graph):
        return tried
    order = perfect_order(graph)
    return tried if order is None else {"mcs": eliminate(graph, order)}


def _min_degree(graph: Graph) -> dict[str, Elimination]:
    order = orderings.min_degree(graph)
    tried = {"min-degree": eliminate(graph, order)}
    if not _is_perfect(graph, tried) and (blockwise := by_blocks(graph, order)) is not None:
        tried["min-degree by blocks"] = eliminate(graph, blockwise)
    return tried


def _is_perfect(graph: Graph, tried: dict[str, Elimination]) -> bool:
    return any(elimination.edge_count == graph.m for elimination in tried.values())


def _is_thin_and_shallow(elimination: Elimination) -> bool:
    parent, thin = elimination.parent, _width(elimination) <= _THIN
    return bool(thin and forest.depths(parent).max() <= 4 * len(parent).bit_length())


def _width(elimination: Elimination) -> int:
    return int((elimination.residual_sizes + elimination.separator_sizes).max())


def _given(graph: Graph, filled: np.ndarray | Graph) -> Elimination:
    if not isinstance(filled, Graph):
        return eliminate(graph, filled)
    for i, j in graph.edges[filled.positions(*graph.edges.T) < 0][:1]:
        raise InputError(
            f"The triangulation lacks the graph's edge ({graph.nodes[i]!r}, {graph.nodes[j]!r}). "
            "It must hold every edge of the graph."
        )
    tried = _first_attempt(filled)
    if not _is_perfect(filled, tried):
        raise InputError(
            "The triangulation is not chordal: it has a cycle of four or more vertices without a "
            "chord. Add chords, or use triangulation='auto'."
        )
    return next(iter(tried.values()))
