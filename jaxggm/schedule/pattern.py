"""The pattern of a graph as index arrays."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.schedule.capacity import padded, reserve


class Pattern(NamedTuple):
    """Where each value of a padded pattern vector sits in the matrix.

    The diagonal comes first, so `vector[rows]` is the diagonal value in each entry's row. The
    last place is always padding, where a schedule may send whatever it wants ignored.

    Attributes
    ----------
    rows, columns
        `(length,)` vertices, 0 in the padding.
    weights
        `(length,)` how many matrix entries each value stands for: 1, 2, or 0 in the padding.
    """

    rows: Any
    columns: Any
    weights: Any


def pattern_of(graph: Graph) -> Pattern:
    """The padded pattern of a graph."""
    (length,) = reserve(graph.p + graph.m + 1)
    rows, columns = (padded(ends, length) for ends in entries(graph))
    return Pattern(rows, columns, padded(np.repeat([1, 2], [graph.p, graph.m]), length))
