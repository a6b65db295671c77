"""The inverses of the blocks of S on complete sets."""

import jax.numpy as jnp
from jax import Array

from jaxggm.engine.iteration import singular
from jaxggm.kernels.indexing import any_of, take
from jaxggm.kernels.inverse import invert


def inverse_blocks(gathers: tuple[Array, ...], where: Array, target: Array) -> tuple[Array, Array]:
    """The inverses' entries, as `schedule.clique_blocks` lays them out, and if one is singular."""
    inverses, flags = [], []
    for gather in gathers:
        inverse, pivots = invert(jnp.moveaxis(target[gather], -1, 0))
        inverses.append(jnp.moveaxis(inverse, 0, -1).ravel())
        flags.append(any_of(singular(pivots)))
    return take(jnp.concatenate(inverses), where), jnp.stack(flags).any()
