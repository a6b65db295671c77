"""The lasso of a large component, on the junction tree of a working set of pairs.

The lasso is solved within the set. Then every other pair is checked against the optimality
conditions, a strip of `inverse(K)` at a time, and the worst of those that fail join the set.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxggm.arrays.plan import Plan, analyse, compile_graph
from jaxggm.arrays.tree_lasso import TreeLasso
from jaxggm.arrays.workers import placed
from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian.search.correlations import Correlations
from jaxggm.gaussian.search.point import PathPoint
from jaxggm.gaussian.search.screening import violations
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, trace_of_product

# The most pairs that a scan adds for each variable, and the most scans.
_ADDED, _MOST_SCANS = 16, 50
# A pair with no edge stays in the set if its misfit is this share of the penalty.
_NEAR = 0.8
# A whole matrix is faster than a tree whose width is this share of the variables.
_WIDE = 0.25


class TooWide(Exception):
    """The working set's junction tree is too wide to be used."""


def fit_on_tree(
    correlations: Correlations,
    penalty: float,
    tol: float,
    start: PathPoint | None,
    report: Callable[[float], None],
    whole_fits: bool,
) -> PathPoint:
    """The lasso. With `whole_fits`, it gives up on any tree that a whole matrix would beat."""
    p, within, rounds = correlations.p, correlations.within, 0
    support = Graph(range(p), np.empty((0, 2), np.int64)) if start is None else start.graph
    k, kept = np.ones(p) if start is None else start.k, support.edges
    exhaustive = within is not None and within.m <= _ADDED * p
    if within is not None and exhaustive:
        added = within.edges[~np.isnan(correlations.on(within)[p:])]
    else:
        added = violations(correlations, penalty, None, kept, _ADDED)[0]
    for _ in range(_MOST_SCANS):
        graph = Graph.from_pairs(range(p), *np.concatenate([kept, added]).T)
        s = correlations.on(graph)
        with placed():
            problem = TreeLasso(_plan(graph, whole_fits), s, penalty)
            first = carried_over(support, k, graph, np.arange(p))
            at, residual, steps, status = problem.solve(problem.iterate(first), tol, report)
            worst, rounds = 0.0, rounds + steps
            if not exhaustive:
                fitted = partial(problem.rows_of_inverse, at, correlations.strip_rows)
                added, worst = violations(correlations, penalty, fitted, graph.edges, _ADDED)
        support, k = Graph(range(p), graph.edges[at.k[p:] != 0]), at.k[at.k != 0]
        if worst <= tol or status != Status.CONVERGED:
            break
        kept = graph.edges[np.abs(at.marginals - s)[p:] > _NEAR * penalty - tol]
    else:
        status = Status.MAX_ITER
    trace = float(trace_of_product(p, at.k, s))
    return PathPoint(
        penalty, support, k, at.log_det, trace, max(residual, worst), rounds, status, "newton"
    )


def fits_in_memory(correlations: Correlations, penalty: float) -> bool:
    """Whether the tree of all pairs with `|S_ij| > penalty` does, with half to spare."""
    p = correlations.p
    pairs = violations(correlations, penalty, None, np.empty((0, 2), np.int64), p)[0]
    # Two copies of the graph leave room for the pairs that a scan would add.
    twice = Graph.from_pairs(range(2 * p), *np.concatenate([pairs, p + pairs]).T)
    try:
        analyse(twice, None, "newton", "auto")
    except InputError:
        return False
    return True


def _plan(graph: Graph, whole_fits: bool) -> Plan:
    try:
        tree = analyse(graph, None, "newton", "auto")[2].tree if whole_fits else None
        if tree is not None and tree.width > _WIDE * graph.p:
            raise TooWide(f"its junction tree has width {tree.width:,}")
        return compile_graph(graph, method="newton")
    except InputError as error:
        raise TooWide(f"a component of {graph.p:,} variables needs more than that") from error
