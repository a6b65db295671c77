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


@across((OWN, ROWS), ROWS)
def substitute(
    levels: Levels, conditionals: tuple[Conditional, ...], b: Array, which: tuple[Array, ...] = ()
) -> Array:
    """`inverse(K) b`, from the `conditionals` of `passes.factor`, or `which` of a stack of them."""

    def up(chunks: Chunks, stored: Conditional, number: Array, b: Array) -> Array:
        """`b_S += Psi' b_R`."""
        own = _rows_at(b, read(chunks.residuals, number))
        passed = product(own.mT, read(stored.regression, *which, number)).mT
        return add_at(b, read(chunks.separators, number), passed)

    def down(chunks: Chunks, stored: Conditional, number: Array, x: Array) -> Array:
        """`x_R = Psi x_S + D b_R`."""
        psi, d = (read(each, *which, number) for each in stored)
        own, given = read(chunks.residuals, number), read(chunks.separators, number)
        return add_at(x, own, product(psi, _rows_at(x, given)) + product(d, _rows_at(b, own)))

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


def _rows_at(values: Array, vertices: Array) -> Array:
    return jnp.where(vertices[..., None] >= 0, take(values, jnp.maximum(vertices, 0)), 0)
