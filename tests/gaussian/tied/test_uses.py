"""What can be done with a fit that has tied parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import W
from tied_cases import drawn, lattice_terms

import jaxggm
from jaxggm import InputError

pytestmark = pytest.mark.filterwarnings("error")

EYE, MINUS_A, L = lattice_terms(5, 6)
CAR = {"I": EYE, "A": MINUS_A}
NAMES = [f"r{v}" for v in range(30)]
SLOPE = pd.DataFrame({"one": 1.0, "east": np.arange(30) % 6}, index=NAMES)
ROWS = pd.DataFrame(drawn(EYE + 0.2 * MINUS_A, 40) + SLOPE.to_numpy() @ [3, 0.5], columns=NAMES)
MAP = ROWS.iloc[0]


def test_labels_are_matched_by_name():
    plain = jaxggm.fit_tied(MAP.to_numpy(), CAR, covariates=SLOPE.to_numpy())
    weights = W({NAMES[v]: [NAMES[u] for u in np.flatnonzero(MINUS_A[v])] for v in range(30)})
    terms = {"I": pd.DataFrame(EYE, NAMES, NAMES).iloc[::-1], "A": weights}
    named = jaxggm.fit_tied(MAP.sample(frac=1, random_state=0), terms, covariates=SLOPE[::-1])
    np.testing.assert_allclose(
        named.coefficients, plain.coefficients * np.array([[1, 1], [-1, 1]]), rtol=1e-5
    )
    np.testing.assert_allclose(named.mean_coefficients, plain.mean_coefficients, rtol=1e-5)
    assert named.mean_coefficients.index.tolist() == ["one", "east"]


def test_one_map_is_filled_and_scored_as_a_vector():
    holed = MAP.mask(np.arange(30) % 7 == 0)
    fit = jaxggm.fit_tied(holed, CAR, covariates=SLOPE, missing="ml")
    fit, gap = pickle.loads(pickle.dumps(fit)), holed.isna().to_numpy()
    filled, sd = fit.impute(holed[::-1], standard_deviations=True)
    k = fit.precision.toarray()
    inverse = np.linalg.inv(k[np.ix_(gap, gap)])
    expected = fit.mean[gap] - inverse @ k[gap][:, ~gap] @ (holed - fit.mean)[~gap]
    np.testing.assert_allclose(filled[NAMES][gap], expected)
    np.testing.assert_allclose(sd[NAMES][gap], np.sqrt(np.diag(inverse)))
    np.testing.assert_allclose(fit.impute(holed.to_numpy()), filled[NAMES])
    assert fit.score(holed, missing="ml") == pytest.approx(fit.log_likelihood)
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + 4 * np.log(25))
    assert f"{fit.mean_coefficients['estimate']['east']:.6g}" in fit.summary()


def test_nested_models_are_compared():
    chain = [
        jaxggm.fit_tied(ROWS, {"I": EYE}, covariates=SLOPE[["one"]]),
        jaxggm.fit_tied(ROWS, {"I": EYE, "L": L}, covariates=SLOPE),
        jaxggm.fit_tied(ROWS, CAR | {"degrees": np.diag(np.diag(L))}),
        jaxggm.fit(ROWS[NAMES[::-1]], pd.DataFrame(MINUS_A, NAMES, NAMES)),
    ]
    for small, large, df in zip(chain, chain[1:], [2, 29, 76], strict=False):
        test = small.compare(large)
        assert test == large.compare(small)
        assert test[:2] == (pytest.approx(2 * (large.log_likelihood - small.log_likelihood)), df)
    assert (chain[-1].coefficients, chain[-1].mean_coefficients) == (None, None)
    for other, message in [
        (jaxggm.fit_tied(ROWS, CAR), "the term 'L' is no sum"),
        (jaxggm.fit_tied(ROWS, {"I": EYE}), "is not in the larger"),
        (jaxggm.fit_tied(ROWS, {"I": EYE, "L": L}, covariates=SLOPE**2), "covariate 'east'"),
        (jaxggm.fit_tied(2 * ROWS, {"I": EYE, "L": L}), "different data"),
    ]:
        with pytest.raises(InputError, match=message):
            chain[1].compare(other)


def test_parametric_resamples_of_one_map_are_refits_of_draws():
    fit = jaxggm.fit_tied(MAP, CAR, covariates=SLOPE)
    boot = jaxggm.bootstrap(MAP[::-1], fit, 60, kind="parametric")
    assert boot.converged.all()
    assert np.ptp(boot.partial_correlations, axis=1).max() < 1e-12
    first, second = fit.coefficients["estimate"]
    np.testing.assert_allclose(boot.intervals()["estimate"], second / first, rtol=1e-6)
    own = [jaxggm.fit_tied(row, CAR, covariates=SLOPE) for _, row in fit.sample(60, 1).iterrows()]
    own = np.array([each.partial_correlations[0, 1] for each in own])
    assert abs(boot.partial_correlations.mean() - own.mean()) < 3 * own.std() * (2 / 60) ** 0.5
    assert 0.6 < boot.partial_correlations[:, 0].std() / own.std() < 1.6
    with pytest.raises(InputError, match='kind="parametric"'):
        jaxggm.bootstrap(MAP, fit, 5)


@pytest.mark.parametrize("share", [0, 0.1])
def test_a_resample_of_rows_is_the_tied_fit_of_those_rows(share):
    rng = np.random.default_rng(0)
    data, counts = ROWS.mask(rng.random(ROWS.shape) < share), rng.integers(0, 3, (2, 40))
    fit = jaxggm.fit_tied(data, CAR, covariates=SLOPE, missing="ml")
    boot = jaxggm.bootstrap(data, fit, weights=counts)
    again = jaxggm.fit_tied(
        data.loc[data.index.repeat(counts[1])], CAR, covariates=SLOPE, missing="ml"
    )
    np.testing.assert_allclose(boot.precision[1], again.precision_vector, rtol=1e-6)
    with pytest.warns(UserWarning, match="do not give this fit"):
        jaxggm.bootstrap(data**3, fit, 1)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.test_edges(),
        lambda fit: fit.ebic(),
        lambda fit: jaxggm.posterior(ROWS, fit),
        lambda fit: jaxggm.compare_groups(ROWS, np.arange(40) % 2, fit),
        lambda fit: jaxggm.bootstrap(ROWS, fit, ridge=0.1),
    ],
)
def test_what_would_untie_the_parameters_is_refused(use):
    with pytest.raises(InputError, match="tied parameters"):
        use(jaxggm.fit_tied(ROWS, CAR))
