"""`bootstrap` of a fit repeats its estimator: each resample against a fit of its own rows."""

import pickle

import jax
import numpy as np
import pytest
from gaussian_cases import NAMES, covariance, dense_fit, frame, ring, rows

import jaxggm
from jaxggm.gaussian.resampling import schemes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, RING = rows(), ring(5)
N = len(X)
I, J = (np.append(np.arange(5), ends) for ends in np.array(sorted(map(sorted, RING))).T)  # noqa: E741
RNG = np.random.default_rng(2)
COUNTS = RNG.multinomial(N, np.full(N, 1 / N), 4)
FREQUENCIES = RNG.integers(0, 4, N)
HOLES = np.where(RNG.random(X.shape) < 0.1, np.nan, X)


def assert_same(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


def test_the_ridge_is_the_fits_unless_given():
    fit = jaxggm.fit(X, RING, ridge=0.5)
    for options, ridge in (({}, 0.5), ({"ridge": 0}, 0)):
        boot = jaxggm.bootstrap(X, fit, weights=COUNTS, **options)
        for k, w in zip(boot.precision, COUNTS, strict=True):
            s = covariance(np.repeat(X, w, axis=0)) * (1 + ridge * np.eye(5))
            assert_same(k, dense_fit(s, RING)[I, J])


@pytest.mark.parametrize("options", [{"missing": "pairwise"}, {"missing": "ml", "ridge": 0.1}])
def test_incomplete_rows_are_treated_as_in_the_fit(options):
    fit = jaxggm.fit(HOLES, RING, weights=FREQUENCIES, **options)
    boot = jaxggm.bootstrap(HOLES, fit, weights=COUNTS, frequencies=FREQUENCIES)
    assert_same(boot.intervals().estimate, fit.edge_table().partial_correlation)
    for k, w in zip(boot.precision, COUNTS * FREQUENCIES, strict=True):
        assert_same(k, jaxggm.fit(np.repeat(HOLES, w, axis=0), RING, **options).precision_vector)


def test_pairwise_resamples_survive_outliers_and_flag_what_has_no_covariance():
    x, weights = HOLES.copy(), np.ones((3, N))
    x[0, 0], x[1:20, 1], x[20:40, 2], x[41:, 3] = 1e9, 0.1, np.nan, np.nan
    x[40] = X[40]
    weights[0, 0] = weights[1, 20:] = weights[1, 0] = weights[2, :20] = 0
    options = {"missing": "pairwise", "ridge": 1.0}
    with pytest.warns(UserWarning, match="2 of 3 resamples"):
        boot = jaxggm.bootstrap(x, RING, weights=weights, **options)
    assert boot.converged.tolist() == [True, False, False]
    assert_same(boot.precision[0], jaxggm.fit(x[1:], RING, **options).precision_vector)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric", "jackknife", "case-drop"])
def test_frequencies_give_the_intervals_of_repeated_rows(kind):
    frequencies = 10 * FREQUENCIES
    boot = jaxggm.bootstrap(X, RING, 3000, kind=kind, frequencies=frequencies)
    found = pickle.loads(pickle.dumps(boot)).intervals()
    wanted = jaxggm.bootstrap(np.repeat(X, frequencies, axis=0), RING, 3000, kind=kind).intervals()
    share = 1e-5 if kind == "jackknife" else 0.06
    for column in ("estimate", "lower", "upper"):
        assert (abs(found[column] - wanted[column]) < share * (wanted.upper - wanted.lower)).all()


def test_the_jackknife_of_incomplete_rows():
    options = {"missing": "pairwise", "ridge": 0.2}
    boot = jaxggm.bootstrap(HOLES, RING, kind="jackknife", **options)
    without = jaxggm.fit(np.delete(HOLES, 7, axis=0), RING, **options)
    assert_same(boot.precision[7], without.precision_vector)


@pytest.mark.parametrize("missing", ["pairwise", "ml"])
def test_parametric_resamples_get_the_gaps_and_the_ridge_once(missing):
    """A second ridge would double the variances again, and none would leave them at half."""
    fit = jaxggm.fit(HOLES, RING, missing=missing, ridge=1.0)
    boot = jaxggm.bootstrap(HOLES, fit, 16, kind="parametric")
    np.testing.assert_allclose(boot.precision[:, :5].mean(0), fit.precision_vector[:5], rtol=0.25)
    with jax.enable_x64():
        table = schemes.simulated_with_gaps(fit._fitted, HOLES, None, 0)(3)
    np.testing.assert_array_equal(np.isnan(table), np.isnan(HOLES))


def test_weights_that_the_fit_cannot_supply_are_asked_for():
    fit = jaxggm.fit(X, RING, weights=FREQUENCIES)
    for rows_, stored in (X[::-1], fit), (X, pickle.loads(pickle.dumps(fit))):
        with pytest.raises(jaxggm.InputError, match="pass the same values as frequencies"):
            jaxggm.bootstrap(rows_, stored, 3)
    with pytest.warns(UserWarning, match="unweighted estimate|do not give this fit") as caught:
        jaxggm.bootstrap(rows(seed=1), fit, 3)
    assert len(caught) == 2


def test_a_fit_of_another_matrix_is_pointed_out():
    data = frame() ** 4
    jaxggm.bootstrap(data, jaxggm.fit_covariance(data.corr().round(2), N, ring(NAMES)), 3)
    with pytest.warns(UserWarning, match="give the ranks as data"):
        jaxggm.bootstrap(data, jaxggm.fit_covariance(data.corr("spearman"), N, ring(NAMES)), 3)


def test_a_parametric_resample_needs_a_model_with_no_ridge():
    with pytest.raises(jaxggm.InputError, match='use kind="nonparametric"'):
        jaxggm.bootstrap(X[:2], RING, kind="parametric", ridge=0.5)


def test_cases_are_drawn_by_their_frequencies():
    drawn = schemes.without_replacement(N, [10, 50], 0, FREQUENCIES.astype(float))(3, 2003)
    assert (drawn <= FREQUENCIES).all()
    assert drawn.sum(axis=1).tolist() == [50, 10] * 1000
    np.testing.assert_allclose(drawn.mean(axis=0), 30 * FREQUENCIES / FREQUENCIES.sum(), atol=0.08)


def test_a_mesh_around_the_call_changes_nothing():
    expected = jaxggm.bootstrap(X, RING, 5).precision
    with jax.set_mesh(jax.make_mesh((1,), ("rows",), devices=jax.local_devices()[:1])):
        assert_same(jaxggm.bootstrap(X, RING, 5).precision, expected)
