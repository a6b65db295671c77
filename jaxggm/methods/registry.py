"""The table of methods. A method's module is imported when it is first used.

Each module has `schedule(graph, tree, length)`, which gives the method's index arrays for pattern
vectors padded to `length`, and the `start` and `step` that `engine.iteration` describes.
"""

from importlib import import_module
from typing import Any, NamedTuple

from jaxggm.errors import InputError


class Entry(NamedTuple):
    """A method's module, its default `max_iter`, and the iterations that `"auto"` allows it."""

    module: str
    max_iter: int
    patience: int | None = None


METHODS = {
    "dfa": Entry("dfa", 2000, patience=48),
    "newton": Entry("newton", 200),
    "dense": Entry("dense", 2000, patience=96),
    "ips-covariance": Entry("classical.ips_covariance", 2000),
    "ips-concentration": Entry("classical.ips_concentration", 2000),
    "localized": Entry("classical.localized", 2000),
    "complement": Entry("classical.complement", 2000),
}


def check_name(name: Any) -> None:
    """Raise `InputError` unless `name` is a method or `"auto"`."""
    if not isinstance(name, str) or (name != "auto" and name not in METHODS):
        raise InputError(
            f"Unknown method {name!r}. Choose 'auto', {', '.join(map(repr, METHODS))}."
        )


def module_of(name: str) -> Any:
    """The module of a method."""
    return import_module(f"jaxggm.methods.{METHODS[name].module}")
