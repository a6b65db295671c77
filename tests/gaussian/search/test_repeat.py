"""A search repeated on a batch of covariances gives what the search gives on each."""

import numpy as np
import pytest
from lasso_cases import factor_rows

import jaxggm
from jaxggm import Status
from jaxggm.gaussian.result import fitted_of
from jaxggm.gaussian.search.repeat import repeat_search
from jaxggm.graph.patterns import as_dense, complete_graph, entries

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


def repeated(fit, covariances, sizes):
    """The precisions as matrices, and the statuses."""
    whole = complete_graph(range(5))
    s = covariances[:, *entries(whole)]
    k, status = repeat_search(fitted_of(fit).recipe, whole, s, sizes, 1e-8)
    return as_dense(whole, k), status


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_each_member_gets_its_own_search(search):
    fits = [search(x) for x in SAMPLES]
    precisions, status = repeated(fits[0], COVARIANCES, SIZES)
    assert (status == Status.CONVERGED).all()
    for fit, precision in zip(fits, precisions, strict=True):
        np.testing.assert_allclose(precision, fit.precision.toarray(), rtol=1e-5)


def test_a_bad_member_leaves_the_others_as_they_were():
    fit, spoiled = jaxggm.lasso(SAMPLES[0]), np.tile(COVARIANCES, (30, 1, 1))
    spoiled[0, 2] = spoiled[0, :, 2] = 0
    spoiled[3, 0, 1] = spoiled[3, 1, 0] = np.nan
    clean, _ = repeated(fit, COVARIANCES, SIZES)
    found, status = repeated(fit, spoiled, np.tile(SIZES, 30))
    assert status.tolist() == [Status.INVALID] + [Status.CONVERGED] * 89
    assert np.isnan(found[0]).all()
    assert found[3, 0, 1] == 0
    np.testing.assert_array_equal(found[6:], np.tile(clean, (28, 1, 1)))
