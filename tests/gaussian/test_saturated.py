"""The ways that spare a small summary the import of SciPy agree with SciPy."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.stats import chi2

from jaxggm.gaussian.saturated import SMALL, Saturated, printed_tail


@given(st.integers(1, 2100), st.floats(-6, 1.5))
@example(1, 0.0)
@example(2, 0.0)
@example(3, 2.5)
@example(1999, 0.0)
def test_the_tail_of_chi_square(df, exponent):
    statistic = df * 10.0**exponent
    expected = pytest.approx(chi2.sf(statistic, df), rel=1e-10, abs=1e-290)
    assert printed_tail(statistic, df) == expected


def test_the_ends_of_the_tail():
    assert [printed_tail(each, 3) for each in (0.0, 5e-324, 1e300, np.inf)] == [1, 1, 0, 0]
    assert np.isnan(printed_tail(np.nan, 3))


@pytest.mark.parametrize("p", [2, 12, SMALL, SMALL + 1])
@pytest.mark.parametrize("seed", range(5))
def test_a_singular_matrix_has_no_log_determinant_at_any_size(p, seed):
    x = np.random.default_rng(seed).standard_normal((p + 5, p))
    log_det, obstacle = Saturated(x.T @ x).outcome()
    assert (log_det, obstacle) == (pytest.approx(np.linalg.slogdet(x.T @ x)[1]), None)
    assert Saturated(x[6:].T @ x[6:]).outcome() == (None, "singular or indefinite")
