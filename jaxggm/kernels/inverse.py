"""Inverses of symmetric blocks, each size by the way that is fastest for it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxggm.kernels.fused import one_kernel
from jaxggm.kernels.sweep import sweep, sweep_blocked

# The widest blocks that are swept side by side, and on a CPU, singly and by matrix products.
_SIDE_BY_SIDE, _SINGLY, _BLOCKED = 16, 128, 512
_PIVOTS = 32


def invert(blocks: Array) -> tuple[Array, Array]:
    """The inverses of `(count, width, width)` blocks, and their `(count, width)` pivots.

    A block is positive definite exactly when all of its pivots are positive.
    """
    width = blocks.shape[-1]
    if width == 1:
        return 1 / blocks, blocks[:, 0]
    if width <= _SIDE_BY_SIDE:
        inverses, pivots = _by_sweeps(jnp.moveaxis(blocks, 0, -1))
        return jnp.moveaxis(inverses, -1, 0), pivots.T
    return lax.platform_dependent(blocks, cpu=_one_by_one, default=_by_cholesky)


def _one_by_one(blocks: Array) -> tuple[Array, Array]:
    # Two batched LAPACK calls at once can deadlock XLA's pool of threads.
    each = sequential_vmap(_on_cpu)
    if len(blocks) > 1:
        return lax.map(each, blocks)
    inverse, pivots = each(blocks[0])
    return inverse[None], pivots[None]


def _on_cpu(block: Array) -> tuple[Array, Array]:
    """After a LAPACK call its threads spin and slow XLA's own, so only large blocks get one."""
    width = len(block)
    if width <= _SINGLY:
        return one_kernel(_by_sweeps, block)
    if width > _BLOCKED:
        return _by_cholesky(block)
    slots = lax.iota(np.int32, width + _PIVOTS)
    span, record = (np.int32(0), np.int32(width)), jnp.ones(len(slots), block.dtype)
    swept, pivots = sweep_blocked(block, slots, *span, record, _PIVOTS, one_kernel)
    return -swept, pivots[:width]


def _by_sweeps(block: Array) -> tuple[Array, Array]:
    swept, pivots = sweep(block, lambda t: t, 0, len(block), jnp.zeros_like(block[0]))
    return -swept, pivots


def _by_cholesky(blocks: Array) -> tuple[Array, Array]:
    root = lax.linalg.cholesky(blocks, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(blocks.shape[-1], dtype=blocks.dtype), blocks.shape)
    half = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    pivots = jnp.diagonal(root, axis1=-2, axis2=-1) ** 2
    return jnp.matmul(half.mT, half, precision="highest"), pivots
