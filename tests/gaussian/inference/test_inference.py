"""Standard errors and likelihood-ratio tests, against dense formulas and separate fits."""

import itertools

import numpy as np
import pytest
from gaussian_cases import (
    NAMES,
    covariance,
    dense_fit,
    dense_log_likelihood,
    frame,
    ring,
    rows,
)
from scipy import stats

import jaxggm
from jaxggm.gaussian.inference import edge_tables, fisher, likelihood_ratio, refits

RING = sorted(map(tuple, np.sort(ring(5)).tolist()))
CHORDS = sorted(set(itertools.combinations(range(5), 2)) - set(RING))
S = covariance(rows())


@pytest.fixture(scope="module")
def fit():
    return jaxggm.fit(frame(), ring(NAMES))


def named(table):
    return [tuple(map(NAMES.index, pair)) for pair in zip(table.source, table.target, strict=True)]


def test_edge_table(fit):
    table, k = fit.edge_table(), dense_fit(S, RING)
    assert list(table) == ["source", "target", "precision", "partial_correlation"]
    assert named(table) == RING
    np.testing.assert_allclose(table.precision, [k[e] for e in RING], atol=1e-7)
    partial = [-k[i, j] / np.sqrt(k[i, i] * k[j, j]) for i, j in RING]
    np.testing.assert_allclose(table.partial_correlation, partial, atol=1e-7)


def test_standard_errors_invert_the_fisher_information(fit):
    sigma, basis = np.linalg.inv(dense_fit(S, RING)), np.zeros((10, 5, 5))
    for unit, (i, j) in zip(basis, [(v, v) for v in range(5)] + RING, strict=True):
        unit[i, j] = unit[j, i] = 1
    fisher = 60 / 2 * np.einsum("aij,bji->ab", sigma @ basis, sigma @ basis)
    expected = np.sqrt(np.diag(np.linalg.inv(fisher)))[5:]
    table = fit.edge_table(standard_errors=True)
    assert list(table)[4:] == ["std_error", "z", "p_value"]
    np.testing.assert_allclose(table.std_error, expected, rtol=1e-6)
    np.testing.assert_allclose(table.z, table.precision / expected, rtol=1e-6)
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(abs(table.z)))


def test_standard_errors_match_the_parametric_bootstrap():
    x = rows(1000)
    errors = jaxggm.fit(x, ring(5)).edge_table(standard_errors=True).std_error
    boot = jaxggm.bootstrap(x, ring(5), 3000, kind="parametric")
    np.testing.assert_allclose(boot.precision[:, 5:].std(axis=0), errors, rtol=0.05)


def test_large_models_give_the_same_errors_for_chosen_edges(fit, monkeypatch):
    expected = fit.edge_table(standard_errors=True).std_error[[3, 0]]
    monkeypatch.setattr(fisher, "MAX_DENSE_PARAMETERS", 9)
    table = fit.edge_table(standard_errors=True, edges=[("d", "c"), ("a", "b")])
    assert named(table) == [(3, 2), (0, 1)]
    np.testing.assert_allclose(table.std_error, expected, rtol=1e-6)
    with pytest.raises(jaxggm.InputError, match=r"edges=\["):
        fit.edge_table(standard_errors=True)


def test_deletions_in_several_batches(fit, monkeypatch):
    monkeypatch.setattr(refits, "BATCH_PARAMETERS", 20)
    table = fit.test_edges()
    full = dense_log_likelihood(S, RING, 60)
    expected = [2 * (full - dense_log_likelihood(S, list(set(RING) - {e}), 60)) for e in RING]
    assert list(table) == ["source", "target", "statistic", "df", "p_value"]
    assert (named(table), set(table.df)) == (RING, {1})
    np.testing.assert_allclose(table.statistic, expected, atol=1e-7)
    np.testing.assert_allclose(table.p_value, stats.chi2.sf(table.statistic, 1))


