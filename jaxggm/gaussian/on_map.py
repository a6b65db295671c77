"""A fit as a map: its variables placed by a `Grid`, or by coordinates."""

from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.algebra import Algebra
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import scales
from jaxggm.inputs.grid import Grid, frame_in
from jaxggm.report.map_plot import Places, Raster, draw_map
from jaxggm.report.plot_options import read_layout

_ACROSS = ("lon", "longitude", "x", "easting")


def draw(fit: Fitted, layout: Any, ax: Any) -> Any:
    """The picture of `Fit.plot(kind="map")`. `layout` is a grid, coordinates or None."""
    graph, layout = fit.graph, fit.recipe.grid if layout is None else layout
    if layout is None:
        raise InputError(
            'kind="map" needs to know where the variables lie, and this fit was not made on a '
            "Grid; give layout= a Grid, or two coordinates for each variable"
        )
    if isinstance(layout, Grid):
        places, order = _on_grid(graph, layout)
    else:
        xy, order = read_layout(graph.nodes, layout), np.arange(graph.p)
        places = Places(xy, graph.edges, xy[graph.edges[:, 1]] - xy[graph.edges[:, 0]])
    # Only the lasso leaves the covariances on the edges other than those that it was given.
    sigma = Algebra(graph, fit.plan).marginals(fit.k)[1] if fit.recipe.penalised else fit.s
    return draw_map(places, fit.k[order] ** -0.5, (sigma / scales(graph, sigma))[graph.p :], ax)


def _on_grid(graph: Graph, grid: Grid) -> tuple[Places, np.ndarray]:
    """The places, and the variables in the order in which the raster holds them."""
    if grid.p != graph.p:
        raise InputError(f"the grid has {grid.p:,} cells, but the fit has {graph.p:,} variables")
    frame, long = frame_in(grid), [axis for axis, size in enumerate(grid.shape) if size > 1]
    if len(long) > 2:
        raise InputError(
            f"a map has two dimensions, and the grid has the shape {grid.shape}; give layout= two "
            f"coordinates for each cell, such as those of its layers laid side by side"
        )
    axes = long[::-1]
    if frame is not None and len(axes) == 2 and str(frame.names[axes[1]]).lower() in _ACROSS:
        axes = long
    cells, (i, j) = np.argwhere(grid.mask), graph.edges.T
    at, steps = np.zeros((graph.p, 2), int), np.zeros((graph.m, 2))
    sides = [_axis(grid, axis) for axis in axes] + [(np.zeros(1), "", False)] * 2
    centres, names, given = zip(*sides[:2], strict=True)
    for side, axis in enumerate(axes):
        size, at[:, side] = grid.shape[axis], cells[:, axis]
        moved = at[j, side] - at[i, side]
        if axis in grid.periodic:
            moved = (moved + size // 2) % size - size // 2
        steps[:, side] = moved * np.gradient(centres[side])[at[i, side]]
    mask = np.zeros((len(centres[1]), len(centres[0])), bool)
    mask[at[:, 1], at[:, 0]] = True
    xy = np.column_stack([centres[side][at[:, side]] for side in (0, 1)])
    raster = Raster(mask, centres[0], centres[1], names, downwards=not given[1])
    return Places(xy, graph.edges, steps, raster), np.lexsort(at.T)


def _axis(grid: Grid, axis: int) -> tuple[np.ndarray, str, bool]:
    """The centres of the cells, a label, and whether those are the grid's own coordinates."""
    positions = np.arange(grid.shape[axis], dtype=float)
    if (frame := frame_in(grid)) is None:
        return positions, "", False
    own, name = frame.coordinates[axis], str(frame.names[axis])
    if own is None or abs(np.sign(np.diff(own)).sum()) != len(positions) - 1:
        return positions, f"{name} (position)", False
    return own, name, True
