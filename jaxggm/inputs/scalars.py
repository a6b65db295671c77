"""Checks of the numeric arguments of the Statistics layer."""

from numbers import Real
from typing import Any

import numpy as np

from jaxggm.errors import InputError


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero up."""
    value = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and (value >= 0 if zero else value > 0) and value < np.inf):
        kind = "a number that is zero or more" if zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}")
    return float(value)


def whole_number(name: str, value: Any, *, least: int, most: int = 2**31 - 1) -> int:
    """An integer in a range. `1e4` counts as one."""
    value = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value == int(value)):
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)
