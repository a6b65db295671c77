"""Maps on a `Grid` as rows, and rows back in the container that the maps came in."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError, NoMLEError
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import renumbering
from jaxggm.inputs.frames import Table, as_table, is_instance, real_array
from jaxggm.inputs.graph_forms import as_graph, match_columns
from jaxggm.inputs.grid import Grid, frame_in, framed
from jaxggm.inputs.map_axes import frame_of, grid_axes, is_labelled, is_time
from jaxggm.inputs.matching import column_labels
from jaxggm.inputs.rewriting import like
from jaxggm.report.messages import warn


class Maps(NamedTuple):
    """An array of maps, and where the grid lies in it.

    Attributes
    ----------
    rows
        `(n, p)`, with a row for each map.
    grid
        The grid, which has taken the labels of a DataArray if it had none.
    """

    data: Any
    axes: tuple[int, ...]
    grid: Grid
    rows: np.ndarray

    def rewritten(self, rows: np.ndarray, elsewhere: float | None = None) -> Any:
        """The maps with `rows` in the mask's cells. The others stay, or become `elsewhere`."""
        whole = np.array(real_array(self.data, "data"), dtype=np.float64)
        if elsewhere is not None:
            whole[...] = elsewhere
        view = np.moveaxis(whole, self.axes, range(-len(self.axes), 0))
        view[..., self.grid.mask] = rows.reshape(*view.shape[: -len(self.axes)], self.grid.p)
        return like(self.data, whole)


def as_maps(data: Any, grid: Grid | None) -> Maps | None:
    """`data` as maps on `grid`; or None if there is no grid, or if they are rows already."""
    if grid is None:
        return None
    if is_instance(data, "xarray", "Dataset"):
        raise InputError(
            f"data is a Dataset; choose one of its variables, which are {list(data.data_vars)}"
        )
    if isinstance(data, Table | Mapping) or hasattr(type(data), "columns"):
        return None
    values = real_array(data, "data")
    if _are_rows(values.shape, grid) and not (is_labelled(data) and len(grid.shape) == 1):
        return None
    axes = grid_axes(data, values.shape, grid.shape, frame_in(grid))
    if frame_in(grid) is None and (frame := frame_of(data, axes)) is not None:
        grid = framed(grid, frame)
    rows = np.moveaxis(values, axes, range(-len(axes), 0))[..., grid.mask]
    return Maps(data, axes, grid, rows.reshape(-1, grid.p))


def _are_rows(shape: tuple[int, ...], grid: Grid) -> bool:
    return len(shape) <= 2 and shape[-1:] == (grid.p,) and shape[-len(grid.shape) :] != grid.shape


class Vector(NamedTuple):
    """One row, whose variables lie at `places` of `data`. It is used as `Maps` are."""

    data: Any
    places: np.ndarray
    rows: np.ndarray

    def rewritten(self, rows: np.ndarray, elsewhere: float | None = None) -> Any:
        """The vector with the values of `rows`. Any others stay, or become `elsewhere`."""
        whole = np.array(real_array(self.data, "data"), dtype=np.float64)
        if elsewhere is not None:
            whole[:] = elsewhere
        whole[self.places] = rows[0]
        return like(self.data, whole)


def as_field(data: Any, grid: Grid | None, nodes: Sequence[Hashable]) -> Maps | Vector | None:
    """`data` as maps or as one row of `nodes`, or None if they are a table."""
    if (maps := as_maps(data, grid)) is not None or not _is_vector(data):
        return maps
    table = as_rows(data)
    places = np.arange(table.width)
    if table.labels is not None and not isinstance(nodes, range):
        found, columns = match_columns(Graph(nodes, np.empty((0, 2), np.int64)), table.labels)
        places = columns[renumbering(Graph(nodes, found.edges), found, "data")]
    return Vector(data, places, table.take(places))


