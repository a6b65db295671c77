"""`missing="ml"` finds the maximum of the observed values' likelihood, or says why it cannot."""

import pickle

import missing_cases as dense
import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring, rows
from hypothesis import given
from hypothesis import strategies as st
from missing_cases import assert_is_stationary, punched, survey

import jaxggm
from jaxggm.gaussian.missing import algebra, em, expectation, holes, unrestricted
from jaxggm.gaussian.result import fitted_of
from jaxggm.gaussian.search.likelihood import Likelihood
from jaxggm.inputs.observations import observations

RING = ring(NAMES)


def ml(data, graph=RING, **options):
    return jaxggm.fit(data, graph, missing="ml", **options)


@given(st.integers(0, 999), st.floats(0.01, 0.4), st.integers(-6, 9))
def test_the_likelihood_equations_hold_in_any_units(seed, share, power):
    x = punched(rows(100, 5, seed), share, seed) * np.logspace(0, power, 5)
    assert_is_stationary(ml(x, ring(5)), x)


def test_values_of_other_software(real_data):
    bfi = real_data("bfi")
    names = list(bfi)
    path, cycle = ml(bfi, ring(names)[:-1]), ml(bfi, ring(names))
    for fit, values in (path, [2.4126785, -0.302117]), (cycle, [2.4127888, -0.300276]):
        assert [fit.mean[0], fit.partial_correlations[0, 1]] == pytest.approx(values, abs=6e-7)
    assert path.log_likelihood == pytest.approx(-116681.83164, abs=1e-5)
    assert cycle.log_likelihood == pytest.approx(-116663.74406, abs=1e-5)
    assert path.log_likelihood + path.deviance / 2 == pytest.approx(-111941.24704, abs=1e-5)
    assert (path.deviance, path.df, path.n) == (pytest.approx(9481.1692, abs=1e-4), 276, 2800)


def test_the_deviance_and_the_indices_are_against_fits_of_the_same_rows():
    fit, whole, empty = (ml(survey(), graph) for graph in (RING, [NAMES], list(zip(NAMES))))
    assert_is_stationary(whole, survey())
    assert_is_stationary(empty, survey())
    assert (fit.deviance, fit.df, fit.p_value) == pytest.approx(fit.compare(whole))
    assert fit.deviance == pytest.approx(2 * (whole.log_likelihood - fit.log_likelihood))
    tli = (empty.deviance / 10 - fit.deviance / 5) / (empty.deviance / 10 - 1)
    assert f"{tli:.3f}" in fit.summary()
    assert "EM with" in fit.summary()


def test_complete_rows_get_the_plain_fit():
    assert np.array_equal(ml(frame()).precision_vector, jaxggm.fit(frame(), RING).precision_vector)


def test_weights_are_frequencies_and_empty_rows_do_not_count():
    data, weights = survey(), np.arange(120) % 3
    data.iloc[1] = np.nan
    weighted, repeated = ml(data, weights=weights), ml(data.loc[data.index.repeat(weights)])
    assert (weighted.n, weighted.deviance) == (119, pytest.approx(repeated.deviance))
    pd.testing.assert_frame_equal(weighted.edge_table(True), repeated.edge_table(True))


def test_a_ridge_penalises_by_the_observed_variances():
    fit = ml(survey(), ridge=0.2)
    slope = dense.gradient(survey(), fit.mean, fit.covariance())[1]
    expected = 0.2 * 120 / 2 * np.diag(survey().var(ddof=0))
    on = fit.precision.toarray() != 0
    np.testing.assert_allclose(slope[on], expected[on], atol=1e-5)
    assert fit.p_value is None
    value = dense.log_likelihood(survey(), fit.mean, fit.covariance())
    assert fit.log_likelihood == pytest.approx(value)


def test_a_warm_start_and_too_few_iterations():
    fit = ml(survey())
    assert ml(survey()[NAMES[::-1]], init=pickle.loads(pickle.dumps(fit))).iterations == 0
    assert_is_stationary(ml(survey(), init=jaxggm.fit(1e6 * frame(), RING)), survey())
    with pytest.warns(jaxggm.ConvergenceWarning, match="Raise max_iter"):
        short = ml(survey(), max_iter=2)
    assert (short.converged, short.iterations) == (False, 2)
    value = dense.log_likelihood(survey(), short.mean, short.covariance())
    assert short.log_likelihood == pytest.approx(value)


def test_extrapolation_saves_most_iterations(monkeypatch):
    x = punched(rows(400).cumsum(axis=1), 0.6)
    fast = ml(x, ring(5))
    monkeypatch.setattr(em, "DEPTH", 1)
    assert 2 * fast.iterations < ml(x, ring(5)).iterations


