"""Solve `K x = b` with the factor of the level pass: once up the tree, and once down.

Right-hand sides are the columns of a `(p, count)` array.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.engine import passes
from jaxggm.engine.sharing import OWN, ROWS, across, joined, owned
from jaxggm.kernels.fronts import Conditional, product
from jaxggm.kernels.indexing import add_at, read, take
from jaxggm.kernels.meshes import sealed
from jaxggm.schedule.levels import Chunks, Levels

# The index of one factor in a stack of them, or none.
Which = tuple[Array, ...]


@across((OWN, ROWS), ROWS)
def substitute(
    levels: Levels, conditionals: tuple[Conditional, ...], b: Array, which: Which = ()
) -> Array:
    """`inverse(K) b`, from the `conditionals` of `passes.factor`, or `which` of a stack of them."""

    def up(chunks: Chunks, stored: Conditional, number: Array, b: Array) -> Array:
        return passed_on(chunks, stored, number, rows_at(b, chunks.residuals, number), b, which)

    def down(chunks: Chunks, stored: Conditional, number: Array, x: Array) -> Array:
        own = product(read(stored.covariance, *which, number), rows_at(b, chunks.residuals, number))
        return regressed(chunks, stored, number, own, x, which)

    classes = list(zip(levels.classes, conditionals, strict=True))
    b = owned(levels.share, b)
    for kind, (chunks, stored) in enumerate(classes):
        if kind == levels.below:
            b = joined(levels.share, b)
        if chunks.separators.shape[2]:
            b = passes.upward(chunks, partial(up, chunks, stored), b)
    x = jnp.zeros_like(b)
    for chunks, stored in reversed(classes):
        x = passes.downward(chunks, partial(down, chunks, stored), x)
    return joined(levels.share, owned(levels.share, x))


def unless_singular(levels: Levels, factored: passes.Factor, diagonal: Array) -> passes.Factor:
    """The factor, with a `log_det` of NaN if only rounding made `K` definite.

    That befalls about half of all Laplacians, whose last pivot is then noise that grows with `p`.
    One step of inverse iteration bounds the least eigenvalue of `K`, scaled to a unit diagonal.
    """
    root = jnp.sqrt(diagonal)
    probe = 1 + 2 * jnp.sin(jnp.arange(len(root), dtype=root.dtype) ** 2)
    u = root * sealed(substitute)(levels, factored.conditionals, (root * probe)[:, None])[:, 0]
    definite = jnp.sum(u * probe) > 2 * float(jnp.finfo(root.dtype).eps) * jnp.sum(u * u)
    return factored._replace(log_det=jnp.where(definite, factored.log_det, np.nan))


def passed_on(
    chunks: Chunks, stored: Conditional, number: Array, own: Array, b: Array, which: Which = ()
) -> Array:
    """`b_S += Psi' own`, for one chunk."""

    def body(piece: Array, b: Array) -> Array:
        passed = product(own.mT, read(stored.regression, *which, piece)).mT
        return add_at(b, read(chunks.separators, piece), passed)

    return passes.across_separator(chunks, number, body, b)


def regressed(
    chunks: Chunks, stored: Conditional, number: Array, own: Array, x: Array, which: Which = ()
) -> Array:
    """`x_R += Psi x_S + own`, for one chunk."""

    def body(piece: Array, total: Array) -> Array:
        psi = read(stored.regression, *which, piece)
        return total + product(psi, rows_at(x, chunks.separators, piece))

    total = passes.across_separator(chunks, number, body, own)
    return add_at(x, read(chunks.residuals, number), total)


def rows_at(values: Array, table: Array, number: Array) -> Array:
    """The rows of `values` for the vertices in `table[number]`, with zeros for the padding."""
    vertices = read(table, number)
    return jnp.where(vertices[..., None] >= 0, take(values, jnp.maximum(vertices, 0)), 0)
