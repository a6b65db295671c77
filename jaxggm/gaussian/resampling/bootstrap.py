"""`bootstrap`: from checked input, through batches of resamples, to a `Bootstrap`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxggm.errors import InputError, NoMLEError
from jaxggm.gaussian import lineage, reweighting
from jaxggm.gaussian.fitted import Fitted, Options
from jaxggm.gaussian.fitting import checked_options, fit_observations, required
from jaxggm.gaussian.intake import Asked, read_rows
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.resampling import given_weights, repetition, schemes
from jaxggm.gaussian.resampling.bootstrap_result import FIXED_GRAPH, Bootstrap, Resampled
from jaxggm.gaussian.resampling.estimators import Estimator, same_size
from jaxggm.gaussian.resampling.rounds import Job, check_processes_agree
from jaxggm.gaussian.result import record_of, source_of
from jaxggm.gaussian.stored import check_room
from jaxggm.gaussian.uses import check_use
from jaxggm.inputs.observations import Observations
from jaxggm.inputs.per_row import effective
from jaxggm.inputs.scalars import number, whole_number
from jaxggm.report.messages import check_choice, warn

KINDS = ("nonparametric", "parametric", "jackknife", "case-drop")
DEFAULT_RESAMPLES = 1000


def bootstrap(
    data: Any,
    graph: Any,
    resamples: int = DEFAULT_RESAMPLES,
    *,
    kind: str = "nonparametric",
    seed: int = 0,
    weights: Any = None,
    method: str = "auto",
    tol: float = 1e-8,
    drop: float = 0.5,
    reselect: bool = False,
    frequencies: Any = None,
    missing: str | None = None,
    ridge: float | None = None,
    survey_weights: Any = None,
    correlation: str | None = None,
    replicate_weights: Any = None,
    replicate_scale: float | None = None,
) -> Bootstrap:
    """Refit a Gaussian graphical model to many resamples.

    It uses all of JAX's devices, or those of `jax.set_mesh` or `jax.default_device`. Under
    `jax.distributed`, every process makes the same call and gets the whole result.

    If `graph` is a `Fit`, each resample is fitted as that was, wherever no argument says otherwise.

    Parameters
    ----------
    data, graph, method, tol
        As in `fit`.
    resamples
        How many to fit. The jackknife has one per row of `data`, and `weights` one per row of its
        own.
    kind
        `"nonparametric"` draws `n` rows with replacement. `"parametric"` draws them from the fitted
        model. `"jackknife"` leaves out each row in turn. `"case-drop"` leaves out random rows.
    seed
        Each resample depends on this and on its own number, not on `resamples` or the devices.
    weights
        `(resamples, n)` counts of your own, with a column for each row of `data`, for block or
        cluster resampling.
    drop
        The share of the rows that `"case-drop"` leaves out.
    reselect
        Repeat in every resample the search that found `graph`, a `Fit` from `select` or `lasso`.
        The result has every pair that was ever chosen, and a pair counts as 0 where it was not.
    frequencies
        The `weights` of `fit`: how many cases each row stands for. It is cases that are drawn.
    missing, ridge, survey_weights, correlation
        As in `fit`. A resample draws rows with equal chances, and they keep their survey weights.
    replicate_weights, replicate_scale
        `(replicates, n)` whole weights as a survey publishes them, to fit in place of resamples,
        and the factor that turns their sum of squares into a variance.

    Returns
    -------
    Bootstrap
        The fits. A resample that has none is NaN there, and a warning counts them.

    Raises
    ------
    InputError
        If the data, the graph or an argument cannot be used.
    NoMLEError
        If the whole data have no estimate.
    """
    options, given = checked_options(method, tol), record_of(graph)
    check_choice("kind", kind, KINDS)
    count = whole_number("resamples", resamples, least=1)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    repetition.check_reselect(reselect, given)
    asked = Asked(frequencies, survey_weights, missing, correlation)
    rows, recipe = read_rows(data, required(graph), asked, given)
    ridge = recipe.ridge if ridge is None else number("ridge", ridge, zero=True)
    new_ridge, recipe = ridge not in (0, recipe.ridge), replace(recipe, ridge=ridge)
    use = 'kind="parametric"' if kind == "parametric" else "bootstrap"
    check_use(use, recipe.parts(rows.incomplete))
    cases = len(rows.x) if recipe.is_survey else rows.n
    dropped = _dropped(kind, drop, cases)
    scale = given_weights.checked_scale(replicate_scale, replicate_weights, weights, recipe)
    weights = replicate_weights if scale else weights
    kind, count, weights = _resamples(kind, count, weights, scale is not None, rows)
    if reselect:
        _check_searchable(kind, options, new_ridge)
    _check_cases(rows, recipe, kind)
    check_room(count, rows.graph.p + rows.graph.m)

    search = "repeated" if reselect else "" if recipe.search is None else "fixed"
    recipe = recipe if reselect else recipe.on_given_graph()
    with repetition.working_on(rows):
        estimator = repetition.estimator_for(rows, recipe, options, graph)
        estimate = estimator.whole()
        if given is not None:
            _warn_of_fit(given, estimator, estimate, search)
        elif lineage.searched_in(source_of(graph), rows):
            search = "fixed"
            warn(f"{FIXED_GRAPH} For that, pass the fit itself, and not its edges.")
        settings = [count, seed, rows.n, dropped, kind, ridge, recipe.missing, recipe.correlation]
        check_processes_agree([*settings, len(estimate)], estimator.s[: rows.graph.p])
        if kind == "parametric":
            job = _parametric(estimator, options, graph, seed)
        elif weights is not None:
            job = _of_given(estimator, weights, kind)
        else:
            job = _of_cases(estimator, kind, round(cases) - dropped, seed)
        found, *fits = repetition.repeated(estimator, estimate, job, count)
    each = estimator.frequencies if kind == "jackknife" else None
    resampled = Resampled(kind, cases, dropped, fits[0], fits[1], fits[2], search, each, scale)
    repetition.warn_of_failures(resampled.status)
    return Bootstrap(found, resampled)


def _of_cases(estimator: Estimator, kind: str, kept: int, seed: int) -> Job:
    rows, frequencies, n = estimator.rows, estimator.frequencies, len(estimator.rows.x)
    if kind == "nonparametric":
        return estimator.of_counts(schemes.with_replacement(n, seed, frequencies))
    if kind == "case-drop":
        return estimator.of_counts(schemes.without_replacement(n, kept, seed, frequencies))
    if estimator.recipe.parts(rows.incomplete).keys() - {"ridge"}:
        each = np.ones(n) if frequencies is None else frequencies
        return estimator.of_counts(schemes.all_but_one(each))
    covariances = reweighting.leave_one_out(estimator.pattern, rows.x, estimator.mean, estimator.s)
    return estimator.of_reduced(covariances, same_size(n - 1))


def _of_given(estimator: Estimator, weights: np.ndarray, kind: str) -> Job:
    rows, frequencies = estimator.rows, estimator.frequencies
    each = np.ones(len(rows.x)) if frequencies is None else frequencies

    def taken(start: int, stop: int) -> np.ndarray:
        return weights[start:stop, rows.kept] * each

    if kind == "weights":
        given_weights.warn_of_replicates(weights)
        return estimator.of_counts(taken)
    assert rows.weights is not None
    given_weights.warn_of_factors(weights[:, rows.kept], rows.weights)
    return estimator.of_weights(lambda start, stop: np.nan_to_num(effective(taken(start, stop))))


def _parametric(estimator: Estimator, options: Options, graph: Any, seed: int) -> Job:
    """Draw from the model with no ridge or penalty, which every resample would else get twice."""
    rows, plain = estimator.rows, replace(estimator.recipe.on_given_graph(), ridge=0.0)
    model: Fitted | None = None if estimator.recipe.ridge else estimator.fit
    try:
        model = model or fit_observations(rows, plain, options, graph)
    except NoMLEError as error:
        raise InputError(
            'kind="parametric" draws from the fit of the graph with no ridge or penalty, and these '
            'data have none; use kind="nonparametric"'
        ) from error
    if rows.incomplete or plain.ties is not None:
        return estimator.of_tables(schemes.simulated_with_gaps(model, rows.x, rows.weights, seed))
    covariances = schemes.simulated(model, estimator.pattern, seed)
    return estimator.of_reduced(covariances, same_size(round(rows.n)))


def _check_searchable(kind: str, options: Options, new_ridge: bool) -> None:
    if kind in ("jackknife", "replicates"):
        what = "the jackknife holds" if kind == "jackknife" else "replicate_weights hold"
        raise InputError(
            f"{what} only for estimates that change smoothly with the data, and a search jumps "
            f'between graphs; with reselect=True use kind="nonparametric", or counts as weights'
        )
    if new_ridge or options.method != "auto":
        raise InputError("a search takes no ridge or method; with reselect=True leave them out")


def _warn_of_fit(given: Fitted, estimator: Estimator, estimate: np.ndarray, search: str) -> None:
    """Say if the resamples are not those of the fit, or leave out a search of these rows."""
    same, seen = repetition.gives(given, estimator), lineage.saw(given, estimator.rows)
    # Other rows are the right place to judge a graph that a search has found.
    held_out = (
        search == "fixed" and given.recipe.source == "rows" and not (same is not False or seen)
    )
    if given.recipe.penalised or not held_out:
        repetition.warn_of_other_fit(given, estimator, estimate, same)
    if search == "fixed" and given.recipe.penalised:
        warn(
            "these resamples fit the lasso's graph with no penalty, so the intervals are not those "
            f"of its estimate. {FIXED_GRAPH}"
        )
    elif search == "fixed" and not held_out:
        warn(FIXED_GRAPH)


def _check_cases(rows: Observations, recipe: Recipe, kind: str) -> None:
    if kind in ("jackknife", "case-drop"):
        repetition.check_whole_cases(rows, recipe, f"kind={kind!r}")
    elif kind in KINDS and rows.weights is not None and not 2 <= rows.n < 2**62:
        raise InputError(
            f"frequencies count cases, and a resample draws as many as their sum, {rows.n:.3g}; "
            f"rescale them to sum to the sample size"
        )


def _dropped(kind: str, drop: Any, n: float) -> int:
    """The rows that each resample leaves out, for the kinds that draw without replacement."""
    if (drop := number("drop", drop)) >= 1:
        raise InputError(f"drop must be a share of the rows, between 0 and 1, not {drop!r}")
    if kind == "case-drop":
        return min(max(1, round(drop * n)), round(n) - 1)
    if drop != 0.5:
        raise InputError(f'drop applies only to kind="case-drop", not to kind={kind!r}')
    return int(kind == "jackknife")


def _resamples(
    kind: str, count: int, weights: Any, replicates: bool, rows: Observations
) -> tuple[str, int, Any]:
    """Their kind and number, which the user's own `weights` overrule, and those checked."""
    if weights is None:
        return kind, len(rows.x) if kind == "jackknife" else count, None
    name = "replicate_weights" if replicates else "weights"
    if kind != "nonparametric":
        raise InputError(f"{name} are the resamples themselves; leave out kind={kind!r}")
    values = given_weights.checked_table(weights, name, len(rows.kept))
    if count not in (DEFAULT_RESAMPLES, len(values)):
        raise InputError(
            f"{name} holds {len(values)} resamples, but resamples={count}; leave resamples out"
        )
    return "replicates" if replicates else "weights", len(values), values
