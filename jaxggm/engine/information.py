"""Solve `inv(K) X inv(K) = B` on the pattern, by preconditioned conjugate gradients.

This is the Newton equation, and also the derivative of the likelihood equations.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine.iteration import Problem
from jaxggm.kernels.indexing import add_at, take


def onto_vertices(problem: Problem, at_rows: Array, at_columns: Array) -> Array:
    """Sum values at the two ends of the edges onto the diagonal."""
    pattern = problem.pattern
    ends = jnp.where(pattern.weights[None] == 2, jnp.stack([pattern.rows, pattern.columns]), -1)
    return add_at(jnp.zeros_like(at_rows), ends, jnp.stack([at_rows, at_columns]))


def preconditioner(problem: Problem) -> Callable[[Array], Array]:
    """An approximate inverse of the information, made of each edge's own 2 x 2 problem.

    Let `a` be a change in the variances, and `x` in the covariance of an edge with correlation `r`.
    On a forest, the inverse information is the quadratic form

        sum a_i^2 + sum over edges of
            2 c (x - h (a_i + a_j))^2 + g (r^2 a_i^2 - 2 a_i a_j + r^2 a_j^2)

    with `c = (1 + r^2) / (1 - r^2)^2`, `h = r / (1 + r^2)` and `g = r^2 / (1 - r^4)`. With cycles
    the last term can make it indefinite. Weighting that term by `1 / degree_i + 1 / degree_j`, at
    most 1, keeps it positive definite, and leaves it exact on a path and nearly so on a long cycle.
    """
    rows, columns, weights = problem.pattern
    r = jnp.where(weights == 2, problem.target, 0)
    share = 1 / jnp.maximum(onto_vertices(problem, jnp.ones_like(r), jnp.ones_like(r)), 1)
    weight = jnp.minimum(take(share, rows) + take(share, columns), 1)
    c, h, g = (1 + r**2) / (1 - r**2) ** 2, r / (1 + r**2), weight * r**2 / (1 - r**4)

    def apply(vector: Array) -> Array:
        a_i, a_j = take(vector, rows), take(vector, columns)
        z = c * (vector - h * (a_i + a_j))
        ends = (g * (r**2 * a - b) - 2 * h * z for a, b in ((a_i, a_j), (a_j, a_i)))
        return z + onto_vertices(problem, *ends)

    return apply


def conjugate_gradients(
    problem: Problem, product: Callable[[Array], Array], right: Array, tol: Any, most: Any
) -> tuple[Array, Array]:
    """Solve `product(x) = right` in at most `most` steps. Also returns whether that succeeded.

    `tol` is relative, in the norm of the preconditioner.
    """
    precondition = preconditioner(problem)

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
