"""The result of a test of nested models, Gaussian or discrete."""

from typing import NamedTuple


class Comparison(NamedTuple):
    """A likelihood-ratio test of a model against one that contains it."""

    statistic: float
    df: int
    p_value: float


# Pickles name the class by its public path, which stays when the modules move.
Comparison.__module__ = "jaxggm"
