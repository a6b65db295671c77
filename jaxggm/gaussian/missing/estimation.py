"""`missing="ml"`: from checked rows with holes to the maximum of their likelihood."""

import numpy as np

from jaxggm.arrays.host_newton import Ended
from jaxggm.arrays.plan import Plan
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, NoMLEError
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.fitted import Fitted, Options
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
def fit_incomplete(data: Observations, recipe: Recipe, plan: Plan, options: Options) -> Fitted:
    """Fit `data.graph`, whose plan is `plan`, to the values that were observed."""
    graph, ridge, (rows, weights) = data.graph, recipe.ridge, checks.standardised(data, plan)
    checks.check_neighbours(rows, ridge)
    sample, engine = Sample(rows, weights), em.Engine(plan)
    _, tol, max_iter, init = options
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
    point, residual, iterations, status = outcome
    if status != Status.CONVERGED:
        _explain(rows, outcome, tol, ridge)
    figures = status == Status.CONVERGED, iterations, residual, tol
    estimate = Estimate(point.k, point.log_det, engine.method, *figures)
    return Fitted(*in_data_units(data, sample, point, estimate), recipe, plan)


def ridge_penalty(rows: Rows, ridge: float | np.ndarray) -> np.ndarray:
    """What a ridge adds to the covariance in standard units.

    It is a share of the observed variances. A share of the expected ones would compound.
    """
    return np.append(np.broadcast_to(ridge, rows.graph.p), np.zeros(rows.graph.m))


def start_from(fit: Fitted, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision of an earlier fit, on the graph and in the units of `rows`."""
    rank, p = renumbering(fit.graph, rows.graph, "init"), fit.graph.p
    # The data of a fit without gaps may have had other units, or no mean.
    variances, mean = fit.s, np.zeros(p)
    if (gaps := fit.data.gaps) is not None:
        variances, mean[rank] = gaps.variances, (fit.mean - gaps.means) / np.sqrt(gaps.variances)
    return mean, carried_over(fit.graph, fit.k * scales(fit.graph, variances), rows.graph, rank)


def in_data_units(
    data: Observations, sample: Sample, point: em.Iterate, estimate: Estimate
) -> tuple[Sufficient, Estimate]:
    """What a fit holds of incomplete rows, and its `estimate`, at which `sample` was evaluated."""
    rows, graph, p = sample.rows, sample.graph, sample.graph.p
    units, origin = scales(graph, rows.scale**2), np.zeros(p)
    k, log_det = point.k / units, point.log_det - 2 * float(np.log(rows.scale).sum())
    s = point.products * units
    expected = float(mean_log_likelihood(p, k, log_det, s))
    gaps = Gaps(
        cells=int(np.count_nonzero(rows.absent)),
        entropy=point.log_likelihood - sample.log_scale - expected,
        baseline=-float(sample.observed_shares.sum()) * (1 + LOG_2PI) / 2 - sample.log_scale,
        means=rows.centre,
        variances=rows.scale**2,
        signature=sample.sums(rows.centred(origin), origin)[1] * units,
        sample=sample,
    )
    mean, dropped = rows.centre + rows.scale * point.mean, len(data.kept) - len(data.x)
    held = Sufficient(graph, data.n, mean, s, SaturatedByEM(sample), None, dropped, True, gaps)
    return held, estimate._replace(k=k, log_det=log_det)


def _explain(rows: Rows, outcome: Ended, tol: float, ridge: float) -> None:
    """Raise if the estimate is shown not to exist, and otherwise warn that it was not reached."""
    point, _, iterations, status = outcome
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
