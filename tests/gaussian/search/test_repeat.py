"""A search repeated on a batch of covariances gives what the search gives on each."""

import numpy as np
import pytest
from lasso_cases import factor_rows

import jaxggm
from jaxggm import Status
from jaxggm.gaussian.result import fitted_of
from jaxggm.gaussian.search.repeat import repeat_search

SIZES = np.array([40, 90, 300])
SAMPLES = [factor_rows(n, 5, seed) for seed, n in enumerate(SIZES)]
COVARIANCES = np.array([np.cov(x.T, bias=True) for x in SAMPLES])
SOME = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4)]
SEARCHES = {
    "path": jaxggm.lasso,
    "refitted path": lambda x: jaxggm.lasso(x, refit=True, criterion="aic", within=SOME),
    "one penalty": lambda x: jaxggm.lasso(x, 0.2),
    "select": lambda x: jaxggm.select(x, keep=[(0, 1)], within=SOME),
    "select from a lasso": lambda x: jaxggm.select(x, jaxggm.lasso(x), direction="backward"),
}


def recipe_of(fit):
    return fitted_of(fit).recipe


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_each_member_gets_its_own_search(search):
    fits = [search(x) for x in SAMPLES]
    repeated = repeat_search(recipe_of(fits[0]), COVARIANCES, SIZES)
    assert (repeated.status == Status.CONVERGED).all()
    for fit, precision, penalty in zip(fits, repeated.precision, repeated.penalty, strict=True):
        np.testing.assert_allclose(precision, fit.precision.toarray(), rtol=1e-5)
        assert penalty == pytest.approx(fit.penalty or np.nan, nan_ok=True)


def test_a_bad_member_leaves_the_others_as_they_were():
    recipe, spoiled = recipe_of(jaxggm.lasso(SAMPLES[0])), np.tile(COVARIANCES, (30, 1, 1))
    spoiled[0, 2] = spoiled[0, :, 2] = 0
    spoiled[3, 0, 1] = spoiled[3, 1, 0] = np.nan
    clean = repeat_search(recipe, COVARIANCES, SIZES)
    found = repeat_search(recipe, spoiled, np.tile(SIZES, 30))
    assert found.status.tolist() == [Status.INVALID] + [Status.CONVERGED] * 89
    assert np.isnan(found.precision[0]).all()
    assert found.precision[3, 0, 1] == 0
    np.testing.assert_array_equal(found.precision[6:], np.tile(clean.precision, (28, 1, 1)))
