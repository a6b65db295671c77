"""Fits of many subgraphs of one plan's graph, all by one program."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.spreading import spread
from jaxggm.arrays.stages import impatient, merged, remainder, unfinished
from jaxggm.arrays.vectors import pad
from jaxggm.engine.iteration import Program, Request, whole
from jaxggm.engine.solution import Solution
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.methods.registry import METHODS
from jaxggm.schedule.neighbours import neighbours_of, side_for

# The iterations after which Newton's own steps take over.
OPENING_BUDGET = 96


def solve_subgraphs(
    plan: Plan, s: np.ndarray, keep: np.ndarray, *, tol: float, init: np.ndarray, each: int = 1
) -> Solution:
    """Fit the subgraph of each row of the `(batch, m)` mask `keep`, in float64 NumPy arrays.

    `s` and `init` are shared or have a row for each. The precisions are pattern vectors of `plan`,
    exactly zero on the edges left out. A dense plan takes each subgraph as data. Any other runs
    Newton's method on its own tree. A device gets `each` fits in a call, and an accelerator runs
    them side by side.
    """
    record, count = compiled(plan), len(keep)
    fits = _side_by_side if on_accelerator() else _in_turn
    request = Request(
        pad(plan, np.broadcast_to(s, (count, plan.p + plan.m))),
        pad(plan, np.broadcast_to(init, (count, plan.p + plan.m))),
        np.full(count, tol, np.float64),
        np.full(count, METHODS["newton"].max_iter, np.int32),
    )
    kinds = np.concatenate([np.ones((count, plan.p), np.int32), 2 * keep.astype(np.int32)], 1)
    weights, opening, tables = pad(plan, kinds), "quasi-newton", None
    if record.header.legs[0].name == "dense":
        opening, tables = "dense", neighbours_of(record.graph, side_for(plan.p), keep)
    first = impatient(request, OPENING_BUDGET, np)
    solution = spread(fits, record.program_of(opening), (first, weights, tables), each)
    if (left := np.flatnonzero(unfinished(request, solution))).size:
        request, ended = jax.tree.map(lambda field: field[left], (request, solution))
        rest = (remainder(request, ended, np), weights[left], None)
        second = spread(fits, record.newton, rest, each if on_accelerator() else 1)
        for field, values in zip(solution, merged(request, ended, second, np), strict=True):
            field[left] = values
    return solution._replace(precision=solution.precision[:, : plan.p + plan.m])


def _one(program: Program, member: tuple[Request, Any, Any]) -> Solution:
    request, weights, table = member
    pattern = program.pattern._replace(weights=weights)
    schedule = program.schedule if table is None else table
    return whole(replace(program, pattern=pattern, schedule=schedule), request)


def _in_turn(program: Program, members: Any) -> Solution:
    return lax.map(partial(_one, program), members)


def _side_by_side(program: Program, members: Any) -> Solution:
    return jax.vmap(partial(_one, program))(members)
