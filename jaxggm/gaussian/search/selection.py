"""`select`: stepwise search over all graphs, chordal or not, by an information criterion."""

from typing import Any

import numpy as np

from jaxggm.arrays.spreading import sparing_cores
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian import lineage
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.intake import Asked
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.recipe import SearchSettings, Stepwise
from jaxggm.gaussian.result import Fit, source_of
from jaxggm.gaussian.search.criteria import checked_criterion
from jaxggm.gaussian.search.evidence import Evidence, read_evidence
from jaxggm.gaussian.search.likelihood import Likelihood
from jaxggm.gaussian.search.stepwise import StepwiseSearch, method_of, run_together
from jaxggm.gaussian.search.with_gaps import StepwiseWithGaps, warn_of_gaps
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import complete_graph
from jaxggm.report.messages import check_choice, listed, warn
from jaxggm.report.progress import progress

MAX_VARIABLES = 1000
TOL = 1e-8


def select(
    data: Any,
    start: Any = None,
    *,
    criterion: str = "bic",
    direction: str = "both",
    gamma: float = 0.5,
    weights: Any = None,
    missing: str = "drop",
    n: float | None = None,
    keep: Any = None,
    within: Any = None,
    survey_weights: Any = None,
    correlation: str = "pearson",
) -> Fit:
    """Search for a graph by adding and deleting edges.

    The search ends at a graph that no single allowed change improves, as shown for each by a
    bound or by a full refit. That is a local optimum. Changes that leave no estimate are skipped.

    Parameters
    ----------
    data
        As in `fit`, with at most 1000 variables in the model. With `n`, a covariance or
        correlation matrix.
    start
        The first graph, in any form that `fit` takes; its vertices are the variables. A fit from
        `lasso(data, refit=True)` is a good one. By default every column is a variable, and the
        search starts with no edges, or with all of them if `direction` is `"backward"`.
    criterion
        `"aic"`, `"bic"` or `"ebic"`.
    direction
        `"both"`; `"forward"` only adds edges, and `"backward"` only deletes them.
    gamma
        The parameter of `"ebic"`.
    weights, missing, survey_weights, correlation
        As in `fit`. With `"ml"`, the criterion is that of the observed values. The changes that
        the observed information leaves a chance are then the ones that are refitted.
    n
        The number of rows behind `data`, where that is a matrix.
    keep
        A graph of the edges that must stay. They are added to `start`.
    within
        A graph of the edges allowed. Others are taken out of `start`.

    Returns
    -------
    Fit
        The fit of the graph that was found.
    """
    judged_by = checked_criterion(criterion, gamma)
    check_choice("direction", direction, ("both", "forward", "backward"))
    asked = Asked.afresh(weights, survey_weights, missing, correlation)
    evidence, allowed = read_evidence(data, start, within, n, asked, keep)
    if evidence.p > MAX_VARIABLES:
        raise InputError(
            f"select searches among at most {MAX_VARIABLES} variables, and there are "
            f"{evidence.p:,}; choose fewer, or use lasso(data, refit=True), which has no limit"
        )
    backward = start is None and direction == "backward"
    first = (complete_graph(evidence.nodes) if backward else evidence.start).edges.copy()
    kept, before = _kept(keep, allowed, evidence), _search_behind(start, evidence)
    return Fit(run_stepwise(evidence, Stepwise(judged_by, allowed, direction, first, kept, before)))


def run_stepwise(evidence: Evidence, settings: Stepwise) -> Fitted:
    """The search of checked data, from `settings.start`."""
    if evidence.likelihood is not None:
        return _with_gaps(evidence, evidence.likelihood, settings)
    whole = complete_graph(range(evidence.p))
    search = StepwiseSearch(settings, whole, evidence.correlations(None).on(whole), evidence.n)

    first = Graph(evidence.nodes, whole.edges[search.present])
    # This refuses a first graph with a pair that has no covariance.
    evidence.on(first)
    with sparing_cores(evidence.p), progress(None, "fits") as bar:

        def report() -> None:
            bar.update(note=f"{search.present.sum()} edges")

        def run(exists: bool) -> bool:
            return run_together(whole, [search.run(exists)], TOL, report)[0]

        # An ordinary fit names the cause if the first graph has no estimate.
        if not run(False) and not (evidence.fit(first, TOL).estimate.converged and run(True)):
            raise InputError(_NO_START)
    _warn_of_undecided(search.undecided)
    found, places = search.solution, np.append(np.ones(evidence.p, bool), search.present)
    estimate = Estimate.of(found, method_of(found), TOL)._replace(k=found.precision[places])
    return evidence.result(settings, Graph(evidence.nodes, whole.edges[search.present]), estimate)


@small_steps()
def _with_gaps(evidence: Evidence, likelihood: Likelihood, settings: Stepwise) -> Fitted:
    search = StepwiseWithGaps(likelihood, settings, evidence.n, TOL)
    with sparing_cores(evidence.p), progress(None, "steps") as bar:
        found = search.run(lambda edges: bar.update(note=f"{edges} edges"))
    graph = Graph(evidence.nodes, likelihood.whole.edges[found.present])
    if found.status != Status.CONVERGED:
        evidence.fit(graph, TOL)
        raise InputError(_NO_START)
    warn_of_gaps(likelihood, settings)
    _warn_of_undecided(search.undecided)
    k = found.k[np.append(np.ones(graph.p, bool), found.present)]
    estimate = Estimate(k, found.log_det, "dense", True, found.iterations, found.residual, TOL)
    return evidence.result(settings, graph, estimate, found.mean)


_NO_START = (
    "the first graph cannot be fitted accurately enough to compare it with others, "
    "since its variables are nearly collinear; start from one with fewer edges"
)


def _warn_of_undecided(count: int) -> None:
    if count:
        warn(
            f"the fits of {count} single changes to the selected graph did not "
            f"converge, and were skipped; their estimates may not exist",
            ConvergenceWarning,
        )


def _kept(keep: Any, allowed: np.ndarray | None, evidence: Evidence) -> np.ndarray:
    """The edges of `keep`, which must be allowed."""
    if keep is None:
        return np.empty((0, 2), np.int64)
    edges = evidence.graph_of(keep).edges.copy()
    within = None if allowed is None else Graph(evidence.nodes, allowed)
    if within is not None and (barred := within.positions(*edges.T) < 0).any():
        raise InputError(
            f"keep has the edge ({listed(evidence.nodes, edges[barred][0])}), which within does "
            f"not allow; add it to within, or take it out of keep"
        )
    return edges


def _search_behind(start: Any, evidence: Evidence) -> SearchSettings | None:
    """The search that found `start`, which a resample repeats too unless it saw other rows."""
    if (given := source_of(start)) is None or lineage.saw(given, evidence.rows) is False:
        return None
    return lineage.search_of(given, evidence.start)
