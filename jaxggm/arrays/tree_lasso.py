"""The lasso among the edges of one plan, by Newton's method on the level pass."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.arrays.host_newton import Iterate, Linear, PatternNewton
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import pad
from jaxggm.engine import passes
from jaxggm.engine.substitution import substitute
from jaxggm.graph.patterns import as_sparse, entries
from jaxggm.kernels.compiling import QuicklyCompiled
from jaxggm.schedule.levels import Levels

# The most entries in a piece of a product of sparse matrices.
_PIECE = 1 << 24


@QuicklyCompiled
def _measure(levels: Levels, k: Array) -> tuple[passes.Factor, passes.Covariances]:
    sigma, factored = passes.covariances(levels, passes.factor(levels, k), len(k), True)
    return factored, sigma


_hessian_product = QuicklyCompiled(passes.hessian_product)


@partial(QuicklyCompiled, static_argnums=(0, 1))
def _columns(p: int, count: int, levels: Levels, factored: passes.Factor, first: Array) -> Array:
    chosen = jnp.arange(p)[:, None] == first + jnp.arange(count)[None]
    return substitute(levels, factored.conditionals, chosen.astype(factored.log_det.dtype))


class TreeLasso(PatternNewton):
    """The problem for the correlations `s` on the pattern of `plan`. It needs float64 enabled."""

    def __init__(self, plan: Plan, s: np.ndarray, penalty: float) -> None:
        self._plan, self._graph, self._levels = plan, compiled(plan).graph, compiled(plan).levels
        super().__init__(plan.p, s, penalty)

    def rows_of_inverse(self, at: Iterate, count: int, first: int) -> np.ndarray:
        """`count` rows of `inverse(K)` from `first` on, with zeros past its end."""
        columns = _columns(self._plan.p, count, self._levels, at.measured[0], np.int32(first))
        return np.asarray(columns).T

    def _measure(self, k: np.ndarray) -> tuple[np.ndarray, float, Any]:
        factored, sigma = measured = _measure(self._levels, pad(self._plan, k))
        return np.asarray(sigma.marginals)[: len(k)], float(factored.log_det), measured

    def _hessian(self, at: Iterate) -> tuple[Linear, Linear]:
        def product(change: np.ndarray) -> np.ndarray:
            image = _hessian_product(self._levels, *at.measured, pad(self._plan, change))
            return np.asarray(image)[: len(change)]

        return product, _Sandwich(self._graph, at.k)


class _Sandwich:
    """`K R K` on the pattern: the inverse information of the complete graph, as a preconditioner.

    A penalty keeps K from being nearly singular, which is where this one would be poor.
    """

    def __init__(self, graph: Any, k: np.ndarray) -> None:
        self._graph, self._k = graph, as_sparse(graph, k)
        self._k.eliminate_zeros()
        linked, (self._i, self._j) = as_sparse(graph, np.ones(len(k))), entries(graph)
        reach = np.minimum(linked @ (linked @ (1 + graph.degrees)), graph.p)
        self._piece = np.cumsum(reach) // _PIECE

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        middle, result = as_sparse(self._graph, vector), np.empty(len(vector))
        middle.eliminate_zeros()
        for piece in np.unique(self._piece):
            a, b = np.searchsorted(self._piece, [piece, piece + 1])
            inside = (a <= self._i) & (self._i < b)
            rows = self._k[a:b] @ middle @ self._k
            result[inside] = rows[self._i[inside] - a, self._j[inside]]
        return result