def _is_vector(data: Any) -> bool:
    if isinstance(data, list | tuple) and not isinstance(data, Table):
        return bool(data) and np.ndim(data[0]) == 0
    fields = getattr(getattr(data, "dtype", None), "names", None)
    return len(getattr(data, "shape", ())) == 1 and not fields


def as_rows(data: Any) -> Table:
    """A table, which has one row if `data` is a vector. A Series names its variables."""
    if not _is_vector(data):
        return as_table(data)
    table = as_table(real_array(data, "data")[None])
    labels = column_labels(data.index) if is_instance(data, "pandas", "Series") else range(0)
    return table if isinstance(labels, range) else table._replace(labels=labels)


def grid_of(graph: Any) -> Grid | None:
    """The grid that a graph is, or that a fit was made on."""
    grid = graph.grid if hasattr(type(graph), "grid") else graph
    return grid if isinstance(grid, Grid) else None


def rows_to_fit(data: Any, grid: Grid | None, graph: Any = None) -> tuple[Any, Grid | None]:
    """`data`, flattened if they are maps, and the grid with any labels that it took from them."""
    if (maps := as_maps(data, grid)) is not None:
        data, grid = maps.rows, maps.grid
        if len(data) == 1:
            raise InputError(
                "one map cannot give every edge a parameter of its own; tie them together, with "
                "fit_tied(grid.flatten(map), terms)"
            )
    elif is_labelled(data) and data.ndim == 2 and is_time(data, 1) and not is_time(data, 0):
        _check_time_last(data, grid or graph)
    if (
        grid is not None
        and type(data) is np.ndarray
        and data.shape[1:] == (grid.p,)
        and len(data) > 1
    ):
        _check_cells(real_array(data, "data"), grid)
    return data, grid


def _check_time_last(data: Any, graph: Any) -> None:
    """Times are the variables of a time series, and otherwise a slip."""
    (other, time), (rows, columns) = data.dims, data.shape
    try:
        p = None if graph is None else as_graph(graph).p
    except InputError:
        p = None
    advice = "transpose data, or give a jaxggm.Grid as the graph, which finds its own axes"
    if p == rows != columns:
        raise InputError(
            f"the graph has a vertex for each {other!r}, but the variables are the columns, and "
            f"the last dimension of data is {time!r}; {advice}"
        )
    if p != columns or rows == columns:
        warn(
            f"each {time!r} is taken for a variable, and each {other!r} for a row; if not, {advice}"
        )


def _check_cells(rows: np.ndarray, grid: Grid) -> None:
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    if (empty := np.flatnonzero(np.isnan(low))).size:
        inverted = " It must be true where there are data, unlike a masked array's own."
        raise InputError(
            f"no map has a value at {cells_at(grid, empty)}, though the grid's mask is true there. "
            f"Leave such cells out of the mask, as numpy.isfinite(maps).any(axis=0) does."
            + (inverted if len(empty) == grid.p else "")
        )
    if (huge := np.flatnonzero(np.isinf(low) | np.isinf(high))).size:
        raise InputError(
            f"the maps have an infinite value at {cells_at(grid, huge)}; correct it, or make it "
            f"NaN if missing"
        )
    if (constant := np.flatnonzero(low == high)).size:
        raise NoMLEError(
            f"no estimate exists: the maps never vary at {cells_at(grid, constant)}, as under ice "
            f"or where land has a code; leave such cells out of the mask"
        )


def cells_at(grid: Grid, cells: np.ndarray, most: int = 4) -> str:
    """Cells by their positions, and by their coordinates where those are known."""
    frame, names = frame_in(grid), []
    for place in np.argwhere(grid.mask)[cells[:most]].tolist():
        labels = () if frame is None else zip(*frame, place, strict=True)
        known = [f"{name} {values[k]:g}" for name, values, k in labels if values is not None]
        names.append(
            f"({', '.join(map(str, place))})" + (f" [{', '.join(known)}]" if known else "")
        )
    more = f" and {len(cells) - most:,} more" if len(cells) > most else ""
    return f"the cell{'s' if len(cells) > 1 else ''} {', '.join(names)}{more}"
