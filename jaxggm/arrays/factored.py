"""One factorization of a precision, shared by its determinant, its marginals and its solves.

The factor is a constant to JAX. Each thing that is read from it carries its own derivative in the
precision, of any order and in either mode.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import entries, pad
from jaxggm.engine import passes
from jaxggm.engine.derivatives import Field, derivative
from jaxggm.engine.sharing import SAME, VECTOR, across, sharding_of
from jaxggm.engine.substitution import substitute, unless_singular
from jaxggm.kernels.indexing import add_at, take
from jaxggm.kernels.meshes import sealed
from jaxggm.schedule.levels import Levels

# The level pass, and the pattern's weights.
Fixed = tuple[Levels, Array]


class Factored(NamedTuple):
    """A pattern vector `K` with its factor. All that it gives is NaN unless `K` is definite."""

    plan: Plan
    precision: Array
    factor: passes.Factor

    @classmethod
    def of(cls, plan: Plan, precision: Array) -> "Factored":
        """Factor `precision`."""
        constant = pad(plan, lax.stop_gradient(precision))
        return cls(plan, precision, passes.factor(_fixed(plan)[0], constant))

    def checked(self) -> "Factored":
        """The same, for a caller's `K`, which may be singular and yet have been factored."""
        diagonal = lax.stop_gradient(self.precision[: self.plan.p])
        return self._replace(factor=unless_singular(_fixed(self.plan)[0], self.factor, diagonal))

    def validity(self) -> Array:
        """1, or NaN. A product with it spoils derivatives as well as values."""
        return passes.validity(self.factor.log_det)

    def log_det(self) -> Array:
        """`log det K`."""
        return _log_det(_fixed(self.plan), self.factor, pad(self.plan, self.precision))

    def marginals(self) -> Array:
        """`inverse(K)` on the pattern."""
        gradient = _gradient(_fixed(self.plan), self.factor, pad(self.plan, self.precision))
        return gradient[: len(self.precision)] / entries(self.plan)[2].astype(gradient.dtype)

    def solve(self, b: Array) -> Array:
        """`inverse(K) b`, for `b` of shape `(p, count)`."""
        levels, conditionals = _fixed(self.plan)[0], self.factor.conditionals
        return lax.custom_linear_solve(
            lambda x: multiply(self.plan, self.precision, x),
            b * self.validity(),
            lambda _, b: sealed(substitute)(levels, conditionals, b),
            symmetric=True,
        )


def multiply(plan: Plan, precision: Array, x: Array) -> Array:
    """`K x`, for `x` of shape `(p, count)`."""
    rows, columns, _ = (each[plan.p :] for each in entries(plan))
    result, off = precision[: plan.p, None] * x, precision[plan.p :, None]
    result = add_at(result, rows, off * take(x, columns))
    return add_at(result, columns, off * take(x, rows))


def _fixed(plan: Plan) -> Fixed:
    levels, weights = compiled(plan).levels, compiled(plan).pattern.weights
    if levels.share is not None:
        # A `jit` that closes over the plan would not otherwise learn of its devices.
        weights = lax.with_sharding_constraint(weights, sharding_of(levels.share.mesh, SAME))
    return levels, weights


@jax.custom_jvp
def _log_det(fixed: Fixed, factor: passes.Factor, precision: Array) -> Array:
    return factor.log_det


@_log_det.defjvp
def _log_det_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _log_det(*primals), jnp.sum(_gradient(*primals) * tangents[2])


@jax.custom_jvp
def _gradient(fixed: Fixed, factor: passes.Factor, precision: Array) -> Array:
    """`LOG_DET_GRADIENT`, from a factor that is at hand."""
    levels, weights = fixed
    return _weighted(weights, factor.log_det, passes.marginals(levels, factor, len(weights)))


@_gradient.defjvp
def _gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fixed, _, precision = primals
    return _gradient(*primals), derivative(LOG_DET_GRADIENT, fixed, precision, tangents[2])


def _weighted(weights: Array, log_det: Array, values: Array) -> Array:
    values = jnp.where(weights > 0, weights.astype(values.dtype) * values, 0)
    return values * passes.validity(log_det)


@across((VECTOR, VECTOR), (SAME, VECTOR))
def _inverse_change(levels: Levels, precision: Array, change: Array) -> tuple[Array, Array]:
    factored = passes.factor(levels, precision)
    sigma, _ = passes.covariances(levels, factored, len(change), True)
    return factored.log_det, -passes.hessian_product(levels, factored, sigma, change)


# The gradient of log det K in a padded pattern vector, and its Hessian product.
LOG_DET_GRADIENT = Field(
    lambda fixed, k: _gradient.fun(fixed, passes.factor(fixed[0], k), k),
    lambda fixed, k, change: _weighted(fixed[1], *_inverse_change(fixed[0], k, change)),
)
