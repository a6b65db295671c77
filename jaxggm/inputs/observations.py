"""Observations matched to a graph: checked cells, weights and the treatment of missing values."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.inputs.frames import as_table
from jaxggm.inputs.graph_forms import match_columns
from jaxggm.inputs.per_row import check_order, checked_weights
from jaxggm.inputs.sketch import refuse_repeats
from jaxggm.inputs.suspects import warn_of_codes, warn_of_sums
from jaxggm.report.messages import check_choice, listed, warn

CHUNK_CELLS = 1 << 22
_LONG_ROW = 512
KEEPING = ("ml", "pairwise")


class Observations(NamedTuple):
    """The columns of the model, in the order of `graph.nodes`.

    `x` is `(n, p)` of any real dtype. It may be the caller's own array or memory map, so it is
    never written to. It is finite unless `incomplete`, which says that a choice of `missing` that
    keeps incomplete rows left NaN in it. `weights` is `(n,)` float64 or `None`. `kept` has a
    boolean for each original row.
    """

    graph: Graph
    x: np.ndarray
    weights: np.ndarray | None
    kept: np.ndarray
    incomplete: bool = False
    missing: str = "drop"

    @property
    def n(self) -> int | float:
        """The sample size: the number of rows, or the sum of their weights."""
        total = float(len(self.x) if self.weights is None else self.weights.sum())
        return int(total) if total.is_integer() else total


def observations(
    data: Any,
    graph: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    choices: Sequence[str] = ("drop", "pairwise", "raise"),
    weights_name: str = "weights",
    unseen: bool = False,
) -> Observations:
    """Match `data` to `graph` and check it. With `graph=None`, every column and no edge.

    `choices` are the values of `missing` that the public function takes, and the only ones that
    an error advises. They are `()` if it has no such argument. `"ml"` and `"pairwise"` keep every
    row that has a value. `weights_name` is what that function calls its `weights`. `unseen`
    allows variables that no row has.
    """
    if choices:
        check_choice("missing", missing, choices)
    table = as_table(data)
    model, positions = match_table(graph, table.labels, table.width)
    x = table.take(positions)
    if len(x) == 0:
        raise InputError("data has no rows")
    _warn_of_covariance(x, positions, table.width)
    if weights is not None:
        check_order(weights, data, weights_name)
        weights = checked_weights(weights, len(x), weights_name)
    absent, in_column, extremes = _scan(x, model, missing)
    if (empty := np.flatnonzero(in_column == len(x))).size and (
        not unseen or len(empty) == model.p
    ):
        raise InputError(f"every value of {listed(model.nodes, empty)} is missing; leave it out")
    _report_missing(absent, in_column, model, missing, choices)
    warn_of_codes(x, model.nodes, extremes)
    warn_of_sums(x)
    kept = absent < model.p if missing in KEEPING else absent == 0
    if not kept.all():
        x, weights = x[kept], None if weights is None else weights[kept]
    if weights is not None:
        _check_total(float(weights.sum()), weights_name)
    return Observations(model, x, weights, kept, bool(absent[kept].any()), missing)


def match_table(
    graph: Any, labels: Sequence[Hashable] | None, width: int
) -> tuple[Graph, np.ndarray]:
    """The graph over a table's variables, and the column of each."""
    if width == 0:
        raise InputError("data has no columns")
    if graph is None:
        nodes = range(width) if labels is None else tuple(labels)
        model, positions = Graph(nodes, np.empty((0, 2), np.int64)), np.arange(width)
    else:
        model, positions = match_columns(graph, width if labels is None else labels)
    if model.p == 0:
        raise InputError("the graph has no vertices; list each variable, alone if it has no edge")
    if labels is not None and len(set(labels)) < len(labels):
        refuse_repeats(list(filter(set(model.nodes).__contains__, labels)), "columns")
    return model, np.asarray(positions)


