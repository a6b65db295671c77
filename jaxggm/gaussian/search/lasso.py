"""`lasso`: the exact graphical lasso, for one penalty or the best of a path."""

from typing import Any

import numpy as np

from jaxggm.arrays.lasso_fits import PATH_LENGTH
from jaxggm.arrays.spreading import sparing_cores
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError, NoMLEError
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.intake import Asked
from jaxggm.gaussian.recipe import Lasso
from jaxggm.gaussian.result import Fit
from jaxggm.gaussian.search.correlations import Correlations
from jaxggm.gaussian.search.criteria import checked_criterion
from jaxggm.gaussian.search.evidence import Evidence, read_evidence
from jaxggm.gaussian.search.paths import Walk, walk
from jaxggm.gaussian.search.pieces import refusal
from jaxggm.gaussian.search.with_gaps import Judge, warn_of_gaps
from jaxggm.gaussian.search.working_set import TooWide
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import complete_graph
from jaxggm.inputs.scalars import number
from jaxggm.memory import require
from jaxggm.report.messages import warn
from jaxggm.report.progress import progress

# So many steps of a path halve its penalty. With a singular matrix, that lowers the deviance by
# nearly `log 2` a row, and a fall of `_STEEP` is a sign of one.
_HALVING, _STEEP = 15, 0.1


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
    with sparing_cores(evidence.p if evidence.likelihood is None else 0):
        if settings.penalty == 0:
            return _maximum(evidence, settings, _allowed(evidence, settings), 0.0, tol)
        walked = _walked(evidence, settings, tol)
        best, n = walked.best, evidence.n
        if best.status != Status.CONVERGED and best.penalty not in walked.unconverged:
            return _maximum(evidence, settings, best.graph, best.penalty, tol)
    _warn_of_convergence(walked, evidence.correlations(settings.within), tol)
    _warn_of_end(walked, settings, n)
    rows = [(penalty, m, n * (value + evidence.log_scale)) for penalty, m, value in walked.rows]
    path = _path(evidence, settings, rows)
    figures = best.status == Status.CONVERGED, best.iterations, best.residual, tol
    estimate = Estimate(best.k, best.log_det, best.method, *figures, best.penalty, path)
    return evidence.result(settings, best.graph, estimate, best.mean)


def _path(evidence: Evidence, settings: Lasso, rows: list) -> dict[str, np.ndarray]:
    """The columns of `Fit.path`, from rows of the first three."""
    penalty, edges, fits = map(np.array, zip(*rows, strict=True))
    values = settings.criterion.value(evidence.p, evidence.n, fits, edges)
    return {"penalty": penalty, "edges": edges, "log_likelihood": fits, "criterion": values}


def _walked(evidence: Evidence, settings: Lasso, tol: float) -> Walk:
    correlations, penalty, judge = evidence.correlations(settings.within), settings.penalty, None
    if evidence.likelihood is not None:
        judge = Judge(evidence.likelihood, settings.refit, tol)
        warn_of_gaps(evidence.likelihood, settings)
    with progress(None, "rounds") as bar:

        def report(size: float) -> None:
            bar.update(note=f"{size:.1e}")

        try:
            return walk(correlations, evidence.n, settings, tol, report, judge)
        except TooWide as error:
            raise refusal(correlations, penalty or correlations.largest(), error) from None


def _warn_of_convergence(walked: Walk, correlations: Correlations, tol: float) -> None:
    """Raise if the lasso has no optimum, and otherwise say where it fell short of one."""
    best, indefinite = walked.best, "" if correlations.semidefinite else _INDEFINITE
    if not best.is_usable and (best.status == Status.NO_MLE or correlations.refutes(best.penalty)):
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


def _warn_of_end(walked: Walk, settings: Lasso, n: float) -> None:
    """Say if the path ends where a smaller penalty might have given another answer."""
    best, last, values = walked.best, walked.rows[-1][0], [row[2] for row in walked.rows]
    refit_failed = len(values) > 1 and np.isnan(values[-1]) and last not in walked.unconverged
    if refit_failed and values[-2] == best.log_likelihood:
        warn(
            f"the criterion is lowest just before penalty={last:.4g}, whose graph could not be "
            f"refitted. Near a graph with no estimate the likelihood grows without bound, so the "
            f"criterion may mislead; see Fit.path, and raise gamma or use refit=False"
        )
    p = best.graph.p
    full = best.graph.m == (p * (p - 1) // 2 if settings.within is None else len(settings.within))
    # What is left to gain is about a third of what the last halving of the penalty gained, unless
    # the correlations are nearly singular. It must pay for an edge, or with none to add, be steep.
    least = _STEEP if full else min(_STEEP, settings.criterion.edge_price(p, n) / n)
    at_last = len(values) == PATH_LENGTH and best.penalty == last
    if at_last and 2 * (values[-1] - values[-1 - _HALVING]) > least:
        warn(
            f"the criterion is lowest at the path's last penalty, {last:.4g}, and still falling. "
            f"The graph may be dense, or some variables nearly sums of others; see Fit.path, and "
            f"try refit=True or select"
        )
    if walked.too_wide is not None:
        warn(
            f"the path ends before penalty={walked.too_wide:.4g}, whose graph is too wide for "
            f"memory; a smaller penalty might have had a better criterion"
        )


_INDEFINITE = (
    " The correlations are not positive semidefinite, as pairwise or polychoric ones may not be; "
    "use a larger penalty, or correlations that are."
)


def _allowed(evidence: Evidence, settings: Lasso) -> Graph:
    """With no penalty, every edge that is allowed is fitted by maximum likelihood."""
    if settings.within is None:
        require(200 * evidence.p**2, f"penalty=0, a complete graph of {evidence.p:,} variables,")
    edges = complete_graph(evidence.nodes).edges if settings.within is None else settings.within
    return Graph(evidence.nodes, edges)


def _maximum(evidence: Evidence, search: Lasso, graph: Graph, penalty: float, tol: float) -> Fitted:
    """An ordinary fit of `graph`, which names the cause if there is no estimate."""
    try:
        fitted = evidence.fit(graph, tol)
    except NoMLEError as error:
        cause = str(error).split(". ")[0]
        way_out = "a larger penalty, or refit=False" if penalty else "a penalty above zero"
        raise NoMLEError(
            f"for the graph at penalty={penalty:.4g}, {cause}. Use {way_out}"
        ) from None
    path = _path(evidence, search, [(penalty, graph.m, fitted.log_likelihood)])
    estimate = fitted.estimate._replace(penalty=penalty, path=path)
    return Fitted(fitted.data, estimate, evidence.recipe_of(search, penalised=False))
