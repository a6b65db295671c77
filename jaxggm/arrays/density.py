"""The Gaussian density of any precision on the pattern, and its marginals, by the level pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.arrays.factored import Factored
from jaxggm.arrays.plan import Plan
from jaxggm.arrays.vectors import as_vector, entries
from jaxggm.kernels.meshes import on_any_mesh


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
    log_det = Factored.of(plan, precision).checked().log_det()
    return (log_det - trace - plan.p * float(np.log(2 * np.pi))) / 2


@jax.jit
@on_any_mesh
def _marginals(plan: Plan, precision: Array) -> Array:
    return Factored.of(plan, precision).marginals()
