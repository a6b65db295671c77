"""A NumPyro distribution whose precision is zero off a known graph."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxggm.arrays.density import marginals
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.products import log_density
from jaxggm.arrays.sampling import sample
from jaxggm.arrays.vectors import as_real, check_plan
from jaxggm.errors import InputError

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError(
        "jaxggm.numpyro needs NumPyro 0.19 or later; "
        'install it with `pip install ".[numpyro]"` in a clone of jaxggm'
    ) from error

__all__ = ["GraphicalNormal"]


class GraphicalNormal(Distribution):
    """The Gaussian with mean `loc` and a sparse precision `K`. Nothing `p x p` is formed.

    Draws are reparametrised, and `log_prob` factors each `K` once for all its rows. Where `K` is
    not positive definite the results are NaN, which NUTS takes for a divergence.

    Parameters
    ----------
    loc
        A scalar, or `(..., p)`.
    plan
        The graph, from `compile_graph` or `Fit.plan`. A batch shares one.
    precision
        `(..., p + m)` pattern vectors. Their leading axes broadcast with those of `loc`.
    validate_args
        As in NumPyro. Outside a trace, it also refuses a `K` that is not positive definite.
    """

    arg_constraints: ClassVar = {
        "loc": constraints.real_vector,
        "precision": constraints.real_vector,
    }
    support = constraints.real_vector
    reparametrized_params: ClassVar = ["loc", "precision"]
    pytree_data_fields = ("loc", "_plan", "precision")

    def __init__(
        self, loc: Any, plan: Plan, precision: Any, *, validate_args: bool | None = None
    ) -> None:
        check_plan(plan)
        self._plan, self.precision = plan, jnp.asarray(as_real(precision, "precision"))
        self.loc = jnp.asarray(as_real(loc, "loc"))
        if self.loc.ndim == 0:
            self.loc = jnp.full(plan.p, self.loc, self.precision.dtype)
        batch = _batch_shape(plan, self.loc.shape, self.precision.shape)
        super().__init__(batch, (plan.p,), validate_args=validate_args)
        if self._validate_args and not _traced((plan, self.precision)):
            peak = self._peak()
            if not _traced(peak) and jnp.isnan(peak).any():
                raise InputError("The precision of a GraphicalNormal must be positive definite.")

    @classmethod
    def infer_shapes(cls, loc: Any, plan: Plan, precision: Any) -> tuple[Any, Any]:
        """The batch and event shapes, from the plan itself and the shapes of the two arrays."""
        check_plan(plan)
        return _batch_shape(plan, tuple(loc) or (plan.p,), tuple(precision)), (plan.p,)

    @property
    def plan(self) -> Plan:
        """The graph."""
        # A distribution that comes out of `scan` or `vmap` has a copy of its plan for each member.
        pattern = compiled(self._plan).pattern
        if not (first := (0,) * (pattern.rows.ndim - 1)):
            return self._plan
        if not _traced(pattern) and any((each != each[first]).any() for each in pattern):
            raise InputError("The members of a batch of GraphicalNormal must share one graph.")
        return jax.tree.map(lambda copies: copies[first], self._plan)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `(*sample_shape, *batch_shape, p)`."""
        if self.precision.ndim == 1:
            noise = sample(key, self.plan, self.precision, (*sample_shape, *self.batch_shape))
        else:
            length = self.precision.shape[-1]
            each = jnp.broadcast_to(self.precision, (*self.batch_shape, length)).reshape(-1, length)
            draw = jax.vmap(lambda key, k: sample(key, self.plan, k, sample_shape), out_axes=-2)
            noise = draw(jax.random.split(key, len(each)), each).reshape(self.shape(sample_shape))
        return jnp.broadcast_to(self.loc, noise.shape) + noise

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        """The log density of each row of `value`."""
        if jnp.shape(value)[-1:] != self.event_shape:
            raise InputError(
                f"A value must have the p = {self.plan.p} variables on its last axis, but has "
                f"shape {jnp.shape(value)}."
            )
        return self._centred_log_prob(jnp.subtract(*jnp.broadcast_arrays(value, self.loc)))

    @property
    def mean(self) -> Array:
        """`loc`, for each member of the batch."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def mode(self) -> Array:
        """The same as `mean`."""
        return self.mean

    @property
    def variance(self) -> Array:
        """The diagonal of `inverse(K)`."""
        sigma = jnp.vectorize(partial(marginals, self.plan), signature="(k)->(k)")(self.precision)
        return jnp.broadcast_to(sigma[..., : self.plan.p], self.shape())

    def entropy(self) -> Array:
        """`(p + p log 2 pi - log det K) / 2`."""
        return jnp.broadcast_to(self.plan.p / 2 - self._peak(), self.batch_shape)

    def _peak(self) -> Array:
        return self._centred_log_prob(jnp.zeros(self.plan.p, self.precision.dtype))

    def _centred_log_prob(self, x: Array) -> Array:
        if self.precision.ndim == 1:
            return log_density(self.plan, self.precision, x)
        # Axes along which the precision is broadcast are not mapped for it, so share its factor.
        each = jnp.vectorize(partial(log_density, self.plan), signature="(k),(p)->()")
        with jax.numpy_rank_promotion("allow"):
            return each(self.precision, x)


def _traced(arrays: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def _batch_shape(plan: Plan, loc: tuple[int, ...], precision: tuple[int, ...]) -> tuple[int, ...]:
    if loc[-1] != plan.p:
        raise InputError(
            f"loc must be a scalar, or have the p = {plan.p} variables on its last axis, but has "
            f"shape {loc}."
        )
    if precision[-1:] != (plan.p + plan.m,):
        raise InputError(
            f"precision must have a pattern vector of length p + m = {plan.p + plan.m} on its last "
            f"axis, but has shape {precision}. Use from_dense for a matrix."
        )
    try:
        return jnp.broadcast_shapes(loc[:-1], precision[:-1])
    except ValueError:
        raise InputError(
            f"The leading axes of loc, {loc[:-1]}, and of precision, {precision[:-1]}, must "
            "broadcast together."
        ) from None
