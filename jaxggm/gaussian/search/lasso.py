"""`lasso`: the exact graphical lasso, for one penalty or the best of a path."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from jaxggm.arrays.lasso_fits import PATH_LENGTH
from jaxggm.arrays.spreading import sparing_cores
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError, NoMLEError
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.intake import Asked
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.estimation import start_from
from jaxggm.gaussian.recipe import Lasso
from jaxggm.gaussian.result import Fit
from jaxggm.gaussian.search.criteria import checked_criterion
from jaxggm.gaussian.search.evidence import Evidence, read_evidence
from jaxggm.gaussian.search.paths import Walk, walk
from jaxggm.gaussian.search.pieces import refusal
from jaxggm.gaussian.search.point import PathPoint
from jaxggm.gaussian.search.with_gaps import Judge, warn_of_gaps
from jaxggm.gaussian.search.working_set import TooWide
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import complete_graph, scales, trace_of_product
from jaxggm.inputs.scalars import number
from jaxggm.memory import require
from jaxggm.report.messages import warn
from jaxggm.report.progress import progress


def lasso(
    data: Any,
    penalty: float | None = None,
    *,
    refit: bool = False,
    within: Any = None,
    n: float | None = None,
    criterion: str = "ebic",
    gamma: float = 0.5,
    weights: Any = None,
    missing: str = "drop",
    tol: float = 1e-8,
    survey_weights: Any = None,
    correlation: str = "pearson",
) -> Fit:
    """Find a graph by the graphical lasso.

    For the correlation matrix `S`, it minimises `trace(S K) - log det K + penalty * sum |K_ij|`,
    where the sum is over `i != j`.

    Parameters
    ----------
    data
        As in `fit`; every column is a variable. With `n`, a covariance or correlation matrix.
    penalty
        On the scale of correlations. By default, the best by `criterion` of 100 that fall from
        the largest correlation to a hundredth of it.
    refit
        Fit each graph by maximum likelihood, and judge it and return it so.
    within
        A graph of the edges allowed.
    n
        The number of rows behind `data`, where that is a matrix.
    criterion, gamma
        `"aic"`, `"bic"` or `"ebic"`, and the parameter of the last.
    weights, missing, survey_weights, correlation
        As in `fit`. With `"ml"`, the lasso is solved for the saturated EM covariance, and each of
        its results is judged by the likelihood of the observed values.
    tol
        The largest violation allowed of the optimality conditions, which is the fit's `residual`.

    Returns
    -------
    Fit
        In the units of the data, with its `penalty` and `path`. Without `refit` it has no p-values.

    Raises
    ------
    InputError
        If the data or an argument cannot be used, or the graph at `penalty` cannot be held in
        memory. The message then gives a penalty at which it can.
    NoMLEError
        If the graph at `penalty` is to be refitted and has no estimate, or if `S` is indefinite
        and the penalty too small to make up for that.
    """
    judged_by, tol = checked_criterion(criterion, gamma), number("tol", tol)
    penalty = None if penalty is None else number("penalty", penalty, zero=True)
    if not isinstance(refit, bool | np.bool_):
        raise InputError(f"refit must be True or False, not {refit!r}")
    asked = Asked.afresh(weights, survey_weights, missing, correlation)
    evidence, allowed = read_evidence(data, None, within, n, asked)
    return Fit(run_lasso(evidence, Lasso(judged_by, allowed, penalty, bool(refit)), tol))


def run_lasso(evidence: Evidence, settings: Lasso, tol: float) -> Fitted:
    """The lasso of checked data."""
    with sparing_cores(evidence.p), nullcontext() if evidence.likelihood is None else small_steps():
        walked = (_unpenalised if settings.penalty == 0 else _walked)(evidence, settings, tol)
    best, table = walked.best, walked.table
    log_likelihood = evidence.n * (table["log_likelihood"] + evidence.log_scale)
    values = settings.criterion.value(evidence.p, evidence.n, log_likelihood, table["edges"])
    estimate = Estimate(
        k=best.k,
        log_det=best.log_det,
        method=best.method,
        converged=best.status == Status.CONVERGED,
        iterations=best.iterations,
        residual=best.residual,
        tol=tol,
        penalty=best.penalty,
        path=table | {"log_likelihood": log_likelihood, "criterion": values},
    )
    return evidence.result(settings, best.graph, estimate, best.mean)


def _walked(evidence: Evidence, settings: Lasso, tol: float) -> Walk:
    """The path, with a warning or an error for whatever went wrong on it."""
    correlations, penalty, judge = evidence.correlations(settings.within), settings.penalty, None
    if evidence.likelihood is not None:
        judge = Judge(evidence.likelihood, settings.refit, tol)
        warn_of_gaps(evidence.likelihood, settings)
    with progress(None, "rounds") as bar:

        def report(size: float) -> None:
            bar.update(note=f"{size:.1e}")

        try:
            walked = walk(correlations, evidence.n, settings, tol, report, judge)
        except TooWide as error:
            raise refusal(correlations, penalty or correlations.largest(), error) from None
    best, indefinite = walked.best, "" if correlations.semidefinite else _INDEFINITE
    if best.penalty not in walked.unconverged and best.status != Status.CONVERGED:
        walked = _only(_maximum(evidence, best.graph, best.penalty, tol))
    elif not best.is_usable and (
        best.status == Status.NO_MLE or correlations.refutes(best.penalty)
    ):
        raise NoMLEError(f"the lasso has no optimum at penalty={best.penalty:.4g}.{_INDEFINITE}")
    if best.penalty in walked.unconverged:
        way_out = indefinite or " Use a larger tol or a larger penalty."
        warn(
            f"the lasso at penalty={best.penalty:.4g} stopped short of tol={tol:g}, with a "
            f"residual of {best.residual:.2g}.{way_out}",
            ConvergenceWarning,
        )
    elif walked.unconverged:
        warn(
            f"the lasso did not converge at {len(walked.unconverged)} of the path's penalties, "
            f"the largest being {walked.unconverged[0]:.4g}; see Fit.path.{indefinite}",
            ConvergenceWarning,
        )
    last, values = walked.table["penalty"][-1], walked.table["log_likelihood"]
    refit_failed = len(values) > 1 and np.isnan(values[-1]) and last not in walked.unconverged
    if refit_failed and values[-2] == best.log_likelihood:
        warn(
            f"the criterion is lowest just before penalty={last:.4g}, whose graph could not be "
            f"refitted. Near a graph with no estimate the likelihood grows without bound, so the "
            f"criterion may mislead; see Fit.path, and raise gamma or use refit=False"
        )
    if len(values) == PATH_LENGTH and best.penalty == last:
        warn(
            f"the criterion is lowest at the path's last penalty, {last:.4g}, so its minimum may "
            f"lie beyond. The graph may be dense, or some variables nearly sums of others; see "
            f"Fit.path, and try refit=True or select"
        )
    if walked.too_wide is not None:
        warn(
            f"the path ends before penalty={walked.too_wide:.4g}, whose graph is too wide for "
            f"memory; a smaller penalty might have had a better criterion"
        )
    return walked


_INDEFINITE = (
    " The correlations are not positive semidefinite, as pairwise or polychoric ones may not be; "
    "use a larger penalty, or correlations that are."
)


def _unpenalised(evidence: Evidence, settings: Lasso, tol: float) -> Walk:
    """With no penalty, every edge that is allowed is fitted by maximum likelihood."""
    if settings.within is None:
        require(200 * evidence.p**2, f"penalty=0, a complete graph of {evidence.p:,} variables,")
    edges = complete_graph(evidence.nodes).edges if settings.within is None else settings.within
    return _only(_maximum(evidence, Graph(evidence.nodes, edges), 0.0, tol))


def _maximum(evidence: Evidence, graph: Graph, penalty: float, tol: float) -> PathPoint:
    """An ordinary fit of `graph`, which names the cause if there is no estimate."""
    try:
        fitted = evidence.fit(graph, tol)
    except NoMLEError as error:
        cause = str(error).split(". ")[0]
        way_out = "a larger penalty, or refit=False" if penalty else "a penalty above zero"
        raise NoMLEError(
            f"for the graph at penalty={penalty:.4g}, {cause}. Use {way_out}"
        ) from None
    found = fitted.estimate
    point = PathPoint(
        penalty,
        graph,
        found.k * scales(graph, fitted.s),
        found.log_det - 2 * evidence.log_scale,
        float(trace_of_product(graph.p, found.k, fitted.s)),
        found.residual,
        found.iterations,
        Status.CONVERGED if found.converged else Status.STALLED,
        found.method,
    )
    if fitted.data.gaps is None:
        return point
    mean, k = start_from(fitted, fitted.data.gaps.rows_for("lasso").rows)
    observed = fitted.log_likelihood / fitted.n - evidence.log_scale
    return point._replace(k=k, mean=mean, observed=observed)


def _only(point: PathPoint) -> Walk:
    row = {"penalty": point.penalty, "edges": point.graph.m, "log_likelihood": point.log_likelihood}
    return Walk(point, {name: np.array([value]) for name, value in row.items()}, [], None)
