"""`missing="ml"`: from checked rows with holes to the maximum of their likelihood."""

import numpy as np

from jaxggm.arrays.plan import Plan
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, NoMLEError
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing import checks, em
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.expectation import LOG_2PI, Rows, Sample
from jaxggm.gaussian.missing.gaps import Gaps
from jaxggm.gaussian.missing.unrestricted import SaturatedByEM
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.sufficient import Sufficient
from jaxggm.graph.patterns import carried_over, mean_log_likelihood, renumbering, scales
from jaxggm.inputs.observations import Observations
from jaxggm.report.messages import listed, warn
from jaxggm.report.progress import progress


@small_steps()
def fit_incomplete(
    data: Observations,
    recipe: Recipe,
    plan: Plan,
    tol: float,
    max_iter: int | None,
    init: Fitted | None,
) -> Fitted:
    """Fit `data.graph`, whose plan is `plan`, to the values that were observed."""
    graph, x, weights, ridge = data.graph, data.x, data.weights, recipe.ridge
    if weights is not None:
        x, weights = x[weights > 0], weights[weights > 0]
    rows = Rows(graph, x, *checks.standard_units(graph, x, weights), plan)
    checks.check_neighbours(rows, ridge)
    sample, engine = Sample(rows, weights), em.Engine(plan)
    start = em.independence(graph) if init is None else start_from(init, rows)
    with progress(None, "EM iterations") as bar:
        outcome = em.maximise(
            sample,
            engine,
            start,
            tol,
            max_iter=max_iter,
            penalty=ridge_penalty(rows, ridge),
            report=lambda residual: bar.update(note=f"residual {residual:.1e}"),
        )
    if outcome.status != Status.CONVERGED:
        _explain(rows, outcome, tol, ridge)
    k, log_det = in_data_units(rows, outcome.point)
    estimate = Estimate(
        k=k,
        log_det=log_det,
        method=engine.method,
        converged=outcome.status == Status.CONVERGED,
        iterations=outcome.iterations,
        residual=float(outcome.point.residual),
        tol=tol,
    )
    return Fitted(statistics_at(data, sample, outcome.point, estimate), estimate, recipe, plan)


def ridge_penalty(rows: Rows, ridge: float | np.ndarray) -> np.ndarray:
    """What a ridge adds to the covariance in standard units.

    It is a share of the observed variances. A share of the expected ones would compound.
    """
    return np.append(np.broadcast_to(ridge, rows.graph.p), np.zeros(rows.graph.m))


def start_from(fit: Fitted, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision of an earlier fit, on the graph and in the units of `rows`."""
    rank, p = renumbering(fit.graph, rows.graph, "init"), fit.graph.p
    if fit.data.gaps is None:
        # Its data may have had other units, or no mean.
        return np.zeros(p), carried_over(
            fit.graph, fit.k * scales(fit.graph, fit.s), rows.graph, rank
        )
    variances, mean = fit.data.gaps.variances, np.empty(p)
    mean[rank] = (fit.mean - fit.data.gaps.means) / np.sqrt(variances)
    return mean, carried_over(fit.graph, fit.k * scales(fit.graph, variances), rows.graph, rank)


def in_data_units(rows: Rows, point: em.Iterate) -> tuple[np.ndarray, float]:
    """The precision and its log determinant."""
    log_det = point.log_det - 2 * float(np.log(rows.scale).sum())
    return point.k / scales(rows.graph, rows.scale**2), log_det


def statistics_at(
    data: Observations, sample: Sample, point: em.Iterate, estimate: Estimate
) -> Sufficient:
    """What a fit holds of incomplete rows, whose `sample` was evaluated at its estimate."""
    rows, p = sample.rows, data.graph.p
    units, origin = scales(data.graph, rows.scale**2), np.zeros(p)
    s = point.products * units
    expected = float(mean_log_likelihood(p, estimate.k, estimate.log_det, s))
    gaps = Gaps(
        cells=int(np.count_nonzero(rows.absent)),
        entropy=point.log_likelihood - sample.log_scale - expected,
        baseline=-float(sample.observed_shares.sum()) * (1 + LOG_2PI) / 2 - sample.log_scale,
        means=rows.centre,
        variances=rows.scale**2,
        signature=sample.sums(rows.centred(origin), origin)[1] * units,
        sample=sample,
    )
    return Sufficient(
        data.graph,
        data.n,
        rows.centre + rows.scale * point.mean,
        s,
        SaturatedByEM(sample),
        dropped=len(data.kept) - len(data.x),
        incomplete=True,
        gaps=gaps,
    )


def _explain(rows: Rows, outcome: em.Ending, tol: float, ridge: float) -> None:
    """Raise if the estimate is shown not to exist, and otherwise warn that it was not reached."""
    point, iterations, status = outcome
    cause = None if ridge else checks.unbounded(rows, point.k)
    cure = "Remove one of these variables or an edge between them, or use a " + (
        "larger ridge" if ridge else "ridge (try ridge=0.01)"
    )
    if cause and status != Status.MAX_ITER:
        raise NoMLEError(f"no estimate exists: {cause}. {cure}")
    if cause:
        # An unbounded likelihood often has a local maximum too, which more iterations would find.
        advice = f"Raise max_iter, though there may be no maximum: {cause}. {cure}"
    elif status == Status.NO_MLE:
        members = listed(rows.graph.nodes, checks.runaway(rows.graph, point.k))
        advice = f"There may be none, as the covariance of {members} is nearly singular. {cure}"
    elif status == Status.MAX_ITER:
        advice = "Raise max_iter; or if some edges are seen in few rows, remove them or use a ridge"
    else:
        advice = "Rounding error keeps it there. Use a larger tol, or a ridge"
    warn(
        f"EM stopped short of a maximum after {iterations} iterations, with a residual of "
        f"{point.residual:.2g} (tol={tol:g}). {advice}",
        ConvergenceWarning,
    )
