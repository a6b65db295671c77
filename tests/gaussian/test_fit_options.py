"""The arguments of `fit`, and the cases in which there is no estimate."""

import contextlib
import warnings

import numpy as np
import pytest
from gaussian_cases import (
    NAMES,
    assert_is_the_estimate,
    covariance,
    four_cycle,
    frame,
    ring,
    rows,
)
from hypothesis import given
from hypothesis import strategies as st

import jaxggm
from jaxggm.graph.patterns import as_sparse, carried_over, complete_graph, entries
from jaxggm.inputs.graph_forms import as_graph

TRIANGLE = [("a", "b", "c"), *ring(NAMES)]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("tol", value) for value in (0, -1, np.nan, np.inf, "small", None)),
        *(("max_iter", value) for value in (-1, 2.5, True, np.inf, np.nan, 10**12)),
        *(("method", value) for value in ("fastest", None, ["dfa"])),
        *(("ridge", value) for value in (-0.1, np.nan, [0.1])),
        *(("missing", value) for value in ("impute", None)),
        ("init", np.eye(5)),
        ("weights", np.ones(59)),
        ("weights", np.ones((60, 1))),
        ("weights", np.zeros(60)),
        ("weights", np.r_[-1, np.ones(59)]),
        ("weights", np.r_[np.nan, np.ones(59)]),
        ("weights", "a"),
        ("weights", frame().a.abs()[::-1]),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(jaxggm.InputError, match=name):
        jaxggm.fit(frame(), ring(NAMES), **{name: value})


@pytest.mark.parametrize("n", [0, -5, np.nan, None, ring(5)])
def test_a_bad_sample_size(n):
    with pytest.raises(jaxggm.InputError, match="n must be"):
        jaxggm.fit_covariance(np.eye(5), n, ring(5))


def test_running_out_of_iterations():
    with pytest.warns(jaxggm.ConvergenceWarning, match="residual"):
        fit = jaxggm.fit(rows(), ring(5), max_iter=1, tol=1e-13)
    assert not fit.converged
    assert fit.residual > 1e-13
    assert "NOT CONVERGED" in fit.summary()
    with pytest.warns(jaxggm.ConvergenceWarning, match="unreliable"):
        fit.edge_table(standard_errors=True)


def test_ridge_multiplies_the_variances():
    x = rows()
    s, fit = covariance(x), jaxggm.fit(x, ring(5), ridge=0.2)
    assert_is_the_estimate(fit, s + 0.2 * np.diag(np.diag(s)), ring(5))
    assert fit.log_likelihood == pytest.approx(60 * fit.score(x))
    assert fit.deviance > jaxggm.fit(x, ring(5)).deviance
    assert fit.p_value is None
    assert "ridge=0.2" in fit.summary()


def test_init_from_the_same_graph_needs_no_more_work():
    first = jaxggm.fit(frame(), ring(NAMES), tol=1e-11)
    again = jaxggm.fit(frame()[NAMES[::-1]] * 1000, ring(NAMES), init=first)
    assert again.iterations <= 1 < first.iterations
    assert again.deviance == pytest.approx(first.deviance)


def test_init_from_another_graph():
    fit = jaxggm.fit(frame(), ring(NAMES), init=jaxggm.fit(frame(), [NAMES]))
    assert_is_the_estimate(fit, covariance(frame()), ring(5))
    with pytest.raises(jaxggm.InputError, match=r"init.*same variables.*'e'"):
        jaxggm.fit(frame(), ring("abcd"), init=fit)


@given(st.integers(0, 999))
def test_a_start_that_loses_edges_stays_positive_definite(seed):
    rng, whole = np.random.default_rng(seed), complete_graph(range(6))
    k = (np.ones((6, 6)) + 0.01 * np.eye(6)) * np.outer(*[rng.uniform(0.1, 9, 6)] * 2)
    smaller = as_graph(whole.edges[rng.random(15) < 0.6], 6)
    start = carried_over(whole, k[entries(whole)], smaller, rng.permutation(6))
    assert np.linalg.eigvalsh(as_sparse(smaller, start).toarray())[0] > 0


