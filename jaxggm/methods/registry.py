"""The table of methods. A method's module is imported when it is first used.

Each module has the `narrow`, `start` and `step` that `engine.iteration` describes. Each but those
of Newton's method has `schedule(graph, tree, length)` too, which gives its index arrays for pattern
vectors padded to `length`.
"""

from importlib import import_module
from typing import Any, NamedTuple

from jaxggm.errors import InputError


class Entry(NamedTuple):
    """A method's module, and its default `max_iter`."""

    module: str
    max_iter: int = 2000


METHODS = {
    "dfa": Entry("dfa"),
    "newton": Entry("newton"),
    "dense": Entry("dense"),
    "ips-covariance": Entry("classical.ips_covariance"),
    "ips-concentration": Entry("classical.ips_concentration"),
    "localized": Entry("classical.localized"),
    "complement": Entry("classical.complement"),
}
# What a fit can run without the user's naming it.
_INNER = {"quasi-newton": Entry("quasi_newton"), "parts": Entry("parts")}


def check_name(name: Any) -> None:
    """Raise `InputError` unless `name` is a method or `"auto"`."""
    if not isinstance(name, str) or (name != "auto" and name not in METHODS):
        raise InputError(
            f"Unknown method {name!r}. Choose 'auto', {', '.join(map(repr, METHODS))}."
        )


def module_of(name: str) -> Any:
    """The module of a method."""
    return import_module(f"jaxggm.methods.{(METHODS | _INNER)[name].module}")
