"""Values from print and from R (`ggm::fitConGraph`), and the likelihood equations."""

import itertools

import numpy as np
import pytest
from gaussian_cases import (
    HASTIE,
    assert_is_the_estimate,
    covariance,
    dense_fit,
    four_cycle,
    ring,
    rows,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxggm


def test_hastie_tibshirani_friedman():
    fit = jaxggm.fit_covariance(HASTIE, 100, ring(4))
    sigma = fit.covariance()
    assert [sigma[0, 2], sigma[1, 3]] == pytest.approx([1.31420614, 0.87047157], rel=1e-6)
    assert (fit.deviance, fit.df) == (pytest.approx(66.140394, rel=1e-6), 2)
    assert fit.p_value == pytest.approx(np.exp(-fit.deviance / 2), rel=1e-9, abs=0)


@pytest.mark.filterwarnings("ignore:dropped 364 of 2800 rows")
@pytest.mark.parametrize(
    ("name", "graph", "n", "deviance", "df", "log_likelihood", "first"),
    [
        ("math", "me:ve:al + al:an:st", 88, 0.8957120, 4, -1695.510265, 0.33159611),
        ("math", None, 88, 20.271653, 5, -1705.198236, 0.42045319),
        ("carcass", None, 344, 2147.513799, 14, -6757.481979, 0.02534640),
        ("bfi", None, 2436, 8454.414055, 275, -101984.711523, -0.30677978),
    ],
)
def test_values_from_r(real_data, name, graph, n, deviance, df, log_likelihood, first):
    data = real_data(name)
    graph = graph or ring(data.columns)
    from_matrix = jaxggm.fit_covariance(data.dropna().cov(ddof=0), n, graph)
    for fit in jaxggm.fit(data, graph), from_matrix:
        assert (fit.n, fit.df) == (n, df)
        assert [fit.deviance, fit.log_likelihood, fit.partial_correlations[0, 1]] == pytest.approx(
            [deviance, log_likelihood, first], rel=1e-6
        )


@pytest.mark.parametrize("a", [0.3, 0.7, 0.707])
def test_four_cycle_has_its_closed_form(a):
    fit = jaxggm.fit_covariance(four_cycle(a), 100, ring(4))
    assert fit.converged
    expected = (2 * np.eye(4) - four_cycle(a)) / (1 - 2 * a * a)
    np.testing.assert_allclose(fit.precision.toarray(), expected, rtol=1e-4)


def test_covariance_that_is_indefinite_off_the_pattern():
    s = np.array([np.roll([1, 0.9, -0.5, 0.9], k) for k in range(4)])
    fit = jaxggm.fit_covariance(s, 100, ring(4))
    assert fit.covariance()[0, 2] == pytest.approx(0.86747943, rel=1e-6)
    assert (fit.deviance, fit.df, fit.p_value) == (None, None, None)


@given(st.sets(st.sampled_from(list(itertools.combinations(range(6), 2)))), st.integers(0, 99))
def test_likelihood_equations_on_any_graph(edges, seed):
    x = rows(30, 6, seed)
    fit = jaxggm.fit(x, sorted(edges), method="dense")
    assert_is_the_estimate(fit, covariance(x), sorted(edges))
    assert fit.edges.tolist() == [list(edge) for edge in sorted(edges)]


def test_likelihood_and_criteria_follow_their_definitions():
    x = rows()
    fit, k = jaxggm.fit(x, ring(5)), dense_fit(covariance(x), ring(5))
    expected = stats.multivariate_normal(x.mean(0), np.linalg.inv(k)).logpdf(x).sum()
    saturated = stats.multivariate_normal(x.mean(0), covariance(x)).logpdf(x).sum()
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-10)
    assert fit.aic == pytest.approx(-2 * expected + 20)
    assert fit.bic == pytest.approx(-2 * expected + 10 * np.log(60))
    assert fit.ebic() == pytest.approx(fit.bic + 10 * np.log(5))
    assert fit.ebic(0) == fit.bic
    assert fit.deviance == pytest.approx(2 * (saturated - expected))
    assert fit.p_value == pytest.approx(stats.chi2.sf(fit.deviance, 5), abs=0)
    np.testing.assert_allclose(fit.mean, x.mean(0))
    assert fit.method != "auto"
    assert fit.residual <= 1e-8
