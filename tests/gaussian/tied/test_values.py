"""`fit_tied` against R's values, dense fits and the likelihood itself."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from tied_cases import (
    assert_maximum,
    dense_fit,
    drawn,
    entries,
    lattice_terms,
    log_likelihood,
    parameters_of,
)

import jaxggm
from jaxggm import ConvergenceWarning, InputError, NoMLEError
from jaxggm.gaussian.tied import estimation

pytestmark = pytest.mark.filterwarnings("error")

EYE, MINUS_A, L = lattice_terms(5, 6)
CAR = {"I": EYE, "A": MINUS_A}
MAP = 3 + drawn(EYE + 0.24 * MINUS_A, 1)[0]
ONES = np.ones((30, 1))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("columbus", [0.16111036, 92.642286, -183.419023, -1.0280819, 0.32969223]),
        ("ncsids", [0.05273773, 0.61070968, -117.610526, 0.04233656, 0.00624409]),
    ],
)
def test_a_conditional_autoregression_has_the_values_of_spautolm(real_data, name, expected):
    data, edges = real_data(f"car/{name}"), real_data(f"car/{name}-edges").to_numpy()
    upper = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(len(data),) * 2)
    terms = {"I": sparse.eye_array(len(data)), "A": -(upper + upper.T)}
    fit = jaxggm.fit_tied(data["y"], terms, covariates=data.drop(columns="y"))
    first, second = fit.coefficients["estimate"]
    found = [second / first, 1 / first, fit.log_likelihood, *fit.mean_coefficients.iloc[1]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    count = 2 + data.shape[1] - 1
    assert fit.aic == pytest.approx(-2 * expected[2] + 2 * count)
    assert fit.bic == pytest.approx(-2 * expected[2] + count * np.log(len(data)))


def test_equal_entries_agree_with_a_dense_fit(real_data):
    marks = real_data("math")
    classes = [[(0, 0), (4, 4)], [(1, 1), (3, 3)], [(2, 2)], [(0, 1), (0, 2)]]
    classes += [[(1, 2), (2, 4)], [(2, 3)], [(3, 4)]]
    terms = {f"class {c}": entries(5, *pairs) for c, pairs in enumerate(classes)}
    fit = jaxggm.fit_tied(marks, terms)
    expected = dense_fit(marks.to_numpy(), terms, [0.005, 0.01, 0.02, *[-0.002] * 4])
    np.testing.assert_allclose(fit.coefficients["estimate"], expected, rtol=1e-6)
    assert_maximum(fit, marks.to_numpy(float), terms, np.eye(5))
    assert (fit.nodes, fit.df) == (tuple(marks.columns), 8)
    assert fit.deviance == pytest.approx(0.8957120 + fit.compare(jaxggm.fit(marks, fit)).statistic)


@pytest.mark.parametrize("share", [0, 0.2])
def test_a_term_for_each_entry_gives_the_free_fit(share):
    ring = [(0, 1), (1, 2), (2, 3), (0, 3)]
    x = drawn(2 * np.eye(4) - 0.9 * entries(4, *ring), 80) * [1e-6, 1, 1e3, 1e9] + [0, 1e6, 0, 0]
    x[np.random.default_rng(0).random(x.shape) < share] = np.nan
    terms = {pair: entries(4, pair) for pair in [*zip(range(4), range(4), strict=True), *ring]}
    tied, free = jaxggm.fit_tied(x, terms, missing="ml"), jaxggm.fit(x, ring, missing="ml")
    np.testing.assert_allclose(tied.precision_vector, free.precision_vector, rtol=1e-6)
    np.testing.assert_allclose(tied.mean, free.mean, rtol=1e-6)
    assert (tied.deviance, tied.df) == (pytest.approx(free.deviance), free.df)
    for table in lambda fit: fit.edge_table(True, level=0.9), lambda fit: fit.centrality():
        pd.testing.assert_frame_equal(table(tied), table(free), rtol=1e-4, atol=0)


@settings(max_examples=20)
@given(st.sampled_from([1, 2, 30]), st.sampled_from([0, 0.3]), st.booleans(), st.integers(0, 999))
def test_any_terms_reach_the_maximum(n, share, regression, seed):
    rng, p = np.random.default_rng(seed), 12
    others = np.triu(rng.standard_normal((2, p, p)) * (rng.random((2, p, p)) < 0.3))
    others += others.mT
    k = others[0] + (0.05 - np.linalg.eigvalsh(others[0])[0]) * np.eye(p)
    # No term is diagonal, and the identity is no sum of them.
    terms = {"a": k + 3 * others[1], "b": others[1]}
    covariates = np.c_[np.ones(p), rng.standard_normal(p)] if regression or n < 30 else None
    x = drawn(k, n, seed) + 5
    x[:, :8][rng.random((n, 8)) < share] = np.nan
    fit = jaxggm.fit_tied(x, terms, covariates=covariates, missing="ml")
    assert_maximum(fit, x, terms, np.eye(p) if covariates is None else covariates)


def test_a_thin_wedge_of_definite_sums_is_found():
    tilt = np.diag(np.arange(30) - 14.5)
    terms = {"a": L + 1e-3 * entries(30, (0, 0)) + tilt, "b": tilt, "c": L @ L + tilt}
    x = drawn(L + 0.1 * EYE, 50)
    fit = jaxggm.fit_tied(x, terms, tol=1e-5)
    assert fit.converged
    assert np.linalg.eigvalsh(fit.precision.toarray())[0] > 0
    for term in terms.values():
        fitted, seen = (np.sum(term * s) for s in (fit.covariance(), np.cov(x.T, bias=True)))
        assert abs(fitted - seen) < 1e-5 * np.abs(term).sum() * fit.covariance().max()


def test_terms_are_told_apart_in_any_units():
    units = 10.0 ** np.linspace(-5, 5, 30)
    terms = {"I": EYE, "L": EYE + L, "far": EYE + entries(30, (28, 29))}
    x = drawn(EYE + L, 20)
    scaled = {name: term / np.outer(units, units) for name, term in terms.items()}
    found, expected = jaxggm.fit_tied(x * units, scaled), jaxggm.fit_tied(x, terms)
    np.testing.assert_allclose(found.coefficients, expected.coefficients, rtol=1e-4)


def test_standard_errors_come_from_the_information():
    terms = {"I": EYE, "L": L, "LL": L @ L}
    fit = jaxggm.fit_tied(drawn(0.1 * EYE + L @ L, 4), terms, covariates=ONES)
    products = [fit.covariance() @ term for term in terms.values()]
    information = [[2 * np.trace(a @ b) for a in products] for b in products]
    expected = [*np.diag(np.linalg.inv(information)), 1 / (4 * fit.precision.sum())]
    np.testing.assert_allclose(list(parameters_of(fit))[1], np.sqrt(expected), rtol=1e-5)


def test_with_holes_they_come_from_the_observed_information():
    x = np.where(np.arange(30) % 4 == 1, np.nan, MAP)
    fit = jaxggm.fit_tied(x, CAR, missing="ml")
    assert_maximum(fit, x, CAR, ONES)
    found, errors = parameters_of(fit)
    steps = 1e-4 * np.diag(errors)

    def mixed(a, b):
        ends = [
            log_likelihood(x, CAR, ONES, found + step) for step in (a + b, -a - b, a - b, b - a)
        ]
        return np.dot(ends, [-1, -1, 1, 1]) / 4e-8

    information = np.array([[mixed(a, b) for a in steps] for b in steps])
    np.testing.assert_allclose(np.diag(np.linalg.inv(information))[:2], 1, rtol=1e-3)
    np.testing.assert_allclose(information[2, 2], 1, rtol=1e-3)


def test_the_level_pass_reaches_an_estimate_next_to_the_edge(monkeypatch):
    monkeypatch.setattr(estimation, "MAX_CACHED_PARAMETERS", 0)
    eye, minus_a, _ = lattice_terms(18, 18)
    values, vectors = np.linalg.eigh(-minus_a)
    x = 1e3 * vectors[:, -1] + np.random.default_rng(0).standard_normal(324)
    fit = jaxggm.fit_tied(x, {"I": eye, "A": minus_a}, covariates=np.empty((324, 0)))
    spectrum = fit.coefficients["estimate"].to_numpy() @ [values**0, -values]
    assert fit.converged
    assert 0 < spectrum.min() < 1e-5 * spectrum.max()
    for weights in 1, values:
        np.testing.assert_allclose(
            np.sum(weights / spectrum), np.sum(weights * (x @ vectors) ** 2), rtol=1e-7
        )


@pytest.mark.parametrize(
    ("x", "terms", "message"),
    [
        (np.full(30, 0.1), CAR, "the mean fits every value"),
        (MAP, CAR | {"own": entries(30, (4, 4))}, "coefficients of 'own'.*combination of 4 has"),
        (np.c_[MAP, 0 * MAP + 0.1], {v: entries(2, (v, v)) for v in (0, 1)}, "combination of 1 "),
        (np.outer(MAP[:9], np.ones(30)), {"I": EYE, "L": L}, "coefficients of 'L',"),
    ],
)
def test_an_unbounded_likelihood_has_no_estimate(x, terms, message):
    if "own" in terms:
        x = np.where(np.arange(30) == 4, x.mean(), x)
    with pytest.raises(NoMLEError, match=message):
        jaxggm.fit_tied(x, terms)


def test_a_maximum_that_holes_put_on_the_edge_is_not_called_converged():
    terms = {
        name: sparse.block_diag([sparse.coo_array(term), term[0, 0] * np.eye(8)])
        for name, term in CAR.items()
    }
    terms["A"] = sparse.block_diag([sparse.coo_array(MINUS_A), np.eye(8) - 1])
    x = np.append(3 + drawn(EYE + 0.26 * MINUS_A, 1, 1)[0], np.full(8, np.nan))
    with pytest.warns(ConvergenceWarning, match="edge of the cone.*still rises"):
        fit = jaxggm.fit_tied(x, terms, missing="ml")
    first, second = fit.coefficients["estimate"]
    assert not fit.converged
    assert second / first == pytest.approx(1 / 7)
    assert fit.coefficients["std_error"].isna().all()


def test_a_term_that_only_holes_touch_is_named():
    terms = {name: sparse.block_diag([sparse.coo_array(term), [[0]]]) for name, term in CAR.items()}
    with pytest.warns(ConvergenceWarning, match="do not determine 'island'"):
        fit = jaxggm.fit_tied(
            [*MAP, np.nan], terms | {"island": entries(31, (30, 30))}, missing="ml"
        )
    assert not fit.converged


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ([EYE], {}, "must be a dict"),
        ({"L": L}, {}, "no positive definite sum"),
        ({"L": L, "LL": L @ L}, {}, "no positive definite sum"),
        ({"L": L, "tilt": np.diag(np.arange(30) - 14.5)}, {}, "no positive definite sum"),
        ({"A": MINUS_A, "corner": entries(30, (0, 0))}, {}, "no positive definite sum"),
        (CAR | {"x": L @ L, "B": EYE - MINUS_A}, {}, "terms 'I', 'A', 'B' are linearly dependent"),
        (CAR | {"none": 0 * L}, {}, "'none' is all zeros"),
        ({"I": EYE, "W": MINUS_A / np.diag(L)}, {}, "'W' is not symmetric.*rows sum to 1"),
        ({"I": EYE, "A": np.where(MINUS_A, MINUS_A, np.nan)}, {}, r"not finite at \(0, 0\)"),
        ({"I": np.eye(29)}, {}, "must be 30 x 30"),
        (CAR, {"covariates": ONES.T}, "a row for each of the 30"),
        (CAR, {"covariates": {"a": MAP, "b": MAP**2, "c": 2 * MAP}}, "'a', 'c' are linearly"),
        (CAR, {"covariates": np.where(MAP > 3, 1, np.nan)}, "needs all its covariates"),
        (CAR, {"missing": "pairwise"}, "missing must be one of"),
    ],
)
def test_bad_terms_and_covariates_are_refused(terms, options, message):
    with pytest.raises(InputError, match=message):
        jaxggm.fit_tied(MAP, terms, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (MAP.reshape(5, 6), r"grid.flatten\(map\)"),
        (MAP.reshape(1, 5, 6), "Grid.flatten"),
        (np.where(MAP > 3, MAP, np.nan), 'use missing="ml"'),
        (np.full(30, np.nan), "every value"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        jaxggm.fit_tied(data, CAR)


def test_a_code_for_land_gets_a_warning():
    with pytest.warns(UserWarning, match="-9999 in 'the map'"):
        jaxggm.fit_tied(np.where(np.arange(30) < 3, -9999, MAP), CAR)
