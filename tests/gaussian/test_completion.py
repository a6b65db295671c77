"""`complete` and `i_divergence`, against their definitions."""

from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from gaussian_cases import HASTIE, NAMES, covariance, four_cycle, mask, ring, rows
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxggm
from jaxggm import ConvergenceWarning, InputError, NoMLEError, complete, i_divergence
from jaxggm.kernels.rescaling import block_of, rescale

L, M = covariance(rows(seed=1)), np.linalg.inv(covariance(rows(9, seed=2)))


def labelled(matrix, names=NAMES):
    return pd.DataFrame(matrix, index=names, columns=names)


def assert_theorem(sigma, known, wanted, edges):
    on, sd = mask(edges, len(sigma)), np.sqrt(np.diag(known))
    units = np.outer(sd, sd)
    k = np.linalg.inv(sigma / units)
    assert np.linalg.eigvalsh(k)[0] > 0
    assert np.abs((sigma - known) / units)[on].max() <= 1.01e-8
    assert np.abs(k - wanted * units)[~on].max(initial=0) <= 1e-9 * k.max()


def test_the_default_is_the_maximum_likelihood_covariance():
    known = np.where(mask(ring(4), 4), HASTIE, np.nan)
    for form in (known, sp.csr_array(np.nan_to_num(known))):
        for wanted in (None, np.diag([1.0, 2, 3, 4])):
            sigma = complete(form, ring(4), wanted)
            np.testing.assert_allclose(sigma[[0, 1], [2, 3]], [1.31420614, 0.87047157], rtol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1, 1e3]))
def test_the_theorem_and_the_pythagorean_identity(seed, size):
    units = np.outer(*[10.0 ** np.random.default_rng(seed).integers(-6, 9, 5)] * 2)
    known = covariance(rows(12, seed=seed)) * units
    prior = covariance(rows(12, seed=seed + 1)) * units / size
    wanted = np.linalg.inv(prior / units) / units
    sigma = complete(known, ring(5), wanted)
    assert_theorem(sigma, known, wanted, ring(5))
    parts = i_divergence(known, sigma) + i_divergence(sigma, prior)
    np.testing.assert_allclose(i_divergence(known, prior), parts, rtol=1e-6)


@pytest.mark.parametrize("edges", [[], [(0, 1, 2, 3, 4)]])
def test_the_empty_and_the_complete_graph(edges):
    pairs = np.argwhere(np.full((5, 5), bool(edges)))
    assert_theorem(complete(L, edges, M), L, M, pairs)


def test_near_the_edge_of_existence_and_beyond_it():
    assert_theorem(complete(four_cycle(0.707), ring(4), HASTIE), four_cycle(0.707), HASTIE, ring(4))
    for wanted in (None, HASTIE):
        with pytest.raises(NoMLEError):
            complete(four_cycle(0.71), ring(4), wanted)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e7, 3e7])
def test_the_match_holds_where_the_rounding_of_the_inverse_exceeds_the_tolerance(size):
    sigma, on, sd = complete(L, ring(5), M * size), mask(ring(5), 5), np.sqrt(np.diag(L))
    k = np.linalg.inv(sigma)
    assert k.max() * np.finfo(float).eps > 1e-8
    assert np.abs((sigma - L) / np.outer(sd, sd))[on].max() <= 1.01e-8
    assert np.abs(k - M * size)[~on].max() <= 1e-6 * k.max()


def test_a_completion_that_rounding_spoils_comes_with_a_warning():
    with pytest.warns(ConvergenceWarning, match="units of the inverse"):
        complete(L, ring(5), M * 1e14)


def test_labels_are_matched_by_name():
    expected, graph, back = complete(L, ring(5), M), ring(NAMES), NAMES[::-1]
    for wanted in (M, labelled(M).loc[list("cadbe"), back]):
        pd.testing.assert_frame_equal(
            complete(labelled(L).loc[back], graph, wanted), labelled(expected)
        )
    some = list("bcde")
    part = labelled(complete(L[1:, 1:], ring(4), M[1:, 1:]), some)
    for wanted in (M, labelled(M)):
        pd.testing.assert_frame_equal(complete(labelled(L), ring(some), wanted), part)
    assert i_divergence(labelled(L), labelled(M).loc[back, back]) == i_divergence(L, M)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.eye(4), "{} has 4"),
        (np.ones((5, 5)), "{} must be positive definite"),
        (np.diag([1.0, 1, 0, 1, 1]), "{} must be positive definite, but its diagonal is zero at 2"),
        (M + 0.1 * np.triu(M, 1), "{} is not symmetric"),
        (np.where(mask(ring(5), 5), M, np.nan), "{} is missing or infinite"),
        (np.ones((5, 4)), "{} must be a square matrix"),
        (labelled(M, list("abcdz")), "{} lacks 'e'"),
    ],
)
def test_a_bad_matrix_is_named(bad, message):
    with pytest.raises(InputError, match=message.format("M")):
        complete(labelled(L), ring(NAMES), bad)
    with pytest.raises(InputError, match=message.format("R")):
        i_divergence(labelled(L), bad)


def test_the_divergence_is_that_of_kullback_and_leibler():
    first, second = stats.norm(0, 2), stats.norm(0, 3)
    integral = integrate.quad(
        lambda x: first.pdf(x) * (first.logpdf(x) - second.logpdf(x)), -40, 40
    )
    np.testing.assert_allclose(i_divergence([[4]], [[9]]), integral[0])
    ratio = L @ np.linalg.inv(M)
    np.testing.assert_allclose(
        i_divergence(L, M), (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 5) / 2
    )
    np.testing.assert_allclose(i_divergence(L * (1 + 1e-7), L), 5e-14 / 4, rtol=1e-4)


@pytest.mark.usefixtures("x64")
def test_each_step_of_scaling_lowers_the_divergence_by_its_own_length():
    @jax.jit
    def adjusted(sigma, members, wanted):
        some, block, inverse = block_of(sigma, members, np.ones((2, 2), dtype=bool))
        return rescale(sigma, some, inverse, wanted - block, np.int32(2))

    sigma = np.linalg.inv(M)
    for step, clique in enumerate(ring(5) * 80):
        after = np.asarray(adjusted(sigma, np.int32(clique), L[np.ix_(clique, clique)]))
        fall = i_divergence(L, sigma) - i_divergence(L, after)
        np.testing.assert_allclose(fall, i_divergence(after, sigma), atol=1e-12)
        assert fall > 0 or step >= 10
        sigma = after
    np.testing.assert_allclose(sigma, complete(L, ring(5), M), atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxggm.ConvergenceWarning")
def test_the_divergence_falls_with_each_sweep():
    fits = (
        jaxggm.fit_covariance(HASTIE, 9, ring(4), method="ips-covariance", max_iter=sweeps)
        for sweeps in range(4)
    )
    divergences = [i_divergence(HASTIE, fit.covariance()) for fit in fits]
    assert all(later < earlier for earlier, later in pairwise(divergences))
