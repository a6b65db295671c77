"""Data as it comes: containers, dtypes, units, weights and missing values."""

import warnings
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from gaussian_cases import NAMES, assert_is_the_estimate, covariance, frame, mask, ring, rows
from hypothesis import given
from hypothesis import strategies as st

import jaxggm
from jaxggm.gaussian import sufficient
from jaxggm.inputs import observations as data_module

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*of a pairwise fit")
WHOLE = np.round(8 * rows())
COLUMNS = dict(zip(NAMES, WHOLE.T, strict=True))


class OnlyDLPack:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


CONTAINERS = {
    "int8": lambda: WHOLE.astype(np.int8),
    "float16": lambda: WHOLE.astype(np.float16),
    "float32": lambda: pd.DataFrame(COLUMNS).astype(np.float32),
    "nullable": lambda: pd.DataFrame(COLUMNS).astype({"a": "Int64", "b": "Float32"}),
    "objects": lambda: pd.DataFrame(COLUMNS).assign(a=[Decimal(v) for v in WHOLE[:, 0]]),
    "numeric categories": lambda: pd.DataFrame(COLUMNS).astype({"c": "category"}),
    "big-endian": lambda: WHOLE.astype(">f8"),
    "lists": WHOLE.tolist,
    "mapping": lambda: COLUMNS,
    "records": lambda: pd.DataFrame(COLUMNS).to_records(index=False),
    "polars": lambda: pl.DataFrame(COLUMNS).cast({"a": pl.Int16}),
    "lazy polars": lambda: pl.LazyFrame(COLUMNS),
    "pyarrow": lambda: pa.table(COLUMNS),
    "jax": lambda: jnp.asarray(WHOLE),
    "bfloat16": lambda: jnp.asarray(WHOLE.astype(jnp.bfloat16)),
    "dlpack": lambda: OnlyDLPack(WHOLE),
    "matrix": lambda: WHOLE.view(np.matrix),
}


def test_a_pyarrow_table_keeps_its_names_and_its_type():
    fit = jaxggm.fit(pa.table(COLUMNS), ring(5))
    assert fit.nodes == tuple(COLUMNS)
    holed = pa.table(COLUMNS | {"a": [None, *COLUMNS["a"][1:]], "site": ["x"] * 60})
    filled = fit.impute(holed)
    assert isinstance(filled, pa.Table) and filled.column_names == holed.column_names
    assert filled.to_pandas().equals(fit.impute(holed.to_pandas()))


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_float64_fit(container):
    fit = jaxggm.fit(CONTAINERS[container](), ring(5))
    assert_is_the_estimate(fit, covariance(WHOLE), ring(5))
    assert fit.deviance == pytest.approx(jaxggm.fit(WHOLE, ring(5)).deviance, rel=1e-9)


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, pl.DataFrame])
def test_booleans(wrap):
    x = rows() > 3
    assert_is_the_estimate(jaxggm.fit(wrap(x), ring(5)), covariance(x), ring(5))


