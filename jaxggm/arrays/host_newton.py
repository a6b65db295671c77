"""Newton's method on the host: the loop, and its steps for a precision with free entries."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status

Linear = Callable[[np.ndarray], np.ndarray]

_MOST_CORRECTIONS = 4
EPSILON = float(np.finfo(np.float64).eps)


class Iterate(NamedTuple):
    """A precision, its inverse on the pattern, and the objective: NaN unless definite.

    `misfit` is the violation of the optimality conditions, under the guess at the `signs`.
    """

    k: np.ndarray
    marginals: np.ndarray
    log_det: float
    objective: float
    measured: Any
    signs: np.ndarray
    misfit: np.ndarray


class Ended(NamedTuple):
    """The last point of an iteration, and its residual."""

    at: Any
    residual: float
    rounds: int
    status: Status


class HostNewton(ABC):
    """The loop. A subclass judges a point, and finds a better one."""

    # It has stalled once `_PATIENCE` rounds near rounding error fail to halve the residual.
    _MOST_ROUNDS, _PATIENCE = 200, 6
    _rounds, _idle, _lowest = 0, 0, np.inf

    @abstractmethod
    def _judged(self, at: Any, tol: float) -> tuple[float, bool, Status | None]:
        """The residual, whether that is near rounding error, and any reason to end here."""

    @abstractmethod
    def _improved(self, at: Any, residual: float, tol: float) -> Any:
        """A better point than the one just judged, or `None` if none is found."""

    def solve(self, at: Any, tol: float, report: Callable[[float], object] = float) -> Ended:
        """Improve `at` until it is within `tol`. Another call carries on the count of rounds."""
        while True:
            residual, blurred, status = self._judged(at, tol)
            report(residual)
            if status is None and self._rounds == self._MOST_ROUNDS:
                status = Status.MAX_ITER
            ends = status is not None or self._idle >= self._PATIENCE
            if ends or (better := self._improved(at, residual, tol)) is None:
                status = Status.STALLED if status is None else status
                return Ended(at, residual, self._rounds, status)
            self._idle = self._idle + 1 if blurred and residual > self._lowest / 2 else 0
            at, self._rounds, self._lowest = better, self._rounds + 1, min(self._lowest, residual)


class PatternNewton(HostNewton):
    """Minimises `trace(K S) - log det K`, plus the price `penalty` on each `abs(K_ij)`.

    With its signs known, that is a fit of `S + price sign(K)` on its support. Each round guesses
    the signs, takes one Newton step for that fit, and sets to zero what would change sign. Vectors
    are pattern vectors of `p` variables, on the scale of correlations. A subclass brings the
    linear algebra.
    """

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

    def iterate(self, k: np.ndarray) -> Iterate:
        """The point at `k`. A start must be positive definite."""
        marginals, log_det, measured = self._measure(k)
        gap = marginals - self._s
        free = (k != 0) | (np.abs(gap) > self._prices)
        signs = np.where(k != 0, np.sign(k), np.sign(gap)) * free
        misfit = (gap - self._prices * signs) * free
        return Iterate(k, marginals, log_det, self._linear(k) - log_det, measured, signs, misfit)

    def _judged(self, at: Iterate, tol: float) -> tuple[float, bool, Status | None]:
        residual = float(np.abs(at.misfit).max() + EPSILON * at.k.max())
        unbounded = Status.NO_MLE if at.objective + at.log_det <= 0 else None
        return residual, residual < 1e-9, Status.CONVERGED if residual <= tol else unbounded

    def _improved(self, at: Iterate, residual: float, tol: float) -> Iterate | None:
        """A Newton step. Edges that it takes across zero are held there, and it is solved again."""
        accuracy = min(self._ROUGHEST, max(np.sqrt(residual), 0.1 * tol / residual))
        free = at.signs != 0
        plain = step = self._newton(at, free, 0 * at.k, accuracy)
        for _ in range(_MOST_CORRECTIONS):
            crossed = free & self._priced & (at.signs * (at.k + step) < 0)
            if not crossed.any():
                break
            free = free & ~crossed
            step = self._newton(at, free, np.where(crossed, -at.k, step), accuracy)
        # Only the plain step is sure to go downhill.
        corrected = None if step is plain else self._search(at, step, 6)
        return corrected or self._search(at, plain, 40)

    def _search(self, at: Iterate, step: np.ndarray, tries: int) -> Iterate | None:
        """Halve `step` until the objective falls, within the orthant of the signs."""
        rounding = 32 * EPSILON * self._trace(np.abs(at.k), np.abs(self._s))
        for length in 0.5 ** np.arange(tries):
            k = at.k + length * step
            k[self._priced & (at.signs * k < 0)] = 0
            if (expected := self._trace(at.misfit, k - at.k)) > 0:
                trial = self.iterate(k)
                if trial.objective <= at.objective - 1e-4 * expected + rounding:
                    return trial
        return None

    def _newton(self, at: Iterate, free: np.ndarray, step: np.ndarray, error: float) -> np.ndarray:
        """`step`, with its `free` values changed so that `W step W = misfit` holds on them."""
        from scipy.sparse.linalg import LinearOperator, cg

        # With these factors, the trace of a product is an ordinary inner product.
        root, misfit = np.sqrt(self._weights), at.misfit
        product, sandwich = self._hessian(at)

        def on_free(function: Linear) -> Any:
            def apply(x: np.ndarray) -> np.ndarray:
                return root * free * function(x / root)

            return LinearOperator((len(step), len(step)), apply, dtype=np.float64)

        right = root * free * (misfit - product(step) if step.any() else misfit)
        goal = error * np.linalg.norm(root * free * misfit) + EPSILON**2
        options = {"rtol": 0, "atol": goal, "maxiter": self._MOST_CG_STEPS, "M": on_free(sandwich)}
        return step + cg(on_free(product), right, **options)[0] / root

    def _trace(self, a: np.ndarray, b: np.ndarray) -> float:
        return float((self._weights * a * b).sum())
