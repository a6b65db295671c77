"""`bootstrap`: from checked input, through batches of resamples, to a `Bootstrap`."""

from typing import Any

import numpy as np

from jaxggm.errors import InputError, NoMLEError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.fitting import MISSING, Options, checked_options, fit_observations, required
from jaxggm.gaussian.resampling import repetition, reweighting, schemes
from jaxggm.gaussian.resampling.bootstrap_result import (
    OPTIMISM,
    Bootstrap,
    Resampled,
    failures,
)
from jaxggm.gaussian.resampling.estimators import Estimator, same_size
from jaxggm.gaussian.resampling.rounds import Job, check_processes_agree
from jaxggm.gaussian.result import fitted_of
from jaxggm.inputs.frames import real_array
from jaxggm.inputs.observations import CHUNK_CELLS, Observations, observations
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
) -> Bootstrap:
    """Refit a Gaussian graphical model to many resamples.

    It uses all of JAX's devices, or those of `jax.set_mesh` or `jax.default_device`. Under
    `jax.distributed`, every process makes the same call and gets the whole result.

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
    missing, ridge
        As in `fit`. If `graph` is a `Fit` they default to its own, and else to `"drop"` and 0.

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
    given = repetition.record_of(graph)
    if missing is None:
        missing = "drop" if given is None else given.data.missing
    if ridge is None:
        ridge = 0.0 if given is None else given.estimate.ridge
    options = checked_options(method, tol, None, ridge, None)
    check_choice("kind", kind, KINDS)
    count = whole_number("resamples", resamples, least=1)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    _check_reselect(reselect, given, kind, options)
    rows = observations(
        data,
        required(graph),
        weights=frequencies,
        missing=missing,
        choices=MISSING,
        weights_name="frequencies",
    )
    dropped = _dropped(kind, drop, rows.n)
    if weights is not None:
        weights = _checked_weights(weights, kind, count, len(rows.kept))
        kind, count = "weights", len(weights)
    elif kind == "jackknife":
        count = len(rows.x)
    _check_frequencies(rows, given, kind)
    repetition.check_room(count, rows.graph.p + rows.graph.m)

    with repetition.working_on(rows):
        estimator, estimate = repetition.estimator_for(rows, options, graph, reselect)
        search = "repeated" if reselect else _search_left_out(given, estimator)
        settings = [count, seed, rows.n, dropped, (*KINDS, "weights").index(kind), options.ridge]
        settings += [MISSING.index(missing), len(estimate)]
        check_processes_agree(settings, estimator.s[: rows.graph.p])
        if kind == "parametric":
            job = _parametric(estimator, options, graph, seed)
        elif kind == "weights":
            job = estimator.of_weights(_given(weights, rows))
        else:
            job = _of_cases(estimator, kind, dropped, seed)
        found, *fits = repetition.repeated(estimator, estimate, job, count)
    cases = rows.weights if kind == "jackknife" else None
    resampled = Resampled(kind, rows.n, dropped, fits[0], fits[1], fits[2], search, cases)
    repetition.warn_of_failures(failures(resampled.status), resampled.status)
    return Bootstrap(found, resampled)


def _of_cases(estimator: Estimator, kind: str, dropped: int, seed: int) -> Job:
    rows, n = estimator.rows, len(estimator.rows.x)
    if kind == "nonparametric":
        return estimator.of_weights(schemes.with_replacement(n, seed, rows.weights))
    if kind == "case-drop":
        kept = round(rows.n) - dropped
        return estimator.of_weights(schemes.without_replacement(n, kept, seed, rows.weights))
    if rows.incomplete or rows.weights is not None:
        frequencies = np.ones(n) if rows.weights is None else rows.weights
        return estimator.of_weights(schemes.all_but_one(frequencies))
    covariances = reweighting.leave_one_out(estimator.pattern, rows.x, estimator.mean, estimator.s)
    return estimator.of_covariances(covariances, same_size(n - 1))


def _given(weights: np.ndarray, rows: Observations) -> schemes.Source:
    each = np.ones(len(rows.x)) if rows.weights is None else rows.weights
    return lambda start, stop: weights[start:stop, rows.kept] * each


def _parametric(estimator: Estimator, options: Options, graph: Any, seed: int) -> Job:
    """Draw from the model with no ridge or penalty, which every resample would else get twice."""
    rows = estimator.rows
    model: Fitted | None = None if options.ridge else getattr(estimator, "fit", None)
    try:
        model = model or fitted_of(fit_observations(rows, options._replace(ridge=0.0), graph))
    except NoMLEError as error:
        raise InputError(
            'kind="parametric" draws from the fit of the graph with no ridge or penalty, and these '
            'data have none; use kind="nonparametric"'
        ) from error
    if rows.incomplete:
        return estimator.of_tables(schemes.simulated_with_gaps(model, rows.x, rows.weights, seed))
    covariances = schemes.simulated(model, estimator.pattern, seed)
    return estimator.of_covariances(covariances, same_size(round(rows.n)))


def _check_reselect(reselect: Any, given: Fitted | None, kind: str, options: Options) -> None:
    if not isinstance(reselect, bool | np.bool_):
        raise InputError(f"reselect must be True or False, not {reselect!r}")
    if not reselect:
        return
    if given is None or given.estimate.search is None:
        raise InputError(
            "reselect=True repeats a search, so graph must be the Fit that select or lasso "
            "returned; for a graph that was fixed beforehand, leave reselect out"
        )
    if kind == "jackknife":
        raise InputError(
            "the jackknife holds only for estimates that change smoothly with the data, and a "
            'search jumps between graphs; with reselect=True use kind="nonparametric"'
        )
    if options.ridge or options.method != "auto":
        raise InputError("a search takes no ridge or method; with reselect=True leave them out")


def _search_left_out(given: Fitted | None, estimator: Estimator) -> str:
    """`"fixed"`, with a warning, if the graph may have been found in the rows being resampled."""
    if given is None or given.estimate.search is None:
        return ""
    if given.estimate.penalised:
        warn(
            "these resamples fit the lasso's graph with no penalty, so the intervals are not those "
            f"of its estimate. {OPTIMISM}"
        )
        return "fixed"
    rows, data = estimator.rows, given.data
    alike = (data.missing, data.weighted) == (rows.missing, rows.weights is not None)
    other_rows = not np.allclose(np.sort(data.mean), np.sort(estimator.mean), rtol=1e-4, atol=0)
    if repetition.is_from_matrix(given) or not (alike and other_rows):
        warn(OPTIMISM)
    return "fixed"


def _check_frequencies(rows: Observations, given: Fitted | None, kind: str) -> None:
    if rows.weights is None:
        if given is not None and given.data.weighted:
            warn(
                "the fit was made with weights, and does not keep them, so these are intervals "
                "of the unweighted estimate; pass the same values as frequencies"
            )
    elif kind in ("jackknife", "case-drop"):
        repetition.check_whole_cases(rows, f"kind={kind!r}")
    elif kind != "weights" and not 2 <= rows.n < 2**62:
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


def _checked_weights(weights: Any, kind: str, resamples: int, rows: int) -> np.ndarray:
    if kind != "nonparametric":
        raise InputError(f"weights are the resamples themselves; leave out kind={kind!r}")
    values = real_array(weights, "weights")
    if values.ndim != 2 or values.shape[1] != rows or len(values) == 0:
        raise InputError(
            f"weights must have shape (resamples, {rows}), with a row of counts for each resample "
            f"and a column for each row of data, not shape {values.shape}"
        )
    if resamples not in (DEFAULT_RESAMPLES, len(values)):
        raise InputError(
            f"weights holds {len(values)} resamples, but resamples={resamples}; leave resamples out"
        )
    step = max(1, CHUNK_CELLS // rows)
    for start in range(0, len(values), step):
        block = values[start : start + step]
        if len(bad := np.argwhere(~np.isfinite(block) | (block < 0))):
            raise InputError(
                f"weights must be finite and not negative, but resample {start + bad[0, 0]} has "
                f"{block[tuple(bad[0])]} for row {bad[0, 1]}"
            )
    return values
