"""What a fitted table holds, and the versioned form in which it is saved."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.layout import Layout, cells
from jaxggm.errors import InputError
from jaxggm.graph.ragged import Ragged

VERSION = 1


class Figures(NamedTuple):
    """The numbers that describe a fit. `empty_cells` counts the zeros in its margins."""

    n: float
    df: int
    deviance: float | None
    pearson: float | None
    residual: float
    converged: bool
    iterations: int
    empty_cells: int


class Estimate(NamedTuple):
    """A fitted model. `margins` and `distribution` number the variables as `levels` lists them."""

    levels: dict[Hashable, list[Any]]
    margins: Ragged
    distribution: Distribution
    figures: Figures


def to_state(estimate: Estimate) -> dict[str, Any]:
    """A fit as built-in values and NumPy arrays, so that no private class is part of the format."""
    layout = estimate.distribution.layout
    return {
        "version": VERSION,
        "levels": estimate.levels,
        "margins": _pair(estimate.margins),
        "parent": layout.parent,
        "home": layout.home,
        "axes": _pair(layout.axes),
        "separators": _pair(layout.separators),
        "tables": estimate.distribution.tables,
        **estimate.figures._asdict(),
    }


def from_state(state: dict[str, Any]) -> Estimate:
    """Read what `to_state` of this or any earlier release wrote."""
    if state["version"] > VERSION:
        raise InputError(
            f"This table was saved in format {state['version']} by a newer jaxggm, and this "
            f"release reads formats up to {VERSION}. Upgrade jaxggm to open it."
        )
    margins, axes, separators = (Ragged(*state[key]) for key in ("margins", "axes", "separators"))
    sizes = np.array([len(values) for values in state["levels"].values()], dtype=np.int64)
    offsets = np.concatenate([[0], np.cumsum(cells(sizes, axes))])
    layout = Layout(sizes, state["parent"], state["home"], axes, separators, offsets)
    figures = Figures(*(state[name] for name in Figures._fields))
    return Estimate(state["levels"], margins, Distribution(layout, state["tables"]), figures)


def _pair(rows: Ragged) -> tuple[np.ndarray, np.ndarray]:
    return rows.offsets, rows.values