def test_the_level_pass_gives_what_small_blocks_give(monkeypatch):
    data = survey(40)
    blocks = ml(data)
    expected = blocks.edge_table(True), blocks.test_edges(), *blocks.impute(data, True)
    monkeypatch.setattr(algebra, "MAX_DENSE_VARIABLES", 0)
    monkeypatch.setattr(holes, "PASS_ENTRIES", 5)
    monkeypatch.setattr(holes, "PASS_ENTRIES_PER_PARAMETER", 0)
    monkeypatch.setattr(holes, "CHUNK_CELLS", 50)
    fit = ml(data)
    found = fitted_of(fit).data.gaps.sample.rows
    assert len(found.wide) and found.clusters
    assert_is_stationary(fit, data)
    results = fit.edge_table(True), fit.test_edges(), *fit.impute(data, True)
    for result, table in zip(results, expected, strict=True):
        pd.testing.assert_frame_equal(result, table)


@given(st.integers(0, 999), st.floats(0, 0.6), st.floats(0, 1))
def test_the_e_step_on_any_graph(seed, density, share):
    rng, p = np.random.default_rng(seed), 12
    off = np.triu(rng.uniform(-1, 1, (p, p)) * (rng.random((p, p)) < density), 1)
    k = off + off.T + np.eye(p) * (0.01 - np.linalg.eigvalsh(off + off.T)[0])
    graph = holes.Graph(range(p), np.argwhere(off))
    x, mean = punched(rng.standard_normal((20, p)), share, seed), rng.standard_normal(p)
    sample = expectation.Sample(expectation.Rows(graph, x, np.zeros(p), np.ones(p)), None)
    point, (i, j) = em.evaluate(sample, mean, k[sample.entries]), sample.entries
    in_mean, in_k = dense.gradient(x, mean, np.linalg.inv(k))
    expected = np.append(in_mean, in_k[i, j] * np.where(i == j, 1, 2))
    np.testing.assert_allclose(20 * point.gradient, expected, atol=1e-7)
    value = dense.log_likelihood(x, mean, np.linalg.inv(k))
    assert 20 * point.log_likelihood == pytest.approx(value)


def apart(first, second, shared=0):
    data = frame(120)
    data.loc[60 + shared :, first] = data.loc[:59, second] = np.nan
    return data


def test_neighbours_that_are_not_seen_together_are_named():
    with pytest.raises(jaxggm.InputError, match="'a', 'b' are never observed together"):
        ml(apart("a", "b"))
    with pytest.raises(jaxggm.InputError, match=r"'a', 'b' are .* only 2 rows.*ridge"):
        ml(apart("a", "b", 2))
    assert ml(apart("a", "b", 2), ridge=0.1).converged


def test_other_pairs_need_not_be_seen_together():
    fit = ml(apart("a", "c"))
    assert_is_stationary(fit, apart("a", "c"))
    assert fit.deviance is None
    assert "observed together" in fit.summary()
    with pytest.warns(UserWarning, match=r"1 of 5 tests are NaN.*'a', 'c'"):
        assert fit.test_edges(add=True).statistic.isna().tolist() == [True, *[False] * 4]


def test_no_estimate_names_its_cause():
    with pytest.raises(jaxggm.NoMLEError, match="'c' is constant"):
        ml(survey().assign(c=survey().c * 0 + 0.1))
    with pytest.raises(jaxggm.InputError, match="'c' has fewer than two values"):
        ml(survey().assign(c=[1.0] + [np.nan] * 119))
    for share in 0, 0.3:
        twins = frame(120).assign(b=lambda data: 2 * data.a + 1)
        twins[:] = punched(twins, share)
        twins.loc[0, "d"] = np.nan
        with pytest.raises(jaxggm.NoMLEError, match=r"'a', 'b' are joined.*linear function"):
            ml(twins)
        assert ml(twins, ridge=0.01).converged


def test_a_saturated_fit_that_collapses_or_is_too_large_gives_no_deviance(monkeypatch):
    twins = pd.DataFrame(punched(frame(120).assign(c=lambda data: -data.a)), columns=NAMES)
    fit = ml(twins)
    assert (fit.converged, fit.deviance, fit.p_value) == (True, None, None)
    monkeypatch.setattr(unrestricted, "MAX_VARIABLES", 4)
    assert "too large" in ml(survey()).summary()


def test_a_search_gets_the_saturated_covariance():
    likelihood = Likelihood(observations(survey(), None, missing="ml", choices=["ml"]))
    scale, wanted = likelihood.sample.rows.scale, ml(survey(), [NAMES]).covariance()
    np.testing.assert_allclose(likelihood.fullest[1] * np.outer(scale, scale), wanted, atol=1e-6)


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_resamples_are_weighted_fits_and_failures_are_flagged(ridge):
    x = survey().to_numpy()
    counts = np.random.default_rng(0).poisson(1, 120)
    weights = np.array([counts, np.isnan(x[:, 0]) | np.isnan(x[:, 1]), np.isnan(x[:, 0])])
    fit = ml(survey(), ridge=ridge)
    with pytest.warns(UserWarning, match="2 of 3 resamples have no fit"):
        found = jaxggm.bootstrap(survey(), fit, weights=weights)
    assert found._record.status.tolist() == [0, jaxggm.Status.NO_MLE, jaxggm.Status.INVALID]
    direct = ml(survey(), weights=counts, ridge=ridge)
    np.testing.assert_allclose(found.precision[0], direct.precision_vector, atol=1e-6)
    assert np.isnan(found.precision[1:]).all()
