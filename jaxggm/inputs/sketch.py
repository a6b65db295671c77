"""Read any graph form into vertices and pairs, before they are matched to columns."""

import sys
from collections import Counter
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.ragged import Ragged, distinct, locate
from jaxggm.inputs.formula import parse_formula
from jaxggm.inputs.lookalikes import (
    VERTICES_ALONE,
    edges_from_ends,
    refuse_lookalikes,
    warn_of_repeats,
)
from jaxggm.inputs.provenance import lone_variables

_END_COLUMNS = (("source", "target"), ("from", "to"))


class Sketch(NamedTuple):
    """A graph as the user wrote it."""

    labels: Any
    """The vertices: an int64 array when all are integers, else a tuple; a `range` when the
    form gives them no labels at all."""
    pairs: np.ndarray
    """`(k, 2)` positions in `labels`, in any order, perhaps with repeats and self-loops."""
    ordered: bool = False
    """Whether the vertices stand for all the columns, in order."""
    lone: tuple[Hashable, ...] = ()
    """More vertices, with no edge, which the data need not have."""


def read_graph(graph: Any, p: int | None, names: Container[Hashable] = ()) -> Sketch:
    """Read a graph. The number of columns `p` and their `names` settle ambiguous forms."""
    networkx, sparse = sys.modules.get("networkx"), sys.modules.get("scipy.sparse")
    if isinstance(graph, str):
        return _from_cliques(parse_formula(graph))
    if networkx and isinstance(graph, networkx.Graph):
        return _from_networkx(graph)
    if networkx and isinstance(graph, networkx.reportviews.OutMultiEdgeView):
        # Iterating the view itself gives each edge's key as if it were a third vertex.
        return _from_cliques(list(graph()))
    if sparse and sparse.issparse(graph):
        return _from_adjacency(graph)
    if hasattr(graph, "columns"):
        return _from_frame(graph)
    if hasattr(graph, "nodes") and hasattr(getattr(graph, "edges", None), "shape"):
        pairs = np.asarray(graph.edges, dtype=np.int64).reshape(-1, 2)
        return Sketch(vertex_labels(graph.nodes), pairs, ordered=not isinstance(graph, Graph))
    if hasattr(graph, "__array__"):
        array = np.asarray(graph)
        edges = edges_from_ends(array, array) if array.ndim == 2 else None
        return _from_array(array, p, names) if edges is None else _from_cliques(edges)
    if isinstance(graph, Mapping):
        return _from_neighbours(graph)
    if isinstance(graph, Iterable) and not isinstance(graph, bytes):
        items = list(graph)
        edges = None if names else edges_from_ends(graph, items)
        return _from_items(items, p, names) if edges is None else _from_cliques(edges)
    raise InputError(
        f"A {type(graph).__name__} is not a graph. Give a list of edges or cliques, a formula "
        "such as 'a:b:c + c:d', a networkx.Graph, an adjacency matrix or a Plan."
    )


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


