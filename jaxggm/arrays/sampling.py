"""Draws from the Gaussian of a precision on the pattern, from the roots of the tree down."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import as_vector, pad
from jaxggm.engine import passes
from jaxggm.engine.derivatives import Field, derivative
from jaxggm.engine.sharing import ROWS, VECTOR, across, joined, owned
from jaxggm.engine.substitution import passed_on, regressed, rows_at, unless_singular
from jaxggm.errors import InputError
from jaxggm.kernels.fronts import product
from jaxggm.kernels.indexing import read, write
from jaxggm.kernels.meshes import on_any_mesh, sealed
from jaxggm.schedule.levels import Chunks, Levels

# The level pass, the pattern's weights, and `(p, count)` standard normal noise.
Fixed = tuple[Levels, Array, Array]


def sample(key: Array, plan: Plan, precision: Any, shape: Any = ()) -> Array:
    """Draws of shape `(*shape, p)` with mean zero and covariance `inverse(K)`.

    For a given key and plan they are a smooth function of `precision`. They are NaN unless `K` is
    positive definite. The draws follow the plan's tree, so a plan with another method, or one made
    for a GPU, may turn the same key into other draws.
    """
    shape = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in shape):
        raise InputError(f"shape must hold whole numbers of draws, not {shape!r}.")
    return _sample(key, plan, as_vector(plan, precision, "precision"), shape=shape)


@partial(jax.jit, static_argnames="shape")
@on_any_mesh
def _sample(key: Array, plan: Plan, precision: Array, shape: tuple[int, ...]) -> Array:
    noise = jax.random.normal(key, (math.prod(shape), plan.p), precision.dtype).T
    if noise.size:
        noise = _draws(
            (compiled(plan).levels, compiled(plan).pattern.weights, noise), pad(plan, precision)
        )
    return noise.T.reshape(*shape, plan.p)


def _root(covariance: Array) -> Array:
    return jnp.sqrt(covariance) if covariance.shape[-1] == 1 else lax.linalg.cholesky(covariance)


@sealed
@across((passes.FACTOR, ROWS), ROWS)
def _colour(levels: Levels, factored: passes.Factor, noise: Array) -> Array:
    """`x_R = Psi x_S + chol(D) z_R` at each node."""
    x = jnp.zeros_like(noise)
    for chunks, stored in reversed(list(zip(levels.classes, factored.conditionals, strict=True))):

        def body(number: Array, x: Array, chunks: Chunks = chunks, stored: Any = stored) -> Array:
            root = _root(read(stored.covariance, number))
            own = product(root, rows_at(noise, chunks.residuals, number))
            return regressed(chunks, stored, number, own, x)

        x = passes.downward(chunks, body, x)
    return x * passes.validity(factored.log_det)


@jax.custom_jvp
def _draws(fixed: Fixed, precision: Array) -> Array:
    levels, _, noise = fixed
    factored = unless_singular(levels, passes.factor(levels, precision), precision[: len(noise)])
    return _colour(levels, factored, noise)


@_draws.defjvp
def _draws_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (fixed, precision), noise = primals, primals[0][2]
    point, direction = (jnp.pad(each, (0, noise.size)) for each in (precision, tangents[1]))
    change = derivative(Field(_gradient), fixed, point, direction)[len(precision) :]
    return _draws(*primals), change.reshape(noise.shape)


def _gradient(fixed: Fixed, point: Array) -> Array:
    """The gradient of `sum(u * draws(K))` in K and u, which `point` holds one after the other."""
    levels, weights, noise = fixed
    precision, u = point[: len(weights)], point[len(weights) :].reshape(noise.shape)
    by_precision, x = _pulled_back(levels, precision, noise, u)
    by_precision *= weights.astype(u.dtype)
    return jnp.concatenate([jnp.where(jnp.isnan(x[0, 0]), np.nan, by_precision), x.ravel()])


@across((VECTOR, ROWS, ROWS), (VECTOR, ROWS))
def _pulled_back(levels: Levels, precision: Array, noise: Array, u: Array) -> tuple[Array, Array]:
    factored, u = passes.factor(levels, precision), owned(levels.share, u)
    x = _colour(levels, factored, noise)

    # Going up, each node passes the weight of its residual on to its separator.
    totals = []
    for kind, (chunks, stored) in enumerate(
        zip(levels.classes, factored.conditionals, strict=True)
    ):
        if kind == levels.below:
            u = joined(levels.share, u)

        def body(number: Array, state: Any, chunks: Chunks = chunks, stored: Any = stored) -> Any:
            own = rows_at(state[0], chunks.residuals, number)
            return passed_on(chunks, stored, number, own, state[0]), write(state[1], own, number)

        empty = jnp.zeros((*chunks.residuals.shape, u.shape[1]), u.dtype)
        u, total = passes.upward(chunks, body, (u, empty))
        totals.append(total)

    def terms(kind: int, number: Array) -> Any:
        chunks, own = levels.classes[kind], read(totals[kind], number)
        d = read(factored.conditionals[kind].covariance, number)
        (by_d,) = jax.vjp(_root, d)[1](product(own, rows_at(noise, chunks.residuals, number).mT))

        def shift(piece: Array) -> Array:
            return -product(d, product(own, rows_at(x, chunks.separators, piece).mT)) / 2

        return -product(d, product(by_d, d)), shift

    return passes.spread(levels, factored, len(precision), terms)[0].marginals, x
