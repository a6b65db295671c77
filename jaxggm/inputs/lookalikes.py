"""Lists that would pass for cliques and are none: rows of ends, weighted edges, broken matrices."""

from collections.abc import Sequence
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.sketch import VERTICES_ALONE
from jaxggm.report.messages import warn


def edges_from_ends(graph: Any, items: Any) -> list[tuple[Any, Any]] | None:
    """The edges, if the two `items` of `graph` are their first and their second ends.

    That is what `numpy.nonzero` gives. They can be two cliques unless a vertex repeats in one.
    """
    if len(items) != 2 or not all(map(_is_vector, items)):
        return None
    arrays = hasattr(graph, "ndim") or all(hasattr(item, "ndim") for item in items)
    first, second = (item.tolist() if hasattr(item, "tolist") else item for item in items)
    # Two short rows are two edges, unless they come as a tuple of arrays.
    fewest = (1 if isinstance(graph, tuple) else 3) if arrays else 3 + isinstance(first, tuple)
    return _zipped(first, second, arrays) if len(first) == len(second) >= fewest else None


def _zipped(first: Any, second: Any, arrays: bool) -> list[tuple[Any, Any]] | None:
    count = len(first)
    try:
        if count > 1 and {*first, *second} <= {0, 1}:
            return None
        repeats = min(len(set(first)), len(set(second))) < count
    except TypeError:
        return None
    if repeats and not arrays:
        warn(
            f"the graph has two rows in which vertices repeat, so they are read as the ends of "
            f"{count} edges; if they are two cliques, name each vertex of a clique once"
        )
    elif not repeats and arrays and not (count == 2 and first[1] == second[0]):
        warn(
            f"the graph's two arrays are read as two cliques of {count} vertices; if they are the "
            f"ends of {count} edges, as numpy.nonzero gives them, pass numpy.transpose(graph), "
            f"and if they are cliques, pass lists"
        )
    return list(zip(first, second, strict=True)) if repeats else None


def _is_vector(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", None) == 1


def refuse_lookalikes(items: list[Any]) -> None:
    """Refuse weighted edges and broken matrices."""
    lengths = set(map(len, items))
    if min(lengths, default=0) < 3:
        return
    if lengths == {3} and all(isinstance(item, tuple) for item in items) and _weighted(items):
        raise InputError(f"The edges seem to carry weights, as in {items[0]!r}. {VERTICES_ALONE}")
    entries = chain.from_iterable(items)
    if lengths != {len(items)} and all(isinstance(v, Real) and v in (0, 1) for v in entries):
        raise InputError(
            f"The graph has {len(items)} rows of {' or '.join(map(str, sorted(lengths)))} zeros "
            "and ones. An adjacency matrix must be square."
        )


def _weighted(triples: list[Any]) -> bool:
    """Whether the third members are numbers of another kind than the first two."""
    ends = {type(end) for triple in triples for end in triple[:2]}
    weight = Real if ends == {str} else float | np.floating
    return any(issubclass(kind, weight) for kind in {type(t[2]) for t in triples} - ends)


def warn_of_repeats(cliques: Sequence[Any]) -> None:
    """Warn of a clique that names a vertex twice, as an edge with a whole weight is apt to."""
    odd = next((row for row in cliques if len(row) > 2 and len(set(row)) < len(row)), None)
    if odd is not None:
        shown = ", ".join(map(str, odd[:8])) + (", ..." if len(odd) > 8 else "")
        warn(
            f"each row of the graph is read as a clique, although a vertex repeats in ({shown}); "
            f"if the rows are edges with weights, give the two ends of each and no more"
        )
