"""Newton's method on the host, for `trace(K S) - log det K` plus a price on each `abs(K_ij)`.

With its signs known, that is a fit of `S + price sign(K)` on its support. Each round guesses the
signs, takes one Newton step for that fit, and sets to zero what would change sign. Vectors are
pattern vectors on the scale of correlations. A subclass brings the linear algebra.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status

Linear = Callable[[np.ndarray], np.ndarray]

_MOST_ROUNDS, _MOST_CORRECTIONS, _PATIENCE = 200, 4, 6
_EPSILON = float(np.finfo(np.float64).eps)


class Iterate(NamedTuple):
    """A precision, its inverse on the pattern, and the objective: NaN unless definite."""

    k: np.ndarray
    marginals: np.ndarray
    log_det: float
    objective: float
    measured: Any


class Ended(NamedTuple):
    """The last iterate, and its largest violation of the optimality conditions on the pattern."""

    at: Iterate
    residual: float
    rounds: int
    status: Status


class HostNewton(ABC):
    """The problem for `s`, of `p` variables, with the price `penalty` on each edge."""

    # The largest relative error of a step, and the conjugate gradients that may go into one.
    _ROUGHEST, _MOST_CG_STEPS = 0.1, 200

    def __init__(self, p: int, s: np.ndarray, penalty: float) -> None:
        is_edge = np.arange(len(s)) >= p
        self._s, self._weights, self._prices = s, 1.0 + is_edge, penalty * is_edge
        self._priced = self._prices > 0

    @abstractmethod
    def _measure(self, k: np.ndarray) -> tuple[np.ndarray, float, Any]:
        """`inverse(K)` on the pattern, `log det K` or NaN, and what `_hessian` needs."""

    @abstractmethod
    def _hessian(self, at: Iterate) -> tuple[Linear, Linear]:
        """`D -> W D W` on the pattern, where `W` is `inverse(K)`, and roughly its inverse."""

    def _linear(self, k: np.ndarray) -> float:
        """The objective without `log det K`. It is positive wherever a minimum exists."""
        return self._trace(k, self._s) + self._trace(np.abs(k), self._prices)

    def _iterate(self, k: np.ndarray) -> Iterate:
        marginals, log_det, measured = self._measure(k)
        return Iterate(k, marginals, log_det, self._linear(k) - log_det, measured)

    def solve(
        self,
        start: np.ndarray,
        tol: float,
        report: Callable[[float], object] = float,
        least_gain: float = -np.inf,
    ) -> Ended:
        """Improve the positive definite `start` until the conditions hold within `tol`.

        It also stops, as stalled, before a step that would gain less than `least_gain`.
        """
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
            accuracy = min(self._ROUGHEST, max(np.sqrt(residual), 0.1 * tol / residual))
            better = self._improved(at, signs, misfit, accuracy)
            if (
                better is None
                or at.objective - better.objective < least_gain
                or (idle >= _PATIENCE and lowest < 1e-9)
            ):
                return Ended(at, residual, rounds, Status.STALLED)
            at = better
        return Ended(at, residual, rounds, Status.MAX_ITER)

    def _improved(
        self, at: Iterate, signs: np.ndarray, misfit: np.ndarray, accuracy: float
    ) -> Iterate | None:
        """A Newton step. Edges that it takes across zero are held there, and it is solved again."""
        free = signs != 0
        plain = step = self._newton(at, free, misfit, 0 * misfit, accuracy)
        for _ in range(_MOST_CORRECTIONS):
            crossed = free & self._priced & (signs * (at.k + step) < 0)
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
            k[self._priced & (signs * k < 0)] = 0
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
        product, sandwich = self._hessian(at)

        def on_free(function: Linear) -> Any:
            def apply(x: np.ndarray) -> np.ndarray:
                return root * free * function(x / root)

            return LinearOperator((len(k), len(k)), apply, dtype=np.float64)

        right = root * free * (misfit - product(step) if step.any() else misfit)
        goal = accuracy * np.linalg.norm(root * free * misfit) + _EPSILON**2
        options = {"rtol": 0, "atol": goal, "maxiter": self._MOST_CG_STEPS, "M": on_free(sandwich)}
        return step + cg(on_free(product), right, **options)[0] / root

    def _trace(self, a: np.ndarray, b: np.ndarray) -> float:
        return float((self._weights * a * b).sum())
