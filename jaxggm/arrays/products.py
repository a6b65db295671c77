"""A precision on the pattern applied to rows: `K x`, `inverse(K) x`, and their log density."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.arrays.factored import Factored, multiply
from jaxggm.arrays.plan import Plan
from jaxggm.arrays.vectors import as_real, as_vector
from jaxggm.errors import InputError
from jaxggm.kernels.meshes import on_any_mesh


def log_density(plan: Plan, precision: Any, x: Any) -> Array:
    """The log density of each centred row of `x`, `(..., p)`, under the precision `K`.

    One factorization serves all the rows. The result has shape `(...)`, and is NaN unless `K` is
    positive definite. For a row with gaps, use `condition`.
    """
    return _log_density(plan, *with_rows(plan, precision, x))


def precision_product(plan: Plan, precision: Any, x: Any) -> Array:
    """`K x` on the last axis of `x`, `(..., p)`, for any symmetric `K` on the pattern."""
    return _precision_product(plan, *with_rows(plan, precision, x))


def covariance_product(plan: Plan, precision: Any, x: Any) -> Array:
    """`inverse(K) x` on the last axis of `x`, `(..., p)`.

    One factorization serves all the rows. The result is NaN unless `K` is positive definite.
    """
    return _covariance_product(plan, *with_rows(plan, precision, x))


def with_rows(plan: Plan, precision: Any, x: Any) -> tuple[Any, Any]:
    """A pattern vector and rows of `p` values, checked, in the wider of their two dtypes."""
    precision, x = as_vector(plan, precision, "precision"), as_real(x, "x")
    if x.shape[-1:] != (plan.p,):
        raise InputError(
            f"x must have the p = {plan.p} variables on its last axis, but has shape {x.shape}."
        )
    dtype = np.promote_types(precision.dtype, x.dtype)
    return precision.astype(dtype, copy=False), x.astype(dtype, copy=False)


def _columns(x: Array) -> Array:
    return x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).T


@jax.jit
@partial(on_any_mesh, row_axes=0)
def _log_density(plan: Plan, precision: Array, x: Array) -> Array:
    factored = Factored.of(plan, precision).checked()
    squares = jnp.sum(x * _precision_product(plan, precision, x), axis=-1) * factored.validity()
    return (factored.log_det() - squares - plan.p * math.log(2 * math.pi)) / 2


@jax.jit
@partial(on_any_mesh, row_axes=1)
def _precision_product(plan: Plan, precision: Array, x: Array) -> Array:
    return multiply(plan, precision, _columns(x)).T.reshape(x.shape)


@jax.jit
@partial(on_any_mesh, row_axes=1)
def _covariance_product(plan: Plan, precision: Array, x: Array) -> Array:
    return Factored.of(plan, precision).checked().solve(_columns(x)).T.reshape(x.shape)
