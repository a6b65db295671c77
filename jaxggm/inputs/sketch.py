"""A graph as the user wrote it, and the two plain shapes that every form comes down to."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.ragged import Ragged, distinct, locate

VERTICES_ALONE = "List the vertices alone, without weights or attributes."


class Sketch(NamedTuple):
    """Vertices and pairs, before they are matched to columns."""

    labels: Any
    """The vertices: an int64 array when all are integers, else a tuple; a `range` when the
    form gives them no labels at all."""
    pairs: np.ndarray
    """`(k, 2)` positions in `labels`, in any order, perhaps with repeats and self-loops."""
    ordered: bool = False
    """Whether the vertices stand for all the columns, in order."""
    lone: tuple[Hashable, ...] = ()
    """More vertices, with no edge, which the data need not have."""
    behind: Sequence[Hashable] | None = None
    """The variables of the fit whose edges these are, if that is known."""


def from_cliques(cliques: Sequence[Any]) -> Sketch:
    sizes = np.fromiter(map(len, cliques), np.int64, len(cliques))
    members = list(chain.from_iterable(cliques))
    if all(kind is int or issubclass(kind, np.signedinteger) for kind in set(map(type, members))):
        integers = np.array(members)
        if is_whole(integers):
            return from_integers(sizes, integers.astype(np.int64))
    try:
        index = {label: place for place, label in enumerate(dict.fromkeys(members))}
    except TypeError as error:
        raise InputError(
            f"An edge or clique of the graph holds something that cannot be a vertex ({error}). "
            + VERTICES_ALONE
        ) from None
    places = np.fromiter(map(index.__getitem__, members), np.int64, len(members))
    return Sketch(vertex_labels(list(index)), _clique_edges(sizes, places))


def from_integers(sizes: np.ndarray, members: np.ndarray) -> Sketch:
    if len(members) and members.min() >= 0 and members.max() < 4 * len(members):
        present = np.bincount(members) > 0
        labels, places = np.flatnonzero(present), (np.cumsum(present) - 1)[members]
    else:
        labels = distinct(members)
        places = locate(labels, members)
    return Sketch(labels, _clique_edges(sizes, places))


def _clique_edges(sizes: np.ndarray, members: np.ndarray) -> np.ndarray:
    if np.all(sizes == 2):
        return members.reshape(-1, 2)
    return members[np.stack(Ragged.from_sizes(sizes, members).pairs(), axis=1)]


def from_adjacency(matrix: Any, names: Sequence[Hashable] | None = None) -> Sketch:
    side = matrix.shape[0]
    if matrix.shape != (side, side):
        raise InputError(f"An adjacency matrix must be square, but this has shape {matrix.shape}.")
    names = range(side) if names is None else names
    if isinstance(matrix, np.ndarray):
        i, j = np.nonzero(matrix)
        values = matrix[i, j]
    else:
        entries = matrix.tocsr().tocoo()
        i, j, values = entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    kept = (i != j) & (values != 0)
    i, j, values = i[kept], j[kept], values[kept]
    for k in np.flatnonzero(values != values)[:1]:
        raise InputError(
            f"The adjacency matrix is NaN at ({names[i[k]]!r}, {names[j[k]]!r}). "
            "Write 0 for no edge and any other number for an edge."
        )
    if (i < j).any() and (i > j).any():
        one_sided = np.flatnonzero(locate(np.sort(j * side + i), i * side + j) < 0)
        for k in one_sided[:1]:
            a, b = names[i[k]], names[j[k]]
            raise InputError(
                f"The adjacency matrix has an edge at ({a!r}, {b!r}) but none at ({b!r}, {a!r}); "
                f"{len(one_sided):,} of its {(len(i) + len(one_sided)) // 2:,} edges are in one "
                "triangle only. Rounding does that to a precision matrix from glasso: "
                "abs(A) + abs(A.T) makes it symmetric and keeps them. If it is a directed graph, "
                "moralize it first."
            )
    return Sketch(range(side), np.stack([i, j], axis=1), ordered=True)


def vertex_labels(labels: Sequence[Any]) -> Any:
    """The labels in the form that a `Sketch` holds."""
    if isinstance(labels, range):
        return np.arange(labels.start, labels.stop, labels.step)
    plain = plain_labels(labels)
    if set(map(type, plain)) <= {int, float} and is_whole(numbers := np.array(plain)):
        return numbers.astype(np.int64)
    for label in plain:
        if is_gap(label):
            raise InputError(
                f"The graph has a missing value ({label!r}) where a vertex should be. "
                "Name the vertex or remove that edge."
            )
    return plain


def plain_labels(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """The labels as Python's own objects, which print without NumPy's type names."""
    if hasattr(labels, "tolist"):
        labels = labels.tolist()
    return tuple(label.item() if isinstance(label, np.generic) else label for label in labels)


def refuse_repeats(labels: Sequence[Hashable], what: str) -> None:
    """Raise if a label appears twice."""
    if len(set(labels)) < len(labels):
        label, count = Counter(labels).most_common(1)[0]
        raise InputError(f"{count} {what} are named {label!r}. Give each a name of its own.")


def is_whole(values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        return bool(np.all((values == np.rint(values)) & (np.abs(values) < 2**53)))
    return values.dtype.kind in "iu"


def is_gap(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and value is pandas.NA) or value != value
