"""The dense lasso, driven from the host: one penalty, a whole path, or a batch of paths.

Each begins with coordinate descent. What that leaves unfinished is done again with exact
regressions, whose program is compiled only then, and at last without over-relaxation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxggm.arrays.spreading import spread
from jaxggm.arrays.workers import placed
from jaxggm.engine.iteration import RUNNING
from jaxggm.engine.solution import Status
from jaxggm.kernels.compiling import QuicklyCompiled, on_accelerator
from jaxggm.kernels.fused import LARGEST_SUM
from jaxggm.methods import dense_lasso
from jaxggm.methods.dense_lasso import LassoSolution, Task
from jaxggm.methods.pace import MOST_RELAXATION
from jaxggm.schedule.neighbours import side_for

PATH_LENGTH = 100
# XLA unrolls a loop over fewer members than this, and then uses no vector instructions.
_LANES = 40
_ACCELERATOR_VALUES = 1 << 26
# The cube of the side, times the sweeps between which Python can draw progress and see Ctrl-C.
_SLICE = 1 << 30


class Stage(NamedTuple):
    """One attempt at a fit."""

    exact: bool
    most_sweeps: int
    most_relaxation: float


_STAGES = (
    Stage(False, 96, MOST_RELAXATION),
    Stage(True, 400, MOST_RELAXATION),
    Stage(True, 2000, 1.0),
)


class Block(NamedTuple):
    """`(p, p)` correlations and allowed pairs, and whether the first is positive semidefinite."""

    s: np.ndarray
    allowed: np.ndarray
    semidefinite: Any


_begin = QuicklyCompiled(dense_lasso.begin)
_advance = QuicklyCompiled(dense_lasso.advance, static_argnums=0, donate_argnums=3)
_path = QuicklyCompiled(dense_lasso.path, static_argnums=0)


def fit_block(
    block: Block,
    penalty: float,
    tol: float,
    side: int,
    start: np.ndarray | None,
    report: Callable[[float], None],
) -> LassoSolution:
    """The fit at one penalty, padded to `side`. `start` is the precision at a larger one."""
    p, identity = len(block.s), np.eye(side)
    first = (identity, 0 * identity)
    if start is not None:
        precision = _padded(start, identity)
        first = (np.linalg.inv(precision), identity - precision / np.diagonal(precision)[:, None])
    warm, rounds = first, np.int32(max(1, _SLICE // side**3))
    with placed():
        for stage in _STAGES:
            task = jax.device_put(_task(block, side, tol, stage))
            room = _room_for(warm[1]) if stage.exact else 0
            state = _begin(task, np.float64(penalty), *warm)
            while int(state.outcome.status) == RUNNING:
                state = _advance(room, np.int32(p), task, state, rounds)
                report(float(state.pace.change))
            outcome = jax.device_get(state.outcome)
            if not _is_unfinished(outcome.status):
                break
            sound = outcome.status == Status.MAX_ITER and outcome.residual < 0.1
            warm = jax.device_get(state.regressions[:2]) if sound else first
    return outcome._replace(precision=outcome.precision[:p, :p])


def fit_path(block: Block, penalties: np.ndarray, tol: float) -> LassoSolution:
    """The fits at up to `PATH_LENGTH` falling penalties, on a first axis."""
    p, side, steps = len(block.s), side_for(len(block.s)), len(penalties)
    penalties = np.pad(penalties, (0, PATH_LENGTH - steps))
    with placed():
        for stage in _STAGES:
            task, room = _task(block, side, tol, stage), side * stage.exact
            outcomes = _path(room, np.int32(p), np.int32(steps), task, penalties)
            outcomes = LassoSolution._make(np.asarray(field)[:steps] for field in outcomes)
            if not _is_unfinished(outcomes.status).any():
                break
    return outcomes._replace(precision=outcomes.precision[:, :p, :p])


class Chosen(NamedTuple):
    """For each of a batch of paths, the best fit with its place, and whether all converged.

    `supports` is `(batch, penalties, pairs)`, over the upper triangle.
    """

    precision: Any
    place: Any
    supports: Any
    converged: Any


def choose_on_paths(blocks: Block, penalties: np.ndarray, prices: np.ndarray, tol: float) -> Chosen:
    """The least `trace(S K) - log det K + price * edges` on each path, by the first stage alone.

    All but `blocks.allowed` have the batch on their first axis.
    """
    p, steps = len(blocks.allowed), penalties.shape[1]
    if on_accelerator():
        each, function = int(np.clip(_ACCELERATOR_VALUES // (steps * p**2), 2, 1024)), _side_by_side
    else:
        each, function = (_LANES, _side_by_side) if p * _LANES <= LARGEST_SUM else (2, _in_turn)
    stage = _STAGES[0]
    shared = Task(
        None, blocks.allowed, None, tol, np.int32(stage.most_sweeps), stage.most_relaxation
    )
    # The padding of a batch is zero, and so has to stand for the identity.
    members = (blocks.s - np.eye(p), blocks.semidefinite, penalties, prices)
    return spread(function, shared, members, each)


def _choose(shared: Task, member: Any) -> Chosen:
    off_diagonal, semidefinite, penalties, price = member
    p = len(off_diagonal)
    task = shared._replace(s=off_diagonal + jnp.eye(p), semidefinite=semidefinite)
    fits = dense_lasso.path(0, np.int32(p), np.int32(len(penalties)), task, penalties)
    i, j = np.triu_indices(p, 1)
    supports = fits.precision[:, i, j] != 0
    values = (fits.precision * task.s).sum(axis=(1, 2)) - fits.log_det + price * supports.sum(1)
    best = jnp.argmin(values)
    return Chosen(fits.precision[best], best, supports, (fits.status == Status.CONVERGED).all())


def _side_by_side(shared: Task, members: Any) -> Chosen:
    return jax.vmap(partial(_choose, shared))(members)


def _in_turn(shared: Task, members: Any) -> Chosen:
    return lax.map(partial(_choose, shared), members)


def _is_unfinished(status: np.ndarray) -> np.ndarray:
    return (status == Status.MAX_ITER) | (status == Status.STALLED)


def _room_for(coefficients: np.ndarray) -> int:
    degree = int(np.count_nonzero(coefficients, axis=1).max())
    return min(len(coefficients), max(64, 1 << (degree + degree // 4).bit_length()))


def _padded(matrix: np.ndarray, blank: np.ndarray) -> np.ndarray:
    result = blank.copy()
    result[: len(matrix), : len(matrix)] = matrix
    return result


def _task(block: Block, side: int, tol: float, stage: Stage) -> Task:
    return Task(
        _padded(block.s, np.eye(side)),
        _padded(block.allowed, np.zeros((side, side), bool)),
        np.bool_(block.semidefinite),
        np.float64(tol),
        np.int32(stage.most_sweeps),
        np.float64(stage.most_relaxation),
    )
