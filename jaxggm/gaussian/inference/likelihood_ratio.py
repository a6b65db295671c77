"""Likelihood-ratio tests: of single edges, and of one fit against another."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian.existence import is_degenerate
from jaxggm.gaussian.inference.refits import BATCH, Family
from jaxggm.gaussian.missing import changes
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.saturated import chi_square_tail
from jaxggm.gaussian.tied.inference import nested
from jaxggm.gaussian.uses import check_use
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, complete_graph, entries, renumbering, scales
from jaxggm.report.comparison import Comparison
from jaxggm.report.messages import listed, warn
from jaxggm.report.progress import progress

if TYPE_CHECKING:
    from jaxggm.arrays.plan import Plan
    from jaxggm.gaussian.fitted import Fitted
    from jaxggm.gaussian.missing.expectation import Sample

# Up to here every graph is a subgraph of one dense plan, whose program is compiled once.
MAX_DENSE_VARIABLES = 100


def warn_if_inexact(fit: Fitted, what: str) -> None:
    """Say so where the theory behind `what`, tests or standard errors, does not hold."""
    if not fit.estimate.converged:
        warn(f"the fit has not converged, so its {what} are unreliable", ConvergenceWarning)
    parts = fit.parts
    if "correlation" in parts:
        parts.pop("pairwise", None)
    check_use("tests", parts, what)


def warn_if_pairwise(fit: Fitted) -> None:
    """Say that a figure which comes from the likelihood is not what it seems."""
    if "pairwise" in fit.parts:
        cure = "drop" if "correlation" in fit.parts else "ml"
        warn(
            "the likelihood, criteria, deviance and p-value of a pairwise fit count incomplete "
            f'rows in full, and reject true models far too often; fit with missing="{cure}"'
        )


def compare(fit: Fitted, other: Fitted) -> Comparison:
    """The test between two nested fits of the same data."""
    if fit.recipe.ties is not None or other.recipe.ties is not None:
        small, large, df = nested(fit, other)
        for each in small, large:
            warn_if_inexact(each, "tests")
        exact = small.has_errors and large.has_errors
        statistic = max(2 * (large.log_likelihood - small.log_likelihood), 0.0) if exact else np.nan
        return Comparison(statistic, df, float(chi_square_tail(statistic, df)))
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
    df = large.graph.m - small.graph.m
    if not (small.has_errors and large.has_errors):
        warn_if_inexact(small if large.has_errors else large, "tests")
        return Comparison(np.nan, df, np.nan)
    gap = np.abs(_signature(small) - _signature(large)[place]) / scales(small.graph, small.s)
    if not np.isclose(small.n, large.n, rtol=1e-12) or gap.max() > 1e-8:
        raise InputError(
            f"the fits are of different data (n = {fit.n} and {other.n}, covariances up to "
            f"{gap.max():.1g} apart); fit both to the same rows, with the same weights, "
            f"missing and ridge"
        )
    warn_if_inexact(small if large.estimate.converged else large, "tests")
    statistic = max(2 * fit.n * (large.objective - small.objective), 0.0)
    return Comparison(statistic, df, float(chi_square_tail(statistic, df)))


def _signature(fit: Fitted) -> np.ndarray:
    """A pattern vector that depends on the data and the ridge, and not on the graph."""
    data = fit.data
    return fit.s if data.gaps is None else data.gaps.signature + (fit.s - data.s)


def edge_statistics(fit: Fitted, pairs: np.ndarray, add: bool) -> np.ndarray:
    """Twice the gap in log-likelihood that adding, or deleting, each pair makes."""
    if not fit.has_errors:
        return np.full(len(pairs), np.nan)
    if fit.data.gaps is None:
        gains, undecided = _gains(fit, pairs, add)
    else:
        gains, undecided = _gains_by_em(fit, fit.data.gaps.rows_for("test_edges"), pairs, add)
    if (failed := np.flatnonzero(np.isnan(gains))).size:
        apart = "" if fit.data.gaps is None else " (the pair may be seldom observed together)"
        warn(
            f"{len(failed)} of {len(pairs)} tests are NaN, the first that of "
            f"({listed(fit.nodes, pairs[failed[0]])}): the changed graph has no estimate{apart}, "
            f"or its fit did not converge",
            ConvergenceWarning if undecided else UserWarning,
        )
    return np.maximum(2 * fit.n * (gains if add else -gains), 0.0)


def _gains(fit: Fitted, pairs: np.ndarray, add: bool) -> tuple[np.ndarray, bool]:
    """The change in log-likelihood per row, and whether the solver is to blame for any NaN."""
    graph, values = fit.graph, np.full(len(pairs), np.nan)
    # On the scale of correlations, the gaps are free of the rounding of large constants.
    scale = scales(graph, fit.s)
    k, current = fit.k * scale, fit.objective + np.log(scale[: graph.p]).sum() / 2
    testable, undecided = np.arange(len(pairs)), False
    if add and len(pairs):
        testable = np.flatnonzero(~is_degenerate(_correlations(fit, pairs)))
    with progress(len(testable), "edges") as bar:
        for larger, plan, group in _hosts(fit, pairs, testable, add):
            family = Family(larger, plan, _moments(fit, larger), min(fit.estimate.tol, 1e-8))
            start = carried_over(graph, k, larger, np.arange(graph.p))
            present = graph.positions(*larger.edges.T) >= 0
            for first in range(0, len(group), family.batch):
                some = group[first : first + family.batch]
                refits = family.toggle(present, start, larger.positions(*pairs[some].T) - graph.p)
                values[some] = refits.log_likelihood
                undecided |= bool(refits.undecided.any())
                bar.update(len(some))
    return values - current, undecided


def _gains_by_em(
    fit: Fitted, sample: Sample, pairs: np.ndarray, add: bool
) -> tuple[np.ndarray, bool]:
    gains, undecided = np.empty(len(pairs)), False
    with progress(len(pairs), "edges") as bar:
        for larger, plan, group in _hosts(fit, pairs, np.arange(len(pairs)), add):
            refits = changes.gains(fit, sample, larger, plan, pairs[group])
            for number, (gain, status) in zip(group, refits, strict=True):
                gains[number] = gain
                undecided |= status in (Status.MAX_ITER, Status.STALLED)
                bar.update()
    return gains, undecided


def _correlations(fit: Fitted, pairs: np.ndarray) -> np.ndarray:
    """The sample correlations of any pairs, with the ridge; NaN where they are unknown."""
    root, (i, j) = np.sqrt(fit.s[: fit.graph.p]), pairs.T
    return fit.data.saturated.matrix("test_edges(add=True)")[i, j] / root[i] / root[j]


def _moments(fit: Fitted, larger: Graph) -> np.ndarray:
    """The correlations on the pattern of `larger`, with 0 for those that cannot be fitted."""
    place = fit.graph.positions(*entries(larger))
    s, new = (fit.s / scales(fit.graph, fit.s))[place], place < 0
    if new.any():
        r = _correlations(fit, larger.edges[new[larger.p :]])
        s[new] = np.where(is_degenerate(r), 0.0, r)
    return s


def _hosts(
    fit: Fitted, pairs: np.ndarray, testable: np.ndarray, add: bool
) -> Iterator[tuple[Graph, Plan, np.ndarray]]:
    """Graphs that contain the fit's own, each with its plan and the pairs to test inside it."""
    graph = fit.graph
    if len(testable) == 0:
        return
    if not add:
        yield graph, fit.plan, testable
    elif graph.p <= MAX_DENSE_VARIABLES:
        larger = complete_graph(range(graph.p))
        yield larger, plan_for(larger, "dense"), testable
    else:
        for first in range(0, len(testable), BATCH):
            group = testable[first : first + BATCH]
            larger = Graph.from_pairs(
                range(graph.p), *np.concatenate([graph.edges, pairs[group]]).T
            )
            yield larger, plan_for(larger, "auto"), group
