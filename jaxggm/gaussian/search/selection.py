"""`select`: stepwise search over all graphs, chordal or not, by an information criterion."""

from typing import Any

import numpy as np

from jaxggm.arrays.spreading import sparing_cores
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.gaussian.search.criteria import checked_criterion
from jaxggm.gaussian.search.evidence import Evidence
from jaxggm.gaussian.search.records import renumbered, search_from
from jaxggm.gaussian.search.stepwise import method_of, run_together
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
    weights, missing
        As in `fit`. With `"ml"`, the search takes the saturated EM covariance for that of complete
        rows, and the graph that it finds is then fitted to the observed values.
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
    evidence = Evidence(data, start, within, n, weights, missing)
    if evidence.p > MAX_VARIABLES:
        raise InputError(
            f"select searches among at most {MAX_VARIABLES} variables, and there are "
            f"{evidence.p:,}; choose fewer, or use lasso(data, refit=True), which has no limit"
        )
    whole = complete_graph(range(evidence.p))
    first = whole if start is None and direction == "backward" else evidence.start
    record = {
        "kind": "select",
        "criterion": criterion,
        "gamma": judged_by.gamma,
        "direction": direction,
        "start": first.edges.copy(),
        "start_search": _search_behind(start, evidence),
        "keep": _kept(keep, evidence),
        "within": None if evidence.within is None else evidence.within.edges.copy(),
        "note": evidence.note(f"a stepwise search by {criterion.upper()}"),
    }
    search = search_from(record, whole, evidence.correlations.on(whole), evidence.n)

    def current() -> Graph:
        return Graph(evidence.nodes, whole.edges[search.present])

    # This refuses a first graph with a pair that has no covariance.
    evidence.on(current())
    with sparing_cores(evidence.p), progress(None, "fits") as bar:

        def run(exists: bool) -> bool:
            def report() -> None:
                bar.update(note=f"{search.present.sum()} edges")

            return run_together(whole, [search.run(exists)], TOL, report)[0]

        # An ordinary fit names the cause if the first graph has no estimate.
        if not run(False) and not (evidence.fit(current(), TOL).estimate.converged and run(True)):
            raise InputError(
                "the first graph cannot be fitted accurately enough to compare it with others, "
                "since its variables are nearly collinear; start from one with fewer edges"
            )
    if search.undecided:
        warn(
            f"the fits of {search.undecided} single changes to the selected graph did not "
            f"converge, and were skipped; their estimates may not exist",
            ConvergenceWarning,
        )
    found, places = search.solution, np.append(np.ones(evidence.p, bool), search.present)
    estimate = Estimate(
        k=found.precision[places],
        log_det=float(found.log_det),
        method=method_of(found),
        converged=bool(found.converged),
        iterations=int(found.iterations),
        residual=float(found.residual),
        tol=TOL,
        ridge=0.0,
        search=record,
    )
    return evidence.result(current(), estimate)


def _kept(keep: Any, evidence: Evidence) -> np.ndarray:
    """The edges of `keep`, which must be allowed."""
    if keep is None:
        return np.empty((0, 2), np.int64)
    edges = evidence.graph_of(keep).edges.copy()
    if evidence.within is not None and (barred := evidence.within.positions(*edges.T) < 0).any():
        raise InputError(
            f"keep has the edge ({listed(evidence.nodes, edges[barred][0])}), which within does "
            f"not allow; add it to within, or take it out of keep"
        )
    return edges


def _search_behind(start: Any, evidence: Evidence) -> dict[str, Any] | None:
    """The search that found `start`, which a resample has to repeat too."""
    if not isinstance(start, Fit) or (record := fitted_of(start).estimate.search) is None:
        return None
    place = {label: v for v, label in enumerate(evidence.nodes)}
    by_name = all(label in place for label in start.nodes)
    rank = [place[label] for label in start.nodes] if by_name else range(evidence.p)
    return renumbered(record, np.array(rank))