def test_fewer_rows_than_variables():
    x = rows(4, 5)
    fit = jaxggm.fit(x, ring(5))
    assert_is_the_estimate(fit, covariance(x), ring(5))
    assert fit.deviance is None
    assert jaxggm.fit_covariance(covariance(x), 4, ring(5)).deviance is None


@pytest.mark.parametrize("seed", range(4))
def test_collinearity_off_the_graph_only_removes_the_deviance(seed):
    data = frame(seed=seed).assign(c=lambda d: d.a / 3 - d.e)
    fit = jaxggm.fit(data, ring(NAMES))
    assert (fit.converged, fit.deviance) == (True, None)


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 + 0.1])
def test_a_constant_column(value):
    with pytest.raises(jaxggm.NoMLEError, match="'c' is constant") as caught:
        jaxggm.fit(frame().assign(c=value), ring(NAMES), ridge=0.1)
    assert "ridge" not in str(caught.value)


def test_a_column_that_is_constant_where_it_has_weight():
    data = frame().assign(c=np.r_[7.0, np.full(59, 0.1)])
    with pytest.raises(jaxggm.NoMLEError, match="'c' is constant"):
        jaxggm.fit(data, ring(NAMES), weights=np.r_[0, np.full(59, 0.7)])


def test_one_row():
    with pytest.raises(jaxggm.NoMLEError, match="two rows"):
        jaxggm.fit(rows(1), ring(5))


@pytest.mark.parametrize(
    ("data", "graph", "message"),
    [
        (frame().assign(b=lambda d: d.a), ring(NAMES), "'a', 'b' are joined"),
        (frame().assign(e=lambda d: 1 - 0.3 * d.a), ring(NAMES), "'a', 'e' are joined"),
        (frame().assign(c=lambda d: d.a + d.b), TRIANGLE, "'a', 'b', 'c' are joined"),
        (frame().assign(e=lambda d: d.a - d.c), [NAMES], "'a', 'c', 'e' are joined"),
        (frame(3), TRIANGLE, "clique 'a', 'b', 'c' has 3 variables, and 3 rows"),
    ],
)
def test_a_singular_clique_is_named_and_the_suggested_ridge_helps(data, graph, message):
    for tol in 1e-8, 1e-2:
        with pytest.raises(jaxggm.NoMLEError, match=message + r".*ridge=0\.01"):
            jaxggm.fit(data, graph, tol=tol)
    assert jaxggm.fit(data, graph, ridge=0.01).converged


def test_weights_do_not_add_to_the_rank():
    with pytest.raises(jaxggm.NoMLEError, match="3 rows"):
        jaxggm.fit(frame(), TRIANGLE, weights=np.r_[np.full(3, 50), np.zeros(57)])


def test_impossible_correlations_in_a_clique():
    s = np.eye(5)
    s[:3, :3] = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    with pytest.raises(jaxggm.NoMLEError, match=r"0, 1, 2 .*impossible.*ridge=0\.89"):
        jaxggm.fit_covariance(s, 50, [(0, 1, 2), *ring(5)])
    assert jaxggm.fit_covariance(s, 50, [(0, 1, 2), *ring(5)], ridge=0.89).converged


@pytest.mark.parametrize("a", [0.71, 0.9])
def test_a_cycle_with_no_completion(a):
    with pytest.raises(jaxggm.NoMLEError, match="no single clique"):
        jaxggm.fit_covariance(four_cycle(a), 100, ring(4))


def test_a_cycle_whose_only_completion_is_singular():
    # Three rows in which the angles along a path of the cycle add up to that of the last edge.
    angles = np.array([0, 0.3, 0.7, 1.2])
    x = np.cos(angles - 2 * np.pi / 3 * np.arange(3)[:, None])
    for tol in 1e-8, 1e-3:
        with pytest.raises(jaxggm.NoMLEError):
            jaxggm.fit(x, ring(4), tol=tol)


@pytest.mark.parametrize("method", ["dfa", "newton", "dense", "ips-covariance"])
def test_no_method_claims_an_estimate_that_does_not_exist(method):
    with warnings.catch_warnings(), contextlib.suppress(jaxggm.NoMLEError):
        warnings.simplefilter("ignore", jaxggm.ConvergenceWarning)
        assert not jaxggm.fit_covariance(four_cycle(0.71), 100, ring(4), method=method).converged
