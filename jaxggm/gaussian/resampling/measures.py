"""The centralities of a batch of stored precisions."""

import numpy as np

from jaxggm.arrays.density import marginals
from jaxggm.arrays.workers import placed
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.network import centralities
from jaxggm.gaussian.plans import plan_for
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, partial_correlations

# Whole inverses serve up to this many variables, and graphs with this many edges a variable.
_FEW_VARIABLES, _MANY_EDGES = 200, 12


def measures(graph: Graph, precision: np.ndarray) -> dict[str, np.ndarray]:
    """Each centrality, `(fits, p)`, of `(fits, p + m)` positive definite precisions."""
    weights = partial_correlations(graph, precision)
    return centralities(graph, weights, _inflation(graph, weights))


def _inflation(graph: Graph, weights: np.ndarray) -> np.ndarray:
    """`K_ii W_ii`: the diagonal of the inverse of `K`, once that is scaled to a unit diagonal."""
    p, scaled = graph.p, np.hstack([np.ones((len(weights), graph.p)), -weights])
    if p > _FEW_VARIABLES and graph.m < _MANY_EDGES * p:
        with placed():
            plan = plan_for(graph, "newton")
            return np.array([np.asarray(marginals(plan, each))[:p] for each in scaled])
    inverses = (np.linalg.inv(as_dense(graph, scaled[some])) for some in chunks(len(scaled), p**2))
    return np.concatenate([np.diagonal(each, axis1=1, axis2=2).copy() for each in inverses])
