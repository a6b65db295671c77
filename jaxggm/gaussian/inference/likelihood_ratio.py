"""Likelihood-ratio tests: of single edges, and of one fit against another."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian.existence import is_degenerate
from jaxggm.gaussian.inference.refits import BATCH, Family
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.saturated import chi_square_tail
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, complete_graph, entries, renumbering, scales
from jaxggm.report.comparison import Comparison
from jaxggm.report.messages import listed, warn
from jaxggm.report.progress import progress

if TYPE_CHECKING:
    from jaxggm.gaussian.fitted import Fitted

# Up to here every graph is a subgraph of one dense plan, whose program is compiled once.
MAX_DENSE_VARIABLES = 100


def warn_if_inexact(fit: Fitted, what: str) -> None:
    """Say so where the theory behind `what`, tests or standard errors, does not hold."""
    if not fit.estimate.converged:
        warn(f"the fit has not converged, so its {what} are unreliable", ConvergenceWarning)
    if fit.estimate.ridge:
        warn(f"these {what} take the covariance with its ridge for that of the data")
    if fit.estimate.penalised:
        warn(
            f"a penalised fit has no {what} or p-values, so they are NaN; use lasso(..., "
            f"refit=True) for the maximum-likelihood fit of its graph, or bootstrap"
        )
    if fit.data.pairwise:
        warn(f"these {what} count incomplete rows in full, so they overstate the evidence")


def compare(fit: Fitted, other: Fitted) -> Comparison:
    """The test between two nested fits of the same data."""
    small, large = sorted((fit, other), key=lambda each: each.graph.m)
    i, j = entries(small.graph)
    rank = renumbering(small.graph, large.graph, "other")
    place = large.graph.positions(rank[i], rank[j])
    if (extra := np.flatnonzero(place < 0)).size:
        edge = listed(small.nodes, [i[extra[0]], j[extra[0]]])
        raise InputError(
            f"the graphs are not nested: the edge ({edge}) is not in the larger one; "
            f"compare their aic or bic instead"
        )
    gap = np.abs(small.s - large.s[place]) / scales(small.graph, small.s)
    if not np.isclose(small.n, large.n, rtol=1e-12) or gap.max() > 1e-8:
        raise InputError(
            f"the fits are of different data (n = {fit.n} and {other.n}, covariances up to "
            f"{gap.max():.1g} apart); fit both to the same rows, weights and ridge"
        )
    df = large.graph.m - small.graph.m
    if small.estimate.penalised or large.estimate.penalised:
        warn_if_inexact(small if small.estimate.penalised else large, "tests")
        return Comparison(np.nan, df, np.nan)
    warn_if_inexact(small if large.estimate.converged else large, "tests")
    gain = large.log_likelihood_of(large.s) - small.log_likelihood_of(small.s)
    statistic = max(2 * fit.n * gain, 0.0)
    return Comparison(statistic, df, float(chi_square_tail(statistic, df)))


def edge_statistics(fit: Fitted, pairs: np.ndarray, add: bool) -> np.ndarray:
    """Twice the gap in log-likelihood that adding, or deleting, each pair makes."""
    graph, values = fit.graph, np.full(len(pairs), np.nan)
    if fit.estimate.penalised:
        return values
    # On the scale of correlations, the gaps are free of the rounding of large constants.
    scale = scales(graph, fit.s)
    k, current = fit.k * scale, fit.log_likelihood_of(fit.s) + np.log(scale[: graph.p]).sum() / 2
    testable, undecided = np.arange(len(pairs)), 0
    if add and len(pairs):
        testable = np.flatnonzero(~is_degenerate(_correlations(fit, pairs)))
    with progress(len(testable), "edges") as bar:
        for family, group in _families(fit, pairs, testable, add):
            start = carried_over(graph, k, family.graph, np.arange(graph.p))
            present = graph.positions(*family.graph.edges.T) >= 0
            for first in range(0, len(group), family.batch):
                some = group[first : first + family.batch]
                changes = family.graph.positions(*pairs[some].T) - graph.p
                refits = family.toggle(present, start, changes)
                values[some] = refits.log_likelihood
                undecided += int(refits.undecided.sum())
                bar.update(len(some))
    if (failed := np.flatnonzero(np.isnan(values))).size:
        warn(
            f"{len(failed)} of {len(pairs)} tests are NaN, the first that of "
            f"({listed(graph.nodes, pairs[failed[0]])}): the changed graph has no estimate, "
            f"or its fit did not converge",
            ConvergenceWarning if undecided else UserWarning,
        )
    return np.maximum(2 * fit.n * (values - current if add else current - values), 0.0)


def _correlations(fit: Fitted, pairs: np.ndarray) -> np.ndarray:
    """The sample correlations of any pairs, with the ridge; NaN where they are unknown."""
    root, (i, j) = np.sqrt(fit.s[: fit.graph.p]), pairs.T
    return fit.data.saturated.matrix("test_edges(add=True)")[i, j] / root[i] / root[j]


def _families(
    fit: Fitted, pairs: np.ndarray, testable: np.ndarray, add: bool
) -> Iterator[tuple[Family, np.ndarray]]:
    """Graphs that contain the fit's own, each with the pairs that can be tested inside it."""
    graph, tol = fit.graph, min(fit.estimate.tol, 1e-8)
    own = fit.s / scales(graph, fit.s)

    def family(larger: Graph, method: str) -> Family:
        place = graph.positions(*entries(larger))
        s, new = own[place], place < 0
        if add:
            r = _correlations(fit, larger.edges[new[graph.p :]])
            s[new] = np.where(is_degenerate(r), 0.0, r)
        return Family(larger, plan_for(larger, method), s, tol)

    if len(testable) == 0:
        return
    if not add:
        yield Family(graph, fit.plan, own, tol), testable
    elif graph.p <= MAX_DENSE_VARIABLES:
        yield family(complete_graph(range(graph.p)), "dense"), testable
    else:
        for first in range(0, len(testable), BATCH):
            group = testable[first : first + BATCH]
            ends = np.concatenate([graph.edges, pairs[group]]).T
            yield family(Graph.from_pairs(range(graph.p), *ends), "auto"), group
