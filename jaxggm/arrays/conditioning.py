"""`condition`: the distribution of a field, given some of its values, exact or with error."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxggm.arrays.factored import Factored, multiply
from jaxggm.arrays.plan import Plan
from jaxggm.arrays.products import with_rows
from jaxggm.arrays.vectors import as_real, entries
from jaxggm.errors import InputError
from jaxggm.kernels.indexing import take
from jaxggm.kernels.meshes import on_any_mesh


class Conditioned(NamedTuple):
    """The result of `condition`, as a pytree of arrays.

    Attributes
    ----------
    mean
        `(p,)` the conditional mean. It is `x` itself where that was observed without error.
    covariance
        The conditional covariance on the pattern, so the first `p` values are the variances.
        They are those of the true values, without the error of a new measurement.
    log_density
        The log density of the observed values.
    """

    mean: Any
    covariance: Any
    log_density: Any


# Pickles name the class by its public path, which stays when the modules move.
Conditioned.__module__ = "jaxggm"


def condition(plan: Plan, precision: Any, x: Any, noise: Any = 0.0) -> Conditioned:
    """The Gaussian with mean zero and precision `K`, given the values of `x` that are not NaN.

    The gaps are data, so one compiled program serves every pattern of them, and `jax.vmap` takes
    rows that each have their own. The result is NaN unless `K` is positive definite.

    Parameters
    ----------
    plan, precision
        The graph, and `K` as a pattern vector.
    x
        `(p,)` centred values, NaN where unobserved.
    noise
        The variance of the measurement error, a scalar or `(p,)`. Where it is infinite the value
        counts as unobserved, and if it is negative the result is NaN. Derivatives treat a variance
        of exactly 0 as a constant, so to learn one, start above 0.
    """
    (precision, x), noise = with_rows(plan, precision, x), as_real(noise, "noise")
    if x.ndim != 1:
        raise InputError(
            f"x must be one row of p = {plan.p} values, but has shape {x.shape}. Use jax.vmap for "
            "a batch."
        )
    if noise.shape not in ((), x.shape):
        raise InputError(
            f"noise must be one variance, or one for each of the p = {plan.p} variables, but has "
            f"shape {noise.shape}."
        )
    return _condition(plan, precision, x, noise.astype(x.dtype))


@jax.jit
@on_any_mesh
def _condition(plan: Plan, precision: Array, x: Array, noise: Array) -> Conditioned:
    """Write the field as `y + T u`, where `y` is `x` with 0 in the gaps, and `T` is diagonal.

    `T` is 1 in a gap, and elsewhere the standard deviation of the error. With `O` the indicator of
    what is observed, `u` has precision `Q = T K T + O` and mean `-inverse(Q) T K y`. `Q` has the
    pattern of `K`, and stays well scaled as an error shrinks to nothing.
    """
    prior, (rows, columns, _) = Factored.of(plan, precision).checked(), entries(plan)
    observed = ~jnp.isnan(x) & ~jnp.isposinf(noise)
    exact = observed & (noise == 0)
    y = jnp.where(observed, x, 0)
    t = jnp.where(exact, 0, jnp.sqrt(jnp.where(observed & ~exact, noise, 1)))
    both, seen = take(t, rows) * take(t, columns), observed.astype(x.dtype)

    given = Factored.of(plan, both * precision + jnp.pad(seen, (0, plan.m)))
    u = -given.solve(t[:, None] * multiply(plan, precision, y[:, None]))[:, 0]
    mean = y + t * u
    squares = jnp.sum(mean * multiply(plan, precision, mean[:, None])[:, 0] + seen * u**2)
    twice = prior.log_det() - given.log_det() - squares - seen.sum() * math.log(2 * math.pi)
    valid = prior.validity()
    return Conditioned(mean * valid, both * given.marginals() * valid, twice / 2 * valid)
