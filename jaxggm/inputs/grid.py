"""`Grid`: the cells of a map as a graph."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm import memory
from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_sparse
from jaxggm.inputs.frames import real_array
from jaxggm.inputs.map_axes import Frame, frame_of, grid_axes
from jaxggm.inputs.scalars import number

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Every later release must read every earlier version, so a change of meaning needs a new number.
VERSION = 1
# What listing and sorting the edges takes, for each of them.
_EDGE_BYTES = 64


class Grid:
    """A regular grid of any dimension, in which each cell is joined to those near it.

    It stands wherever a graph does, and lets data be maps. The variables are the cells of the mask
    in C order, so variable `v` lies at `numpy.argwhere(grid.mask)[v]`.

    Parameters
    ----------
    mask
        A shape, or a boolean array that is true where a cell has data. A DataArray lends the grid
        the names and coordinates of its dimensions.
    radius
        Cells at most so far apart are joined. In a plane, 1 gives 4 neighbours, 1.5 gives 8 and 2
        gives 12.
    periodic
        The axes that wrap round, as longitude does: their positions, or a DataArray's names.

    Attributes
    ----------
    mask, radius, periodic
        The arguments: a read-only boolean array, a number, and the positions of axes.
    shape
        That of a map.
    p
        The number of cells in the mask.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"

    def __init__(self, mask: Any, radius: float = 1.5, *, periodic: Any = ()) -> None:
        self.mask = _read_mask(mask)
        self.shape: tuple[int, ...] = self.mask.shape
        self.p = int(np.count_nonzero(self.mask))
        self.radius = number("radius", radius)
        if self.radius < 1:
            raise InputError(f"radius is counted in cells, so {radius!r} joins none; use 1 or more")
        self._frame = frame_of(mask, range(self.mask.ndim))
        self.periodic = _read_periodic(periodic, self.mask.ndim, self._frame)

    @cached_property
    def edges(self) -> np.ndarray:
        """`(m, 2)` numbers of cells, `i < j`, sorted."""
        edges = self._within(self.radius).edges
        edges.flags.writeable = False
        return edges

    def laplacian(self) -> csr_array:
        """The sparse `degrees - adjacency` of nearest neighbours, whatever the radius."""
        graph = self._within(1)
        return as_sparse(graph, np.append(graph.degrees, np.full(graph.m, -1.0)))

    def flatten(self, maps: Any) -> np.ndarray:
        """Maps, `(..., *shape)`, as rows, `(..., p)`. A masked value becomes NaN.

        The axes of the grid are found by name or by size, so time may also come last.
        """
        values = real_array(maps, "maps")
        axes = grid_axes(maps, values.shape, self.shape, self._frame)
        return np.moveaxis(values, axes, range(-len(axes), 0))[..., self.mask]

    def unflatten(self, rows: Any) -> np.ndarray:
        """Rows, `(..., p)`, as maps, `(..., *shape)`, with NaN off the mask."""
        values = real_array(rows, "rows")
        if values.shape[-1:] != (self.p,):
            raise InputError(
                f"rows must have the grid's {self.p:,} cells on the last axis, but their shape is "
                f"{values.shape}"
            )
        dtype = values.dtype if values.dtype.kind == "f" else np.float64
        maps = np.full((*values.shape[:-1], *self.shape), np.nan, dtype)
        maps[..., self.mask] = values
        return maps

    def _within(self, radius: float) -> Graph:
        steps = list(_steps(self.shape, self.periodic, radius))
        memory.require(_EDGE_BYTES * self.p * len(steps), f"A grid with a radius of {radius:g}")
        numbers = np.where(self.mask, np.cumsum(self.mask).reshape(self.shape) - 1, -1)
        # A row for each cell leaves the pairs nearly sorted.
        others = np.empty((self.p, len(steps)), np.int64)
        for column, step in zip(others.T, steps, strict=True):
            moved = np.roll(numbers, np.negative(step), range(len(step)))
            for axis, by in enumerate(step):
                if by and axis not in self.periodic:
                    moved.swapaxes(0, axis)[slice(-by, None) if by > 0 else slice(-by)] = -1
            column[:] = moved[self.mask]
        present = others >= 0
        cells = np.repeat(np.arange(self.p), np.count_nonzero(present, axis=1))
        return Graph.from_pairs(range(self.p), cells, others[present])

    def __repr__(self) -> str:
        wraps = f", periodic={self.periodic}" if self.periodic else ""
        return f"Grid(shape={self.shape}, p={self.p}, radius={self.radius:g}{wraps})"

    def __getstate__(self) -> dict[str, Any]:
        arguments = {"mask": self.mask, "radius": self.radius, "periodic": self.periodic}
        return {"version": VERSION, **arguments, "frame": self._frame and tuple(self._frame)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > VERSION:
            raise InputError("This grid was saved by a newer jaxggm. Upgrade jaxggm to open it.")
        Grid.__init__(self, state["mask"], state["radius"], periodic=state["periodic"])
        self._frame = state["frame"] and Frame(*state["frame"])


def frame_in(grid: Grid) -> Frame | None:
    """The names and coordinates of a grid's axes, if it has any."""
    return grid._frame  # noqa: SLF001


def framed(grid: Grid, frame: Frame) -> Grid:
    """A copy of `grid` whose axes have these names and coordinates."""
    copy = Grid.__new__(Grid)
    vars(copy).update(vars(grid), _frame=frame)
    return copy


def _steps(
    shape: tuple[int, ...], periodic: tuple[int, ...], radius: float
) -> Iterator[tuple[int, ...]]:
    """One of each two opposite steps that are at most `radius` long."""
    # The root of 2, squared, may round either way.
    radius *= 1 + 1e-9
    most = [size // 2 if axis in periodic else size - 1 for axis, size in enumerate(shape)]
    reaches = [min(int(radius), each) for each in most]
    for step in product(*(range(-reach, reach + 1) for reach in reaches)):
        if step > (0,) * len(shape) and sum(by * by for by in step) <= radius**2:
            yield step


def _read_mask(mask: Any) -> np.ndarray:
    values = real_array(mask, "mask")
    if values.ndim <= 1 and values.dtype.kind in "iu":
        shape = np.atleast_1d(values).tolist()
        if min(shape, default=0) < 1:
            raise InputError(
                f"whole numbers are read as a shape, and {mask!r:.60} has no cells; for the mask "
                f"of a line, give booleans"
            )
        memory.require(16 * int(np.prod(shape, dtype=float)), f"A grid of shape {tuple(shape)}")
        values = np.ones(shape, bool)
    elif isinstance(mask, np.ma.MaskedArray):
        values = np.nan_to_num(values)
    if values.ndim == 0 or not (values.dtype == bool or np.isin(values, (0, 1)).all()):
        raise InputError(
            "mask must be a shape such as (180, 360), or booleans that are true where a cell has "
            "data; for a map with NaN elsewhere, that is numpy.isfinite(map)"
        )
    if not values.any():
        raise InputError("mask is false everywhere; it must be true where a cell has data")
    result = values.astype(bool)
    result.flags.writeable = False
    return result


def _read_periodic(periodic: Any, count: int, frame: Frame | None) -> tuple[int, ...]:
    names: tuple[Hashable, ...] = () if frame is None else frame.names
    axes = set()
    for axis in periodic if np.iterable(periodic) and not isinstance(periodic, str) else [periodic]:
        if (
            isinstance(axis, Integral)
            and not isinstance(axis, bool)
            and -count <= int(axis) < count
        ):
            axes.add(int(axis) % count)
        elif isinstance(axis, str) and axis in names:
            axes.add(names.index(axis))
        else:
            known = ", ".join(map(repr, [*range(count), *names]))
            raise InputError(
                f"periodic lists the axes that wrap round, and {axis!r} is none of the mask's, "
                f"which are {known}"
            )
    return tuple(sorted(axes))
