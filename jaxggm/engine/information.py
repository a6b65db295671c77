"""Solve `inv(K) X inv(K) = B` on the pattern.

This is the Newton equation, and also the derivative of the likelihood equations.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxggm.engine.iteration import Problem
from jaxggm.engine.matrices import matrix_of
from jaxggm.kernels.indexing import take
from jaxggm.schedule.cover import Cover
from jaxggm.schedule.levels import Levels
from jaxggm.schedule.patches import Patches

jax.tree_util.register_dataclass(Levels)

Operator = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Information:
    """The index arrays of the solve. `side` is that of `directly`, or 0 if that is too costly."""

    levels: Levels
    cover: Cover
    side: int = field(metadata={"static": True})
    patches: Patches | None = None


def directly(side: int, problem: Problem, precision: Array, right: Array) -> Array:
    """Solve by a QR factorization, for few parameters.

    With `inv(K) = L L'`, the information is `B' B`, where `B` takes `X` to `L' X L`. Factoring `B`
    and not that product gives a good direction for as long as `K` itself can be inverted.
    """

    # Two batched LAPACK calls at once can deadlock XLA's pool of threads.
    @sequential_vmap
    def inverse_root(pattern: Any, precision: Array) -> Array:
        weights, identity = pattern.weights.astype(right.dtype), jnp.eye(side, dtype=right.dtype)
        root = lax.linalg.cholesky(matrix_of(pattern, precision, side), symmetrize_input=False)
        half = lax.linalg.triangular_solve(root, identity, lower=True, transpose_a=True)
        first, second = (take(half, ends).T for ends in pattern[:2])
        a, b = (jnp.asarray(each, np.int32) for each in np.triu_indices(side))
        counted = jnp.where(a == b, 0.5, 0.5**0.5).astype(right.dtype)[:, None] * weights[None]
        columns = (take(first, a) * take(second, b) + take(second, a) * take(first, b)) * counted
        padding = jnp.diag((weights == 0).astype(right.dtype))
        upper = jnp.linalg.qr(jnp.concatenate([columns, padding]), mode="r")
        return lax.linalg.triangular_solve(upper, jnp.eye(len(upper), dtype=upper.dtype))

    root, times = inverse_root(problem.pattern, precision), partial(jnp.matmul, precision="highest")
    weighted = problem.pattern.weights.astype(right.dtype) * right
    return problem.masked(times(root, times(weighted, root)))


def conjugate_gradients(
    problem: Problem, product: Operator, precondition: Operator, right: Array, tol: Any, most: Any
) -> tuple[Array, Array]:
    """Solve `product(x) = right` in at most `most` steps. Also returns whether that succeeded.

    `tol` is relative, in the norm of the preconditioner.
    """

    # Each round begins with the preconditioner, so that the program holds it only once.
    def step(state: Any) -> Any:
        count, x, left, direction, previous, goal, _ = state
        z = precondition(left)
        size = problem.trace(left, z)
        goal = jnp.where(count == 0, tol**2 * size, goal)
        direction = z + size / previous * direction

        def move(x: Array, left: Array) -> tuple[Array, Array, Array]:
            image = problem.masked(product(direction))
            curvature = problem.trace(direction, image)
            length = jnp.where(curvature > 0, size / curvature, 0)
            return x + length * direction, left - length * image, curvature > 0

        going = (size > goal) & (count < most)
        x, left, going = lax.cond(going, move, lambda x, left: (x, left, going), x, left)
        return count + 1, x, left, direction, size, goal, going

    zero, one = jnp.zeros_like(right), jnp.ones((), right.dtype)
    start = (np.int32(0), zero, right, zero, one, one, jnp.asarray(most > 0))
    _, x, _, _, size, goal, _ = lax.while_loop(lambda state: state[-1], step, start)
    return x, jnp.abs(size) <= goal
