"""From a caller's data and fit to the estimator to repeat, and from its job to stored fits."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from jaxggm.arrays.workers import one_blas_thread, placed
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian import lineage
from jaxggm.gaussian.fitted import Fitted, Options
from jaxggm.gaussian.fitting import fit_observations
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.resampling import estimators
from jaxggm.gaussian.resampling.bootstrap_result import failures
from jaxggm.gaussian.resampling.estimators import Estimator, OfRows, TiedRefit
from jaxggm.gaussian.resampling.rounds import Job, collected, in_rounds
from jaxggm.gaussian.stored import check_room
from jaxggm.gaussian.tied.inference import have_same_data
from jaxggm.graph.model import Graph
from jaxggm.inputs.observations import CHUNK_CELLS, Observations
from jaxggm.report.messages import warn

# NumPy draws without replacement from fewer cases than this.
_MOST_CASES = 10**9


@contextmanager
def working_on(rows: Observations) -> Iterator[None]:
    """`placed`. Small data gain less from BLAS's threads than the fits lose to their spinning."""
    with placed(), one_blas_thread() if rows.x.size <= CHUNK_CELLS else nullcontext():
        yield


def check_reselect(reselect: Any, given: Fitted | None) -> None:
    """Refuse to repeat a search where there is none."""
    if not isinstance(reselect, bool | np.bool_):
        raise InputError(f"reselect must be True or False, not {reselect!r}")
    if reselect and (given is None or given.recipe.search is None):
        raise InputError(
            "reselect=True repeats a search, so graph must be the Fit that select or lasso "
            "returned; for a graph that was fixed beforehand, leave reselect out"
        )


def estimator_for(rows: Observations, recipe: Recipe, options: Options, graph: Any) -> Estimator:
    """What applies `recipe` to resamples of `rows`. `graph` is the caller's form of theirs."""
    if recipe.search is None:
        return refitting(rows, fit_observations(rows, recipe, options, graph))
    if "ml" in recipe.parts(rows.incomplete):
        return estimators.IncompleteReselection(rows, recipe, options.tol)
    return estimators.Reselection(rows, recipe, options.tol)


def refitting(rows: Observations, fit: Fitted) -> Estimator:
    """What repeats `fit`, which was made from `rows` on a given graph."""
    if fit.recipe.ties is not None:
        return TiedRefit(rows, fit)
    return (estimators.Refit if fit.data.gaps is None else estimators.IncompleteRefit)(rows, fit)


def gives(given: Fitted, estimator: Estimator) -> bool | None:
    """Whether the estimator has the data of `given`; `None` if nothing shows that."""
    rows, own, new = estimator.rows, given.recipe, estimator.recipe
    if isinstance(estimator, TiedRefit):
        return have_same_data(given, estimator.fit)
    by_likelihood = isinstance(estimator, OfRows)
    if own.source != "rows":
        known = not (by_likelihood and new.search is not None)
        return lineage.has_correlations(given, estimator.pattern, estimator.s) if known else None
    if _of_rows(own) != _of_rows(new):
        return lineage.saw(given, rows)
    if given.data.incomplete != rows.incomplete or not np.isclose(given.n, rows.n):
        return False
    if not given.graph.m:
        return lineage.saw(given, rows)
    if by_likelihood:
        return None if given.data.gaps is None else lineage.has_correlations_of(given, rows)
    return lineage.has_correlations(given, estimator.pattern, estimator.s)


def _of_rows(recipe: Recipe) -> tuple[Any, ...]:
    """How a recipe turns rows into `S`."""
    kind = None if recipe.weighting is None else recipe.weighting.kind
    return recipe.missing.replace("raise", "drop"), kind, recipe.correlation


def warn_of_other_data(given: Fitted) -> None:
    """Say that what is resampled is not what `given` was made from."""
    cure = 'for rank correlations, give the ranks as data, or fit with correlation="spearman"'
    if given.recipe.source != "rows":
        warn(
            f"these data do not give this fit: it was made from a matrix whose correlations are "
            f"not those of these rows, and it is the rows' own that are resampled; {cure}"
        )
    else:
        warn(
            f"these data do not give this fit, so the result is about another estimate: their own. "
            f"Give the rows that the fit was made from, or fit these first; {cure}"
        )


def warn_of_other_fit(given: Fitted, estimator: Estimator, estimate: np.ndarray, same: Any) -> None:
    """Warn unless the data are the `same`, and a search of them with these options is too."""
    if same is False:
        warn_of_other_data(given)
    pattern, rank = estimator.pattern, lineage.rank_in(given, estimator.pattern)
    if not same or estimator.fit or rank is None or given.recipe.source != "rows":
        return
    own = np.sort(pattern.positions(*rank[given.graph.edges].T)) - pattern.p
    if not np.array_equal(own, np.flatnonzero(estimate[pattern.p :])):
        warn(
            "with these weights, correlations and treatment of gaps, the search does not give this "
            "fit's graph, so the result is about the graph that it does give; search with the "
            "options that you want to keep"
        )


def check_whole_cases(rows: Observations, recipe: Recipe, what: str) -> None:
    """Refuse frequencies from which single cases cannot be left out."""
    if rows.weights is None or recipe.is_survey:
        return
    if (rows.weights % 1).any() or rows.n >= _MOST_CASES:
        raise InputError(
            f"{what} leaves out cases, so frequencies must be whole numbers with a sum below "
            f"{_MOST_CASES:,}; round them, or if they are no counts, pass them as survey_weights"
        )


def repeated(
    estimator: Estimator, estimate: np.ndarray, job: Job, count: int
) -> tuple[Graph, np.ndarray, np.ndarray, np.ndarray]:
    """A graph; on it, `estimate` and the precision of each resample; and their statuses.

    After a search, the graph has the pairs that the whole data or any resample chose.
    """
    pattern = estimator.pattern
    if estimator.recipe.search is None:
        return pattern, estimate, *collected(job, count, "resamples")
    ever, status, batches = estimate != 0, np.empty(count, np.int8), []
    for rows, values, ends in in_rounds(job, count, "resamples"):
        status[rows] = ends
        chosen = np.flatnonzero((np.abs(values) > 0).any(axis=0))
        ever[chosen] = True
        check_room(count, int(ever.sum()))
        batches.append((rows, chosen, values[:, chosen]))
    estimator.warn_of_doubts()
    precision, column = np.zeros((count, ever.sum())), np.cumsum(ever) - 1
    for rows, chosen, values in batches:
        precision[rows, column[chosen]] = values
    precision[status != Status.CONVERGED] = np.nan
    graph = Graph(pattern.nodes, pattern.edges[ever[pattern.p :]])
    return graph, estimate[ever], precision, status


def warn_of_failures(status: np.ndarray, **words: str) -> None:
    """Count the `failures`, if there are any, in the kind of warning that they call for."""
    if note := failures(status, **words):
        undecided = np.isin(status, (Status.MAX_ITER, Status.STALLED)).any()
        warn(note, ConvergenceWarning if undecided else UserWarning)
