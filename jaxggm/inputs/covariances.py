"""A covariance matrix that the user gives, whether dense, sparse or labelled."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, scales
from jaxggm.inputs.frames import as_table, is_instance, real_array
from jaxggm.inputs.observations import match_table
from jaxggm.inputs.triangles import is_one_sided, mirrored, padded
from jaxggm.report.messages import listed

# On the scale of correlations. It admits a matrix that was computed in float32.
ASYMMETRY = 1e-6


class Covariance(NamedTuple):
    """The pattern vector `s` of `graph`, and the `whole` matrix or else the `obstacle` to it."""

    graph: Graph
    s: np.ndarray
    whole: np.ndarray | None
    obstacle: str | None


def read_covariance(covariance: Any, graph: Any, most: int) -> Covariance:
    """Match `covariance` to `graph`, and keep all of it up to `most` variables.

    Only entries on the pattern can cause an error. One triangle is enough.
    """
    matrix, model, rows, columns = _matched(_as_square(covariance), graph)

    def both_sides(i: np.ndarray, j: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(matrix[rows[a], columns[b]], np.float64) for a, b in ((i, j), (j, i))]

    # A few entries show whether it pays to look at all of them.
    probes = model.edges.T if model.m else (np.arange(model.p - 1), np.arange(1, model.p))
    if model.p > 1 and is_one_sided(*both_sides(*probes)):
        full = mirrored(matrix[np.ix_(rows, columns)])
        if full is not None:
            matrix, rows, columns = full, np.arange(model.p), np.arange(model.p)
    upper, lower = both_sides(*entries(model))
    _check_pattern(model, upper, lower)
    return Covariance(model, upper / 2 + lower / 2, *_whole(matrix, rows, columns, most))


def _as_square(covariance: Any) -> Any:
    """Make a square of numbers from a ragged triangle, or from a table as papers print it."""
    if not is_instance(covariance, "pandas", "DataFrame"):
        return padded(covariance)
    if _is_plain(covariance):
        return covariance
    from jaxggm.inputs.files.printed_tables import printed_frame

    printed = printed_frame(covariance)
    return covariance if printed is None else printed


def _is_plain(frame: Any) -> bool:
    """Whether a frame is a square of numbers, with variances, whose rows go with its columns."""
    named = frame.index.dtype.kind in "iu" or frame.index.isin(frame.columns).any()
    if frame.shape[0] != frame.shape[1] or not named:
        return False
    others = frame.select_dtypes(exclude="number").to_numpy(dtype=object)
    if any(isinstance(cell, str) for cell in others.flat):
        return False
    return not np.diagonal(frame.iloc[:64, :64].isna()).all()


def _matched(covariance: Any, graph: Any) -> tuple[Any, Graph, np.ndarray, np.ndarray]:
    """A matrix that takes fancy indices, the graph, and each variable's row and column."""
    if hasattr(covariance, "tocsr"):
        from scipy.sparse import csr_array

        matrix = csr_array(covariance)
        real_array(matrix.data, "covariance")
    elif hasattr(covariance, "columns"):
        table = as_table(covariance)
        _check_square(np.shape(covariance))
        model, columns = match_table(graph, table.labels, table.width)
        rows = _labelled_rows(covariance, model.nodes, columns)
        return table.take(columns), model, rows, np.arange(model.p)
    else:
        matrix = real_array(covariance, "covariance")
    _check_square(matrix.shape)
    model, columns = match_table(graph, None, matrix.shape[1])
    return matrix, model, columns, columns


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(
            f"covariance must be a square matrix, but its shape is {shape}; row names belong "
            f"in the index, and rows of observations go to fit(data, graph)"
        )


def _labelled_rows(frame: Any, nodes: Sequence[Hashable], columns: np.ndarray) -> np.ndarray:
    if not is_instance(frame, "pandas", "DataFrame"):
        return columns
    index = frame.index.tolist()
    place = {label: row for row, label in enumerate(index)}
    if len(place) == len(index) and all(label in place for label in nodes):
        return np.array([place[label] for label in nodes])
    if index == frame.columns.tolist() or frame.index.dtype.kind in "iu":
        return columns
    odd = next(label for label in nodes if index.count(label) != 1)
    raise InputError(
        f"covariance has {index.count(odd)} rows named {odd!r}; "
        f"give its rows the names of its columns, or no names"
    )


def _check_pattern(graph: Graph, upper: np.ndarray, lower: np.ndarray) -> None:
    def pair(place: int) -> str:
        return listed(graph.nodes, [ends[place] for ends in entries(graph)])

    if (bad := np.flatnonzero(~np.isfinite(upper) | ~np.isfinite(lower))).size:
        raise InputError(
            f"covariance is missing or infinite at ({pair(bad[0])}); "
            f"every variance, and the covariance of every edge, must be a finite number"
        )
    if (bad := np.flatnonzero(upper[: graph.p] < 0)).size:
        raise InputError(f"covariance gives {listed(graph.nodes, bad)} a negative variance")
    if (bad := np.flatnonzero(np.abs(upper - lower) > ASYMMETRY * scales(graph, upper))).size:
        raise InputError(
            f"covariance is not symmetric: it has {upper[bad[0]]:.8g} at ({pair(bad[0])}) and "
            f"{lower[bad[0]]:.8g} across the diagonal; give both triangles the same values, "
            f"as (S + S.T) / 2 does, or leave one empty"
        )


def _whole(
    matrix: Any, rows: np.ndarray, columns: np.ndarray, most: int
) -> tuple[np.ndarray | None, str | None]:
    sparse = not isinstance(matrix, np.ndarray)
    # An entry that a sparse matrix leaves out is not known to be zero.
    if sparse and matrix.nnz < len(rows) ** 2:
        return None, "unknown"
    if len(rows) > most:
        return None, "too large"
    dense = matrix.toarray() if sparse else matrix
    whole = np.asarray(dense[np.ix_(rows, columns)], dtype=np.float64)
    root = np.sqrt(np.diagonal(whole))
    with np.errstate(invalid="ignore", over="ignore"):
        agreed = np.abs(whole - whole.T) <= ASYMMETRY * root * root[:, None]
    whole[~agreed] = np.nan
    return whole, None
