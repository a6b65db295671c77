"""Wording shared by the errors and warnings of the Statistics layer."""

import inspect
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxggm.errors import InputError


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's own line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxggm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(nodes: Sequence[Hashable], positions: Any, most: int = 12) -> str:
    """The variables at `positions` by name, cut short after `most`."""
    positions = np.atleast_1d(positions)
    text = ", ".join(repr(nodes[v]) for v in positions[:most].tolist())
    return text if len(positions) <= most else f"{text} and {len(positions) - most:,} more"


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse an argument that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