def _blocks(x: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Cut `x` into pieces of bounded size, along the axis that keeps each contiguous."""
    axis = int(abs(x.strides[1]) > abs(x.strides[0]))
    step = max(1, CHUNK_CELLS // max(1, x.shape[1 - axis]))
    whole = slice(0, None)
    for start in range(0, x.shape[axis], step):
        part = slice(start, start + step)
        yield (whole, part) if axis else (part, whole)


def _scan(x: np.ndarray, graph: Graph, missing: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The missing cells in each row and in each column, and each column's two extremes.

    An infinity is never taken for a missing cell.
    """
    in_row, in_column = np.zeros(len(x), np.int64), np.zeros(graph.p, np.int64)
    low, high = extremes = np.full((2, graph.p), np.nan)
    for rows, columns in _blocks(x):
        block = x[rows, columns]
        low[columns] = np.fmin(low[columns], _down_columns(np.fmin, block))
        # Unlike fmax, maximum passes a NaN on, so complete data are gone through only twice.
        greatest = _down_columns(np.maximum, block)
        complete = np.isfinite(greatest).all() and np.isfinite(low[columns]).all()
        greatest = greatest if complete else _down_columns(np.fmax, block)
        high[columns] = np.fmax(high[columns], greatest)
        if complete:
            continue
        refused = np.argwhere(~np.isfinite(block) if missing == "raise" else np.isinf(block))
        if len(refused):
            row, column = refused[0] + (rows.start, columns.start)
            raise InputError(_refused_cell(x[row, column], graph.nodes[column], row))
        absent = np.isnan(block)
        in_row[rows] += absent.sum(1)
        in_column[columns] += absent.sum(0)
    return in_row, in_column, extremes


def _down_columns(extreme: np.ufunc, block: np.ndarray) -> np.ndarray:
    """`extreme.reduce(block)`, with short rows joined into long ones, which NumPy vectorises."""
    n, p = block.shape
    joined = _LONG_ROW // p
    if joined > 1 and n > 2 * joined and block.flags.c_contiguous:
        cut = n - n % joined
        few = extreme.reduce(block[:cut].reshape(-1, joined * p)).reshape(joined, p)
        block = np.concatenate([few, block[cut:]])
    return extreme.reduce(block)


def _report_missing(
    in_row: np.ndarray, in_column: np.ndarray, graph: Graph, missing: str, choices: Sequence[str]
) -> None:
    if missing == "drop" and (count := np.count_nonzero(in_row)):
        worst = listed(graph.nodes, np.argsort(-in_column)[: np.count_nonzero(in_column)], 3)
        if count == len(in_row):
            ways = " or ".join(f'missing="{way}"' for way in KEEPING if way in choices)
            raise InputError(
                f"every row has a missing value (in {worst}); "
                f"{f'use {ways}' if ways else 'fill them in'}, or leave those variables out"
            )
        warn(f"dropped {count} of {len(in_row)} rows that have missing values in {worst}")


def _refused_cell(value: float, label: Any, row: int) -> str:
    place = f"in column {label!r} at row {row} (counted from 0)"
    if np.isnan(value):
        return f"a value is missing {place}; fill it in, or drop the row"
    return f"data has an infinite value ({value}) {place}; correct it, or make it NaN if missing"


def _check_total(total: float, name: str) -> None:
    if not 0 < total < np.inf:
        raise InputError(f"the {name} of the rows in use sum to {total:g}; they are frequencies")
    if total < 1 + 1e-6:
        warn(
            f"as frequencies, the {name} make the sample size their sum, {total:.3g}; "
            f"rescale them before reading any test, criterion or standard error"
        )


def _warn_of_covariance(x: np.ndarray, positions: np.ndarray, width: int) -> None:
    # A matrix read from a file may have one more column, at the front, for the row names.
    extra = width - len(x)
    if extra not in (0, 1) or len(positions) < 2 or positions.min() < extra:
        return
    corner = np.asarray(x[positions[:64] - extra, :64], dtype=np.float64)
    if (np.diagonal(corner) > 0).all() and np.allclose(corner, corner.T, rtol=1e-6, atol=0):
        warn(
            "data is square and symmetric, like a covariance matrix, but its rows are taken as "
            "observations; for a covariance matrix use fit_covariance(covariance, n, graph)"
        )
