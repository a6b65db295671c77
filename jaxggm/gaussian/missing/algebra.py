"""What the E step asks of a precision: by dense algebra if it is small, else by the level pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxggm.arrays.conditioning import condition
from jaxggm.arrays.factored import Factored
from jaxggm.arrays.moments import host_moments
from jaxggm.arrays.plan import Plan, for_passes
from jaxggm.arrays.spreading import sparing_cores
from jaxggm.arrays.workers import placed
from jaxggm.gaussian.missing.holes import is_dense
from jaxggm.gaussian.plans import plan_for
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, as_sparse, entries
from jaxggm.kernels.compiling import QuicklyCompiled

# Up to here a dense inverse takes milliseconds, and the level pass would take seconds to compile.
MAX_DENSE_VARIABLES = 300
# Up to here all the products of a row cost less than picking out those on the pattern.
FEW_VARIABLES = 48


@contextmanager
def small_steps() -> Iterator[None]:
    """Hold BLAS to one thread. Between the steps of EM, its others spin on needed cores."""
    with sparing_cores():
        yield


class Algebra:
    """Operations on pattern vectors of `graph`, whose plan is made if it is needed and not given.

    The plan may be that of a `larger` graph, which holds this one.
    """

    def __init__(self, graph: Graph, plan: Plan | None = None, larger: Graph | None = None) -> None:
        self.graph, self._given, self._entries = graph, plan, entries(graph)
        self._places = slice(None) if larger is None else larger.positions(*self._entries)
        self._dense = graph.p <= MAX_DENSE_VARIABLES or is_dense(graph)

    def matrix(self, k: np.ndarray) -> Any:
        """`K` as a dense or a sparse matrix, whichever multiplies faster."""
        return (as_dense if self._dense else as_sparse)(self.graph, k)

    def products(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of `z_i z_j` over the rows, on the pattern."""
        if not weights.any():
            return np.zeros(len(self._entries[0]))
        if self.graph.p <= FEW_VARIABLES or is_dense(self.graph):
            return (z.T @ (weights[:, None] * z))[self._entries]
        (mean, s), (i, j) = host_moments(self.graph.edges, z, weights), self._entries
        return weights.sum() * (s + mean[i] * mean[j])

    def marginals(self, k: np.ndarray) -> tuple[float, np.ndarray]:
        """`log det K` and `inverse(K)` on the pattern; NaN unless `K` is positive definite."""
        from scipy.linalg.lapack import dpotrf, dpotri

        if not self._dense:
            with placed():
                log_det, sigma = jax.device_get(_marginals(self._plan, self._widened(k)))
            return float(log_det), sigma[self._places]
        factor, failed = dpotrf(self.matrix(k))
        if failed:
            return np.nan, np.full(len(k), np.nan)
        log_det = 2 * float(np.log(np.diagonal(factor)).sum())
        return log_det, dpotri(factor)[0][self._entries]

    def conditioned(self, k: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For one centred row with NaN: its mean, its covariance, and its log density."""
        with placed():
            mean, sigma, density = jax.device_get(_conditioned(self._plan, self._widened(k), z))
        return mean, sigma[self._places], density

    @cached_property
    def _plan(self) -> Plan:
        return for_passes(plan_for(self.graph, "auto") if self._given is None else self._given)

    def _widened(self, k: np.ndarray) -> np.ndarray:
        wide = np.zeros(self._plan.p + self._plan.m)
        wide[self._places] = k
        return wide


@QuicklyCompiled
def _marginals(plan: Plan, k: jax.Array) -> tuple[jax.Array, jax.Array]:
    factored = Factored.of(plan, k)
    return factored.log_det(), factored.marginals()


@QuicklyCompiled
def _conditioned(plan: Plan, k: jax.Array, z: jax.Array) -> Any:
    return tuple(condition(plan, k, z))
