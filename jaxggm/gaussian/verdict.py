"""Run the solver, and turn how it ended into a result, a warning or an error."""

from typing import Any

import jax
import numpy as np

from jaxggm.arrays.driver import run
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.workers import placed
from jaxggm.engine.solution import Solution, Status
from jaxggm.errors import ConvergenceWarning
from jaxggm.gaussian import existence
from jaxggm.gaussian.fitted import Options
from jaxggm.gaussian.plans import plan_for
from jaxggm.graph.elimination import components
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import induced, log_det, scales
from jaxggm.report.messages import listed, warn
from jaxggm.report.progress import progress
from jaxggm.schedule.choice import TINY

# A diagonal entry of K, on the scale of correlations, that needs proof of being finite.
_UNBOUNDED = 1e6


def checked_solution(
    plan: Plan, graph: Graph, s: np.ndarray, rows: int | None, options: Options, start: Any
) -> tuple[Solution, str]:
    """The fit of `s`, whose rank is below `rows`, and the method that ended it."""
    # With too few rows for a clique, the solver would spend long on finding that out.
    checked = rows is not None and existence.clique_bound(graph) >= rows
    if checked:
        existence.check_cliques(graph, s, rows)

    _, tol, max_iter, _ = options
    solution, method = _solve(plan, s, tol, max_iter, start)
    if not np.isfinite(solution.precision).all():
        solution = _independence(graph, s, solution)
    k, status = solution.precision, Status(int(solution.status))
    if _failed(solution) or not existence.doubt(graph, s, k, solution.residual) < 1:
        if not checked:
            existence.check_cliques(graph, s, rows)
        if _failed(solution) or (status == Status.CONVERGED and _diverges(graph, s, solution)):
            raise existence.no_completion(rows)
        if status == Status.STALLED and (culprits := _refuted_part(graph, s, k)) is not None:
            raise existence.no_completion(rows, listed(graph.nodes, culprits))
    note = ""
    if status == Status.STALLED:
        solution, note = _apart(plan, graph, s, solution, tol, max_iter)
    if not solution.converged:
        warn(
            f"{method} stopped after {solution.iterations} iterations with a residual of "
            f"{solution.residual:.2g} (tol={tol:g}). {note}{_advice(plan, graph, s, solution)}",
            ConvergenceWarning,
        )
    return solution, method


def _apart(
    plan: Plan, graph: Graph, s: np.ndarray, solution: Solution, tol: float, max_iter: int | None
) -> tuple[Solution, str]:
    """Name the variables whose rounding error stopped a fit, and fit the other components alone."""
    k = solution.precision
    sizes = k[: graph.p] * s[: graph.p]
    culprits = np.flatnonzero(sizes > max(sizes.max() / 100, tol / 100 / np.finfo(float).eps))
    if not len(culprits):
        return solution, ""
    component = components(graph.p, *graph.edges.T)[1]
    clean = ~np.isin(component, component[culprits])
    named = np.flatnonzero(~clean) if clean.any() else culprits
    note = f"Rounding limits it at {listed(graph.nodes, named[np.argsort(-sizes[named])])}. "
    if not clean.any():
        return solution, note

    (part, places), (spoiled, others) = (induced(graph, np.flatnonzero(x)) for x in (clean, ~clean))
    header = compiled(plan).header
    method = "auto" if header.automatic else plan.method
    rest = plan_for(part, method, devices=header.devices or None)
    better = _solve(rest, s[places], tol, max_iter, k[places])[0]
    if not better.converged:
        return solution, note
    k = k.copy()
    k[places] = better.precision
    return solution._replace(
        precision=k,
        log_det=better.log_det + log_det(spoiled, k[others]),
        iterations=solution.iterations + better.iterations,
    ), f"{note}The rest, {part.p:,} variables that no path joins to these, is fitted to tol. "


def _advice(plan: Plan, graph: Graph, s: np.ndarray, solution: Solution) -> str:
    """What stopped the fit, and only such ways out as can work."""
    other = "" if compiled(plan).header.automatic else ", or use method='auto'"
    if solution.status == Status.MAX_ITER:
        advice = f"The iterations ran out. Raise max_iter in fit{other}."
    else:
        enough = 10.0 ** np.ceil(np.log10(2 * max(float(solution.residual), 1e-15)))
        looser = f"tol={enough:g} or " if enough <= 1e-2 else ""
        advice = (
            "The residual has stopped falling, as rounding makes it when variables are nearly "
            f"collinear. Try {looser}a ridge such as ridge=1e-4{other}."
        )
    k = solution.precision
    huge = (k * s)[: graph.p].max() > _UNBOUNDED
    if huge and not existence.doubt(graph, s, k, solution.residual) < 1:
        advice += " K is so large that there may be no estimate."
    return advice


def _refuted_part(graph: Graph, s: np.ndarray, k: np.ndarray) -> np.ndarray | None:
    """A few vertices, round the largest entry of `K`, whose own subgraph has no estimate.

    That proves that the whole has none, and a small graph can be taken much closer to rounding.
    """
    sizes = k[: graph.p] * s[: graph.p]
    if graph.p <= TINY:
        return None
    near, chosen = graph.neighbours(), [int(sizes.argmax())]
    while len(chosen) < TINY and len(border := np.setdiff1d(near.take(chosen).values, chosen)):
        chosen.append(int(border[sizes[border].argmax()]))
    members = np.sort(chosen)
    part, places = induced(graph, members)
    return members if _failed(_solve(plan_for(part, "auto"), s[places], 1e-12)[0]) else None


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
    plan: Plan, s: np.ndarray, tol: float, max_iter: int | None = None, start: Any = None
) -> tuple[Solution, str]:
    with placed(), progress(None, "iterations") as bar:

        def report(iterations: int, residual: float) -> None:
            bar.update(max(0, int(iterations) - bar.done), f"residual {residual:.1e}")

        solution, method = run(plan, s, tol=tol, max_iter=max_iter, init=start, report=report)
        return jax.device_get(solution), method
