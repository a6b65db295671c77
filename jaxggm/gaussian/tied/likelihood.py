"""Twice the log-likelihood per row as a function of `theta`, with the best mean for each `theta`.

With the holes `M` of each row filled in by their conditional means, it is, but for a constant,

    log det K - mean(log det K_MM) - trace(K S)

and its slope in `theta_a` is `trace(T_a (inverse(K) - C - S))`, for the mean conditional
covariance `C`. Complete rows have no `K_MM` and no `C`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxggm.arrays.host_newton import EPSILON
from jaxggm.gaussian.missing.algebra import Algebra
from jaxggm.gaussian.missing.expectation import Filled, Sample
from jaxggm.graph.terms import Terms

# With more noise than this, rounding alone can make a singular precision pass for definite.
_SINGULAR = 0.1
_MOST_MEAN_STEPS = 200


class Point(NamedTuple):
    """A positive definite `K`. `whole`, `model` and `data` are traces of each term with a matrix.

    Attributes
    ----------
    whole, model, data
        The matrices are `inverse(K)`, `inverse(K) - C` and `S`.
    log_dets
        `log det K - mean(log det K_MM)`, and a constant.
    sigma, variances
        `inverse(K)` on the pattern, and its diagonal.
    noise
        How far rounding in the sum of the terms can move `K`, in the norm of the information.
    """

    theta: np.ndarray
    whole: np.ndarray
    model: np.ndarray
    data: np.ndarray
    log_det: float
    log_dets: float
    sigma: np.ndarray
    variances: np.ndarray
    noise: float
    mean: np.ndarray | None = None

    @property
    def value(self) -> float:
        """The objective."""
        return self.log_dets - float(self.theta @ self.data)

    @property
    def slope(self) -> np.ndarray:
        """Its gradient."""
        return self.model - self.data

    def scaled(self, factor: float, observed: float) -> "Point":
        """The point at `factor * theta`, where a row has so many `observed` values on average."""
        return self._replace(
            theta=factor * self.theta,
            whole=self.whole / factor,
            model=self.model / factor,
            log_det=self.log_det + len(self.variances) * float(np.log(factor)),
            log_dets=self.log_dets + observed * float(np.log(factor)),
            sigma=self.sigma / factor,
            variances=self.variances / factor,
        )


class Objective:
    """`log det K - theta . data`, for fixed traces `data`."""

    def __init__(self, terms: Terms, algebra: Algebra, data: np.ndarray) -> None:
        self.terms, self.algebra, self.data = terms, algebra, data
        self.observed, vectors = float(terms.graph.p), terms.vectors
        parts = np.abs(vectors.data), vectors.indices, vectors.indptr
        self.magnitudes = terms._replace(vectors=type(vectors)(parts, shape=vectors.shape))

    def at(self, theta: np.ndarray, near: Point | None = None) -> Point | None:
        """The point, by one pass, or None unless `K` is definite. `near` is one close by."""
        k, p = self.terms.combined(theta), self.terms.graph.p
        if not k[:p].min() > 0:
            return None
        if k[p:].any():
            log_det, sigma = self.algebra.marginals(k)
        else:
            log_det, sigma = float(np.log(k[:p]).sum()), np.append(1 / k[:p], k[p:])
        noise = EPSILON * float(np.abs(theta) @ self.magnitudes.traces(np.abs(sigma)))
        if not (np.isfinite(log_det) and 0 < noise < _SINGULAR):
            return None
        whole = self.terms.traces(sigma)
        point = Point(theta, whole, whole, self.data, log_det, log_det, sigma, sigma[:p], noise)
        try:
            point = self._with_data(point, k, near)
        except np.linalg.LinAlgError:
            return None
        return point if np.isfinite(point.value) and theta @ point.data > 0 else None

    def _with_data(self, point: Point, k: np.ndarray, near: Point | None) -> Point:
        return point


class Likelihood(Objective):
    """That of rows whose mean is in the span of the columns of `basis`, or is free without one."""

    def __init__(self, terms: Terms, sample: Sample, basis: np.ndarray | None) -> None:
        super().__init__(terms, sample.rows.algebra, np.empty(0))
        self.sample, self.basis = sample, basis
        self.observed = float(sample.observed_shares.sum())
        self.complete = not len(sample.shares)

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of complete rows, and the traces of their covariance."""
        sample, (i, j) = self.sample, self.sample.entries
        mean, products = sample.sums(sample.rows.incomplete, np.zeros(self.terms.graph.p))
        return mean, self.terms.traces(products - mean[i] * mean[j])

    @cached_property
    def _forms(self) -> np.ndarray:
        """`Z' T_a Z` for each term, where `Z` has the columns of `basis`, and then that mean."""
        assert self.basis is not None
        z = np.column_stack([self.basis, self._own[0]])
        vectors = map(self.terms.combined, np.eye(len(self.terms.names)))
        return np.array([z.T @ (self.algebra.matrix(vector) @ z) for vector in vectors])

    def _with_data(self, point: Point, k: np.ndarray, near: Point | None) -> Point:
        if self.complete:
            mean, data = self._own
            if self.basis is None:
                return point._replace(data=data, mean=mean)
            gram = np.tensordot(point.theta, self._forms, 1)
            beta = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
            rest = np.append(-beta, 1)
            return point._replace(data=data + self._forms @ rest @ rest, mean=self.basis @ beta)
        start = np.zeros(self.terms.graph.p) if near is None or near.mean is None else near.mean
        mean, filled = self._best_mean(k, point, start)
        return point._replace(
            model=point.whole - self.terms.traces(filled.covariance),
            data=self.terms.traces(self.sample.sums(filled.z, mean)[1]),
            log_dets=point.log_det - 2 * filled.log_density,
            mean=mean,
        )

    def _projection(self, matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Generalised least squares: the allowed mean that is nearest in the norm of `K`."""
        if (basis := self.basis) is None:
            return lambda mean: mean
        pulled = matrix @ basis
        gram = basis.T @ pulled
        return lambda mean: basis @ np.linalg.solve(gram, mean @ pulled)

    def _shift(self, k: np.ndarray, log_det: float, mean: np.ndarray) -> tuple[np.ndarray, Filled]:
        """The average of the filled rows, less `mean`. It is affine in `mean`."""
        filled = self.sample.rows.fill(mean, k, log_det, self.sample.shares)
        return self.sample.sums(filled.z, mean)[0], filled

    def _best_mean(
        self, k: np.ndarray, point: Point, mean: np.ndarray
    ) -> tuple[np.ndarray, Filled]:
        """Conjugate gradients in the norm of `K`, on the mean at which EM would stand still."""
        matrix, size = self.algebra.matrix(k), np.sqrt(len(mean))
        project = self._projection(matrix)
        origin, (shift, filled) = mean, self._shift(k, point.log_det, mean)
        residual = direction = project(shift)
        squares = residual @ (matrix @ residual)
        most = _MOST_MEAN_STEPS if self.basis is None else self.basis.shape[1] + 1
        for _ in range(most):
            if squares <= (10 * point.noise + 1e-13 * size) ** 2:
                break
            reach = size / np.sqrt(direction @ (matrix @ direction))
            change = shift - self._shift(k, point.log_det, origin + reach * direction)[0]
            change = project(change) / reach
            length = squares / (direction @ (matrix @ change))
            mean, residual, before = mean + length * direction, residual - length * change, squares
            squares = residual @ (matrix @ residual)
            direction = residual + squares / before * direction
        return mean, filled if mean is origin else self._shift(k, point.log_det, mean)[1]

    def mean_information(self, point: Point) -> np.ndarray:
        """That of one row, about the coefficients of `basis`, or without one about the means."""
        assert point.mean is not None
        if self.complete and self.basis is not None:
            return np.tensordot(point.theta, self._forms, 1)[:-1, :-1]
        basis = np.eye(len(point.mean)) if self.basis is None else self.basis
        k, changes = self.terms.combined(point.theta), basis
        if not self.complete:
            shift, changes = self._shift(k, point.log_det, point.mean)[0], changes.copy()
            for change in changes.T:
                reach = np.sqrt(change**2 @ point.variances)
                moved = self._shift(k, point.log_det, point.mean + reach * change)[0]
                change[:] = (shift - moved) / reach
        return basis.T @ (self.algebra.matrix(k) @ changes)
