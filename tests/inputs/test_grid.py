"""`Grid`, and maps on it in each of their containers."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxggm import InputError, NoMLEError
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.inputs.grid import Grid
from jaxggm.inputs.maps import as_maps, rows_to_fit

pytestmark = pytest.mark.filterwarnings("error")

MASK = np.ones((3, 4), bool)
MASK[0, :2] = False
MAPS = np.where(MASK, np.random.default_rng(0).standard_normal((5, 3, 4)), np.nan)
ROWS = MAPS[:, MASK]
COORDINATES = {"lat": [-5.0, 0, 5], "lon": [0.0, 90, 180, 270]}
LABELLED = xr.DataArray(MAPS, COORDINATES, ("time", "lat", "lon"), "sst", {"units": "K"})


def by_distance(mask, radius, periodic):
    cells = np.argwhere(mask)
    gaps = np.abs(cells[:, None] - cells)
    for axis in periodic:
        gaps[..., axis] = np.minimum(gaps[..., axis], mask.shape[axis] - gaps[..., axis])
    return np.triu((gaps**2).sum(-1) <= radius**2 + 1e-9, 1)


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=4),
    st.sampled_from([1, 2**0.5, 1.5, 3**0.5, 2, 2.3, 7]),
    st.integers(0, 99),
)
def test_cells_within_the_radius_are_joined(shape, radius, seed):
    rng = np.random.default_rng(seed)
    mask, periodic = rng.random(shape) < 0.8, np.flatnonzero(rng.random(len(shape)) < 0.5)
    mask.flat[0] = True
    grid = Grid(mask, radius, periodic=periodic)
    assert grid.edges.tolist() == np.argwhere(by_distance(mask, radius, periodic)).tolist()
    near = by_distance(mask, 1, periodic)
    near = 1.0 * (near | near.T)
    np.testing.assert_array_equal(grid.laplacian().toarray(), np.diag(near.sum(0)) - near)
    rows = rng.random((2, 3, grid.p))
    np.testing.assert_array_equal(grid.flatten(grid.unflatten(rows)), rows)
    assert np.isnan(grid.unflatten(rows)[..., ~mask]).all()
    assert as_graph(grid).p == mask.sum()


def test_a_grid_keeps_its_labels_in_a_pickle():
    grid = pickle.loads(pickle.dumps(Grid(LABELLED[0].notnull(), 1, periodic="lon")))
    assert repr(grid) == "Grid(shape=(3, 4), p=10, radius=1, periodic=(1,))"
    with pytest.raises(InputError, match="lat = 5 at position 0, where the grid has -5"):
        grid.flatten(LABELLED[:, ::-1])


@pytest.mark.parametrize(
    ("arguments", "periodic", "message"),
    [
        ((MAPS[0],), (), "isfinite"),
        (((0, 3),), (), "no cells"),
        (((3.5, 2),), (), "must be a shape"),
        ((np.zeros((2, 2), bool),), (), "false everywhere"),
        (((3, 4), 0.5), (), "joins none"),
        (((3, 4),), (2,), "2 is none of the mask's"),
        (((3, 4),), (False, True), "False is none"),
        (((3, 4),), "lon", "'lon' is none"),
    ],
)
def test_a_bad_grid_is_refused(arguments, periodic, message):
    with pytest.raises(InputError, match=message):
        Grid(*arguments, periodic=periodic)


@pytest.mark.parametrize("mask", [MASK, LABELLED[0].notnull()])
@pytest.mark.parametrize(
    "maps",
    [
        MAPS,
        np.moveaxis(MAPS, 0, -1),
        np.ma.masked_array(np.nan_to_num(MAPS, nan=1e20), np.isnan(MAPS)),
        LABELLED,
        LABELLED.transpose("lat", "lon", "time"),
        LABELLED.transpose("lon", "time", "lat"),
        LABELLED.rename(lat="y", lon="x").expand_dims("depth", 1),
    ],
)
def test_maps_become_rows_and_come_back_as_they_came(maps, mask):
    read = as_maps(maps, Grid(mask))
    np.testing.assert_array_equal(read.rows, ROWS)
    back = read.rewritten(2 * ROWS)
    assert type(back) is type(maps)
    if isinstance(maps, xr.DataArray):
        xr.testing.assert_identical(back, maps.copy(data=2 * maps.values))
    else:
        np.testing.assert_array_equal(np.ma.filled(back, np.nan), np.ma.filled(2 * maps, np.nan))


def test_equal_sizes_are_told_apart_by_name():
    cube = xr.DataArray(np.arange(27.0).reshape(3, 3, 3), dims=("y", "x", "time"))
    read = as_maps(cube, Grid((3, 3)))
    np.testing.assert_array_equal(read.rows, cube.values.reshape(9, 3).T)
    np.testing.assert_array_equal(as_maps(cube.T, read.grid).rows, read.rows)


def test_time_may_follow_a_square_grid():
    maps = np.arange(45.0).reshape(3, 3, 5)
    np.testing.assert_array_equal(as_maps(maps, Grid((3, 3))).rows, maps.reshape(9, 5).T)


def test_time_last_without_a_grid_is_a_series_or_a_slip():
    data = xr.DataArray(ROWS.T, dims=("cell", "time"))
    with pytest.raises(InputError, match=r"a vertex for each 'cell'.*jaxggm\.Grid"):
        rows_to_fit(data, None, Grid(MASK).edges)
    with pytest.warns(UserWarning, match="each 'time' is taken for a variable"):
        rows_to_fit(data, None)
    assert rows_to_fit(data, None, Grid(5).edges)[0] is data
    np.testing.assert_array_equal(rows_to_fit(data, Grid(10))[0], ROWS)


def test_a_cell_that_never_varies_is_named():
    for data in np.nan_to_num(MAPS), np.nan_to_num(MAPS).reshape(5, 12):
        with pytest.raises(NoMLEError, match=r"never vary at the cells \(0, 0\), \(0, 1\)"):
            rows_to_fit(data, Grid((3, 4)))


def test_cells_off_the_mask_keep_their_values():
    maps = np.nan_to_num(MAPS, nan=7).astype(np.float32)
    back = as_maps(maps, Grid(MASK)).rewritten(0 * ROWS)
    assert back.dtype == np.float32
    np.testing.assert_array_equal(back, np.broadcast_to(7 * ~MASK, maps.shape))


@pytest.mark.parametrize(
    ("data", "mask", "message"),
    [
        (MAPS, (3, 4), r"no map has a value at the cells \(0, 0\), \(0, 1\), though"),
        (LABELLED, (3, 4), r"\(0, 1\) \[lat -5, lon 90\]"),
        (MAPS, ~MASK, "unlike a masked array's own"),
        (np.nan_to_num(MAPS, nan=np.inf), (3, 4), r"infinite value at the cells \(0, 0\)"),
        (MAPS[0], MASK, "fit_tied"),
        (MAPS[:, :2], MASK, r"lack the grid's shape \(3, 4\)"),
        (np.ones((4, 4, 3)), MASK, "more than one choice"),
        (LABELLED.to_dataset(), MASK, r"choose one of its variables, which are \['sst'\]"),
    ],
)
def test_maps_that_cannot_be_fitted_are_refused(data, mask, message):
    with pytest.raises(InputError, match=message):
        rows_to_fit(data, Grid(mask))
