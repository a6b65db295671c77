"""Run the solver, and turn how it ended into a result, a warning or an error."""

import jax
import numpy as np

from jaxggm.arrays.eager import run
from jaxggm.arrays.plan import Plan
from jaxggm.engine.solution import Solution, Status
from jaxggm.errors import ConvergenceWarning
from jaxggm.gaussian import existence
from jaxggm.gaussian.plans import plan_for
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import scales
from jaxggm.report.messages import warn
from jaxggm.report.progress import progress


def checked_solution(
    plan: Plan,
    graph: Graph,
    s: np.ndarray,
    rows: int | None,
    tol: float,
    max_iter: int | None,
    start: np.ndarray | None,
) -> tuple[Solution, str]:
    """The fit of `s`, whose rank is below `rows`, and the method that ended it."""
    # With too few rows for a clique, the solver would spend long on finding that out.
    checked = rows is not None and existence.clique_bound(graph) >= rows
    if checked:
        existence.check_cliques(graph, s, rows)

    solution, method = _solve(plan, s, tol, max_iter, start)
    if not np.isfinite(solution.precision).all():
        solution = _independence(graph, s, solution)
    k, status = solution.precision, Status(int(solution.status))
    if _failed(solution) or not existence.doubt(graph, s, k, solution.residual) < 1:
        if not checked:
            existence.check_cliques(graph, s, rows)
        if _failed(solution) or (status == Status.CONVERGED and _diverges(graph, s, solution)):
            raise existence.no_completion(rows)
    if status != Status.CONVERGED:
        huge = existence.is_huge(graph, s, k)
        hint = " K is so large that there may be no estimate." if huge else ""
        warn(
            f"{method} stopped after {solution.iterations} iterations with a residual of "
            f"{solution.residual:.2g}, above tol={tol:g}. {status.message}{hint}",
            ConvergenceWarning,
        )
    return solution, method


def _failed(solution: Solution) -> bool:
    return int(solution.status) in (Status.NO_MLE, Status.INVALID)


def _independence(graph: Graph, s: np.ndarray, unfinished: Solution) -> Solution:
    """A valid precision, for a method that was stopped before it had found one."""
    variances, correlations = s[: graph.p], (s / scales(graph, s))[graph.p :]
    return unfinished._replace(
        precision=np.append(1 / variances, np.zeros(graph.m)),
        log_det=-np.log(variances).sum(),
        residual=np.abs(correlations).max(initial=0),
    )


def _diverges(graph: Graph, s: np.ndarray, solution: Solution) -> bool:
    """Whether `K` grows without bound as the tolerance of a converged fit is tightened."""

    def batch_of_one(solution: Solution) -> Solution:
        return Solution._make(np.asarray(field)[None] for field in solution)

    def refit(s: np.ndarray, tol: np.ndarray, init: np.ndarray) -> Solution:
        return batch_of_one(_solve(plan_for(graph, "auto"), s[0], tol[0], None, init[0])[0])

    return bool(existence.diverges(graph, s[None], batch_of_one(solution), refit)[0])


def _solve(
    plan: Plan, s: np.ndarray, tol: float, max_iter: int | None, start: np.ndarray | None
) -> tuple[Solution, str]:
    with jax.enable_x64(), progress(None, "iterations") as bar:

        def report(iterations: int, residual: float) -> None:
            bar.update(max(0, int(iterations) - bar.done), f"residual {residual:.1e}")

        solution, method = run(plan, s, tol=tol, max_iter=max_iter, init=start, report=report)
        return jax.device_get(solution), method