@pytest.mark.parametrize(
    ("units", "shift"),
    [(1e-4, 0), (1e6, 0), (np.array([1e-6, 1, 1e3, 1e6, 1e9]), 0), (1e120, 0), (1, 1e9)],
)
def test_units_and_means_do_not_matter(units, shift):
    plain, scaled = jaxggm.fit(WHOLE, ring(5)), WHOLE * units + shift
    for fit in jaxggm.fit(scaled, ring(5)), jaxggm.fit_covariance(covariance(scaled), 60, ring(5)):
        np.testing.assert_allclose(
            fit.partial_correlations.toarray(), plain.partial_correlations.toarray(), atol=1e-7
        )
        assert fit.deviance == pytest.approx(plain.deviance, rel=1e-7)
        np.testing.assert_allclose(fit.edge_table(True).z, plain.edge_table(True).z, rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (frame().assign(c=["1"] * 9 + ["n/a"] * 51), "column 'c' holds 'n/a' at row 9"),
        (frame().assign(c=pd.Categorical(["x", "y"] * 30)), "column 'c' holds 'x'"),
        (frame().assign(c=pd.date_range("2020", periods=60)), "column 'c'"),
        (frame().assign(c=1j), "column 'c'"),
        (pl.DataFrame(COLUMNS | {"c": ["x"] * 60}), "column 'c' holds 'x'"),
        (frame().set_axis(list("abbde"), axis=1), "'b'"),
        (COLUMNS | {"d": [1.0, 2.0]}, "column 'd' has shape"),
        (rows() * 1j, "not a real number"),
        (rows() * 1e200, "overflows"),
        (rows()[:, 0], "reshape"),
        (rows()[:0], "no rows"),
        (frame().assign(d=np.nan), "every value of 'd' is missing"),
        ([[1, 2], [3]], "cannot be read"),
        (sp.csr_array(rows()), "toarray"),
        ("data.csv", "not str"),
        (None, "shape"),
    ],
)
def test_unusable_data_is_named(data, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.fit(data, ring(5))


def with_holes():
    data = frame()
    data.loc[[3, 7], "b"] = data.loc[[7, 20, 21], "e"] = np.nan
    return data


@pytest.mark.parametrize(
    "wrap",
    [
        lambda data: data,
        lambda data: data.astype("Float64"),
        lambda data: data.astype(object).where(data.notna(), pd.NA),
        lambda data: pl.DataFrame(data.to_dict("list")).fill_nan(None),
        lambda data: np.ma.masked_equal(data.fillna(-99).to_numpy(), -99),
    ],
)
def test_incomplete_rows_are_dropped_and_counted(wrap):
    with pytest.warns(UserWarning, match="dropped 4 of 60 rows") as caught:
        fit = jaxggm.fit(wrap(with_holes()), ring(5))
    assert caught[0].filename == __file__
    assert fit.n == 56
    assert "4 incomplete rows dropped" in fit.summary()
    assert_is_the_estimate(fit, covariance(with_holes().dropna()), ring(5))


def test_missing_can_be_refused():
    with pytest.raises(jaxggm.InputError, match="column 'b' at row 3"):
        jaxggm.fit(with_holes(), ring(5), missing="raise")


@pytest.mark.parametrize("missing", ["drop", "pairwise", "raise"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_an_infinity_is_never_missing(monkeypatch, missing, order):
    monkeypatch.setattr(data_module, "CHUNK_CELLS", 70)
    x = np.array(rows(), order=order)
    x[41, 3] = -np.inf
    with pytest.raises(jaxggm.InputError, match=r"infinite.* column 3 at row 41"):
        jaxggm.fit(x, ring(5), missing=missing)


def test_pairwise_uses_the_rows_that_each_pair_has(monkeypatch):
    monkeypatch.setattr(sufficient, "CHUNK_CELLS", 70)
    data = with_holes()
    s = np.array([[covariance(data[[u, v]].dropna())[0, 1] for u in NAMES] for v in NAMES])
    fit = jaxggm.fit(data, ring(5), missing="pairwise")
    assert_is_the_estimate(fit, s, ring(5))
    assert fit.deviance == pytest.approx(jaxggm.fit_covariance(s, 60, ring(5)).deviance)
    np.testing.assert_allclose(fit.mean, data.mean())
    assert "pairwise" in fit.summary()
    with pytest.warns(UserWarning, match="overstate"):
        fit.edge_table(standard_errors=True)


def test_variables_that_are_never_observed_together():
    data = frame()
    data.loc[:29, "a"] = data.loc[30:, "c"] = np.nan
    assert jaxggm.fit(data, ring(5), missing="pairwise").deviance is None
    with pytest.raises(jaxggm.InputError, match="'a', 'c' are observed together"):
        jaxggm.fit(data, [*ring(5), (0, 2)], missing="pairwise")
    with pytest.raises(jaxggm.InputError, match=r"every row.*pairwise"):
        jaxggm.fit(data, ring(5))


@given(st.integers(0, 999), st.sampled_from(["drop", "pairwise"]))
def test_weights_are_repeated_rows(seed, missing):
    counts, x = np.random.default_rng(seed).integers(0, 4, 60), with_holes().to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weighted = jaxggm.fit(x, ring(5), weights=counts, missing=missing)
        repeated = jaxggm.fit(np.repeat(x, counts, 0), ring(5), missing=missing)
    assert weighted.n == repeated.n
    assert [weighted.bic, weighted.deviance] == pytest.approx([repeated.bic, repeated.deviance])
    np.testing.assert_allclose(weighted.mean, repeated.mean)
    np.testing.assert_allclose(weighted.covariance(), repeated.covariance(), atol=1e-7)


def test_normalised_weights_get_a_warning():
    with pytest.warns(UserWarning, match="frequencies"):
        fit = jaxggm.fit(rows(), ring(5), weights=np.full(60, 1 / 60))
    assert_is_the_estimate(fit, covariance(rows()), ring(5))


@pytest.mark.filterwarnings("ignore::jaxggm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("data", "graph"),
    [
        (covariance(rows()), ring(5)),
        (frame().corr(), [("a", "b"), ("b", "d")]),
        (frame().cov().reset_index(), [("a", "b"), ("b", "d")]),
    ],
)
def test_a_covariance_passed_as_rows_gets_a_warning(data, graph):
    with pytest.warns(UserWarning, match="fit_covariance"):
        jaxggm.fit(data, graph, method="dense")


def test_covariance_is_read_only_on_the_pattern():
    s, on = covariance(rows()), mask(ring(5), 5)
    uneven = np.where(on, s, np.arange(25).reshape(5, 5))
    for given_s in np.where(on, s, np.nan), uneven, sp.csr_array(s * on), sp.coo_matrix(s * on):
        fit = jaxggm.fit_covariance(given_s, 60, ring(5))
        assert_is_the_estimate(fit, s, ring(5))
        assert fit.deviance is None
        assert "unknown" in fit.summary()


def test_labelled_covariance_is_matched_by_name():
    s, expected = frame().cov(ddof=0), jaxggm.fit(frame(), ring(NAMES))
    shuffled = s.loc[list("caebd")]
    for given_s in shuffled, s.reset_index(drop=True), pl.DataFrame(s.to_dict("list")):
        fit = jaxggm.fit_covariance(given_s, 60, ring(NAMES))
        assert fit.nodes == expected.nodes
        assert fit.deviance == pytest.approx(expected.deviance)
    part = jaxggm.fit_covariance(shuffled, 60, [("e", "b")], method="dense")
    np.testing.assert_allclose(part.covariance(), s.loc[["b", "e"], ["b", "e"]], atol=1e-7)


def changed(row, column, value):
    s = frame().cov()
    s.loc[row, column] = value
    return s


@pytest.mark.parametrize(
    ("s", "message"),
    [
        (changed("b", "c", 0.123), r"not symmetric.*'b', 'c'"),
        (changed("c", "b", np.nan), r"missing or infinite at \('b', 'c'\)"),
        (changed("d", "d", -1), "'d' a negative variance"),
        (frame().cov().rename(index={"a": "z"}), "0 rows named 'a'"),
        (frame(), "square"),
        (sp.csr_array(np.triu(covariance(rows()), -1)), "not symmetric"),
    ],
)
def test_unusable_covariance_is_named(s, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.fit_covariance(s, 60, ring(5))


def test_rounding_is_not_asymmetry():
    s = covariance(rows())
    fit = jaxggm.fit_covariance(s + 1e-12 * np.triu(s), 60, ring(5))
    assert fit.deviance == pytest.approx(jaxggm.fit(rows(), ring(5)).deviance)
