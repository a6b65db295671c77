"""`impute`, and `score` of incomplete rows."""

import jax.numpy as jnp
import missing_cases as dense
import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring
from hypothesis import given
from hypothesis import strategies as st
from missing_cases import punched, survey

import jaxggm


@pytest.fixture(scope="module")
def fit():
    return jaxggm.fit(frame(), ring(NAMES))


@given(st.integers(0, 999), st.integers(1, 12), st.floats(0, 0.9), st.permutations(NAMES))
def test_means_deviations_and_densities_are_those_of_dense_algebra(fit, seed, n, share, order):
    x = punched(frame(n, seed), share, seed)
    data = pd.DataFrame(x, columns=NAMES)[order]
    filled, spread = fit.impute(data, standard_deviations=True)
    assert list(filled) == list(spread) == order
    expected = dense.conditionals(x, fit.mean, fit.covariance())
    np.testing.assert_allclose([filled[NAMES], spread[NAMES]], expected)
    assert filled.mask(data.isna()).equals(data)
    value = dense.log_likelihood(x, fit.mean, fit.covariance())
    assert fit.score(data, missing="ml") == pytest.approx(value / n)


def test_an_empty_row_gets_the_mean_and_no_score(fit):
    empty = np.full((1, 5), np.nan)
    expected = [fit.mean], [np.sqrt(np.diag(fit.covariance()))]
    np.testing.assert_allclose(fit.impute(empty, True), expected)
    assert fit.score(np.r_[empty, frame()], missing="ml") == pytest.approx(fit.score(frame()))
    assert fit.impute(frame()[:0], True)[1].shape == (0, 5)
    with pytest.raises(jaxggm.InputError, match="no observed value"):
        fit.score(empty, missing="ml")


def test_a_frame_keeps_its_index_and_its_other_columns(fit):
    data = survey(4).assign(a=pd.array([1, None, 3, 4], "Int64"), b=[1, 2, 3, 4])
    data = data.astype({"c": "float32"}).set_axis(list("wwyz"))
    data.insert(1, "site", ["x", None, "y", "y"])
    before = data.copy()
    filled, spread = fit.impute(data, True)
    assert data.equals(before)
    assert filled[["site", "b"]].equals(data[["site", "b"]])
    assert (list(filled), filled.c.dtype) == (list(data), np.float32)
    assert spread.index.equals(data.index)
    np.testing.assert_array_equal(spread.site, [0, np.nan, 0, 0])
    x = data[NAMES].to_numpy(float, na_value=np.nan)
    np.testing.assert_allclose(filled[NAMES].to_numpy(float), fit.impute(x), rtol=1e-6)


def test_each_type_comes_back(fit):
    data = survey(9)
    x, expected = data.to_numpy(), fit.impute(data).to_numpy()
    for values in x.astype(np.float32), np.ma.masked_invalid(x), jnp.asarray(x), x.tolist():
        filled, spread = fit.impute(values, True)
        assert type(filled) is type(spread) is type(values)
        assert getattr(filled, "dtype", None) == getattr(values, "dtype", None)
        np.testing.assert_allclose(filled, expected, rtol=1e-5)
    labelled = data.assign(site="x")
    for values in labelled.to_dict("list"), dict(labelled), labelled.to_records(index=False):
        filled, spread = fit.impute(values, True)
        assert type(filled) is type(spread) is type(values)
        np.testing.assert_allclose([filled[name] for name in NAMES], expected.T)
        assert (list(filled["site"]), list(spread["site"])) == (["x"] * 9, [0] * 9)


def test_polars_comes_back(fit):
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(survey(9).to_dict("list")).fill_nan(None).with_columns(site=pl.lit("x"))
    filled, spread = fit.impute(data, True)
    assert (filled.schema, spread.columns) == (data.schema, data.columns)
    np.testing.assert_allclose(filled.drop("site").to_numpy(), fit.impute(survey(9)))
    assert fit.impute(data.lazy()).collect().equals(filled)


def test_score_drops_by_default_and_advises_only_what_it_takes(fit):
    with pytest.warns(UserWarning, match="dropped"):
        assert fit.score(survey()) == pytest.approx(fit.score(survey().dropna()))
    holed = frame(5).mask(np.eye(5, dtype=bool))
    for data in holed, holed[:1]:
        with pytest.raises(jaxggm.InputError, match='missing="ml"') as error:
            fit.score(data)
        assert "pairwise" not in str(error.value)
    for missing, message in ("raise", "is missing"), ("pairwise", "must be one of"):
        with pytest.raises(jaxggm.InputError, match=message):
            fit.score(holed, missing=missing)


def test_bad_rows_are_refused(fit):
    with pytest.raises(jaxggm.InputError, match=r"infinite.*'b' at row 0"):
        fit.impute(survey().assign(b=np.inf))
    with pytest.raises(jaxggm.InputError, match="'c'"):
        fit.impute(survey().drop(columns="c"))
    with pytest.raises(jaxggm.InputError, match="4 columns"):
        fit.impute(np.ones((3, 4)))
