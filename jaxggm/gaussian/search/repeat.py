"""The search behind a fit, repeated on the covariance matrices of many resamples."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.arrays.lasso_fits import Block, choose_on_paths
from jaxggm.arrays.spreading import sparing_cores
from jaxggm.engine.solution import Solution, Status
from jaxggm.gaussian.inference.refits import BATCH_PARAMETERS
from jaxggm.gaussian.recipe import Lasso, Recipe, SearchSettings, Stepwise
from jaxggm.gaussian.search import paths
from jaxggm.gaussian.search.correlations import Correlations, is_semidefinite, standardised
from jaxggm.gaussian.search.stepwise import Asking, StepwiseSearch, mask_of, run_together
from jaxggm.gaussian.search.working_set import TooWide
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import complete_graph, entries


class Repeated(NamedTuple):
    """For each resample: a `(p, p)` precision or NaN, a `Status`, and the penalty or NaN."""

    precision: np.ndarray
    status: np.ndarray
    penalty: np.ndarray


class _Found(NamedTuple):
    """One result, with `k` on the scale of correlations and the pattern of the complete graph."""

    k: Any
    status: Any
    penalty: float = np.nan


def repeat_search(
    recipe: Recipe, covariances: np.ndarray, sizes: np.ndarray, *, tol: float = 1e-8
) -> Repeated:
    """Apply a recipe that has a search to `(batch, p, p)` covariances of `sizes` rows each.

    The precisions are in the units of the covariances, and exactly zero off the graphs found. An
    unknown covariance, NaN, bars its pair from being an edge. Nothing is raised on values.
    """
    assert recipe.search is not None
    count, p, _ = covariances.shape
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    valid = (variances > 0).all(axis=1) & ~np.isinf(covariances).any(axis=(1, 2))
    result = Repeated(
        np.full((count, p, p), np.nan),
        np.full(count, Status.INVALID, np.int32),
        np.full(count, np.nan),
    )
    whole, members = complete_graph(range(p)), np.flatnonzero(valid)
    (i, j), step = entries(whole), max(1, BATCH_PARAMETERS // p**2)
    for first in range(0, len(members), step):
        some = members[first : first + step]
        matrices, n = standardised(covariances[some]), np.asarray(sizes, float)[some]
        with sparing_cores(p):
            results = _repeat(recipe.search, whole, matrices, n, tol)
            if recipe.refits:
                results = _refitted(results, whole, matrices, recipe.ridge, tol)
        for member, found in zip(some, results, strict=True):
            result.status[member], result.penalty[member] = found.status, found.penalty
            if found.status == Status.CONVERGED:
                root = np.sqrt(variances[member])
                result.precision[member, i, j] = found.k / (root[i] * root[j])
                result.precision[member, j, i] = result.precision[member, i, j]
    return result


def _refitted(
    results: list[_Found], whole: Graph, matrices: np.ndarray, ridge: float, tol: float
) -> list[_Found]:
    """The graphs that were found, fitted with no penalty but the ridge."""
    units = np.repeat([1, 1 / (1 + ridge)], [whole.p, whole.m])
    good = [b for b, found in enumerate(results) if found.status == Status.CONVERGED]
    s = np.nan_to_num(matrices[:, *entries(whole)]) * units
    askers = [paths.refitting(s[b], [results[b].k[whole.p :] != 0], 0) for b in good]
    for b, (_, fit) in zip(good, run_together(whole, askers, tol), strict=True):
        results[b] = _Found(fit.precision / (1 + ridge), fit.status, results[b].penalty)
    return results


def _repeat(
    settings: SearchSettings, whole: Graph, matrices: np.ndarray, sizes: np.ndarray, tol: float
) -> list[_Found]:
    if isinstance(settings, Stepwise):
        return _selections(settings, whole, matrices, sizes, tol)
    i, j = entries(whole)
    if settings.penalty == 0:
        allowed = [mask_of(whole, settings.within)]
        askers = [paths.refitting(matrix[i, j], allowed, 0) for matrix in matrices]
        return [_found(fit, 0.0) for _, fit in run_together(whole, askers, tol)]
    batch = {}
    if whole.p <= paths.MAX_UNSCREENED:
        batch = _lassos_together(settings, whole, matrices, sizes, tol)
    return [
        batch.get(member) or _lasso_alone(settings, whole, matrices[member], sizes[member], tol)
        for member in range(len(matrices))
    ]


def _lassos_together(
    settings: Lasso, whole: Graph, matrices: np.ndarray, sizes: np.ndarray, tol: float
) -> dict[int, _Found]:
    """The results of the members that need no more than the first stage of the dense method."""
    members = np.flatnonzero(~np.isnan(matrices).any(axis=(1, 2)))
    if len(members) == 0 or whole.p == 1:
        return {}
    matrices, sizes, (i, j) = matrices[members], sizes[members], entries(whole)
    allowed = _correlations(settings, matrices[0]).whole().allowed
    penalties = np.full((len(members), 1), settings.penalty)
    if settings.penalty is None:
        penalties = paths.penalties_from(np.abs(matrices * allowed).max(axis=(1, 2)))
    blocks = Block(matrices, allowed, np.array([is_semidefinite(each) for each in matrices]))
    prices = settings.criterion.edge_price(whole.p, sizes) / sizes
    chosen = choose_on_paths(blocks, penalties, prices, tol)
    done = np.flatnonzero(chosen.converged).tolist()
    if not settings.refit:
        return {
            members[b]: _Found(
                chosen.precision[b][i, j], Status.CONVERGED, penalties[b, chosen.place[b]]
            )
            for b in done
        }
    askers = [paths.refitting(matrices[b][i, j], chosen.supports[b], prices[b]) for b in done]
    refits = zip(done, run_together(whole, askers, tol), strict=True)
    return {members[b]: _found(fit, penalties[b, place]) for b, (place, fit) in refits}


def _lasso_alone(settings: Lasso, whole: Graph, matrix: np.ndarray, n: float, tol: float) -> _Found:
    try:
        best = paths.walk(_correlations(settings, matrix), n, settings, tol).best
    except TooWide:
        return _Found(None, Status.STALLED)
    k = np.zeros(whole.p + whole.m)
    k[whole.positions(*entries(best.graph))] = best.k
    return _Found(k, best.status, best.penalty)


def _selections(
    settings: Stepwise, whole: Graph, matrices: np.ndarray, sizes: np.ndarray, tol: float
) -> list[_Found]:
    starts: list[_Found | None] = [None] * len(matrices)
    if settings.before is not None:
        starts = [*_repeat(settings.before, whole, matrices, sizes, tol)]

    def selecting(matrix: np.ndarray, n: float, start: _Found | None) -> Asking:
        if start is not None and start.status != Status.CONVERGED:
            return _Found(None, start.status)
        first = settings.start if start is None else whole.edges[start.k[whole.p :] != 0]
        s = matrix[entries(whole)]
        search = StepwiseSearch(settings._replace(start=first), whole, s, n)
        if np.isnan(s[whole.p :][search.present]).any():
            return _Found(None, Status.INVALID)
        if not (yield from search.run()):
            return _Found(None, search.solution.status or Status.STALLED)
        return _found(search.solution)

    # Each search holds an information matrix while it waits for its fits.
    askers, step = list(map(selecting, matrices, sizes, starts)), max(1, (1 << 18) // whole.p**2)
    groups = (askers[first : first + step] for first in range(0, len(askers), step))
    return [found for group in groups for found in run_together(whole, group, tol)]


def _found(solution: Solution, penalty: float = np.nan) -> _Found:
    return _Found(solution.precision, solution.status, penalty)


def _correlations(settings: Lasso, matrix: np.ndarray) -> Correlations:
    within = None if settings.within is None else Graph(range(len(matrix)), settings.within)
    return Correlations(matrix, None, within, is_semidefinite(matrix))
