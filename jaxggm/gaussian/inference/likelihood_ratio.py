"""Likelihood-ratio tests: of single edges, and of one fit against another."""

from collections.abc import Iterator

import numpy as np

from jaxggm.arrays.plan import Plan
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.existence import is_degenerate
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.inference.refits import BATCH, Family, toggled
from jaxggm.gaussian.missing import changes
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.saturated import chi_square_tail
from jaxggm.gaussian.tied.inference import checked_rank, outside
from jaxggm.gaussian.uses import check_use
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, complete_graph, entries, renumbering, scales
from jaxggm.report.comparison import Comparison
from jaxggm.report.messages import listed, warn
from jaxggm.report.progress import progress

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
    small, large = sorted((fit, other), key=lambda each: each.free_parameters)
    tied = fit.recipe.ties is not None or other.recipe.ties is not None
    rank = checked_rank(small, large) if tied else renumbering(small.graph, large.graph, "other")
    if fault := outside(small, large, rank):
        what = "models" if tied else "graphs"
        raise InputError(f"the {what} are not nested: {fault}; compare their aic or bic instead")
    worse = min(large, small, key=lambda each: (each.has_errors, each.estimate.converged))
    if worse.has_errors and not tied:
        _check_same_data(small, large, rank)
    warn_if_inexact(worse, "tests")
    df = large.free_parameters - small.free_parameters
    if not worse.has_errors:
        return Comparison(np.nan, df, np.nan)
    statistic = max(2 * fit.n * (large.objective - small.objective), 0.0)
    return Comparison(statistic, df, float(chi_square_tail(statistic, df)))


def _check_same_data(small: Fitted, large: Fitted, rank: np.ndarray) -> None:
    """Two fits must have one sample size, and the same covariances with the same ridge."""
    own, other = (fit.data.signature + (fit.s - fit.data.s) for fit in (small, large))
    places = large.graph.positions(*(rank[ends] for ends in entries(small.graph)))
    gap = np.abs(own - other[places]) / scales(small.graph, small.s)
    if not np.isclose(small.n, large.n, rtol=1e-12) or gap.max() > 1e-8:
        raise InputError(
            f"the fits are of different data (n = {small.n} and {large.n}, covariances up to "
            f"{gap.max():.1g} apart); fit both to the same rows, with the same weights, "
            f"missing and ridge"
        )


def edge_statistics(fit: Fitted, pairs: np.ndarray, add: bool) -> np.ndarray:
    """Twice the gap in log-likelihood that adding, or deleting, each pair makes."""
    gains, undecided = np.full(len(pairs), np.nan), np.zeros(len(pairs), bool)
    if not fit.has_errors:
        return gains
    complete, testable = fit.data.gaps is None, np.arange(len(pairs))
    if complete and add and len(pairs):
        testable = np.flatnonzero(~is_degenerate(_correlations(fit, pairs)))
    with progress(len(testable), "edges") as bar:
        for larger, plan, group in _hosts(fit, pairs, testable, add):
            refits = (_gains if complete else changes.gains)(fit, larger, plan, pairs[group])
            for number, refit in zip(group, refits, strict=True):
                gains[number], undecided[number] = refit
                bar.update()
    if (failed := np.flatnonzero(np.isnan(gains))).size:
        apart = "" if complete else " (the pair may be seldom observed together)"
        warn(
            f"{len(failed)} of {len(pairs)} tests are NaN, the first that of "
            f"({listed(fit.nodes, pairs[failed[0]])}): the changed graph has no estimate{apart}, "
            f"or its fit did not converge",
            ConvergenceWarning if undecided.any() else UserWarning,
        )
    return np.maximum(2 * fit.n * (gains if add else -gains), 0.0)


def _gains(fit: Fitted, larger: Graph, plan: Plan, pairs: np.ndarray) -> Iterator[tuple]:
    """Each change in log-likelihood per row, and whether the solver is to blame for a NaN."""
    # On the scale of correlations, the gaps are free of the rounding of large constants.
    graph, scale = fit.graph, scales(fit.graph, fit.s)
    current = fit.objective + np.log(scale[: graph.p]).sum() / 2
    family = Family(larger, plan, _moments(fit, larger), min(fit.estimate.tol, 1e-8))
    start = carried_over(graph, fit.k * scale, larger, np.arange(graph.p))
    present, edges = graph.positions(*larger.edges.T) >= 0, larger.positions(*pairs.T) - graph.p
    for some in chunks(len(edges), 1, family.batch):
        # A subgraph of a graph that has an estimate has one too.
        found = family.fit(toggled(present, edges[some]), start, present[edges[some]], family.batch)
        yield from zip(found.log_likelihood - current, found.undecided, strict=True)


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
        for group in (testable[some] for some in chunks(len(testable), 1, BATCH)):
            ends = np.concatenate([graph.edges, pairs[group]]).T
            larger = Graph.from_pairs(range(graph.p), *ends)
            yield larger, plan_for(larger, "auto"), group
