"""Choose a junction tree whose tables have few cells."""

import heapq
import math
from collections.abc import Callable

import numpy as np

from jaxggm.graph.junction import JunctionTree, junction_tree
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged

# A tree with fewer cells for each node is fitted sooner than a better one is found.
SMALL_NODE = 1000


def small_tree(
    graph: Graph, sizes: np.ndarray, admit: Callable[[np.ndarray], None]
) -> JunctionTree:
    """Triangulate a graph whose variables have `sizes` levels.

    `admit` sees the widths of the nodes before any fill is formed, and may raise.
    """
    varying = sizes[sizes > 1]
    typical = np.log(varying).mean() if len(varying) else 0.0
    tree = junction_tree(
        graph,
        cost=lambda _, new, shared: float(np.logaddexp.reduce((new + shared) * typical)),
        admit=lambda _, new, shared: admit(new + shared),
    )
    if not tree.fill or varying.min() == varying.max():
        return tree

    # The general orders count variables, not levels, and may join two that have very many.
    total = _log_total(tree, sizes)
    if total <= math.log(SMALL_NODE * len(tree.parent)):
        return tree
    order = _smallest_table_first(graph, np.log(sizes).tolist(), total)
    other = tree if order is None else junction_tree(graph, np.asarray(order))
    return other if _log_total(other, sizes) < total else tree


def log_lengths(sizes: np.ndarray, tables: Ragged) -> np.ndarray:
    """The logarithm of the number of cells of each table, which cannot overflow."""
    return np.bincount(tables.rows, np.log(sizes[tables.values]), len(tables))


def _log_total(tree: JunctionTree, sizes: np.ndarray) -> float:
    return float(np.logaddexp.reduce(log_lengths(sizes, tree.members())))


def _smallest_table_first(graph: Graph, logs: list[float], limit: float) -> list[int] | None:
    """Eliminate the variable whose neighbourhood has fewest cells; None once all exceed `limit`."""
    around = {v: set(row.tolist()) for v, row in enumerate(graph.neighbours())}
    weights = [logs[v] + sum(logs[u] for u in around[v]) for v in around]
    heap = sorted(zip(weights, around, strict=True))
    order = []
    while around:
        weight, v = heapq.heappop(heap)
        if v not in around or weight != weights[v]:
            continue
        if weight > limit:
            return None
        order.append(v)
        neighbours = around.pop(v)
        for u in neighbours:
            added = neighbours - around[u] - {u}
            around[u].remove(v)
            around[u] |= added
            weights[u] += sum(logs[w] for w in added) - logs[v]
            heapq.heappush(heap, (weights[u], u))
    return order
