"""Warnings about numbers that are probably not measurements."""

import numpy as np

from jaxggm.inputs.observations import Observations
from jaxggm.report.messages import listed, warn

# Fewer rows than this rise by one each often enough by design, as doses or years do.
_FEWEST_NUMBERED = 8


def warn_of_row_numbers(data: Observations) -> None:
    """Warn of columns that count the rows, for a search that takes every column as a variable."""
    x = data.x
    if len(x) < _FEWEST_NUMBERED:
        return
    counting = np.flatnonzero((np.diff(x[:_FEWEST_NUMBERED].astype(float), axis=0) >= 1).all(0))
    numbered = [v for v in counting.tolist() if _counts_rows(x[:, v].astype(float))]
    if numbered:
        warn(
            f"column {listed(data.graph.nodes, numbered)} seems to number the rows, but is "
            f"taken as a variable; leave it out if it is no measurement"
        )


def _counts_rows(column: np.ndarray) -> bool:
    return bool((column == np.round(column)).all() and (np.diff(column) >= 1).all())
