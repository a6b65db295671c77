"""When the sweeps of the dense methods are over-relaxed, and when their result is measured.

A measurement inverts a whole matrix, so the size of a sweep stands in for the residual until that
is likely to pass.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_RELAXATION = 1.9
_MOST_SWEEPS_UNCHECKED = 16


class Pace(NamedTuple):
    """How the sweeps are going.

    Attributes
    ----------
    change, steady
        The size of the last sweep, and the number in a row that inflated no variance.
    trust
        The ratio of residual to size at the last check.
    """

    sweeps: Array
    change: Array
    steady: Array
    relaxation: Array
    trust: Array
    wants_check: Array


def first_pace(dtype: Any, wants_check: Any) -> Pace:
    """The pace before any sweep."""
    one, zero = jnp.ones((), dtype), jnp.zeros((), np.int32)
    return Pace(zero, one, zero, one, one / 2, jnp.asarray(wants_check))


def after_sweep(pace: Pace, change: Array, inflated: Array, tol: Array, most: Array) -> Pace:
    """Tune the relaxation by Young's formula, and decide whether to measure the residual."""
    sweeps, steady = pace.sweeps + 1, jnp.where(inflated, 0, pace.steady + 1)
    rate, omega = change / pace.change, pace.relaxation
    plain_rate = jnp.minimum((rate + omega - 1) ** 2 / (omega**2 * rate), 1)
    best = jnp.clip(2 / (1 + jnp.sqrt(1 - plain_rate)), omega, MOST_RELAXATION)
    informative = (steady > 1) & (steady % 3 == 1) & (rate < 1) & (rate > (omega - 1) ** 0.7)
    omega = jnp.where(inflated, 1, jnp.where(informative, best, omega))
    wants_check = (pace.trust * change <= tol) | (sweeps >= most)
    wants_check |= sweeps % _MOST_SWEEPS_UNCHECKED == 0
    return Pace(sweeps, change, steady, omega, pace.trust, wants_check)


def after_check(pace: Pace, checked: Array, residual: Array) -> Pace:
    """Learn how the residual compares with the size of a sweep, if it was `checked`."""
    learns = checked & (pace.steady > 1)
    trust = jnp.where(learns, jnp.minimum(residual / pace.change, 1e6), pace.trust)
    return pace._replace(trust=trust, wants_check=pace.wants_check & ~checked)
