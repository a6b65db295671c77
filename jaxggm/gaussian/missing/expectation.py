"""The E step: what a Gaussian expects of rows, given the values that were observed.

For a centred row `z` with zeros in its holes `M`, those have the mean `-inverse(K_MM) (K z)_M` and
the covariance `inverse(K_MM)`. With the means filled in, the log density of the observed values is
`(log det K - log det K_MM - z' K z - observed * log(2 pi)) / 2`.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxggm import memory
from jaxggm.arrays.plan import Plan
from jaxggm.gaussian.missing.algebra import Algebra
from jaxggm.gaussian.missing.holes import find_holes
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, mean_log_likelihood

LOG_2PI = float(np.log(2 * np.pi))


class Filled(NamedTuple):
    """Incomplete rows under a model, with sums over them by their weights.

    Attributes
    ----------
    z
        The centred rows, with conditional means in their holes.
    covariance
        The sum of the conditional covariances, on the pattern.
    log_density
        The sum of the log densities that the holes have at their conditional means.
    variances
        The conditional variance of each cell, if that was asked for.
    """

    z: np.ndarray
    covariance: np.ndarray
    log_density: float
    variances: np.ndarray | None


class Rows:
    """Rows with NaN, as `(x - centre) / scale`, arranged for one graph. `x` is not kept."""

    def __init__(
        self,
        graph: Graph,
        x: np.ndarray,
        centre: np.ndarray,
        scale: np.ndarray,
        plan: Plan | None = None,
    ) -> None:
        memory.require(5 * 8 * x.size, f"filling the gaps of {len(x):,} rows")
        self.graph, self.algebra = graph, Algebra(graph, plan)
        self.centre, self.scale = centre, scale
        z = (x - centre) / scale
        absent = np.isnan(z)
        self.has_holes = absent.any(axis=1)
        self.complete, self.incomplete = z[~self.has_holes], z[self.has_holes]
        self.absent = absent[self.has_holes]
        self.clusters, self.wide = find_holes(graph, self.absent)

    def on(self, graph: Graph, plan: Plan | None = None, larger: Graph | None = None) -> "Rows":
        """The same rows, arranged for another graph. `plan` may be that of a `larger` one."""
        rows = copy.copy(self)
        rows.graph, rows.algebra = graph, Algebra(graph, plan, larger)
        rows.clusters, rows.wide = find_holes(graph, self.absent)
        return rows

    def centred(self, mean: np.ndarray) -> np.ndarray:
        """The incomplete rows less `mean`, with zeros in their holes."""
        return np.where(self.absent, 0.0, self.incomplete - mean)

    def fill(
        self,
        mean: np.ndarray,
        k: np.ndarray,
        log_det: float,
        weights: np.ndarray,
        variances: bool = False,
    ) -> Filled:
        """Condition each incomplete row on its observed values. `weights` has one for each."""
        z, matrix = self.centred(mean), self.algebra.matrix(k)
        pull, covariance, log_density = z @ matrix, np.zeros(len(k) + 1), 0.0
        each = np.zeros_like(z) if variances else None
        for clusters in self.clusters:
            blocks, cells = clusters.blocks(k), (clusters.rows[:, None], clusters.columns)
            inverses = np.linalg.inv(blocks)
            own = inverses[clusters.kinds]
            z[cells] = -np.einsum("cab,cb->ca", own, pull[cells])
            totals = np.bincount(clusters.kinds, weights[clusters.rows])
            covariance += np.bincount(
                clusters.places.ravel(), (inverses * totals[:, None, None]).ravel(), len(k) + 1
            )
            log_dets = 2 * np.log(np.einsum("uaa->ua", np.linalg.cholesky(blocks))).sum(axis=1)
            log_density += totals @ (log_dets - blocks.shape[1] * LOG_2PI) / 2
            if each is not None:
                each[cells] = np.einsum("caa->ca", own)
        # A block holds each edge twice.
        covariance = np.append(covariance[: self.graph.p], covariance[self.graph.p : -1] / 2)
        for row in self.wide[weights[self.wide] > 0]:
            z[row], sigma, observed = self.algebra.conditioned(k, self.incomplete[row] - mean)
            whole = (log_det - z[row] @ (matrix @ z[row]) - self.graph.p * LOG_2PI) / 2
            covariance += weights[row] * sigma
            log_density += weights[row] * (whole - observed)
            if each is not None:
                each[row] = sigma[: self.graph.p]
        return Filled(z, covariance, log_density, each)


class Expected(NamedTuple):
    """The expected mean of the centred rows, their expected products, and the likelihood.

    `log_likelihood` is that of the observed values, per row and in standard units.
    """

    shift: np.ndarray
    products: np.ndarray
    log_likelihood: float


class Sample:
    """Rows with their weights. The complete ones are summed up once."""

    def __init__(self, rows: Rows, weights: np.ndarray | None) -> None:
        self.rows, self.graph, self.weights = rows, rows.graph, weights
        self.entries = entries(rows.graph)
        shares = np.ones(len(rows.has_holes)) if weights is None else weights
        shares = shares / shares.sum()
        self.shares, others = shares[rows.has_holes], shares[~rows.has_holes]
        products = rows.algebra.products(rows.complete, others)
        self._complete = others.sum(), others @ rows.complete, products

    @cached_property
    def observed_shares(self) -> np.ndarray:
        """For each variable, the share of the weight in the rows that have it."""
        return self._complete[0] + self.shares @ ~self.rows.absent

    @property
    def log_scale(self) -> float:
        """What standard units add to the log-likelihood per row."""
        return float(self.observed_shares @ np.log(self.rows.scale))

    def expect(self, mean: np.ndarray, k: np.ndarray, log_det: float) -> Expected:
        """The E step, at a positive definite `k` whose log determinant is known."""
        filled = self.rows.fill(mean, k, log_det, self.shares)
        shift, products = self.sums(filled.z, mean)
        whole = mean_log_likelihood(self.graph.p, k, log_det, products)
        return Expected(shift, products + filled.covariance, float(whole - filled.log_density))

    def sums(self, z: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the products about `mean`, if `z` are the centred incomplete rows."""
        (i, j), (share, total, products) = self.entries, self._complete
        products = products - total[i] * mean[j] - mean[i] * (total - share * mean)[j]
        shift = total - share * mean + self.shares @ z
        return shift, products + self.rows.algebra.products(z, self.shares)
