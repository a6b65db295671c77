"""Where each cell of a junction tree's tables lies in one flat buffer."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from jaxggm.discrete.scaling.trees import log_lengths, small_tree
from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.inputs.tables.names import number_text
from jaxggm.memory import MOST_ENTRIES, require

# A fit holds three copies of the tables (its first, and the loop's input and output), and this
# many numbers for each cell of a margin or a separator.
BYTES_PER_CELL = 3 * 8
BYTES_PER_MARGIN_CELL = 8 * 8


@dataclass(frozen=True, eq=False)
class Layout:
    """A junction tree whose node `i` holds a table, in C order, at `offsets[i]:offsets[i + 1]`.

    Attributes
    ----------
    sizes
        The number of levels of each variable.
    parent
        The parent of each node, -1 at the roots. Nodes are in depth-first preorder.
    home
        For each variable, the first node that holds it.
    axes
        The variables of each node's table: its separator, then the ones that it introduces.
    separators
        The variables that each node shares with its parent.
    """

    sizes: np.ndarray
    parent: np.ndarray
    home: np.ndarray
    axes: Ragged
    separators: Ragged
    offsets: np.ndarray

    def table(self, tables: np.ndarray, node: int) -> np.ndarray:
        """One node's table, with an axis for each of `axes[node]`."""
        cells = tables[self.offsets[node] : self.offsets[node + 1]]
        return cells.reshape(self.sizes[self.axes[node]])

    def hosts(self, margins: Ragged) -> np.ndarray:
        """The highest node that holds each margin."""
        nodes = np.zeros(len(margins), dtype=np.int64)
        np.maximum.at(nodes, margins.rows, self.home[margins.values])
        return nodes


def lay_out(sizes: np.ndarray, margins: Ragged, most: int = MOST_ENTRIES) -> Layout:
    """Triangulate the graph that joins the variables of each margin, and place the tables.

    Raises `InputError` with the size, before anything large is made, if the tables have more
    than `most` cells or cannot be held.
    """
    _refuse_large(log_lengths(sizes, margins), margins.sizes, "the margins have", most)
    first, second = margins.pairs()
    graph = Graph.from_pairs(range(len(sizes)), margins.values[first], margins.values[second])
    least = np.cumsum(np.sort(np.log(np.maximum(sizes, 2))))

    def admit(widths: np.ndarray) -> None:
        _refuse_large(least[widths - 1], widths, "the junction tree's tables have at least", most)

    tree = small_tree(graph, sizes, admit)
    axes = Ragged.from_pairs(
        np.concatenate([tree.separators.rows, tree.residuals.rows]),
        np.concatenate([tree.separators.values, tree.residuals.values]),
        len(tree.parent),
    )
    _refuse_large(log_lengths(sizes, axes), axes.sizes, "the junction tree's tables have", most)
    offsets = np.concatenate([[0], np.cumsum(table_lengths(sizes, axes))])
    small = int(table_lengths(sizes, margins).sum() + table_lengths(sizes, tree.separators).sum())
    require(
        BYTES_PER_CELL * int(offsets[-1]) + BYTES_PER_MARGIN_CELL * small,
        f"A junction tree of {offsets[-1]:,} cells (its widest table joins {tree.width} variables)",
    )
    return Layout(sizes, tree.parent, tree.home, axes, tree.separators, offsets)


def table_lengths(sizes: np.ndarray, tables: Ragged) -> np.ndarray:
    """The number of cells of each table, given its variables."""
    products = np.ones(len(tables), dtype=np.int64)
    np.multiply.at(products, tables.rows, sizes[tables.values])
    return products


def strides(sizes: np.ndarray, tables: Ragged) -> np.ndarray:
    """For each axis of each table, the distance between neighbouring cells along it."""
    result = np.ones(len(tables.values), dtype=np.int64)
    widths = tables.sizes
    for back in range(1, int(widths.max(initial=0))):
        later = tables.offsets[1:][widths > back] - back
        result[later - 1] = result[later] * sizes[tables.values[later]]
    return result


def _refuse_large(logs: np.ndarray, widths: np.ndarray, subject: str, most: int) -> None:
    total = float(np.logaddexp.reduce(logs))
    if total > math.log(most):
        count = Decimal(total).exp()
        raise InputError(
            f"The model is too large: {subject} {number_text(count)} cells "
            f"({number_text(8 * count)} bytes), and the largest joins "
            f"{widths[np.argmax(logs)]} variables. The limit is {most:,} cells. "
            "Use fewer or smaller margins, or merge levels."
        )
