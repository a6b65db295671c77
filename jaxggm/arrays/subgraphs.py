"""Fits of many subgraphs of one plan's graph, all by one program."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.stages import impatient, remainder, request_for, unfinished
from jaxggm.arrays.vectors import as_vector, pad
from jaxggm.engine.iteration import Program, Request, whole
from jaxggm.engine.solution import Solution
from jaxggm.kernels.compiling import quickly_compiled
from jaxggm.methods.registry import METHODS
from jaxggm.schedule.neighbours import Neighbours, neighbours_of


def solve_subgraphs(plan: Plan, s: Any, keep: np.ndarray, *, tol: float, init: Any) -> Solution:
    """Fit the subgraph of each row of the `(batch, m)` mask `keep`, as NumPy arrays.

    The precisions are pattern vectors of `plan`, exactly zero on the edges left out. A dense plan
    takes each subgraph as data. Any other runs Newton's method on its own tree.
    """
    request = request_for(plan, as_vector(plan, s, "s"), tol, None, init)
    kinds = np.concatenate([np.ones((len(keep), plan.p), np.int32), 2 * keep.astype(np.int32)], 1)
    weights, table = pad(plan, kinds), compiled(plan).program.schedule

    def newton(request: Request, weights: np.ndarray) -> Solution:
        return jax.device_get(_each(compiled(plan).newton, request, weights, None))

    if isinstance(table, Neighbours):
        tables = neighbours_of(compiled(plan).graph, len(table.degrees), keep)
        first = impatient(request, METHODS["dense"].patience or 0, np)
        solution = jax.tree.map(np.array, _each(compiled(plan).program, first, weights, tables))
        for member in np.flatnonzero(unfinished(request, solution)):
            rest = remainder(request, Solution._make(field[member] for field in solution), np)
            for field, value in zip(solution, newton(rest, weights[member, None]), strict=True):
                field[member] = value[0]
    else:
        solution = newton(request._replace(max_iter=np.int32(METHODS["newton"].max_iter)), weights)
    return solution._replace(precision=solution.precision[:, : plan.p + plan.m])


@quickly_compiled
def _each(program: Program, request: Request, weights: Any, schedules: Any) -> Solution:
    def fit(member: tuple[Any, Any]) -> Solution:
        pattern = program.pattern._replace(weights=member[0])
        schedule = program.schedule if member[1] is None else member[1]
        return whole(replace(program, pattern=pattern, schedule=schedule), request)

    return lax.map(fit, (weights, schedules))
