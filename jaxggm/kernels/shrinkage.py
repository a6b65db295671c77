"""The lasso regression of one variable on the rest, within a whole covariance matrix.

It minimises `beta' Sigma beta / 2 - beta' s + sum of penalties |beta|`. Vectors are `(side,)`, and
`Sigma` is `(side, side)`. For coordinate descent they may have a batch on a last axis, and then
no member's result depends on the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import loop, read, take, write
from jaxggm.kernels.regression import regress

# Passes over one list of coefficients, and the lists that one regression may make.
_PASSES, _MOST_LISTS = 3, 12


class Lasso(NamedTuple):
    """One regression. An infinite penalty holds a coefficient at zero; `p` counts the variables."""

    sigma: Array
    covariances: Array
    penalties: Array
    p: Array


def shrunk(lasso: Lasso, beta: Array, tol: Array, room: int) -> tuple[Array, Array]:
    """Improve `beta` until no coefficient moves by more than `tol`. Also returns `Sigma beta`.

    Coordinate descent is quick unless the regressors are nearly collinear. With `room` above zero,
    it only proposes the signs, and fewer coefficients than that come from a linear solve.
    """

    def improve(state: Any) -> Any:
        lists, beta, fitted, going = state
        free = ((beta != 0) | (jnp.abs(lasso.covariances - fitted) > lasso.penalties)) & going[None]
        better, refitted, last = _descend(lasso, free, beta, fitted)
        beta, fitted = (
            jnp.where(going[None], better, beta),
            jnp.where(going[None], refitted, fitted),
        )
        going = (jnp.abs(better - last).max(axis=0) > tol) & going
        if room:
            beta = _solve_with_signs(lasso, beta, room)
            fitted = _product(lasso, beta)
            going = (jnp.abs(lasso.covariances - fitted) - lasso.penalties).max() > tol
        return lists + np.int32(1), beta, fitted, going

    start = (np.int32(0), beta, _product(lasso, beta), tol < np.inf)
    return lax.while_loop(lambda at: (at[0] < _MOST_LISTS) & at[3].any(), improve, start)[1:3]


def _listed(flags: Array, count: Array) -> tuple[Array, Any]:
    """The places below `count` at which any member has a flag, in order, and how many they are."""
    marked = flags.reshape(len(flags), -1).any(axis=1).astype(np.int32)

    def note(j: Array, state: Any) -> Any:
        return write(state[0], j, state[1]), state[1] + read(marked, j)

    return loop(0, count, note, (jnp.zeros_like(marked), np.int32(0)))


def _product(lasso: Lasso, beta: Array) -> Array:
    """`Sigma beta`, from the rows that count."""
    near, degree = _listed(beta != 0, lasso.p)

    def add_row(t: Array, total: Array) -> Array:
        j = read(near, t)
        return total + read(beta, j)[None] * read(lasso.sigma, j)

    return loop(0, degree, add_row, jnp.zeros_like(beta))


def _descend(lasso: Lasso, free: Array, beta: Array, fitted: Array) -> tuple[Array, Array, Array]:
    """Set each `free` coefficient in turn to its best value. Also returns the last pass's start."""
    near, degree = _listed(free, lasso.p)
    penalties = jnp.where(free, lasso.penalties, np.inf)

    # A pass only reads beta, and notes its moves. A move ends in a division, which XLA computes
    # once. Otherwise it copies the vectors, and works the move out again for each entry.
    def one_pass(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, fitted, _ = state

        def coordinate(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            j = read(near, t)
            variance, penalty = read(lasso.sigma, j, j), read(penalties, j)
            own = variance * read(old, j)
            pull = read(lasso.covariances, j) - read(state[1], j) + own
            move = (pull - jnp.clip(pull, -penalty, penalty) - own) / variance
            return write(state[0], move, j), state[1] + move[None] * read(lasso.sigma, j)

        moves, fitted = loop(0, degree, coordinate, (jnp.zeros_like(old), fitted))
        cancelled = jnp.abs(old + moves) <= 4 * jnp.finfo(old.dtype).eps * jnp.abs(old)
        return jnp.where(cancelled, 0, old + moves), fitted, old

    return loop(0, _PASSES, one_pass, (beta, fitted, beta))


def _solve_with_signs(lasso: Lasso, beta: Array, room: int) -> Array:
    """Head for the least with the signs of `beta`; drop the first to reach zero, and go again."""

    def head(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        beta, rows, _ = state
        near, degree = _listed(beta != 0, lasso.p)
        shifted = lasso.covariances - jnp.where(beta != 0, lasso.penalties * jnp.sign(beta), 0)
        packed, rows = regress(lasso.sigma, near[:room], degree, take(shifted, near[:room]), rows)
        goal = loop(0, degree, lambda t, b: write(b, read(packed, t), read(near, t)), 0 * beta)
        reach = jnp.where(goal * beta < 0, beta / (beta - goal), 1)
        length = reach.min()
        moved = jnp.where((reach == length) & (length < 1), 0, beta + length * (goal - beta))
        return moved, rows, length < 1

    start = (beta, jnp.zeros((room, room), beta.dtype), _listed(beta != 0, lasso.p)[1] < room)
    return lax.while_loop(lambda state: state[2], head, start)[0]
