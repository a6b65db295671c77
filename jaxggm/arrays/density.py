"""The Gaussian density of any precision on the pattern, and its marginals, by the level pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import as_vector, entries, pad
from jaxggm.engine import passes
from jaxggm.engine.derivatives import Field, derivative
from jaxggm.engine.sharing import SAME, VECTOR, across, sharding_of
from jaxggm.engine.substitution import unless_singular
from jaxggm.kernels.meshes import on_any_mesh
from jaxggm.schedule.levels import Levels

Fixed = tuple[Levels, Array]


def log_likelihood(plan: Plan, precision: Any, s: Any) -> Array:
    """The mean log-likelihood per observation, `(log det K - trace(K S) - p log 2 pi) / 2`.

    Both arguments are pattern vectors. The result is NaN unless `K` is positive definite.
    """
    return _log_likelihood(plan, as_vector(plan, precision, "precision"), as_vector(plan, s, "s"))


def marginals(plan: Plan, precision: Any) -> Array:
    """`inverse(K)` on the pattern. The result is NaN unless `K` is positive definite."""
    return _marginals(plan, as_vector(plan, precision, "precision"))


@jax.jit
@on_any_mesh
def _log_likelihood(plan: Plan, precision: Array, s: Array) -> Array:
    trace = jnp.sum(entries(plan)[2].astype(s.dtype) * precision * s)
    log_det = _log_det(fixed_of(plan), pad(plan, precision), precision[: plan.p])
    return (log_det - trace - plan.p * float(np.log(2 * np.pi))) / 2


@jax.jit
@on_any_mesh
def _marginals(plan: Plan, precision: Array) -> Array:
    gradient = derivative(LOG_DET_GRADIENT, fixed_of(plan), pad(plan, precision))
    return gradient[: plan.p + plan.m] / entries(plan)[2].astype(gradient.dtype)


def fixed_of(plan: Plan) -> Fixed:
    """What `LOG_DET_GRADIENT` needs of a plan."""
    levels, weights = compiled(plan).levels, compiled(plan).pattern.weights
    if levels.share is not None:
        # A `jit` that closes over the plan would not otherwise learn of its devices.
        weights = jax.lax.with_sharding_constraint(weights, sharding_of(levels.share.mesh, SAME))
    return levels, weights


@jax.custom_jvp
def _log_det(fixed: Fixed, precision: Array, diagonal: Array) -> Array:
    return unless_singular(fixed[0], passes.factor(fixed[0], precision), diagonal).log_det


@_log_det.defjvp
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _log_det(*primals), jnp.sum(derivative(LOG_DET_GRADIENT, *primals[:2]) * tangents[1])


def _weighted(weights: Array, log_det: Array, values: Array) -> Array:
    values = jnp.where(weights > 0, weights.astype(values.dtype) * values, 0)
    return values * jnp.where(jnp.isnan(log_det), np.nan, jnp.ones_like(log_det))


def _gradient(fixed: Fixed, precision: Array) -> Array:
    levels, weights = fixed
    factored = passes.factor(levels, precision)
    return _weighted(weights, factored.log_det, passes.marginals(levels, factored, len(weights)))


def _hessian_product(fixed: Fixed, precision: Array, change: Array) -> Array:
    levels, weights = fixed
    return _weighted(weights, *_inverse_change(levels, precision, change))


@across((VECTOR, VECTOR), (SAME, VECTOR))
def _inverse_change(levels: Levels, precision: Array, change: Array) -> tuple[Array, Array]:
    factored = passes.factor(levels, precision)
    sigma, _ = passes.covariances(levels, factored, len(change), True)
    return factored.log_det, -passes.hessian_product(levels, factored, sigma, change)


# The gradient of log det K in a padded pattern vector.
LOG_DET_GRADIENT = Field(_gradient, _hessian_product)
