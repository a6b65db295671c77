"""The correlation of two normal variables that are seen only in categories, for batches of pairs.

Each is the maximum of a likelihood in `t = atanh(correlation)`, given the thresholds between the
categories (Olsson, 1979; Olsson, Drasgow and Dorans, 1982). A batch lies on the last axis.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxggm.arrays.spreading import spread
from jaxggm.kernels.compiling import on_accelerator

# A pair whose likelihood rises all the way to 1 gets this.
LIMIT = 0.999
_REACH = float(np.arctanh(LIMIT))
# Over a step this short, the rule integrates the density to about 1e-12.
_STEP, (_NODES, _WEIGHTS) = 0.25, np.polynomial.legendre.leggauss(5)
# Newton's step after one of this length is of the order of its square.
_SETTLED, _MOST_STEPS = 1e-6, 80
_CELLS = 1 << 14

# From `t` and a memory, to the slope and the curvature there. And from a step, to the next memory.
Derivatives = Callable[[Array, Any], tuple[Array, Array]]
Move = Callable[[Array, Array, Any], Any]


def polychoric(tables: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For `(batch, L, L)` counts and two sets of `(batch, L + 1)` finite thresholds."""
    each = max(1, _CELLS * (256 if on_accelerator() else 1) // tables[0].size)
    return spread(_polychoric, (), (tables, first, second), each)


def polyserial(z: np.ndarray, low: np.ndarray, high: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For `(batch, n)` standardised values, and the thresholds round each row's category."""
    each = max(2, _CELLS * (256 if on_accelerator() else 2) // z.shape[1])
    return spread(_polyserial, (), (z, low, high, weights), each)


def _polychoric(_: Any, members: Any) -> Array:
    counts, h, k = (jnp.moveaxis(field, 0, -1) for field in members)
    independent = jnp.diff(lax.erf(h / 2**0.5), axis=0)[:, None] * jnp.diff(
        lax.erf(k / 2**0.5), axis=0
    )
    independent /= 4
    # The outer thresholds stand for infinities, where the density is 0.
    h, k = h[1:-1, None], k[None, 1:-1]
    apart, together = (h - k) ** 2 / 8, (h + k) ** 2 / 8

    def density(t: Array) -> tuple[Array, Array, Array]:
        """The derivative in `t` of the distribution function, and two of its logarithm."""
        up, cosh = jnp.exp(2 * t), jnp.cosh(t)
        rising, falling = apart * up, together / up
        value = jnp.exp(-apart - together - rising - falling) / (2 * np.pi * cosh)
        return value, 2 * (falling - rising) - jnp.tanh(t), -4 * (rising + falling) - cosh**-2

    def cells(corners: Array) -> Array:
        return jnp.diff(jnp.diff(jnp.pad(corners, ((1, 1), (1, 1), (0, 0))), axis=0), axis=1)

    def derivatives(t: Array, gained: Array) -> tuple[Array, Array]:
        value, rate, bend = density(t)
        chance, first, second = independent + cells(gained), cells(value), cells(value * rate)
        lost = chance < jnp.minimum(1e-11, 1e-3 * independent)
        tail = _tail(jnp.sign(t), first, second, cells(value * (rate**2 + bend)))
        chance = jnp.maximum(chance, 1e-100)
        slope = jnp.where(lost, tail, first / chance)
        curvature = jnp.where(lost, 2 * jnp.sign(t) * tail, second / chance - slope**2)
        return (counts * slope).sum((0, 1)), (counts * curvature).sum((0, 1))

    def move(t: Array, step: Array, gained: Array) -> Array:
        terms = (
            w * density(t + step * (1 + x) / 2)[0] for x, w in zip(_NODES, _WEIGHTS, strict=True)
        )
        return gained + step / 2 * sum(terms)

    return _maximum(derivatives, move, 0 * apart, counts.sum((0, 1)) > 0)


def _tail(sign: Array, first: Array, second: Array, third: Array) -> Array:
    """The slope of the log of a chance that is lost in rounding, from its three derivatives.

    Such a cell is far from the diagonal, where Laplace's expansion of the integral holds.
    """
    known = jnp.abs(first) > 1e-280
    first = jnp.where(known, first, 1)
    rate = jnp.maximum(-sign * second / first, 1)
    growth = rate**2 - third / first
    slope = rate + growth / rate - 2 * growth * (growth - rate) / rate**3
    return -sign * jnp.where(known, slope, 1e3)


def _polyserial(_: Any, members: Any) -> Array:
    z, low, high, weights = members

    def derivatives(t: Array, _: Any) -> tuple[Array, Array]:
        cosh, sinh = jnp.cosh(t)[:, None], jnp.sinh(t)[:, None]
        a, b = low * cosh - z * sinh, high * cosh - z * sinh
        # The lower tail keeps its digits, so an interval in the upper one is mirrored.
        near, far = log_ndtr(jnp.minimum(b, -a)), log_ndtr(jnp.minimum(a, -b))
        log_chance = near + jnp.log(jnp.maximum(-jnp.expm1(far - near), 1e-100))
        slope = curvature = 0 * z
        for sign, end, cut in (-1, a, low), (1, b, high):
            share = sign * jnp.exp(-(end**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
            speed = cut * sinh - z * cosh
            slope, curvature = slope + share * speed, curvature + share * end * (1 - speed**2)
        return (weights * slope).sum(1), (weights * (curvature - slope**2)).sum(1)

    return _maximum(derivatives, lambda t, step, memory: memory, (), weights.sum(1) > 0)


def _maximum(derivatives: Derivatives, move: Move, memory: Any, active: Array) -> Array:
    """Newton's method from 0, in short steps, and within the bracket that the slopes have shown."""

    def step(state: Any) -> Any:
        count, active, t, low, high, memory = state
        slope, curvature = derivatives(t, memory)
        low, high = jnp.where(slope > 0, t, low), jnp.where(slope < 0, t, high)
        newton = -slope / jnp.where(curvature < 0, curvature, -1e-100)
        aim = t + jnp.clip(newton, -_STEP, _STEP)
        aim = jnp.where((aim < low) | (aim > high), (low + high) / 2, aim)
        change = jnp.where(active, jnp.clip(aim, -_REACH, _REACH) - t, 0)
        return count + 1, jnp.abs(change) > _SETTLED, t + change, low, high, move(t, change, memory)

    zero = jnp.zeros(active.shape)
    first = 0, active, zero, zero - 2 * _REACH, zero + 2 * _REACH, memory
    _, active, t, *_ = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & s[1].any(), step, first)
    return jnp.where(active, np.nan, jnp.tanh(t))
