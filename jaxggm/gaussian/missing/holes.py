"""Where the missing values are, in clusters that are independent given the rest of their row.

The holes `M` of a row have the conditional precision `K_MM`. It is block diagonal, with a block
for each connected component of the graph on `M`, and most such blocks are small.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxggm.gaussian.chunks import chunks
from jaxggm.graph.elimination import components
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged
from jaxggm.inputs.observations import CHUNK_CELLS

# A level pass takes about as long as inverting blocks with this many entries.
PASS_ENTRIES, PASS_ENTRIES_PER_PARAMETER = 40_000, 4


class Clusters(NamedTuple):
    """`c` clusters of `h` holes each, which lie in `u` distinct sets of variables.

    Attributes
    ----------
    rows, columns
        `(c,)` and `(c, h)`: the cells of each cluster.
    kinds
        `(c,)` which of the distinct sets each cluster lies in.
    places
        `(u, h, h)` the block of each set in a pattern vector, with `p + m` off the pattern.
    """

    rows: np.ndarray
    columns: np.ndarray
    kinds: np.ndarray
    places: np.ndarray

    def blocks(self, k: np.ndarray) -> np.ndarray:
        """`K_MM` for each distinct set."""
        return np.append(k, 0.0)[self.places]


def find_holes(graph: Graph, absent: np.ndarray, every: bool = False) -> tuple[list[Clusters], Any]:
    """The clusters of the cells that the `(n, p)` mask `absent` marks, and the wide rows.

    Those have clusters that are too large to invert, and are left out unless `every` is wanted.
    """
    rows, members = _connected(graph, absent)
    limit = np.inf if every else PASS_ENTRIES + PASS_ENTRIES_PER_PARAMETER * (graph.p + graph.m)
    wide = np.bincount(rows, members.sizes**2.0, len(absent)) > limit
    return list(_by_size(graph, rows, members, ~wide[rows])), np.flatnonzero(wide)


def is_dense(graph: Graph) -> bool:
    """Whether so many pairs are joined that nothing is gained by treating the graph as sparse."""
    return 4 * graph.m > graph.p**2


def seen_together(graph: Graph, absent: np.ndarray) -> np.ndarray:
    """For each edge, the number of rows that have both of its values."""
    counts, (i, j) = np.zeros(graph.m, np.int64), graph.edges.T
    for some in chunks(len(absent), graph.p + graph.m * (not is_dense(graph)), CHUNK_CELLS):
        seen = ~absent[some]
        if is_dense(graph):
            ones = seen.astype(np.float32)
            counts += (ones.T @ ones)[i, j].astype(np.int64)
        else:
            counts += np.count_nonzero(seen[:, i] & seen[:, j], axis=0)
    return counts


def _connected(graph: Graph, absent: np.ndarray) -> tuple[np.ndarray, Ragged]:
    """The row of each cluster, and its columns in order."""
    if is_dense(graph) or not absent.any():
        rows = np.flatnonzero(absent.any(axis=1))
        return rows, Ragged.from_sizes(absent.sum(axis=1)[rows], np.nonzero(absent)[1])
    owners, parts, (i, j) = [], [], graph.edges.T
    for some in chunks(len(absent), graph.p + graph.m, CHUNK_CELLS):
        block = absent[some]
        rows, columns = np.nonzero(block)
        cell = np.cumsum(block).reshape(block.shape) - 1
        row, edge = np.nonzero(block[:, i] & block[:, j])
        count, labels = components(len(rows), cell[row, i[edge]], cell[row, j[edge]])
        owner = np.empty(count, np.int64)
        owner[labels] = some.start + rows
        owners.append(owner)
        parts.append(Ragged.from_pairs(labels, columns, count))
    return np.concatenate(owners), Ragged.concatenate(parts)


def _by_size(
    graph: Graph, rows: np.ndarray, members: Ragged, chosen: np.ndarray
) -> Iterator[Clusters]:
    sizes = members.sizes
    for size in np.unique(sizes[chosen]).tolist():
        group = np.flatnonzero(chosen & (sizes == size))
        columns = members.take(group).values.reshape(-1, size)
        order = np.lexsort(columns.T)
        for some in (order[chunk] for chunk in chunks(len(order), size**2, CHUNK_CELLS)):
            first = np.append(True, (columns[some[1:]] != columns[some[:-1]]).any(axis=1))
            sets = columns[some[first]]
            places = graph.positions(sets[:, :, None], sets[:, None, :]).astype(np.int32)
            places[places < 0] = graph.p + graph.m
            yield Clusters(rows[group[some]], columns[some], np.cumsum(first) - 1, places)
