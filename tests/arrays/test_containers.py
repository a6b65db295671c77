"""Masked arrays and sparse matrices in the array functions."""

import numpy as np
import pytest
from array_cases import cycle, matrix, observations
from scipy import sparse

import jaxggm

pytestmark = pytest.mark.usefixtures("x64")

K = np.r_[np.full(4, 3.0), 0.5, -1, 0.25, 1]


@pytest.fixture
def plan():
    return jaxggm.compile_graph(cycle(4))


def test_what_is_masked_is_nan(plan):
    x = observations(4)
    hidden = np.zeros(x.shape, bool)
    hidden[0, 2] = True
    masked, gaps = np.ma.masked_array(x, hidden), np.where(hidden, np.nan, x)
    given = jaxggm.condition(plan, K, masked[0])
    np.testing.assert_allclose(given.mean[2], -np.nansum(matrix(plan, K)[2] * gaps[0]) / 3)
    assert np.isnan(jaxggm.log_density(plan, K, masked)).tolist() == hidden.any(axis=1).tolist()
    np.testing.assert_array_equal(jaxggm.moments(plan, masked), jaxggm.moments(plan, gaps))
    assert np.isnan(jaxggm.moments(plan, masked)[2])


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, sparse.triu])
def test_a_sparse_matrix_gives_its_pattern_vector(plan, form):
    np.testing.assert_array_equal(jaxggm.from_dense(plan, form(matrix(plan, K))), K)
    with pytest.raises(jaxggm.InputError, match="must be 4 x 4"):
        jaxggm.from_dense(plan, form(np.eye(3)))
