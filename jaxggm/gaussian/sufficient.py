"""All that a fit needs of the data: the sample size, the mean and the covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxggm.arrays.moments import host_moments
from jaxggm.errors import InputError
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.existence import check_variances
from jaxggm.gaussian.missing.gaps import Gaps
from jaxggm.gaussian.ordinal.correlations import correlations, warn_of_limits
from jaxggm.gaussian.ordinal.polychoric import varies
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.reweighting import pairwise
from jaxggm.gaussian.saturated import MAX_VARIABLES, SMALL, Saturated
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, complete_graph, entries
from jaxggm.inputs.covariances import read_covariance
from jaxggm.inputs.frames import is_instance, real_array
from jaxggm.inputs.observations import CHUNK_CELLS, Observations
from jaxggm.report.messages import listed

MAX_PRODUCTS = 2e11
MAX_COPIED_CELLS = 1 << 24


@dataclass(frozen=True, eq=False)
class Sufficient:
    """Sufficient statistics, which share no memory with the caller's data.

    Attributes
    ----------
    s
        The covariance as a pattern vector of `graph`, before any ridge.
    saturated
        The covariance off the pattern too, where it is known and not too large.
    rows
        The rows of positive weight, which bound the rank of `S`; `None` if nothing does.
    dropped
        The rows left out for their missing values.
    incomplete
        Whether rows with missing values were kept.
    gaps
        For the maximum of the likelihood of incomplete rows, whose `s` is what that fit expects.
    """

    graph: Graph
    n: int | float
    mean: np.ndarray
    s: np.ndarray
    saturated: Saturated
    rows: int | None = None
    dropped: int = 0
    incomplete: bool = False
    gaps: Gaps | None = None

    @property
    def signature(self) -> np.ndarray:
        """A pattern vector that depends on the data, and not on their fit."""
        return self.s if self.gaps is None else self.gaps.signature

    def ridged(self, ridge: float) -> np.ndarray:
        """`s` with its variances multiplied by `1 + ridge`; with gaps, the observed ones."""
        p = self.graph.p
        if self.gaps is not None:
            return np.concatenate([self.s[:p] + ridge * self.gaps.variances, self.s[p:]])
        return np.concatenate([self.s[:p] * (1 + ridge), self.s[p:]]) if ridge else self.s


def summarise(data: Observations, recipe: Recipe) -> Sufficient:
    """Reduce checked observations to their sufficient statistics. Any gaps are taken pairwise."""
    if recipe.correlation != "pearson":
        return _of_correlations(data, recipe)
    graph, x, weights = data.graph, data.x, data.weights
    # An overflow is reported below, by name.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if data.incomplete:
            mean, s = _pairwise_moments(graph, x, weights)
        else:
            mean, s = host_moments(graph.edges, x, weights)
    if (huge := np.flatnonzero(~np.isfinite(s[: graph.p]))).size:
        raise InputError(f"the variance of {listed(graph.nodes, huge)} overflows; rescale the data")
    # The mean of equal numbers is rounded, so their computed variance need not be zero.
    counted = np.ones((1, len(x)), bool) if weights is None else weights[None]
    for v in np.flatnonzero(np.sqrt(np.abs(s[: graph.p])) <= 1e-8 * np.abs(mean)):
        s[v] *= varies(x[:, v].astype(np.float64), counted)[0]
    if (apart := np.flatnonzero(np.isnan(s[graph.p :]))).size:
        raise InputError(
            f"the neighbours {listed(graph.nodes, graph.edges[apart[0]])} are observed together "
            f"in fewer than two rows, so they have no covariance; remove that edge"
        )
    rows = int(np.count_nonzero(counted))
    saturated, bound = _saturated(data, mean, rows), None if data.incomplete else rows
    dropped = len(data.kept) - len(x)
    return Sufficient(graph, data.n, mean, s, saturated, bound, dropped, data.incomplete)


def _of_correlations(data: Observations, recipe: Recipe) -> Sufficient:
    """The statistics of variables that have a mean of 0 and these correlations."""
    graph, x, p = data.graph, data.x, data.graph.p
    weights = np.ones((1, len(x))) if data.weights is None else data.weights[None]

    def whole(x: np.ndarray) -> np.ndarray:
        pairs = complete_graph(graph.nodes)
        return as_dense(pairs, correlations(pairs, x, recipe)(weights)[0])

    if p <= SMALL:
        saturated = Saturated(matrix := whole(x))
        s = matrix[entries(graph)]
    else:
        held = len(x) * p**2 <= MAX_PRODUCTS / 100 and x.size <= MAX_COPIED_CELLS
        saturated = Saturated(partial(whole, np.array(x))) if held else Saturated(None, "too large")
        s = correlations(graph, x, recipe)(weights)[0]
    check_variances(graph, s, None)
    if (apart := np.flatnonzero(np.isnan(s[p:]))).size:
        raise InputError(
            f"the neighbours {listed(graph.nodes, graph.edges[apart[0]])} do not both vary in the "
            f"rows that have them both, so they have no correlation; remove that edge"
        )
    warn_of_limits(graph.nodes, graph.edges, s[p:])
    ranked = recipe.correlation == "spearman" and not data.incomplete
    rows = int(np.count_nonzero(weights)) if ranked else None
    dropped = len(data.kept) - len(x)
    return Sufficient(graph, data.n, np.zeros(p), s, saturated, rows, dropped, data.incomplete)


def _saturated(data: Observations, mean: np.ndarray, rows: int) -> Saturated:
    x, p = data.x, data.graph.p
    singular = rows <= p
    if p > MAX_VARIABLES or len(x) * p**2 > MAX_PRODUCTS:
        return Saturated(None, "singular" if singular else "too large")
    whole = _pairwise_matrix if data.incomplete else _matrix
    if p > SMALL and x.size <= MAX_COPIED_CELLS:
        # A copy takes 1/p of the time of the product, which may never be asked for.
        source = partial(whole, np.array(x), data.weights, mean.copy())
        return Saturated(source, "singular" if singular else None)
    return Saturated(whole(x, data.weights, mean), "singular" if singular else None)


def _matrix(x: np.ndarray, weights: np.ndarray | None, mean: np.ndarray) -> np.ndarray:
    total = np.zeros((len(mean), len(mean)))
    for some in chunks(len(x), x.shape[1], CHUNK_CELLS):
        z = x[some] - mean
        if weights is not None:
            z *= np.sqrt(weights[some, None])
        total += z.T @ z
    return total / (len(x) if weights is None else weights.sum())


def _pairwise_moments(graph: Graph, x: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    total, count, rows = np.zeros((3, graph.p))
    w = np.ones(len(x)) if weights is None else weights
    for some in chunks(len(x), x.shape[1], CHUNK_CELLS):
        total += w[some] @ np.nan_to_num(x[some])
        count += w[some] @ (seen := 1.0 - np.isnan(x[some]))
        rows += (w[some] > 0) @ seen
    if (lone := np.flatnonzero(rows < 2)).size:
        raise InputError(f"{listed(graph.nodes, lone)} has fewer than two values; leave it out")
    return total / count, pairwise(graph, x, total / count, mending=False)(w[None])[0]


def _pairwise_matrix(x: np.ndarray, weights: np.ndarray | None, mean: np.ndarray) -> np.ndarray:
    """What `pairwise` gives on a pattern, for every pair, by products of whole matrices."""
    cross, left, weight, rows = np.zeros((4, len(mean), len(mean)))
    for some in chunks(len(x), x.shape[1], CHUNK_CELLS):
        z, seen = np.nan_to_num(x[some] - mean), 1.0 - np.isnan(x[some])
        w = 1.0 if weights is None else weights[some, None]
        cross += (z * w).T @ z
        left += (z * w).T @ seen
        weight += (seen * w).T @ seen
        rows += (seen * (w > 0)).T @ seen
    weight[rows < 2] = np.nan
    return cross / weight - (left / weight) * (left / weight).T


def of_covariance(covariance: Any, n: int | float, graph: Any, mean: Any = None) -> Sufficient:
    """The statistics of `n` rows whose covariance matrix, and perhaps mean, the user gives."""
    model, s, whole, obstacle = read_covariance(covariance, graph, MAX_VARIABLES)
    saturated = Saturated(whole) if obstacle is None else Saturated(None, obstacle)
    centre = np.zeros(model.p) if mean is None else _checked_mean(mean, covariance, model)
    return Sufficient(model, n, centre, s, saturated)


def _checked_mean(mean: Any, covariance: Any, graph: Graph) -> np.ndarray:
    """The mean of each variable, by name where both have names, and else in the matrix's order."""
    named = not isinstance(graph.nodes, range)
    labels = list(getattr(covariance, "columns", graph.nodes)) if named else graph.nodes
    if isinstance(mean, Mapping) or (named and is_instance(mean, "pandas", "Series")):
        if absent := [v for v, label in enumerate(graph.nodes) if label not in mean]:
            raise InputError(f"mean has no value for {listed(graph.nodes, absent)}")
        mean, labels = [mean[label] for label in graph.nodes], graph.nodes
    values = np.array(real_array(mean, "mean"), np.float64)
    if values.ndim == 0:
        values = np.full(len(labels), values)
    if values.shape != (len(labels),):
        raise InputError(
            f"mean must have a value for each of the {len(labels)} variables of the matrix, not "
            f"shape {values.shape}; a Series or a dict is matched by name"
        )
    if len(labels) > graph.p:
        place = {label: v for v, label in enumerate(labels)}
        values = values[[place[label] for label in graph.nodes]]
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(f"the mean of {listed(graph.nodes, bad)} is not a finite number")
    return values
