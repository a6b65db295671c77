"""Maps on a `Grid` as rows, and rows back in the container that the maps came in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.frames import Table, is_instance, real_array
from jaxggm.inputs.grid import Grid, frame_in, framed
from jaxggm.inputs.map_axes import frame_of, grid_axes, is_labelled
from jaxggm.inputs.rewriting import like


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


def rows_to_fit(data: Any, grid: Grid | None) -> tuple[Any, Grid | None]:
    """`data`, flattened if they are maps, and the grid with any labels that it took from them."""
    if (maps := as_maps(data, grid)) is None:
        return data, grid
    rows = maps.rows
    if len(rows) == 1:
        raise InputError(
            "one map cannot give every edge a parameter of its own; tie them together, with "
            "fit_tied(grid.flatten(map), terms)"
        )
    if len(rows):
        _check_cells(rows, maps.grid)
    return rows, maps.grid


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
