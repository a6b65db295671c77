"""Which axes of an array of maps are those of the grid: by name, or else by size."""

from collections.abc import Hashable, Iterable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.frames import is_instance

_TIMES = ("time", "t", "date", "day", "month", "year", "valid_time")


class Frame(NamedTuple):
    """For each axis of a grid, its name in a DataArray, and its coordinates if they are numbers."""

    names: tuple[Hashable, ...]
    coordinates: tuple[np.ndarray | None, ...]


def is_labelled(data: Any) -> bool:
    """Whether `data` is an xarray DataArray."""
    return is_instance(data, "xarray", "DataArray")


def frame_of(data: Any, axes: Iterable[int]) -> Frame | None:
    """The labels of those axes of a DataArray, and None for any other array."""
    if not is_labelled(data):
        return None
    names = tuple(data.dims[axis] for axis in axes)
    numeric = [name in data.coords and data[name].dtype.kind in "fiu" for name in names]
    values = [
        np.array(data[n], float) if ok else None for n, ok in zip(names, numeric, strict=True)
    ]
    return Frame(names, tuple(values))


def grid_axes(
    data: Any, sizes: tuple[int, ...], shape: tuple[int, ...], frame: Frame | None
) -> tuple[int, ...]:
    """The axis of `data`, whose shape is `sizes`, for each axis of a grid."""
    if frame is not None and is_labelled(data) and set(frame.names) <= set(data.dims):
        found = [axes for axes in [data.get_axis_num(frame.names)] if _fits(sizes, axes, shape)]
    else:
        found = _by_size(data, sizes, shape)
    if len(found) != 1:
        has = dict(data.sizes) if is_labelled(data) else sizes
        wants = shape if frame is None else dict(zip(frame.names, shape, strict=True))
        cause = "more than one choice of their axes has" if found else "they lack"
        raise InputError(
            f"the maps have the shape {has}, and {cause} the grid's shape {wants}; give maps of "
            f"that grid, with its axes last"
        )
    if frame is not None and (own := frame_of(data, found[0])) is not None:
        _check_coordinates(own, frame)
    return found[0]


def _fits(sizes: tuple[int, ...], axes: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return tuple(sizes[axis] for axis in axes) == shape


def _by_size(data: Any, sizes: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The last axes or the first if they fit, or else every choice that does. Time comes last."""
    every = list(range(len(sizes)))
    spatial = [axis for axis in every if not (is_labelled(data) and is_time(data, axis))]
    for axes in spatial, every:
        for ends in tuple(axes[-len(shape) :]), tuple(axes[: len(shape)]):
            if _fits(sizes, ends, shape):
                return [ends]
        if found := [some for some in permutations(axes, len(shape)) if _fits(sizes, some, shape)]:
            return found
    return []


def is_time(data: Any, axis: int) -> bool:
    """Whether an axis of a DataArray is time, by its name or its coordinates."""
    name = data.dims[axis]
    return str(name).lower() in _TIMES or data[name].dtype.kind in "mM"


def _check_coordinates(own: Frame, grid: Frame) -> None:
    for name, given, known in zip(own.names, own.coordinates, grid.coordinates, strict=True):
        if given is None or known is None:
            continue
        # Files often keep coordinates in float32, or rounded.
        slack = np.abs(np.diff(known)).min() / 20 if len(known) > 1 else 1e-5 * abs(known[0])
        for place in np.flatnonzero(np.abs(given - known) > slack)[:1]:
            raise InputError(
                f"the maps have {name} = {given[place]:g} at position {place}, where the grid has "
                f"{known[place]:g}; put them on the grid's coordinates with sortby or sel, or pass "
                f"their .values to match them by position"
            )
