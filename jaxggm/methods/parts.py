"""Fit a graph by its prime parts: the closed form for the complete ones, a method for the rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import passes
from jaxggm.engine.clique_inverses import inverse_blocks
from jaxggm.engine.iteration import (
    Problem,
    Program,
    Progress,
    Request,
    State,
    advance,
    begin,
    judge,
    select,
    stopped,
)
from jaxggm.engine.solution import Status
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import add_at
from jaxggm.schedule.closed_form import ClosedForm
from jaxggm.schedule.levels import Levels


class Parts(NamedTuple):
    """The schedule. `core` is None for a chordal graph; `source` places its values, or is -1."""

    closed_form: ClosedForm
    core: Program | None
    source: Any
    levels: Levels


Memory = tuple[Array, State | None]


def narrow(parts: Parts) -> bool:
    """As for the method that takes the time."""
    return parts.levels.front_entries <= 1 << 12


def start(parts: Parts, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Sum the closed forms, and start the core."""
    gathers, inverse_at, in_pattern, signs = parts.closed_form
    inverses, impossible = inverse_blocks(gathers, inverse_at, problem.target)
    known = add_at(jnp.zeros_like(init), in_pattern, signs.astype(init.dtype) * inverses)
    if parts.core is None:
        return (known, None), impossible
    guess = jnp.where(init[0] > 0, init - known, 0)
    # A misfit in one part reaches the others through their separators.
    tol = problem.tol / 4
    request = Request(problem.target[parts.source], guess[parts.source], tol, problem.max_iter)
    return (known, begin(parts.core, request)), impossible


def step(
    parts: Parts, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """One round on the core. Once that has ended, measure the whole."""
    known, core = memory
    if core is None or parts.core is None:
        return _measure(parts.levels, problem, progress, known), memory
    core = advance(parts.core, core, 1)
    inner = core.progress
    progress = progress._replace(iterations=inner.iterations, residual=inner.residual)
    progress = stopped(progress, inner.status == Status.NO_MLE, Status.NO_MLE)

    def measure(progress: Progress) -> Progress:
        precision = add_at(known, parts.source, inner.precision)
        return select(inner.running, progress, _measure(parts.levels, problem, progress, precision))

    due = in_any_member(progress.running & ~inner.running)
    return lax.cond(due, measure, lambda same: same, progress), (known, core)


def _measure(levels: Levels, problem: Problem, progress: Progress, precision: Array) -> Progress:
    """Judge `precision`, and stop either way."""
    factored = passes.factor(levels, precision)
    marginals = passes.marginals(levels, factored, len(precision))
    judged = judge(problem, progress, precision, factored.log_det, marginals, progress.iterations)
    unknown = progress._replace(residual=jnp.full_like(progress.residual, np.inf))
    return stopped(select(jnp.isfinite(factored.log_det), judged, unknown), True, Status.STALLED)
