"""The search behind a fit, repeated on the covariance matrices of many resamples."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.arrays.lasso_fits import Block, choose_on_paths
from jaxggm.arrays.spreading import sparing_cores
from jaxggm.engine.solution import Status
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.inference.refits import BATCH_PARAMETERS
from jaxggm.gaussian.recipe import Lasso, Recipe, SearchSettings, Stepwise
from jaxggm.gaussian.search import paths
from jaxggm.gaussian.search.correlations import (
    is_semidefinite,
    of_matrix,
)
from jaxggm.gaussian.search.stepwise import Asking, StepwiseSearch, mask_of, run_together
from jaxggm.gaussian.search.working_set import TooWide
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, entries, scales


class _Found(NamedTuple):
    """One result, with `k` on the scale of correlations."""

    k: Any
    status: Any


def repeat_search(
    recipe: Recipe, whole: Graph, s: np.ndarray, sizes: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Apply a recipe that has a search to covariances on the complete graph, of `sizes` rows each.

    Each gets a precision in its own units, which is exactly zero off the graph found or else NaN,
    and a `Status`. An unknown covariance, NaN, bars its pair from being an edge. Nothing is raised
    on values.
    """
    assert recipe.search is not None
    p, whole = whole.p, Graph(range(whole.p), whole.edges)
    members = np.flatnonzero((s[:, :p] > 0).all(axis=1) & ~np.isinf(s).any(axis=1))
    precision, status = np.full(s.shape, np.nan), np.full(len(s), Status.INVALID, np.int32)
    for chunk in chunks(len(members), p**2, BATCH_PARAMETERS):
        some = members[chunk]
        r = s[some] / (units := scales(whole, s[some]))
        r[:, :p] = 1
        with sparing_cores(p):
            results = _repeat(recipe.search, whole, r, sizes[some], tol)
            if recipe.refits:
                results = _refitted(results, whole, r, recipe.ridge, tol)
        for member, unit, found in zip(some, units, results, strict=True):
            status[member] = found.status
            if found.status == Status.CONVERGED:
                precision[member] = found.k / unit
    return precision, status


def _refitted(
    results: list[_Found], whole: Graph, r: np.ndarray, ridge: float, tol: float
) -> list[_Found]:
    """The graphs that were found, fitted with no penalty but the ridge."""
    good = [b for b, found in enumerate(results) if found.status == Status.CONVERGED]
    s = np.nan_to_num(r) * np.repeat([1, 1 / (1 + ridge)], [whole.p, whole.m])
    askers = [paths.refitting(s[b], [results[b].k[whole.p :] != 0], 0) for b in good]
    for b, fit in zip(good, run_together(whole, askers, tol), strict=True):
        results[b] = _Found(fit.precision / (1 + ridge), fit.status)
    return results


def _repeat(
    settings: SearchSettings, whole: Graph, r: np.ndarray, sizes: np.ndarray, tol: float
) -> list[_Found]:
    if isinstance(settings, Stepwise):
        return _selections(settings, whole, r, sizes, tol)
    if settings.penalty == 0:
        askers = [paths.refitting(s, [mask_of(whole, settings.within)], 0) for s in r]
        return [_Found(fit.precision, fit.status) for fit in run_together(whole, askers, tol)]
    batch = _lassos_together(settings, whole, r, sizes, tol)
    return [
        batch.get(member) or _lasso_alone(settings, whole, r[member], sizes[member], tol)
        for member in range(len(r))
    ]


def _lassos_together(
    settings: Lasso, whole: Graph, r: np.ndarray, sizes: np.ndarray, tol: float
) -> dict[int, _Found]:
    """The results of the members that need no more than the first stage of the dense method."""
    members = np.flatnonzero(~np.isnan(r).any(axis=1))
    if len(members) == 0 or not 1 < whole.p <= paths.MAX_UNSCREENED:
        return {}
    r, sizes, matrices = r[members], sizes[members], as_dense(whole, r[members])
    allowed = as_dense(whole, np.append(np.zeros(whole.p), mask_of(whole, settings.within))) > 0
    penalties = np.full((len(members), 1), settings.penalty)
    if settings.penalty is None:
        penalties = paths.penalties_from(np.abs(matrices * allowed).max(axis=(1, 2)))
    blocks = Block(matrices, allowed, np.array([is_semidefinite(each) for each in matrices]))
    prices = settings.criterion.edge_price(whole.p, sizes) / sizes
    chosen = choose_on_paths(blocks, penalties, prices, tol)
    done, on = np.flatnonzero(chosen.converged).tolist(), entries(whole)
    if not settings.refit:
        return {members[b]: _Found(chosen.precision[b][on], Status.CONVERGED) for b in done}
    askers = [paths.refitting(r[b], chosen.supports[b], prices[b]) for b in done]
    refits = zip(members[done], run_together(whole, askers, tol), strict=True)
    return {member: _Found(fit.precision, fit.status) for member, fit in refits}


def _lasso_alone(settings: Lasso, whole: Graph, r: np.ndarray, n: float, tol: float) -> _Found:
    try:
        best = paths.walk(of_matrix(as_dense(whole, r), settings.within), n, settings, tol).best
    except TooWide:
        return _Found(None, Status.STALLED)
    return _Found(best.on(whole), best.status)


def _selections(
    settings: Stepwise, whole: Graph, r: np.ndarray, sizes: np.ndarray, tol: float
) -> list[_Found]:
    starts: list[_Found | None] = [None] * len(r)
    if settings.before is not None:
        starts = [*_repeat(settings.before, whole, r, sizes, tol)]

    def selecting(s: np.ndarray, n: float, start: _Found | None) -> Asking:
        if start is not None and start.status != Status.CONVERGED:
            return _Found(None, start.status)
        first = settings.start if start is None else whole.edges[start.k[whole.p :] != 0]
        search = StepwiseSearch(settings._replace(start=first), whole, s, n)
        if np.isnan(s[whole.p :][search.present]).any():
            return _Found(None, Status.INVALID)
        if not (yield from search.run()):
            return _Found(None, search.solution.status or Status.STALLED)
        return _Found(search.solution.precision, search.solution.status)

    # Each search holds an information matrix while it waits for its fits.
    askers = list(map(selecting, r, sizes, starts))
    groups = (askers[some] for some in chunks(len(askers), whole.p**2, 1 << 18))
    return [found for group in groups for found in run_together(whole, group, tol)]