@pytest.mark.parametrize("dense_limit", [100, 0], ids=["one dense plan", "a plan a batch"])
def test_additions(fit, monkeypatch, dense_limit):
    monkeypatch.setattr(likelihood_ratio, "MAX_DENSE_VARIABLES", dense_limit)
    table, base = fit.test_edges(add=True), dense_log_likelihood(S, RING, 60)
    expected = [2 * (dense_log_likelihood(S, [*RING, e], 60) - base) for e in CHORDS]
    assert named(table) == CHORDS
    np.testing.assert_allclose(table.statistic, expected, atol=1e-7)
    chosen = fit.test_edges(add=True, edges=[("e", "c"), ("a", "c")])
    np.testing.assert_allclose(chosen.statistic, [expected[4], expected[0]], atol=1e-7)


def test_additions_without_an_estimate_are_nan():
    data = frame().assign(c=lambda d: d.a + d.b)
    with pytest.warns(UserWarning, match=r"1 of 5 tests are NaN.*'a', 'c'"):
        table = jaxggm.fit(data, ring(NAMES)).test_edges(add=True)
    assert table.statistic.isna().tolist() == [True, False, False, False, False]


def test_additions_need_the_covariance_of_the_pair():
    s = S.copy()
    s[0, 2] = s[2, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of 5 tests are NaN"):
        table = jaxggm.fit_covariance(s, 50, ring(5)).test_edges(add=True)
    assert table.statistic.isna().tolist() == [True, False, False, False, False]


def test_nothing_to_test():
    assert jaxggm.fit(rows(), []).test_edges().shape == (0, 5)
    assert jaxggm.fit(rows(), [range(5)]).test_edges(add=True).shape == (0, 5)


def test_too_many_tests_are_refused(fit, monkeypatch):
    monkeypatch.setattr(edge_tables, "MAX_TESTS", 4)
    with pytest.raises(jaxggm.InputError, match="takes 5 fits"):
        fit.test_edges(add=True)


@pytest.mark.parametrize(
    ("add", "edges", "message"),
    [
        (False, [("a", "c")], "not an edge"),
        (True, [("a", "b")], "already"),
        (False, [("a", "z")], "'z'"),
        (True, [("a", "a")], "itself"),
        (False, ("a", "b"), "list of pairs"),
        (False, [("a", "b", "c")], "list of pairs"),
        (False, 3, "list of pairs"),
    ],
)
def test_a_bad_choice_of_edges(fit, add, edges, message):
    with pytest.raises(jaxggm.InputError, match=message):
        fit.test_edges(add, edges=edges)


def test_compare_nested_fits(fit):
    larger = jaxggm.fit(frame()[NAMES[::-1]], [*ring(NAMES), ("a", "c"), ("b", "e")])
    gain = dense_log_likelihood(S, [*RING, (0, 2), (1, 4)], 60) - dense_log_likelihood(S, RING, 60)
    assert fit.compare(larger) == pytest.approx((2 * gain, 2, np.exp(-gain)), rel=1e-6, abs=0)
    assert larger.compare(fit) == fit.compare(larger)
    assert fit.compare(fit) == (0, 0, 1)


@pytest.mark.parametrize(
    ("data", "graph", "options", "message"),
    [
        (frame(), ring("acbde"), {}, r"not nested.*'a', 'b'"),
        (frame(seed=1), [NAMES], {}, "different data"),
        (frame(), [NAMES], {"weights": np.full(60, 2)}, "different data"),
        (frame(), [NAMES], {"ridge": 0.1}, "different data"),
        (frame(), ring("abcd"), {}, "same variables"),
    ],
)
def test_compare_refuses(fit, data, graph, options, message):
    with pytest.raises(jaxggm.InputError, match=message):
        fit.compare(jaxggm.fit(data, graph, **options))


def test_fit_indices_in_the_summary(fit):
    baseline, deviance = -60 * np.linalg.slogdet(frame().corr())[1], fit.deviance
    figures = dict(line.split() for line in fit.summary().splitlines() if len(line.split()) == 2)
    expected = [
        np.sqrt((deviance - 5) / (5 * 60)),
        1 - (deviance - 5) / (baseline - 10),
        (baseline / 10 - deviance / 5) / (baseline / 10 - 1),
    ]
    assert deviance > 5
    assert [float(figures[name]) for name in ("RMSEA", "CFI", "TLI")] == pytest.approx(
        expected, abs=5e-4
    )
