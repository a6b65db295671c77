"""Solve `K x = b` with the factor of the level pass: once up the tree, and once down.

Right-hand sides are the columns of a `(p, count)` array.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxggm.engine import passes
from jaxggm.kernels.fronts import Conditional, product
from jaxggm.kernels.indexing import add_at, read, take
from jaxggm.schedule.levels import Chunks, Levels


def substitute(levels: Levels, conditionals: tuple[Conditional, ...], b: Array) -> Array:
    """`inverse(K) b`, where `conditionals` are those of `passes.factor`."""
    classes = list(zip(levels.classes, conditionals, strict=True))
    for chunks, stored in classes:
        if chunks.separators.shape[2]:
            b = passes.upward(chunks, partial(_pass_up, chunks, stored), b)
    x = jnp.zeros_like(b)
    for chunks, stored in reversed(classes):
        x = passes.downward(chunks, partial(_pass_down, chunks, stored, b), x)
    return x


def _pass_up(chunks: Chunks, stored: Conditional, number: Array, b: Array) -> Array:
    """`b_S += Psi' b_R`."""
    own = _rows_at(b, read(chunks.residuals, number))
    passed = product(read(stored.regression, number).mT, own)
    return add_at(b, read(chunks.separators, number), passed)


def _pass_down(chunks: Chunks, stored: Conditional, b: Array, number: Array, x: Array) -> Array:
    """`x_R = Psi x_S + D b_R`."""
    psi, d = passes.chunk_of(stored, number)
    own, given = read(chunks.residuals, number), read(chunks.separators, number)
    return add_at(x, own, product(psi, _rows_at(x, given)) + product(d, _rows_at(b, own)))


def _rows_at(values: Array, vertices: Array) -> Array:
    return jnp.where(vertices[..., None] >= 0, take(values, jnp.maximum(vertices, 0)), 0)