def _whole(values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        return bool(np.all((values == np.rint(values)) & (np.abs(values) < 2**53)))
    return values.dtype.kind in "iu"


def vertex_labels(labels: Sequence[Any]) -> Any:
    """The labels in the form that a `Sketch` holds."""
    if isinstance(labels, range):
        return np.arange(labels.start, labels.stop, labels.step)
    plain = plain_labels(labels)
    if set(map(type, plain)) <= {int, float} and _whole(numbers := np.array(plain)):
        return numbers.astype(np.int64)
    for label in plain:
        if _is_gap(label):
            raise InputError(
                f"The graph has a missing value ({label!r}) where a vertex should be. "
                "Name the vertex or remove that edge."
            )
    return plain


def _from_integers(sizes: np.ndarray, members: np.ndarray) -> Sketch:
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


def _from_cliques(cliques: Sequence[Any]) -> Sketch:
    sizes = np.fromiter(map(len, cliques), np.int64, len(cliques))
    members = list(chain.from_iterable(cliques))
    if all(kind is int or issubclass(kind, np.signedinteger) for kind in set(map(type, members))):
        integers = np.array(members)
        if _whole(integers):
            return _from_integers(sizes, integers.astype(np.int64))
    try:
        index = {label: place for place, label in enumerate(dict.fromkeys(members))}
    except TypeError as error:
        raise InputError(
            f"An edge or clique of the graph holds something that cannot be a vertex ({error}). "
            + VERTICES_ALONE
        ) from None
    places = np.fromiter(map(index.__getitem__, members), np.int64, len(members))
    return Sketch(vertex_labels(list(index)), _clique_edges(sizes, places))


def _from_items(items: list[Any], p: int | None, names: Container[Hashable]) -> Sketch:
    def members(item: Any) -> Sequence[Any]:
        if getattr(item, "ndim", None) is not None and hasattr(item, "tolist"):
            item = item.tolist()
        if isinstance(item, str | bytes) or not isinstance(item, Iterable):
            return (item,)
        if isinstance(item, set | frozenset):
            # A set of strings iterates in an order that changes from one process to the next.
            return sorted(item, key=repr)
        return item if isinstance(item, tuple | list) else list(item)

    if names:
        items = [[item] if _is_name(item, names) else item for item in items]
    if not set(map(type, items)) <= {tuple, list}:
        items = [members(item) for item in items]
    refuse_lookalikes(items)
    side = len(items)
    if side and all(len(item) == side for item in items):
        kinds = set(map(type, chain.from_iterable(items)))
        numeric = all(issubclass(kind, Real | np.bool_) for kind in kinds)
        written_as_edges = side <= 2 and isinstance(items[0], tuple)
        if numeric and not written_as_edges and _is_adjacency(np.array(items), p):
            return _from_adjacency(np.array(items))
    sketch = _from_cliques(items)
    if (sketch.pairs[:, 0] == sketch.pairs[:, 1]).any():
        warn_of_repeats(items)
    return sketch


def _is_name(item: Any, names: Container[Hashable]) -> bool:
    try:
        return isinstance(item, tuple) and item in names
    except TypeError:
        return False


def _from_neighbours(graph: Mapping[Any, Any]) -> Sketch:
    cliques: list[tuple[Any, ...]] = [(vertex,) for vertex in graph]
    for vertex, others in graph.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise InputError(
                f"A dict is read as each vertex's neighbours, but {vertex!r} has {others!r}. "
                "Give a list of neighbours for each vertex, or a list of edges."
            )
        cliques.extend((vertex, other) for other in others)
    return _from_cliques(cliques)


def _from_networkx(graph: Any) -> Sketch:
    if graph.is_directed():
        raise InputError(
            "The graph is directed, and the model needs an undirected one. Moralize it with "
            "networkx.moral_graph(graph), or drop the directions with graph.to_undirected()."
        )
    index = {label: place for place, label in enumerate(graph)}
    ends = np.fromiter(map(index.__getitem__, chain.from_iterable(graph.edges())), np.int64)
    return Sketch(vertex_labels(list(index)), ends.reshape(-1, 2))


def _could_be_cliques(table: np.ndarray) -> bool:
    """Whether each row of a numeric table can be a list of positions."""
    if not _whole(table):
        return False
    return table.shape[1] <= 2 or bool(np.diff(np.sort(table, axis=1), axis=1).all())


def _is_adjacency(table: np.ndarray, p: int | None) -> bool:
    """Whether a numeric table is an adjacency matrix and not rows of vertices."""
    side = len(table)
    if table.shape != (side, side):
        return False
    if not _could_be_cliques(table):
        return side != 2 or p in (2, None)
    if side <= 2:
        return p == side or (p is None and bool(np.isin(table, (0, 1)).all()))
    return p in (side, None) and np.array_equal(table, table.T)


def _from_array(array: np.ndarray, p: int | None, names: Container[Hashable]) -> Sketch:
    if not array.size:
        return _from_cliques([])
    if array.ndim == 1 or (array.ndim == 2 and array.dtype.kind not in "biuf"):
        return _from_items(array.tolist(), p, names)
    if array.ndim == 2 and _is_adjacency(array, p):
        return _from_adjacency(array)
    if array.ndim == 2 and _could_be_cliques(array):
        sizes = np.full(len(array), array.shape[1])
        return _from_integers(sizes, array.astype(np.int64).ravel())
    if array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind == "f":
        row = next(k for k, edge in enumerate(array) if not _whole(edge))
        raise InputError(
            f"Row {row} of the edge array is {array[row].tolist()}. Each row must hold the "
            "positions of two columns, as whole numbers."
        )
    raise InputError(
        f"An array of shape {array.shape} and type {array.dtype} is not a graph. Give an integer "
        "(m, 2) array of edges, without weights, or a square adjacency matrix."
    )


def _from_frame(frame: Any) -> Sketch:
    columns = plain_labels(frame.columns)
    count = frame.shape[0]
    index = plain_labels(getattr(frame, "index", range(count)))
    # A file's row labels are parsed as numbers where its header stays text.
    row_of = {str(label): row for row, label in enumerate(index)}
    labelled = count == len(columns) and all(str(label) in row_of for label in columns)
    titles = [str(label).strip().lower() for label in columns]
    ends = next(([*map(titles.index, pair)] for pair in _END_COLUMNS if {*pair} <= {*titles}), None)
    if ends and not labelled:
        return _from_edge_table(frame, *(frame[columns[end]].to_list() for end in ends))
    values = np.asarray(frame.to_numpy())
    unlabelled_rows = index == tuple(range(count))
    if len(columns) == 2 and (count != 2 or (unlabelled_rows and not _is_pair_matrix(values))):
        return _from_cliques(values.tolist())
    if count != len(columns):
        raise InputError(
            f"A table of {count} rows and {len(columns)} columns is not a graph. An edge list has "
            "columns 'source' and 'target'; an adjacency matrix is square, with the names in its "
            "index (read it with index_col=0)."
        )
    refuse_repeats(columns, "columns of the adjacency matrix")
    if labelled:
        values = values[[row_of[str(label)] for label in columns]]
    elif not unlabelled_rows:
        lost = next(label for label in columns if str(label) not in row_of)
        raise InputError(
            f"The adjacency matrix has a column {lost!r} but no such row. Give its rows and "
            "columns the same names."
        )
    pairs_found = _from_adjacency(_numbers(values, columns), columns).pairs
    return Sketch(vertex_labels(columns), pairs_found, ordered=columns == tuple(range(count)))


def _from_edge_table(frame: Any, sources: list[Any], targets: list[Any]) -> Sketch:
    rows: list[tuple[Any, ...]] = list(zip(sources, targets, strict=True))
    if "partial_correlation" in frame.columns:
        # The command line writes a vertex with no edge as a source and nothing else.
        values = frame["partial_correlation"].to_list()
        for k in (k for k, value in enumerate(values) if _is_gap(value) and _is_gap(targets[k])):
            rows[k] = (sources[k],)
    sketch = _from_cliques(rows)
    return sketch._replace(lone=lone_variables(frame, sketch.labels))


def _is_gap(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and value is pandas.NA) or value != value


def _is_pair_matrix(values: np.ndarray) -> bool:
    """Whether a 2 x 2 table with no row names holds an adjacency matrix and not two edges."""
    numeric = values.dtype.kind in "biuf"
    return numeric and (_is_adjacency(values, None) or np.array_equal(values, values.T))


def _numbers(values: np.ndarray, names: Sequence[Hashable]) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values
    numbers = np.empty(values.shape)
    for column, name in enumerate(names):
        try:
            numbers[:, column] = values[:, column]
        except (TypeError, ValueError):
            raise InputError(
                f"Column {name!r} of the adjacency matrix holds text or a missing value. "
                "Write 0 for no edge and any other number for an edge."
            ) from None
    return numbers


def _from_adjacency(matrix: Any, names: Sequence[Hashable] | None = None) -> Sketch:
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
