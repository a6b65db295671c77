"""Lists, arrays and frames, whose rows may be edges, cliques or those of an adjacency matrix."""

from collections.abc import Container, Hashable, Iterable, Sequence
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.categorical import as_frame
from jaxggm.inputs.lookalikes import edges_from_ends, refuse_lookalikes, warn_of_repeats
from jaxggm.inputs.provenance import lone_variables
from jaxggm.inputs.sketch import (
    Sketch,
    from_adjacency,
    from_cliques,
    from_integers,
    is_gap,
    is_whole,
    plain_labels,
    refuse_repeats,
    vertex_labels,
)
from jaxggm.inputs.spatial_weights import warn_of_neighbour_lists

_END_COLUMNS = (("source", "target"), ("from", "to"), ("focal", "neighbor"))


class Hints(NamedTuple):
    """What settles an ambiguous form: the number of columns, and their names that are tuples."""

    p: int | None
    names: Container[Hashable]


def from_list(graph: Iterable[Any], hints: Hints) -> Sketch:
    """Any iterable of cliques or of a matrix's rows."""
    items = list(graph)
    edges = None if hints.names else edges_from_ends(graph, items)
    return _from_rows(items, hints) if edges is None else from_cliques(edges)


def _from_rows(items: list[Any], hints: Hints) -> Sketch:
    if hints.names:
        items = [[item] if _is_name(item, hints.names) else item for item in items]
    if not set(map(type, items)) <= {tuple, list}:
        items = list(map(_members, items))
    refuse_lookalikes(items)
    if _is_square_of_numbers(items) and _is_adjacency(np.array(items), hints.p):
        return from_adjacency(np.array(items))
    sketch = from_cliques(items)
    if (sketch.pairs[:, 0] == sketch.pairs[:, 1]).any():
        warn_of_repeats(items)
    warn_of_neighbour_lists(items, sketch, hints.p)
    return sketch


def _members(item: Any) -> Sequence[Any]:
    if getattr(item, "ndim", None) is not None and hasattr(item, "tolist"):
        item = item.tolist()
    if isinstance(item, str | bytes) or not isinstance(item, Iterable):
        return (item,)
    if isinstance(item, set | frozenset):
        # A set of strings iterates in an order that changes from one process to the next.
        return sorted(item, key=repr)
    return item if isinstance(item, tuple | list) else list(item)


def _is_name(item: Any, names: Container[Hashable]) -> bool:
    try:
        return isinstance(item, tuple) and item in names
    except TypeError:
        return False


def _is_square_of_numbers(rows: list[Any]) -> bool:
    """One or two tuples are edges, however square."""
    if set(map(len, rows)) != {len(rows)} or (len(rows) <= 2 and isinstance(rows[0], tuple)):
        return False
    kinds = set(map(type, chain.from_iterable(rows)))
    return all(issubclass(kind, Real | np.bool_) for kind in kinds)


def _could_be_cliques(table: np.ndarray) -> bool:
    """Whether each row of a numeric table can be a list of positions."""
    if not is_whole(table):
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


def from_array(graph: Any, hints: Hints) -> Sketch:
    """An array of any library."""
    array = np.asarray(graph)
    if not array.size:
        return from_cliques([])
    if array.ndim == 2 and (edges := edges_from_ends(array, array)) is not None:
        return from_cliques(edges)
    if array.ndim == 1 or (array.ndim == 2 and array.dtype.kind not in "biuf"):
        return _from_rows(array.tolist(), hints)
    if array.ndim == 2 and _is_adjacency(array, hints.p):
        return from_adjacency(array)
    if array.ndim == 2 and _could_be_cliques(array):
        sizes = np.full(len(array), array.shape[1])
        sketch = from_integers(sizes, array.astype(np.int64).ravel())
        warn_of_neighbour_lists(array, sketch, hints.p)
        return sketch
    raise InputError(_why_no_graph(array))


def _why_no_graph(array: np.ndarray) -> str:
    if array.shape[1:] == (2,) and array.dtype.kind == "f":
        row = next(k for k, edge in enumerate(array) if not is_whole(edge))
        return (
            f"Row {row} of the edge array is {array[row].tolist()}. Each row must hold the "
            "positions of two columns, as whole numbers."
        )
    return (
        f"An array of shape {array.shape} and type {array.dtype} is not a graph. Give an integer "
        "(m, 2) array of edges, without weights, or a square adjacency matrix."
    )


def from_frame(graph: Any, _: Hints) -> Sketch:
    """A table of edges, or an adjacency matrix with names."""
    if (frame := as_frame(graph, "The graph")) is None:
        raise InputError(f"A {type(graph).__name__} cannot be read; convert it to pandas.")
    columns, index = plain_labels(frame.columns), plain_labels(frame.index)
    # A file's row labels are parsed as numbers where its header stays text.
    row_of = {str(label): row for row, label in enumerate(index)}
    labelled = len(index) == len(columns) and row_of.keys() >= set(map(str, columns))
    if not labelled and (ends := _end_columns(columns)):
        return _from_edge_table(frame, *(frame[end].to_list() for end in ends))
    values = np.asarray(frame.to_numpy())
    numbered = index == tuple(range(len(index)))
    if len(columns) == 2 and (len(index) != 2 or (numbered and not _is_pair_matrix(values))):
        return from_cliques(values.tolist())
    return _from_named_matrix(values, columns, None if numbered and not labelled else row_of)


def _end_columns(columns: Sequence[Hashable]) -> list[Hashable]:
    titles = [str(label).strip().lower() for label in columns]
    pair = next((pair for pair in _END_COLUMNS if {*pair} <= {*titles}), ())
    return [columns[titles.index(title)] for title in pair]


def _from_named_matrix(
    values: np.ndarray, columns: tuple[Hashable, ...], row_of: dict[str, int] | None
) -> Sketch:
    if len(values) != len(columns):
        raise InputError(
            f"A table of {len(values)} rows and {len(columns)} columns is not a graph. An edge "
            "list has columns 'source' and 'target'; an adjacency matrix is square, with the names "
            "in its index (read it with index_col=0)."
        )
    refuse_repeats(columns, "columns of the adjacency matrix")
    if row_of is not None:
        for lost in (label for label in columns if str(label) not in row_of):
            raise InputError(
                f"The adjacency matrix has a column {lost!r} but no such row. Give its rows and "
                "columns the same names."
            )
        values = values[[row_of[str(label)] for label in columns]]
    pairs = from_adjacency(_numbers(values, columns), columns).pairs
    return Sketch(vertex_labels(columns), pairs, ordered=columns == tuple(range(len(columns))))


def _from_edge_table(frame: Any, sources: list[Any], targets: list[Any]) -> Sketch:
    rows: list[tuple[Any, ...]] = list(zip(sources, targets, strict=True))
    if "partial_correlation" in frame.columns:
        # The command line writes a vertex with no edge as a source and nothing else.
        values = frame["partial_correlation"].to_list()
        for k in (k for k, value in enumerate(values) if is_gap(value) and is_gap(targets[k])):
            rows[k] = (sources[k],)
    sketch = from_cliques(rows)
    return sketch._replace(lone=lone_variables(frame, sketch.labels))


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
