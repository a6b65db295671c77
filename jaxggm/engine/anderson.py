"""Anderson acceleration of a fixed-point iteration. The caller supplies the safeguard."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.engine.iteration import epsilon
from jaxggm.kernels.indexing import write
from jaxggm.kernels.sweep import sweep

DEPTH = 6


class History(NamedTuple):
    """The last `DEPTH` images of the map and their errors, in rings; the errors' products;
    and how many were stored.
    """

    images: Array
    errors: Array
    products: Array
    stored: Array


def empty(like: Array) -> History:
    """A history with nothing in it, for vectors shaped as `like`."""
    ring = jnp.zeros((DEPTH, len(like)), like.dtype)
    return History(ring, ring, jnp.zeros((DEPTH, DEPTH), like.dtype), jnp.zeros((), np.int32))


def forget(history: History, flag: Array) -> History:
    """`history`, emptied where `flag` is true."""
    return history._replace(stored=jnp.where(flag, 0, history.stored))


def mix(history: History, image: Array, error: Array, stores: Array) -> tuple[History, Array]:
    """Store an image and its error, and average the images with weights that sum to one.

    The weights make the same average of the errors as short as possible. Where `stores` is false
    the count stays, so the place written is written again.
    """
    place = history.stored % DEPTH
    images, errors = write(history.images, image, place), write(history.errors, error, place)
    live = jnp.arange(DEPTH, dtype=np.int32) <= history.stored
    newest = jnp.matmul(errors, error, precision="highest")
    gram = products = write(write(history.products, newest, place).T, newest, place)

    # The weights are proportional to inv(gram) 1. The errors shrink by orders of magnitude, so
    # the solve is scaled to a unit diagonal.
    scale = jnp.where(live, 1 / jnp.sqrt(jnp.diagonal(gram)), 0)
    identity = jnp.eye(DEPTH, dtype=gram.dtype)
    gram = jnp.where(live[:, None] & live[None], gram * scale[:, None] * scale[None], identity)
    gram += epsilon(gram) ** 0.6 * identity
    swept, _ = sweep(gram, lambda t: t, 0, DEPTH, scale)
    weights = scale * (swept * scale[None]).sum(axis=1)
    weights /= weights.sum()
    # Averaging the differences keeps large weights from magnifying the images' rounding error.
    shift = sum(jnp.where(live[k], weights[k] * (images[k] - image), 0) for k in range(DEPTH))
    stored = history.stored + stores.astype(np.int32)
    return History(images, errors, products, stored), image + shift
