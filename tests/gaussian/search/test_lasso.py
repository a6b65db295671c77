"""The lasso meets its optimality conditions, and gives glasso's and qgraph's values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lasso_cases import assert_is_optimal, factor_rows, objective, violation

import jaxggm
from jaxggm.arrays import lasso_fits


@given(
    n=st.sampled_from([3, 8, 200]),
    p=st.integers(2, 12),
    penalty=st.floats(0.01, 1.1),
    noise=st.sampled_from([0.3, 1.0]),
    seed=st.integers(0, 99),
)
def test_the_optimality_conditions_hold(n, p, penalty, noise, seed):
    x = factor_rows(n, p, seed, noise)
    assert_is_optimal(x, jaxggm.lasso(x, penalty))


@pytest.mark.parametrize(("n", "noise"), [(5, 1.0), (100, 1e-3)], ids=["few rows", "collinear"])
def test_hard_data_with_a_small_penalty(n, noise):
    x = factor_rows(n, noise=noise)
    x[:, 1] = x[:, 0]
    assert_is_optimal(x, jaxggm.lasso(x, 1e-3))


def test_exact_regressions_finish_what_coordinate_descent_leaves(monkeypatch):
    first, *rest = lasso_fits._STAGES
    monkeypatch.setattr(lasso_fits, "_STAGES", (first._replace(most_sweeps=1), *rest))
    x = factor_rows(8)
    assert_is_optimal(x, jaxggm.lasso(x, 0.05))


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("criterion", ["aic", "bic", "ebic"])
def test_the_path_takes_its_least_criterion(criterion, refit):
    x = factor_rows(100)
    fit = jaxggm.lasso(x, criterion=criterion, refit=refit, gamma=0.3)
    path, largest = fit.path, np.abs(np.corrcoef(x.T) - np.eye(12)).max()
    assert list(path) == ["penalty", "edges", "log_likelihood", "criterion"]
    np.testing.assert_allclose(path.penalty, np.geomspace(largest, largest / 100, 100))
    best = path.loc[path.criterion.idxmin()]
    value = fit.ebic(0.3) if criterion == "ebic" else getattr(fit, criterion)
    assert list(best) == pytest.approx([fit.penalty, len(fit.edges), fit.log_likelihood, value])
    for row in path[::33].itertuples():
        alone = jaxggm.lasso(x, row.penalty, refit=refit)
        assert (len(alone.edges), alone.log_likelihood) == pytest.approx(row[2:4])


def test_a_refit_solves_the_likelihood_equations_on_the_same_graph():
    x = factor_rows(100)
    shrunk, refit = jaxggm.lasso(x, 0.2), jaxggm.lasso(x, 0.2, refit=True)
    np.testing.assert_array_equal(refit.edges, shrunk.edges)
    joined = shrunk.precision.toarray() != 0
    assert violation(np.cov(x.T, bias=True), refit.precision.toarray(), 0, joined) <= 1e-8
    assert (shrunk.p_value, refit.penalty) == (None, 0.2)
    assert 0 <= refit.p_value <= 1


def test_a_refitted_path_that_runs_into_a_graph_with_no_estimate_warns():
    x = factor_rows(3, 4, seed=2)
    with pytest.warns(UserWarning, match="could not be refitted"):
        fit = jaxggm.lasso(x, refit=True, criterion="aic")
    assert fit.converged
    assert np.isnan(fit.path.criterion.iloc[-1])


def test_within_allows_only_its_edges():
    x, upper = factor_rows(50), np.triu(np.random.default_rng(0).random((12, 12)) < 0.4, 1)
    assert_is_optimal(x, jaxggm.lasso(x, within=np.argwhere(upper), gamma=0), upper | upper.T)
    assert len(jaxggm.lasso(x, within=[]).edges) == 0


def test_a_matrix_and_weights_stand_for_rows():
    x, counts = factor_rows(40), np.arange(40) % 3
    frame = pd.DataFrame(np.repeat(x, counts, axis=0), columns=list("abcdefghijkl"))
    fit = jaxggm.lasso(frame)
    for same in jaxggm.lasso(x, weights=counts), jaxggm.lasso(frame.cov(ddof=0), n=len(frame)):
        assert (same.penalty, same.ebic()) == pytest.approx((fit.penalty, fit.ebic()))
        np.testing.assert_allclose(same.precision_vector, fit.precision_vector, rtol=1e-6)
    assert same.nodes == fit.nodes


def test_one_variable_and_a_pickle():
    assert jaxggm.lasso(factor_rows(9, 1)).edges.shape == (0, 2)
    fit = jaxggm.lasso(factor_rows(50))
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(again.path, fit.path)
    assert "graphical lasso" in again.summary()


def test_an_indefinite_matrix_needs_a_large_enough_penalty():
    s = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    # Each correlation moves by the penalty, and the matrix is singular at 0.5.
    assert violation(s, jaxggm.lasso(s, 0.45, n=50).precision.toarray(), 0.45) <= 1e-8
    with pytest.raises(jaxggm.NoMLEError, match="not positive semidefinite"):
        jaxggm.lasso(s, 0.3, n=50)
    with pytest.warns(jaxggm.ConvergenceWarning, match="not positive semidefinite"):
        assert jaxggm.lasso(s, n=50).penalty > 0.4


def test_a_tolerance_below_rounding_is_reported():
    with pytest.warns(jaxggm.ConvergenceWarning, match="larger tol"):
        fit = jaxggm.lasso(factor_rows(50), 0.1, tol=1e-18)
    assert not fit.converged
    assert fit.residual < 1e-13


@pytest.mark.parametrize("search", [jaxggm.lasso, jaxggm.select])
def test_doubtful_rows_are_warned_of(search):
    x = factor_rows(60, 4)
    with pytest.warns(UserWarning, match="row numbers"):
        search(np.column_stack([np.arange(60), x]))
    x[::7, 0] = np.nan
    with pytest.warns(UserWarning, match='missing="ml"'):
        search(x, missing="pairwise")


def test_incomplete_rows_are_searched_through_their_saturated_covariance():
    x = factor_rows(80, 4)
    x[::5, 0] = x[1::6, 2] = np.nan
    saturated = jaxggm.fit(x, [range(4)], missing="ml").covariance()
    fit = jaxggm.lasso(x, 0.1, missing="ml")
    assert violation(saturated, fit.precision.toarray(), 0.1) < 1e-6
    assert "saturated EM" in fit.summary()
    found = jaxggm.select(x, missing="ml")
    np.testing.assert_array_equal(found.edges, jaxggm.select(saturated, n=80).edges)
    assert found.bic == pytest.approx(jaxggm.fit(x, found, missing="ml").bic)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "penalty"),
        ({"penalty": [0.1, 0.2]}, "penalty"),
        ({"criterion": "cv"}, "criterion"),
        ({"refit": "no"}, "refit"),
        ({"tol": 0}, "tol"),
        ({"n": 9, "weights": np.ones(9)}, "no rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.lasso(factor_rows(9), **options)


def test_no_penalty_needs_enough_rows():
    with pytest.raises(jaxggm.NoMLEError, match="Use a penalty above zero"):
        jaxggm.lasso(factor_rows(9), 0)


@pytest.mark.parametrize(
    ("penalty", "edges", "value", "first"),
    [
        (0.3, 43, 24.253594, -0.04974070),
        (0.1, 102, 21.016287, -0.19344922),
        (0.02, 203, 18.500975, -0.23944456),
    ],
)
def test_bfi_as_glasso_has_it(real_data, penalty, edges, value, first):
    x = real_data("bfi").dropna().to_numpy(float)
    fit = jaxggm.lasso(x, penalty)
    found = (
        len(fit.edges),
        objective(x, fit.precision.toarray(), penalty),
        fit.partial_correlations[0, 1],
    )
    assert found == pytest.approx((edges, value, first), rel=1e-6)


def test_bfi_as_qgraph_has_it(real_data):
    fit = jaxggm.lasso(real_data("bfi").dropna())
    assert (fit.penalty, len(fit.edges)) == pytest.approx((0.03658915, 158), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "penalty", "value"),
    [
        ("stocks", 0.4, 434.17312),
        ("stocks", 0.2, 372.98368),
        ("stocks", 0.1, 319.72178),
        ("prostate", 0.9, 3991.5045),
    ],
)
def test_wide_data_as_glasso_has_them(real_data, name, penalty, value):
    x = real_data(name).to_numpy(float)
    fit = jaxggm.lasso(x, penalty, tol=1e-6)
    # A variable with no edge adds exactly 1.
    joined = np.unique(fit.edges)
    k = fit.precision[joined][:, joined].toarray()
    found = objective(x[:, joined], k, penalty) + x.shape[1] - len(joined)
    assert found == pytest.approx(value, rel=1e-7)
