"""Neighbours as spatial software keeps them: libpysal's weights, and a list for each region."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from jaxggm.inputs.frames import is_instance
from jaxggm.inputs.sketch import Sketch, plain_labels, vertex_labels
from jaxggm.report.messages import warn


def is_weights(graph: Any) -> bool:
    """Whether `graph` is libpysal's `W`, `WSP` or `Graph`."""
    kinds = ("libpysal.weights", "W"), ("libpysal.weights", "WSP"), ("libpysal.graph", "Graph")
    return any(is_instance(graph, *kind) for kind in kinds)


def ids_of(weights: Any) -> Sequence[Any]:
    """The regions, in the order of `weights.sparse`."""
    ids = weights.unique_ids if hasattr(weights, "unique_ids") else weights.id_order
    return range(weights.n) if ids is None else ids


def from_weights(weights: Any, _: Any) -> Sketch:
    """Data without names are taken to be in the order of the weights, as libpysal takes them."""
    entries = weights.sparse.tocoo()
    return _sketch(ids_of(weights), entries.row, entries.col, entries.data, ordered=True)


def is_pair_series(graph: Any) -> bool:
    """Whether `graph` has a number for each pair in its index, as libpysal's `adjacency` has."""
    if not is_instance(graph, "pandas", "Series"):
        return False
    return graph.index.nlevels == 2 and graph.dtype.kind in "biuf"


def from_pair_series(series: Any, _: Any) -> Sketch:
    """Each pair whose number is not zero is an edge."""
    first, second = (series.index.get_level_values(level) for level in (0, 1))
    codes, ids = first.append(second).factorize(use_na_sentinel=False)
    i, j = codes.reshape(2, -1)
    values = series.to_numpy(float, na_value=0.0)
    return _sketch(ids, i, j, values, ordered=list(series.index.names) == ["focal", "neighbor"])


def _sketch(ids: Any, i: np.ndarray, j: np.ndarray, values: np.ndarray, ordered: bool) -> Sketch:
    pairs = np.column_stack([i, j]).astype(np.int64)[(values != 0) & (i != j)]
    if ordered and len(lone := _one_sided(pairs, len(ids))):
        a, b = plain_labels([ids[end] for end in lone[0].tolist()])
        warn(
            f"{a!r} has the neighbour {b!r}, but not the other way round, as among nearest "
            f"neighbours; each of the {len(lone):,} such pairs is read as an edge"
        )
    return Sketch(vertex_labels(ids), pairs, ordered)


def _one_sided(pairs: np.ndarray, p: int) -> np.ndarray:
    i, j = pairs.T
    return pairs[~np.isin(j * p + i, i * p + j)]


def warn_of_neighbour_lists(lists: Any, read: Sketch, p: int | None) -> None:
    """Warn if `lists`, which were `read` as cliques, are each vertex's neighbours in turn."""
    count, labels = len(lists), read.labels
    if p not in (None, count) or not isinstance(labels, np.ndarray) or len(read.pairs) == 0:
        return
    if labels.min() < 0 or labels.max() > count or {0, 1} <= set(lists[0]):
        return
    sizes = np.fromiter(map(len, lists), np.int64, count)
    owners = np.repeat(np.arange(count), sizes)
    members = np.fromiter(chain.from_iterable(lists), np.int64, len(owners))
    for first in 0, 1:
        # spdep counts from 1, and gives a region with no neighbours a single 0.
        pairs = np.column_stack([owners, members - first])[(members != 0) | (first == 0)]
        i, j = pairs.T
        if j.min(initial=0) < 0 or j.max(initial=0) >= count or (i == j).any():
            continue
        cliques = np.unique(np.sort(labels[read.pairs] - first, axis=1), axis=0)
        if len(_one_sided(pairs, count)) or np.array_equal(
            cliques, np.unique(pairs[i < j], axis=0)
        ):
            continue
        cure = "{v: [u - 1 for u in near if u] for v, near in enumerate(lists)}"
        warn(
            f"the graph is {count:,} lists that look like the neighbours of each vertex in turn, "
            f"but each list is read as a clique; for neighbours, pass "
            f"{cure if first else 'dict(enumerate(lists))'}"
        )
