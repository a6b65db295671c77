"""Survey weights and replicate weights, and the warnings where they are taken for counts."""

import pickle

import numpy as np
import pytest
from gaussian_cases import NAMES, dense_fit, ring
from hypothesis import given
from hypothesis import strategies as st
from survey_cases import clustered, jackknife

import jaxggm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLE = clustered(np.random.default_rng(0))
DATA, WEIGHT, RING = SAMPLE[NAMES], SAMPLE.weight.to_numpy(), ring(NAMES)
REPLICATES, SCALE = jackknife(SAMPLE)
WANTED = [[0.29018227, 0.06924551, 0.48398409], [0.03650751, -0.12240532, 0.19359522]]


def test_the_moments_are_weighted_and_the_size_is_kishs():
    fit = jaxggm.fit(SAMPLE, RING, survey_weights="weight")
    s = np.cov(DATA.T, aweights=WEIGHT, bias=True)
    np.testing.assert_allclose(fit.precision.toarray(), dense_fit(s, ring(5)), atol=1e-6)
    assert fit.n == pytest.approx(WEIGHT.sum() ** 2 / (WEIGHT**2).sum())
    assert fit.deviance == pytest.approx(jaxggm.fit_covariance(s, fit.n, ring(5)).deviance)
    assert "ignore clusters" in fit.summary()


@given(st.integers(-200, 200), st.sampled_from([jaxggm.select, jaxggm.lasso]))
def test_the_scale_of_the_weights_changes_nothing(power, search):
    one, other = (search(DATA, survey_weights=WEIGHT * scale) for scale in (1, 10.0**power))
    assert (one.n, one.bic) == pytest.approx((other.n, other.bic), rel=1e-10)
    np.testing.assert_allclose(one.precision_vector, other.precision_vector, rtol=1e-6)


def test_a_named_column_is_no_variable_and_is_found_again_after_a_pickle():
    data = SAMPLE[[*NAMES, "weight"]]
    fit = pickle.loads(pickle.dumps(jaxggm.lasso(data, 0.1, survey_weights="weight")))
    assert list(fit.nodes) == NAMES
    boot = jaxggm.bootstrap(data[::-1], fit, 2, reselect=True).intervals().query("estimate != 0")
    np.testing.assert_allclose(boot.estimate, fit.edge_table().partial_correlation, atol=1e-6)


def test_the_intervals_of_rs_survey():
    """From `withReplicates` on `as.svrepdesign(..., type = "JKn", mse = TRUE)`, in survey 4.1.1."""
    options = {"replicate_weights": REPLICATES, "replicate_scale": SCALE}
    boot = jaxggm.bootstrap(SAMPLE, [NAMES], survey_weights="weight", **options)
    found = pickle.loads(pickle.dumps(boot)).intervals().iloc[:2, 2:]
    np.testing.assert_allclose(found, WANTED, atol=1e-7)
    assert "replicate weights" in boot.summary()


def test_a_row_with_no_weight_counts_for_nothing():
    with pytest.warns(UserWarning, match="1 of 300 rows have no value of survey_weights"):
        fit = jaxggm.fit(DATA, RING, survey_weights=np.append(np.nan, WEIGHT[1:]))
    assert fit.bic == pytest.approx(jaxggm.fit(DATA[1:], RING, survey_weights=WEIGHT[1:]).bic)


def test_weights_that_are_no_counts_are_pointed_out():
    for search in jaxggm.select, lambda data, **weights: jaxggm.lasso(data, 0.1, **weights):
        with pytest.warns(UserWarning, match="pass them as survey_weights"):
            search(DATA, weights=WEIGHT)
    jaxggm.fit(DATA, RING, weights=WEIGHT / WEIGHT.mean())
    jaxggm.fit(DATA, RING, weights=WEIGHT.round())


def test_replicates_are_told_from_counts():
    for replicates in (
        REPLICATES,
        REPLICATES.round(),
        REPLICATES / WEIGHT.mean(),
        REPLICATES / WEIGHT,
    ):
        with pytest.warns(UserWarning, match="pass those as replicate_weights"):
            jaxggm.bootstrap(DATA, RING, weights=replicates)
    rng = np.random.default_rng(0)
    clusters = rng.exponential(size=(30, 30))[:, SAMPLE.cluster]
    for counts in rng.dirichlet(np.ones(300), 30), clusters, rng.poisson(1, (30, 300)):
        jaxggm.bootstrap(DATA, RING, weights=counts)
    options = {"replicate_weights": REPLICATES / WEIGHT, "replicate_scale": SCALE}
    with pytest.warns(UserWarning, match="multiply each replicate"):
        jaxggm.bootstrap(DATA, RING, survey_weights=WEIGHT, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey_weights": "wait"}, "0 columns are named 'wait'"),
        ({"survey_weights": "a"}, "'a' gives the survey weights"),
        ({"survey_weights": -WEIGHT}, "not negative"),
        ({"survey_weights": 0 * WEIGHT}, "positive"),
        ({"survey_weights": WEIGHT[1:]}, "each of the 300 rows"),
        ({"survey_weights": SAMPLE.weight[::-1]}, "another order"),
        ({"frequencies": np.ones(300)}, "give one of them"),
        ({"replicate_weights": REPLICATES}, "need the replicate_scale"),
        ({"replicate_scale": 1}, "there are none"),
        ({"replicate_weights": REPLICATES.T, "replicate_scale": 1}, r"replicate_weights\.T"),
        ({"replicate_weights": REPLICATES, "weights": REPLICATES}, "both resamples"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.bootstrap(SAMPLE, RING, **{"survey_weights": "weight"} | options)
