"""The scikit-learn estimator."""

import importlib
import sys

import numpy as np
import pytest
from gaussian_cases import NAMES, covariance, dense_fit, frame, mask, ring, rows
from missing_cases import assert_is_stationary, log_likelihood, survey
from sklearn.base import clone
from sklearn.covariance import EmpiricalCovariance, GraphicalLasso
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import jaxggm
from jaxggm.sklearn import GraphicalCovariance


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    results = check_estimator(GraphicalCovariance())
    assert sum(result["status"] == "passed" for result in results) > 30


def test_the_default_is_the_empirical_covariance():
    ours, theirs = GraphicalCovariance().fit(rows()), EmpiricalCovariance().fit(rows())
    new = rows(9, seed=1)
    for name in "location_", "covariance_", "precision_":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)
    np.testing.assert_allclose(ours.mahalanobis(new), theirs.mahalanobis(new), rtol=1e-6)
    assert ours.score(new) == pytest.approx(theirs.score(new))
    assert ours.score(new) == pytest.approx(ours.result_.score(new))


@pytest.mark.parametrize("graph", [ring("abce"), ring([0, 1, 2, 4])])
def test_every_feature_is_a_variable(graph):
    model = GraphicalCovariance(graph).fit(frame())
    expected = dense_fit(covariance(rows()), ring([0, 1, 2, 4]))
    np.testing.assert_allclose(model.precision_, expected, atol=1e-7)
    assert list(model.result_.nodes) == NAMES


def test_grid_search_finds_the_true_graph():
    k = np.eye(5) + 0.35 * (mask(ring(5), 5) - np.eye(5))
    x = np.random.default_rng(0).multivariate_normal(np.zeros(5), np.linalg.inv(k), 300)
    grid = {"graph": [[], ring(5), ring([0, 2, 4, 1, 3])], "ridge": [0, 1]}
    search = GridSearchCV(GraphicalCovariance(), grid, cv=3, error_score="raise").fit(x)
    assert search.best_params_ == {"graph": ring(5), "ridge": 0}


def test_refit_of_the_graphical_lasso():
    x = rows()
    support = GraphicalLasso(alpha=0.15).fit(x).precision_ != 0
    assert 5 < support.sum() < 25
    expected = dense_fit(covariance(x), np.argwhere(support))
    np.testing.assert_allclose(GraphicalCovariance(support).fit(x).precision_, expected, atol=1e-7)


@pytest.mark.parametrize("method", ["score", "mahalanobis"])
def test_use_before_fit(method):
    with pytest.raises(NotFittedError):
        getattr(GraphicalCovariance(), method)(rows())


def test_without_scikit_learn_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.covariance", None)
    monkeypatch.delitem(sys.modules, jaxggm.sklearn.__name__)
    with pytest.raises(ImportError, match=r'pip install "\.\[sklearn\]"'):
        importlib.import_module("jaxggm.sklearn")


def test_missing_values_are_refused_unless_a_treatment_is_chosen():
    data = survey()
    with pytest.raises(ValueError, match="NaN"):
        GraphicalCovariance(ring(5)).fit(data)
    model = GraphicalCovariance(ring(5), missing="ml").fit(data)
    assert_is_stationary(model.result_, data)
    assert get_tags(model).input_tags.allow_nan
    value = log_likelihood(data, model.location_, model.covariance_)
    assert model.score(data) == pytest.approx(value / len(data))


def test_an_estimator_stored_without_missing_can_be_cloned():
    model = GraphicalCovariance()
    del model.missing
    assert clone(model).missing == "raise"
