"""Maps through a fit and back, and standard deviations that are calibrated."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import DATA
from tied_cases import drawn

import jaxggm
from jaxggm import Grid, InputError

pytestmark = pytest.mark.filterwarnings("error")

MASK = np.ones((4, 5), bool)
MASK[0, :2] = False
GRID = Grid(MASK, periodic=1)
EYE, L = np.eye(GRID.p), GRID.laplacian().toarray()
ROWS = 10 + drawn(0.2 * EYE + L, 420)
COORDINATES = {"lat": [30.0, 20, 10, 0], "lon": np.arange(0.0, 360, 72)}
MAPS = xr.DataArray(
    GRID.unflatten(ROWS), COORDINATES, ("time", "lat", "lon"), "sst", {"units": "C"}
)
PAST, NEW = MAPS[:20], MAPS[20:]
CLOUDY = NEW.where(np.random.default_rng(0).random(NEW.shape) > 0.25)


@cache
def fitted():
    return jaxggm.fit(PAST.transpose("lat", "lon", "time"), GRID)


def coverage(truth, filled, sd):
    hidden = np.asarray(sd) > 0
    return np.mean(np.abs(np.asarray(filled - truth))[hidden] < 1.96 * np.asarray(sd)[hidden])


def test_maps_give_the_fit_of_their_rows():
    plain, fit = jaxggm.fit(ROWS[:20], GRID.edges), pickle.loads(pickle.dumps(fitted()))
    np.testing.assert_allclose(fit.precision_vector, plain.precision_vector)
    assert fit.score(NEW) == pytest.approx(plain.score(ROWS[20:]))
    assert fit.score(NEW[0]) == pytest.approx(plain.score(ROWS[20:21]))
    assert (plain.grid, jaxggm.fit(PAST, fit).grid.periodic) == (None, (1,))
    assert jaxggm.fit_covariance(np.cov(ROWS.T), 420, GRID).grid is GRID
    found = jaxggm.bootstrap(PAST, fit, 3), jaxggm.bootstrap(ROWS[:20], plain, 3)
    np.testing.assert_allclose(found[0].precision, found[1].precision)


def test_a_search_within_a_grid_takes_maps():
    fit = jaxggm.lasso(MAPS, within=GRID, penalty=0.2)
    plain = jaxggm.lasso(ROWS, within=GRID.edges, penalty=0.2)
    np.testing.assert_allclose(fit.precision_vector, plain.precision_vector)
    assert fit.impute(CLOUDY).shape == CLOUDY.shape


def test_filled_maps_come_back_as_they_came():
    expected = [GRID.unflatten(each) for each in fitted().impute(GRID.flatten(CLOUDY), True)]
    for pick in lambda maps: maps, lambda maps: maps.T, lambda maps: maps[3]:
        for found, values in zip(fitted().impute(pick(CLOUDY), True), expected, strict=True):
            xr.testing.assert_allclose(found, pick(CLOUDY.copy(data=values)))
            assert (found.name, found.attrs) == ("sst", {"units": "C"})
    masked = fitted().impute(np.ma.masked_invalid(CLOUDY.values.astype(np.float32)))
    assert masked.dtype == np.float32
    np.testing.assert_array_equal(masked.mask, np.broadcast_to(~MASK, NEW.shape))
    np.testing.assert_allclose(masked.filled(np.nan), expected[0], rtol=1e-5)
    with pytest.raises(InputError, match="lat = 0 at position 0, where the grid has 30"):
        fitted().impute(CLOUDY.sortby("lat"))


def test_without_a_grid_maps_are_refused_and_rows_keep_their_labels():
    with pytest.raises(InputError, match=r"jaxggm\.Grid"):
        jaxggm.fit(PAST, GRID.edges)
    rows = xr.DataArray(GRID.flatten(CLOUDY), {"cell": np.arange(GRID.p)}, ("time", "cell"))
    filled = jaxggm.fit(ROWS[:20], GRID.edges).impute(rows)
    xr.testing.assert_allclose(filled, rows.copy(data=GRID.flatten(fitted().impute(CLOUDY))))


def test_a_fit_of_reordered_columns_has_no_grid():
    frame = pd.DataFrame(ROWS[:20]).add_prefix("cell ")
    assert jaxggm.fit(frame.iloc[:, ::-1], jaxggm.fit(frame, GRID)).grid is None


def test_calibration_is_the_quantile_of_errors_in_rows_left_out():
    hole = np.isin(np.arange(GRID.p), [5, 6, 11, 12])
    fit, errors = jaxggm.fit(ROWS[:40], GRID), []
    for held in np.arange(40) // 4 % 5 == np.arange(5)[:, None]:
        rows = ROWS[:40][held]
        filled, sd = jaxggm.fit(ROWS[:40][~held], GRID).impute(np.where(hole, np.nan, rows), True)
        errors.append(np.abs(filled - rows)[:, hole] / sd[:, hole])
    factor = np.quantile(errors, 0.95, method="inverted_cdf") / 1.959964
    today = np.where(hole, np.nan, ROWS[50])
    plain, calibrated = fit.impute(today, True), fit.impute(today, True, calibrate=ROWS[:40])
    np.testing.assert_allclose(calibrated, np.array(plain) * [[1], [factor]], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.05}, {"missing": "ml"}])
def test_calibration_mends_the_coverage_of_a_fit_to_few_maps(options):
    past = (
        CLOUDY[-60:].fillna(NEW[-60:].where(NEW[-60:].time % 2 == 0))
        if "missing" in options
        else PAST
    )
    fit = jaxggm.fit(past, GRID, **options)
    plain = coverage(NEW[:300], *fit.impute(CLOUDY[:300], True))
    mended = coverage(NEW[:300], *fit.impute(CLOUDY[:300], True, calibrate=past))
    assert plain < 0.93 < mended < 0.985


@pytest.mark.parametrize(
    ("arguments", "past", "message"),
    [((False,), PAST, "add standard_deviations"), ((True,), True, "takes the rows")],
)
def test_calibrate_needs_rows_and_something_to_scale(arguments, past, message):
    with pytest.raises(InputError, match=message):
        fitted().impute(CLOUDY, *arguments, calibrate=past)


def test_calibration_says_what_it_cannot_do():
    with pytest.warns(UserWarning, match="do not give this fit"):
        fitted().impute(CLOUDY[0], True, calibrate=NEW[:20])
    one = jaxggm.fit_tied(ROWS[0], {"I": EYE, "L": L})
    with pytest.raises(InputError, match="there is one"):
        one.impute(GRID.flatten(CLOUDY[0]), True, calibrate=ROWS[0])
    with pytest.raises(InputError, match="only 20 values"):
        fitted().impute(np.r_[np.nan, ROWS[30, 1:]], True, calibrate=PAST)


def test_calibrated_intervals_cover_real_maps():
    if not (DATA / "a1b.npz").exists():
        pytest.skip("a1b.npz is the Met Office's data; set JAXGGM_DATA to a folder that has it")
    maps = np.load(DATA / "a1b.npz")["x"][:, 18:22, 20:25].astype(float)
    order = np.random.default_rng(0).permutation(len(maps))
    past, new = maps[order[:30]], maps[order[30:]]
    cloudy = np.where(np.random.default_rng(1).random(new.shape) < 0.3, np.nan, new)
    fit = jaxggm.fit(past, Grid((4, 5)))
    assert coverage(new, *fit.impute(cloudy, True)) < 0.92
    assert 0.93 < coverage(new, *fit.impute(cloudy, True, calibrate=past)) < 0.97
