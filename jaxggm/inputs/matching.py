"""Match the vertices of a `Sketch` to the data's columns, by name or by position."""

from collections.abc import Hashable, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.inputs.provenance import warn_of_positions
from jaxggm.inputs.sketch import Sketch, plain_labels, refuse_repeats, vertex_labels

# Integers beyond this, in a graph with few vertices, are identifiers and not positions.
_LARGEST_POSITION = 10**8


def column_labels(columns: Any) -> Sequence[Hashable]:
    """The labels as a tuple, or as a range where they say no more than the positions."""
    if isinstance(columns, Integral) and not isinstance(columns, bool) and int(columns) >= 0:
        return range(int(columns))
    if isinstance(columns, range) and columns == range(len(columns)):
        return columns
    try:
        if isinstance(columns, str | set | frozenset):
            raise TypeError
        labels = plain_labels(columns)
        hash(labels)
    except TypeError:
        raise InputError(
            f"`nodes` must be a count or a list of names in column order, not {columns!r:.60}."
        ) from None
    unnamed = all(type(label) is int and label == k for k, label in enumerate(labels))
    return range(len(labels)) if unnamed else labels


def unmatched(sketch: Sketch) -> Graph:
    """The graph with no columns to go by."""
    labels = vertex_labels([*sketch.labels, *sketch.lone]) if sketch.lone else sketch.labels
    if sketch.ordered or isinstance(labels, tuple):
        return _build(sketch, column_labels(labels))
    count = int(labels.max(initial=-1)) + 1
    if count > max(_LARGEST_POSITION, len(labels)):
        raise InputError(
            f"Integer vertices are column positions, and {count - 1} is too large for one. "
            "If they are names, list them in column order as `nodes`."
        )
    return _build(sketch, range(count), _positions(labels, count))


def matched(
    sketch: Sketch, columns: Sequence[Hashable], every_column: bool
) -> tuple[Graph, np.ndarray]:
    """The graph with its vertices in column order, and the column of each."""
    p, labels, named = len(columns), sketch.labels, isinstance(columns, tuple)
    if named and (found := _by_name(sketch, columns, every_column)):
        return found
    if not sketch.ordered:
        places = _positions(labels, p)
        if not every_column:
            warn_of_positions(sketch.behind, places, columns)
        return _build(sketch, columns, places), np.arange(p)
    if len(labels) != p:
        raise InputError(
            f"The graph has {len(labels)} vertices, to be matched by position, but there are {p} "
            "columns. Pass just the model's columns, or name both the vertices and the columns."
        )
    return _build(sketch, columns if named else column_labels(labels)), np.arange(p)


def _by_name(
    sketch: Sketch, columns: Sequence[Hashable], every_column: bool
) -> tuple[Graph, np.ndarray] | None:
    """None where the vertices can only be positions."""
    wanted = set(map(str, sketch.lone))
    lone = [k for k, name in enumerate(columns) if str(name) in wanted] if wanted else []
    if isinstance(sketch.labels, range) or len(sketch.labels) + len(lone) == 0:
        return None
    if (places := _find(sketch.labels, columns)) is None:
        return None
    used = np.arange(len(columns)) if every_column else np.sort([*places.tolist(), *lone])
    nodes = tuple(map(columns.__getitem__, used.tolist()))
    return _build(sketch, nodes, np.searchsorted(used, places)), used


def _find(vertices: Any, columns: Sequence[Hashable]) -> np.ndarray | None:
    integers = isinstance(vertices, np.ndarray)
    labels = vertices.tolist() if integers else vertices
    places = look_up(labels, columns)
    if not (lost := np.flatnonzero(places < 0)).size:
        found = [columns[column] for column in places.tolist()]
        refuse_repeats(found, "vertices")
        refuse_repeats(list(filter(set(found).__contains__, columns)), "columns")
        return places
    # Without vertex 0, positions counted from 1 would shift the model to other columns unseen.
    by_position = integers and int(places.max()) < 0 and int not in map(type, columns)
    if by_position and 0 in labels:
        return None
    raise InputError(_no_such_column(labels[lost[0]], len(lost) - 1, columns, by_position))


def look_up(labels: Any, known: Sequence[Hashable]) -> np.ndarray:
    """The place of each label among the `known` names or levels, or -1."""
    index = {name: place for place, name in enumerate(known)}
    places = np.array([index.get(label, -1) for label in labels], dtype=np.int64)
    if (places < 0).any():
        # A file or a formula gives "7" where a table has 7, and the other way round.
        by_text = {str(name): place for place, name in enumerate(known)}
        for k in np.flatnonzero(places < 0).tolist():
            places[k] = by_text.get(str(labels[k]), -1)
    return places


def _no_such_column(
    label: Hashable, others: int, columns: Sequence[Hashable], by_position: bool
) -> str:
    message = f"The graph's vertex {label!r} is not a column"
    message += f" (nor are {others} more of its vertices)." if others else "."
    if by_position:
        return (
            f"{message} Name the vertices as the columns are named, such as {columns[0]!r}. "
            "Positions count from 0, not from 1, and with named columns must include vertex 0."
        )
    return f"{message} The nearest column name is {nearest(label, columns)!r}."


def nearest(label: Hashable, known: Sequence[Hashable]) -> Hashable:
    """The one of the `known` names that is spelled most like `label`."""
    folded = {str(name).casefold(): name for name in known}
    return folded[get_close_matches(str(label).casefold(), folded, n=1, cutoff=0)[0]]


def _positions(labels: Any, p: int) -> np.ndarray:
    """Check that the vertices are positions among `p` columns."""
    if isinstance(labels, tuple):
        for label in labels:
            if not (str(label).removeprefix("-").isdecimal() and len(str(label)) < 19):
                raise InputError(
                    f"The graph has a vertex {label!r}, but the columns have no names. Name them "
                    f"(use a DataFrame, or `nodes`), or give the vertices as positions 0..{p - 1}."
                )
        labels = np.array([int(label) for label in labels], dtype=np.int64)
    if len(labels) and labels.min() < 0:
        raise InputError(
            f"The graph has the negative position {labels.min()}. Positions count from 0 and "
            "do not wrap around."
        )
    if len(labels) and labels.max() >= p:
        from_one = labels.max() == p and labels.min() > 0
        raise InputError(
            f"The graph has vertex {labels.max()}, but the {p} columns have positions 0..{p - 1}. "
            + (
                "The vertices seem to be counted from 1: subtract 1 from each."
                if from_one
                else "Positions count from 0; check that the graph belongs to these data."
            )
        )
    return labels


def _build(sketch: Sketch, nodes: Sequence[Hashable], places: np.ndarray | None = None) -> Graph:
    if isinstance(nodes, tuple):
        refuse_repeats(nodes, "columns")
    pairs = sketch.pairs if places is None else places[sketch.pairs]
    return Graph.from_pairs(nodes, pairs[:, 0], pairs[:, 1])
