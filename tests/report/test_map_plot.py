"""What a map shows."""

import matplotlib
import matplotlib.pyplot
import numpy as np
import pytest
import xarray as xr

import jaxggm
from jaxggm import Grid, InputError

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def closed():
    yield
    matplotlib.pyplot.close("all")


def stretched(grid, xy, angle):
    """A fit whose correlation reaches twice as far along `angle` as across it."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    steps = (xy[:, None] - xy) @ turn / [8, 4]
    return jaxggm.fit_covariance(np.exp(-(steps**2).sum(-1)) + 1e-3 * np.eye(grid.p), 50, grid)


def long_axes(ax):
    """The angle of each ellipse, and its length over its width."""
    outlines = np.array([path.vertices[:-1] for path in ax.collections[-1].get_paths()])
    _, sizes, axes = np.linalg.svd(outlines - outlines.mean(axis=1, keepdims=True))
    return np.arctan2(axes[:, 0, 1], axes[:, 0, 0]) % np.pi, sizes[:, 0] / sizes[:, 1]


@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat")])
def test_colours_and_ellipses_lie_where_the_coordinates_say(dims):
    mask = xr.DataArray(np.ones((4, 5), bool), {"lat": [3.0, 2, 1, 0], "lon": 1.5 * np.arange(5)})
    mask[0, 0] = False
    grid = Grid(mask := mask.transpose(*dims))
    xy = np.column_stack([grid.flatten(mask * mask[name]) for name in ("lon", "lat")])
    fit = stretched(grid, xy, 0.6)
    ax = fit.plot(kind="map")
    ax.figure.canvas.draw()
    deviations = mask.copy(data=grid.unflatten(fit.precision.diagonal() ** -0.5))
    painted = ax.collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(painted, deviations.transpose("lat", "lon"))
    assert (ax.get_xlabel(), ax.get_ylim()) == ("lon", (-0.5, 3.5))
    for each in ax, fit.plot(kind="map", layout=xy):
        angles, ratios = long_axes(each)
        np.testing.assert_allclose(np.median(angles), 0.6, atol=0.03)
        np.testing.assert_allclose(np.median(ratios), 2, rtol=0.05)


def test_an_edge_that_wraps_round_is_one_step_long():
    grid = Grid((3, 6), periodic=1)
    terms = {"I": np.eye(18), "L": grid.laplacian()}
    fit = jaxggm.fit_tied(np.random.default_rng(0).standard_normal((9, 18)).cumsum(1), terms)
    ratios = long_axes(fit.plot(kind="map", layout=grid))[1].reshape(6, 3).T
    np.testing.assert_allclose(ratios, ratios[:, :1] + 0 * ratios)


@pytest.mark.parametrize(("shape", "panels"), [((1,), 1), ((7,), 1), ((2, 1, 3), 1), ((2, 40), 3)])
def test_thin_grids_and_fits_without_edges_are_drawn(shape, panels):
    grid = Grid(shape)
    x = np.random.default_rng(0).standard_normal((9, grid.p))
    fit = jaxggm.fit_tied(x, {"I": np.eye(grid.p)})
    assert len(fit.plot(kind="map", layout=grid).figure.axes) == panels + 1
    ax = matplotlib.pyplot.subplots()[1]
    assert fit.plot(ax, kind="map", layout=np.zeros((grid.p, 2))) is ax
    ax.figure.canvas.draw()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "where the variables lie"),
        ({"layout": Grid((2, 2, 2))}, "two dimensions"),
        ({"layout": Grid((3, 3))}, "9 cells"),
        ({"layout": Grid((2, 4)), "minimum": 0.1}, "leave it out for the map"),
    ],
)
def test_a_map_that_cannot_be_drawn_is_refused(options, message):
    fit = jaxggm.fit_tied(np.arange(8.0), {"I": np.eye(8)})
    with pytest.raises(InputError, match=message):
        fit.plot(kind="map", **options)
