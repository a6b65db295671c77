"""The graphical lasso on a whole matrix (Friedman, Hastie and Tibshirani 2008).

This is the dense method with a lasso in place of each regression. Everything is on the scale of
correlations and padded with the identity. `room` is that of `kernels.shrinkage.shrunk`; where it
is zero, the functions work under `vmap`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine.iteration import RUNNING, epsilon, select, singular
from jaxggm.engine.solution import Status
from jaxggm.kernels.fused import LARGEST_SUM, batch_last, in_any_member, plainly
from jaxggm.kernels.indexing import loop, read, write
from jaxggm.kernels.inverse import invert
from jaxggm.kernels.regression import Regressions, replace_column
from jaxggm.kernels.shrinkage import Lasso, shrunk
from jaxggm.methods.pace import Pace, after_check, after_sweep, first_pace

# A regression is solved to this share of the last sweep's change. Looser ones spoil the relaxation.
_INNER_SHARE = 0.03
# Checks in a row without a new lowest residual that count as having met rounding error.
_PATIENCE = 6
# A fit with a larger residual is of no use, to start from or to compare with others.
ROUGH = 1e-5


class Task(NamedTuple):
    """A lasso without its penalty.

    Attributes
    ----------
    s, allowed
        `(side, side)`: the correlations, and the pairs that may be edges.
    semidefinite
        Whether `s` is known to be positive semidefinite. Pairwise correlations need not be.
    most_sweeps, most_relaxation
        Limits for each penalty.
    """

    s: Any
    allowed: Any
    semidefinite: Any
    tol: Any
    most_sweeps: Any
    most_relaxation: Any


class LassoSolution(NamedTuple):
    """The last positive definite precision that was measured, and how the fit stands."""

    precision: Any
    log_det: Any
    residual: Any
    sweeps: Any
    status: Any


class Sweeping(NamedTuple):
    """A fit under way at `penalty`. `idle` counts the checks since the `lowest` residual."""

    penalty: Any
    regressions: Regressions
    pace: Pace
    outcome: LassoSolution
    lowest: Any
    idle: Any


def begin(task: Task, penalty: Array, sigma: Array, coefficients: Array) -> Sweeping:
    """Start from the Sigma and the regressions of a larger penalty, or from the identity and zeros.

    Moving Sigma towards S until it is within the penalty keeps it positive definite, and puts the
    entries of the old edges at their new values. Where S is indefinite, the floors do that work.
    """
    gap = jnp.where(task.allowed, jnp.abs(sigma - task.s), 0).max()
    kept = jnp.where(task.semidefinite & (gap > penalty), penalty / gap, 1)
    ones = jnp.ones(len(sigma), sigma.dtype)
    floors = ones * jnp.where(task.semidefinite, jnp.clip(0.1 * penalty, 1e-9, 0.3), 0.3)
    regressions = Regressions(task.s + kept * (sigma - task.s), coefficients, ones, floors)
    identity, zero = jnp.diag(ones), jnp.zeros((), np.int32)
    residual = violation(task, penalty, identity, identity)
    status = jnp.where(residual <= 0, zero + Status.CONVERGED, RUNNING)
    outcome = LassoSolution(identity, 0 * gap, residual, zero, status)
    pace = first_pace(sigma.dtype, wants_check=False)._replace(change=(1 - kept) * gap + 1e-3)
    return Sweeping(penalty, regressions, pace, outcome, np.inf + gap, zero)


def advance(room: int, count: Array, task: Task, state: Sweeping, rounds: Any) -> Sweeping:
    """Sweep the first `count` vertices until the fit ends, or for at most `rounds` sweeps."""
    penalties = jnp.where(task.allowed, state.penalty, np.inf)

    def is_sweeping(state: Sweeping) -> Array:
        return (state.outcome.status == RUNNING) & ~state.pace.wants_check

    def step(carry: tuple[Any, Sweeping]) -> tuple[Any, Sweeping]:
        state = _sweep(room, count, task, penalties, carry[1], is_sweeping(carry[1]))
        due = ~in_any_member(is_sweeping(state))
        return carry[0] + 1, lax.cond(due, partial(_check, task), lambda same: same, state)

    def unfinished(carry: tuple[Any, Sweeping]) -> Array:
        return in_any_member(carry[1].outcome.status == RUNNING) & (carry[0] < rounds)

    return lax.while_loop(unfinished, step, (np.int32(0), state))[1]


def path(room: int, count: Any, steps: Any, task: Task, penalties: Array) -> LassoSolution:
    """The fits at the first `steps` of falling `penalties`, each started from the one before.

    After a fit that ends far from its optimum, the rest get its status without being tried.
    """
    identity = jnp.eye(len(task.s), dtype=task.s.dtype)

    def fit(number: Array, carry: tuple[Sweeping, LassoSolution]) -> tuple[Sweeping, LassoSolution]:
        last, outcomes = carry
        state = begin(task, read(penalties, number), *last.regressions[:2])
        lost = ~(last.outcome.residual <= jnp.maximum(task.tol, ROUGH))
        skipped = state.outcome._replace(residual=last.outcome.residual, status=last.outcome.status)
        state = state._replace(
            pace=state.pace._replace(trust=last.pace.trust),
            outcome=select(lost, skipped, state.outcome),
        )
        state = advance(room, count, task, state, np.iinfo(np.int32).max)
        return state, jax.tree.map(lambda a, b: write(a, b, number), outcomes, state.outcome)

    first = begin(task, jnp.asarray(np.finfo(task.s.dtype).max), identity, 0 * identity)
    outcomes = jax.tree.map(lambda a: jnp.zeros((len(penalties), *a.shape), a.dtype), first.outcome)
    return loop(0, steps, fit, (first, outcomes))[1]


def violation(task: Task, penalty: Array, precision: Array, sigma: Array) -> Array:
    """The residual: the largest violation of the optimality conditions, for `sigma = inv(K)`.

    They are `W_ii = S_ii`, `W_ij = S_ij + penalty sign(K_ij)` on the edges, and
    `|W_ij - S_ij| <= penalty` on the other allowed pairs.
    """
    gap, price = sigma - task.s, jnp.where(task.allowed, penalty, 0)
    on_edges = jnp.abs(gap - price * jnp.sign(precision))
    errors = jnp.where(precision != 0, on_edges, jnp.where(task.allowed, jnp.abs(gap) - price, 0))
    return jnp.where(jnp.isnan(errors), np.inf, errors).max()


def _sweep(
    room: int, count: Array, task: Task, penalties: Array, state: Sweeping, sweeping: Array
) -> Sweeping:
    """Regress each vertex, in the members that are `sweeping`."""
    before, pace = state.regressions, state.pace
    tol = jnp.where(sweeping, _INNER_SHARE * pace.change + epsilon(task.s), np.inf)
    values = (task.s, penalties, tol, jnp.where(sweeping, pace.relaxation, 0), before)
    after, change, inflated = batch_last(partial(_as_one_kernel, room), count, values)
    swept = after_sweep(pace, change, inflated, task.tol, task.most_sweeps)
    swept = swept._replace(
        relaxation=jnp.minimum(swept.relaxation, task.most_relaxation),
        wants_check=swept.wants_check | _is_stuck(after, swept),
    )
    # The Sigma and the coefficients of a member that waits have stayed as they were.
    regressions = Regressions(*after[:2], *select(sweeping, after[2:], before[2:]))
    return state._replace(regressions=regressions, pace=select(sweeping, swept, pace))


def _as_one_kernel(room: int, count: Array, values: Any, call: Any) -> Any:
    """`_each_vertex`, with the largest change, and whether a variance is inflated."""
    small = values[0][0].size <= LARGEST_SUM
    after, changes = (call if small else plainly)(partial(_each_vertex, room), count, *values)
    inflated = (after.floors < values[-1].floors).any(axis=0)
    return after, jnp.where(jnp.isnan(changes), np.inf, changes).max(axis=0), inflated


def _each_vertex(
    room: int, count: Array, s: Array, penalties: Array, tol: Array, relaxation: Array, fits: Any
) -> tuple[Regressions, Array]:
    # The next column is read from the written Sigma and carried over, or XLA would copy Sigma.
    def vertex(v: Array, state: Any) -> Any:
        fits, changes, old = state
        lasso = Lasso(fits.sigma, read(s, v), read(penalties, v), count)
        beta, new = shrunk(lasso, read(fits.coefficients, v), tol, room)
        explained, columns = (beta * new).sum(axis=0), jnp.stack([old, new])
        fits, change = replace_column(fits, v, beta, explained, columns, relaxation)
        return fits, jnp.maximum(changes, jnp.abs(change)), read(fits.sigma, v + 1)

    return loop(0, count, vertex, (fits, jnp.zeros_like(fits.floors), fits.sigma[0]))[:2]


def _is_stuck(regressions: Regressions, pace: Pace) -> Array:
    return singular(regressions.floors).any() | ~jnp.isfinite(pace.change)


def _check(task: Task, state: Sweeping) -> Sweeping:
    """Judge the precision that the regressions make, in the members that wait for that."""
    _, coefficients, variances, _ = state.regressions
    rows = -coefficients / variances[:, None]
    precision = jnp.where(rows * rows.T > 0, (rows + rows.T) / 2, 0) + jnp.diag(1 / variances)
    (sigma,), pivots = invert(precision[None])
    log_det, pace = jnp.log(pivots).sum(), state.pace
    definite = jnp.isfinite(log_det)
    # The check has a rounding error of its own, which grows with K.
    residual = violation(task, state.penalty, precision, sigma) + epsilon(sigma) * precision.max()
    residual = jnp.where(definite, residual, np.inf)
    lowest = jnp.minimum(state.lowest, residual)
    idle = jnp.where(residual < state.lowest, 0, state.idle + 1)

    # The objective falls without bound along a K that makes its linear part negative.
    price = jnp.where(task.allowed, state.penalty * jnp.abs(precision), 0)
    unbounded = definite & ((precision * task.s + price).sum() <= 0)
    stalled = _is_stuck(state.regressions, pace) | ((idle >= _PATIENCE) & (lowest < 1e-9))
    status = jnp.select(
        [residual <= task.tol, unbounded, stalled, pace.sweeps >= task.most_sweeps],
        [np.int32(s) for s in (Status.CONVERGED, Status.NO_MLE, Status.STALLED, Status.MAX_ITER)],
        np.int32(RUNNING),
    )
    measured = select(definite, (precision, log_det, residual), state.outcome[:3])
    waiting = (state.outcome.status == RUNNING) & pace.wants_check
    checked = (
        after_check(pace, waiting, residual),
        LassoSolution._make((*measured, pace.sweeps, status)),
    )
    return Sweeping(*state[:2], *select(waiting, (*checked, lowest, idle), state[2:]))
