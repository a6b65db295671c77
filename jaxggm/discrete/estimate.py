"""What a fitted table holds, and the versioned form in which it is saved."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.generating_class import full_size
from jaxggm.discrete.scaling.layout import Layout, table_lengths
from jaxggm.errors import InputError
from jaxggm.graph.ragged import Ragged
from jaxggm.inputs.tables.cells import Cells, sizes_of
from jaxggm.inputs.tables.names import Levels
from jaxggm.inputs.tables.starts import StartTable

VERSION = 2

# The occupied cells of a larger table are nearly the cases themselves, and are not saved.
MOST_SAVED_CELLS = 10_000


class Figures(NamedTuple):
    """The numbers that describe a fit.

    `empty_cells` counts the zeros in its targets, and `dropped` the incomplete cases left out.
    """

    n: float
    df: int
    deviance: float | None
    pearson: float | None
    residual: float
    converged: bool
    iterations: int
    empty_cells: int
    log_likelihood: float | None
    dropped: float


class TableEstimate(NamedTuple):
    """A fitted model. The other fields number the variables as `levels` lists them."""

    levels: Levels
    margins: Ragged
    distribution: Distribution
    figures: Figures
    start: StartTable | None
    observed: Cells | None

    @property
    def has_structural_zeros(self) -> bool:
        """Whether the start table rules any cell out."""
        return self.start is not None and not self.start.shares.all()


def to_state(estimate: TableEstimate) -> dict[str, Any]:
    """A fit as built-in values and NumPy arrays, so that no private class is part of the format."""
    layout, observed = estimate.distribution.layout, estimate.observed
    if full_size(layout.sizes) > MOST_SAVED_CELLS:
        observed = None
    return {
        "version": VERSION,
        "levels": estimate.levels,
        "margins": _pair(estimate.margins),
        "parent": layout.parent,
        "home": layout.home,
        "axes": _pair(layout.axes),
        "separators": _pair(layout.separators),
        "tables": estimate.distribution.tables,
        "start": None if estimate.start is None else tuple(estimate.start),
        "observed": None if observed is None else (observed.codes, observed.counts),
        **estimate.figures._asdict(),
    }


def from_state(state: dict[str, Any]) -> TableEstimate:
    """Read what `to_state` of this or any earlier release wrote."""
    if state["version"] > VERSION:
        raise InputError(
            f"This table was saved in format {state['version']} by a newer jaxggm, and this "
            f"release reads formats up to {VERSION}. Upgrade jaxggm to open it."
        )
    margins, axes, separators = (Ragged(*state[key]) for key in ("margins", "axes", "separators"))
    levels = state["levels"]
    sizes = sizes_of(levels)
    offsets = np.concatenate([[0], np.cumsum(table_lengths(sizes, axes))])
    layout = Layout(sizes, state["parent"], state["home"], axes, separators, offsets)
    distribution = Distribution(layout, state["tables"])
    if state["version"] == 1:
        # At the estimate the data and the fit have the same mean log probability.
        known = state["deviance"] is not None and state["converged"]
        likelihood = -state["n"] * distribution.entropy() if known else None
        state = state | {
            "log_likelihood": likelihood,
            "dropped": 0,
            "start": None,
            "observed": None,
        }
    return TableEstimate(
        levels,
        margins,
        distribution,
        Figures(*(state[name] for name in Figures._fields)),
        None if state["start"] is None else StartTable(*state["start"]),
        None if state["observed"] is None else Cells(levels, *state["observed"]),
    )


def _pair(rows: Ragged) -> tuple[np.ndarray, np.ndarray]:
    return rows.offsets, rows.values
