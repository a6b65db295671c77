"""The lasso among the edges of one plan, by Newton's method on the level pass.

With its signs known, the lasso is a fit of `S + penalty sign(K)` on its support. Each round
guesses the signs, takes one Newton step for that fit, and sets to zero what would change sign.
Vectors are pattern vectors on the scale of correlations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import pad
from jaxggm.engine import passes
from jaxggm.engine.solution import Status
from jaxggm.engine.substitution import substitute
from jaxggm.graph.patterns import as_sparse, entries
from jaxggm.kernels.compiling import QuicklyCompiled
from jaxggm.schedule.levels import Levels

_MOST_ROUNDS, _MOST_CG_STEPS, _MOST_CORRECTIONS, _PATIENCE = 200, 200, 4, 6
# The most entries in a piece of a product of sparse matrices.
_PIECE = 1 << 24
_EPSILON = float(np.finfo(np.float64).eps)


class Iterate(NamedTuple):
    """A precision, its inverse on the pattern, and the lasso's objective: NaN unless definite."""

    k: np.ndarray
    marginals: np.ndarray
    log_det: float
    objective: float
    measured: tuple[passes.Factor, passes.Covariances]


class Ended(NamedTuple):
    """The last iterate, and its largest violation of the optimality conditions on the pattern."""

    at: Iterate
    residual: float
    rounds: int
    status: Status


@QuicklyCompiled
def _measure(levels: Levels, k: Array) -> tuple[passes.Factor, passes.Covariances]:
    sigma, factored = passes.covariances(levels, passes.factor(levels, k), len(k), True)
    return factored, sigma


_hessian_product = QuicklyCompiled(passes.hessian_product)


@partial(QuicklyCompiled, static_argnums=(0, 1))
def _columns(p: int, count: int, levels: Levels, factored: passes.Factor, first: Array) -> Array:
    chosen = jnp.arange(p)[:, None] == first + jnp.arange(count)[None]
    return substitute(levels, factored.conditionals, chosen.astype(factored.log_det.dtype))


class TreeLasso:
    """The problem for the correlations `s` on the pattern of `plan`. It needs float64 enabled."""

    def __init__(self, plan: Plan, s: np.ndarray, penalty: float) -> None:
        self._plan, self._graph, self._levels = plan, compiled(plan).graph, compiled(plan).levels
        self._s, self._is_edge = s, np.arange(len(s)) >= plan.p
        self._weights, self._prices = 1.0 + self._is_edge, penalty * self._is_edge

    def solve(self, start: np.ndarray, tol: float, report: Callable[[float], None]) -> Ended:
        """Improve the positive definite `start` until the conditions hold within `tol`."""
        at, lowest, idle = self._iterate(start), np.inf, 0
        for rounds in range(_MOST_ROUNDS + 1):
            gap = at.marginals - self._s
            free = (at.k != 0) | (np.abs(gap) > self._prices)
            signs = np.where(at.k != 0, np.sign(at.k), np.sign(gap)) * free
            misfit = (gap - self._prices * signs) * free
            residual = float(np.abs(misfit).max() + _EPSILON * at.k.max())
            report(residual)
            lowest, idle = min(lowest, residual), 0 if residual < lowest else idle + 1
            if residual <= tol:
                return Ended(at, residual, rounds, Status.CONVERGED)
            if at.objective + at.log_det <= 0:
                return Ended(at, residual, rounds, Status.NO_MLE)
            if rounds == _MOST_ROUNDS:
                break
            accuracy = min(0.1, max(np.sqrt(residual), 0.1 * tol / residual))
            better = self._improved(at, signs, misfit, accuracy)
            if better is None or (idle >= _PATIENCE and lowest < 1e-9):
                return Ended(at, residual, rounds, Status.STALLED)
            at = better
        return Ended(at, residual, rounds, Status.MAX_ITER)

    def rows_of_inverse(self, at: Iterate, count: int, first: int) -> np.ndarray:
        """`count` rows of `inverse(K)` from `first` on, with zeros past its end."""
        columns = _columns(self._plan.p, count, self._levels, at.measured[0], np.int32(first))
        return np.asarray(columns).T

    def _improved(
        self, at: Iterate, signs: np.ndarray, misfit: np.ndarray, accuracy: float
    ) -> Iterate | None:
        """A Newton step. Edges that it takes across zero are held there, and it is solved again."""
        free = signs != 0
        plain = step = self._newton(at, free, misfit, 0 * misfit, accuracy)
        for _ in range(_MOST_CORRECTIONS):
            crossed = free & self._is_edge & (signs * (at.k + step) < 0)
            if not crossed.any():
                break
            free = free & ~crossed
            step = self._newton(at, free, misfit, np.where(crossed, -at.k, step), accuracy)
        # Only the plain step is sure to go downhill.
        corrected = None if step is plain else self._search(at, signs, misfit, step, 6)
        return corrected or self._search(at, signs, misfit, plain, 40)

    def _search(
        self, at: Iterate, signs: np.ndarray, misfit: np.ndarray, step: np.ndarray, tries: int
    ) -> Iterate | None:
        """Halve `step` until the objective falls, within the orthant of `signs`."""
        rounding = 32 * _EPSILON * self._trace(np.abs(at.k), np.abs(self._s))
        for length in 0.5 ** np.arange(tries):
            k = at.k + length * step
            k[self._is_edge & (signs * k < 0)] = 0
            if (expected := self._trace(misfit, k - at.k)) > 0:
                trial = self._iterate(k)
                if trial.objective <= at.objective - 1e-4 * expected + rounding:
                    return trial
        return None

    def _newton(
        self, at: Iterate, free: np.ndarray, misfit: np.ndarray, step: np.ndarray, accuracy: float
    ) -> np.ndarray:
        """`step`, with its `free` values changed so that `W step W = misfit` holds on them."""
        from scipy.sparse.linalg import LinearOperator, cg

        # With these factors, the trace of a product is an ordinary inner product.
        root, k = np.sqrt(self._weights), at.k
        sandwich = _Sandwich(self._graph, k)

        def product(change: np.ndarray) -> np.ndarray:
            image = _hessian_product(self._levels, *at.measured, pad(self._plan, change))
            return np.asarray(image)[: len(k)]

        def on_free(function: Callable[[np.ndarray], np.ndarray]) -> Any:
            def apply(x: np.ndarray) -> np.ndarray:
                return root * free * function(x / root)

            return LinearOperator((len(k), len(k)), apply, dtype=np.float64)

        right = root * free * (misfit - product(step) if step.any() else misfit)
        goal = accuracy * np.linalg.norm(root * free * misfit) + _EPSILON**2
        options = {"rtol": 0, "atol": goal, "maxiter": _MOST_CG_STEPS, "M": on_free(sandwich)}
        return step + cg(on_free(product), right, **options)[0] / root

    def _iterate(self, k: np.ndarray) -> Iterate:
        factored, sigma = measured = _measure(self._levels, pad(self._plan, k))
        marginals, log_det = np.asarray(sigma.marginals)[: len(k)], float(factored.log_det)
        linear = self._trace(k, self._s) + self._trace(np.abs(k), self._prices)
        return Iterate(k, marginals, log_det, linear - log_det, measured)

    def _trace(self, a: np.ndarray, b: np.ndarray) -> float:
        return float((self._weights * a * b).sum())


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
