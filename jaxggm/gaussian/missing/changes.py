"""Refits of a model of incomplete rows after a small change: to its graph, weights or objective."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxggm.arrays.batches import solve_subgraphs
from jaxggm.arrays.plan import Plan
from jaxggm.arrays.workers import placed
from jaxggm.engine.solution import Status
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing import checks, em
from jaxggm.gaussian.missing.estimation import ridge_penalty, start_from
from jaxggm.gaussian.missing.expectation import Rows, Sample
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, entries, scales

# How far an estimate is pushed to find its variance, in standard errors of complete rows.
PUSH = 0.05


def gains(fit: Fitted, larger: Graph, plan: Plan, pairs: np.ndarray) -> Iterator[tuple]:
    """The gain in log-likelihood per row from switching each pair on or off; NaN if it fails.

    With each comes whether EM is to blame for that. `larger`, whose plan is `plan`, holds the fit's
    graph and the pairs.
    """
    assert fit.data.gaps is not None
    sample = fit.data.gaps.rows_for("test_edges")
    graph, ridge, tol = fit.graph, fit.recipe.ridge, min(fit.estimate.tol, 1e-8)
    mean, k = start_from(fit, sample.rows)
    current = em.evaluate(sample, mean, k, ridge_penalty(sample.rows, ridge))
    assert current is not None
    present = graph.positions(*larger.edges.T) >= 0
    for place in larger.positions(*pairs.T) - graph.p:
        keep = present.copy()
        keep[place] ^= True
        changed = Graph(graph.nodes, larger.edges[keep])
        rows = sample.rows.on(changed, plan, larger)
        if (checks.rows_together(rows) < checks.fewest_together(ridge)).any():
            yield np.nan, False
            continue
        point, *_, status = em.maximise(
            Sample(rows, sample.weights),
            within_larger(larger, plan, changed, keep),
            (mean, carried_over(graph, k, changed, np.arange(graph.p))),
            tol,
            penalty=ridge_penalty(rows, ridge),
        )
        gain = point.objective - current.objective if status == Status.CONVERGED else np.nan
        yield gain, status in (Status.MAX_ITER, Status.STALLED)


def within_larger(larger: Graph, plan: Plan, graph: Graph, keep: np.ndarray) -> em.Maximiser:
    """The M step of `graph`, by the program that serves every subgraph of `larger`."""
    places = larger.positions(*entries(graph))

    def maximiser(s: np.ndarray, start: np.ndarray, tol: float) -> np.ndarray:
        wide = np.zeros((2, larger.p + larger.m))
        wide[:, places] = s, start
        with placed():
            solution = solve_subgraphs(plan, wide[0], keep[None], tol=tol, init=wide[1])
        return np.asarray(solution.precision)[0, places]

    return maximiser


def refitter(fit: Fitted, x: np.ndarray) -> Callable[[np.ndarray], tuple[Any, float, Status]]:
    """From weights on the rows `x` to the model of `fit`: its precision, maximum and status."""
    centre, variances = checks.observed_moments(x, None)
    # Any units serve for a column without a variance, since its resamples are all refused.
    units = np.nan_to_num(centre), np.sqrt(np.where(variances > 0, variances, 1.0))
    rows, engine = Rows(fit.graph, x, *units, fit.plan), em.Engine(fit.plan)
    start, ridge = start_from(fit, rows), fit.recipe.ridge

    def refit(w: np.ndarray) -> tuple[Any, float, Status]:
        variances = checks.observed_moments(x, w)[1]
        if not (variances > 0).all():
            return None, np.nan, Status.INVALID
        if (checks.rows_together(rows, w > 0) < checks.fewest_together(ridge)).any():
            return None, np.nan, Status.NO_MLE
        sample, penalty = Sample(rows, w), ridge_penalty(rows, ridge * variances / rows.scale**2)
        point, _, _, status = em.maximise(sample, engine, start, fit.estimate.tol, penalty=penalty)
        objective = np.nan if status == Status.NO_MLE else point.objective - sample.log_scale
        return point.k / scales(rows.graph, rows.scale**2), objective, status

    return refit


def variance_by_tilting(
    fit: Fitted, sample: Sample, places: np.ndarray, slopes: np.ndarray
) -> float:
    """`n` times the variance of `slopes @ k[places]`, in standard units; NaN if a refit fails.

    Adding `t` times that sum to the log-likelihood per row moves its estimate by `t` times the
    answer. So two warm fits stand in for the inverse of the information.
    """
    start, (i, j) = start_from(fit, sample.rows), (ends[places] for ends in sample.entries)
    k, direction = start[1], np.zeros(len(fit.k))
    direction[places] = np.where(i == j, 2, 1) * slopes
    t = PUSH / np.sqrt(fit.n) / np.max(np.abs(slopes) * np.sqrt(k[i] * k[j]))
    tol = max(min(fit.estimate.tol, 1e-3 * t * np.abs(slopes).max()), 1e-12)
    values = []
    for tilt in t, -t:
        penalty = ridge_penalty(sample.rows, fit.recipe.ridge) - tilt * direction
        point, *_, status = em.maximise(sample, em.Engine(fit.plan), start, tol, penalty=penalty)
        values.append(slopes @ point.k[places] if status == Status.CONVERGED else np.nan)
    return float(values[0] - values[1]) / (2 * t)
