"""Stepwise search ends at a local optimum, as judged by separate dense fits."""

import itertools

import jax
import numpy as np
import pytest
from gaussian_cases import (
    NAMES,
    assert_is_the_estimate,
    covariance,
    dense_log_likelihood,
    frame,
    mask,
    ring,
    rows,
)

import jaxggm
from jaxggm.gaussian.inference import refits
from jaxggm.gaussian.search import stepwise
from jaxggm.gaussian.search.gains import Gains
from jaxggm.graph.patterns import complete_graph, entries

PENALTIES = {"aic": 2, "bic": np.log(60), "ebic": np.log(60) + 2 * np.log(5)}


def edge_set(fit):
    return set(map(tuple, fit.edges.tolist()))


def gains(x, edges):
    """Twice the change in log-likelihood for each single change."""
    s, n = covariance(x), len(x)
    base = dense_log_likelihood(s, list(edges), n)
    pairs = itertools.combinations(range(len(s)), 2)
    return {e: 2 * (dense_log_likelihood(s, list(edges ^ {e}), n) - base) for e in pairs}


@pytest.mark.parametrize("criterion", PENALTIES)
@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("seed", range(3))
def test_no_single_change_improves(monkeypatch, criterion, direction, seed):
    monkeypatch.setattr(refits, "BATCH", 3)
    x = rows(seed=seed)
    fit = jaxggm.select(x, criterion=criterion, direction=direction)
    edges = edge_set(fit)
    assert_is_the_estimate(fit, covariance(x), list(edges))
    for pair, gain in gains(x, edges).items():
        if pair in edges and direction != "forward":
            assert -gain > PENALTIES[criterion]
        if pair not in edges and direction != "backward":
            assert gain < PENALTIES[criterion]


def test_finds_a_graph_that_is_not_chordal():
    k = np.eye(5) + 0.3 * (mask(ring(5), 5) - np.eye(5))
    x = np.random.default_rng(0).multivariate_normal(np.zeros(5), np.linalg.inv(k), 5000)
    for start in None, [range(5)], [(0, 2), (1, 3)]:
        assert edge_set(jaxggm.select(x, start)) == {tuple(sorted(e)) for e in ring(5)}


def test_one_direction_keeps_to_its_side_of_the_start():
    start = jaxggm.fit(frame(), ring(NAMES))
    assert edge_set(jaxggm.select(frame(), start, direction="forward")) > edge_set(start)
    assert edge_set(jaxggm.select(frame(), start, direction="backward")) < edge_set(start)


def test_the_result_is_an_ordinary_fit():
    counts = np.arange(60) % 3
    found = jaxggm.select(frame().assign(site="x"), [[name] for name in NAMES], weights=counts)
    again = jaxggm.fit(frame(), found, weights=counts)
    assert (list(found.nodes), found.n) == (NAMES, 60)
    assert [found.bic, found.deviance] == pytest.approx([again.bic, again.deviance])


@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_on_the_gains_hold(seed):
    x, edges = rows(seed=seed), {(0, 1), (1, 2), (2, 3), (0, 3), (1, 4), (2, 4)}
    x, whole = x / x.std(axis=0), complete_graph(range(5))
    present = np.array([tuple(pair) in edges for pair in whole.edges.tolist()])
    k = jaxggm.select(x, keep=list(edges), within=list(edges)).precision.toarray()
    bounds = Gains(whole, covariance(x)[entries(whole)], present, k[entries(whole)], 1e-8)
    exact = np.array(list(gains(x, edges).values())) / 60
    lower, upper = bounds.between(np.arange(10))
    assert (bounds.sure() <= exact + 1e-8).all()
    assert ((lower <= exact) & (exact <= upper) & (upper <= bounds.at_most() + 1e-9)).all()
    excess = bounds.just_above(np.arange(10)) - exact
    assert (excess >= 0).all()
    assert (excess < 3 * exact**2 + 1e-5)[np.abs(exact) < 0.05].all()
    # A gain below 0.01 has a step shorter than 0.15, and its bounds are a fifth apart.
    small = np.abs(exact) < 0.01
    assert ((upper - lower) < 0.22 * np.abs(exact) + 1e-6)[small].all()


@pytest.mark.filterwarnings("ignore::jaxggm.ConvergenceWarning")
@pytest.mark.parametrize(
    "data",
    [frame().assign(b=lambda d: d.a), frame().assign(c=lambda d: d.a + d.b), frame(4)],
    ids=["equal columns", "a sum", "four rows"],
)
def test_changes_without_an_estimate_are_skipped(data):
    fit = jaxggm.select(data, criterion="aic")
    assert len(fit.edges) > 0
    assert_is_the_estimate(fit, covariance(data), fit.edges)
    assert np.linalg.cond(fit.covariance()) < 1e7


def test_a_second_search_compiles_nothing(caplog):
    jaxggm.select(rows(seed=0), [range(5)])
    jaxggm.select(rows(seed=0))
    with jax.log_compiles():
        jaxggm.select(rows(seed=1))
        jax.jit(lambda: 0)()
    assert sum("Compiling" in record.getMessage() for record in caplog.records) == 1


def test_one_variable():
    assert jaxggm.select(rows(p=1)).edges.shape == (0, 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (rows(), {"criterion": "cv"}, "criterion"),
        (rows(), {"direction": "up"}, "direction"),
        (rows(), {"gamma": -1}, "gamma"),
        (np.arange(3003.0).reshape(3, -1) ** 0.5, {}, r"at most 1000.*lasso\(data"),
        (frame(), {"keep": "a:b", "within": "b:c"}, "keep has the edge .'a', 'b'."),
        (frame(), {"within": "a:z"}, "'z' is not a column"),
        (frame(), {"n": 60}, "square"),
        (frame().cov(), {"n": 60, "missing": "ml"}, "no rows"),
        (np.eye(3) + 0.1 + 0.2 * np.tri(3), {"n": 60}, "not symmetric"),
        (frame().assign(site="x"), {}, "'site'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.select(data, **options)


def test_a_constant_column_is_named():
    with pytest.raises(jaxggm.NoMLEError, match="'d' is constant"):
        jaxggm.select(frame().assign(d=1.0))


def test_a_covariance_or_correlation_matrix_gives_the_same_search():
    data = frame()
    found, given = jaxggm.select(data), jaxggm.select(data.cov(ddof=0), n=60)
    assert (edge_set(given), list(given.nodes)) == (edge_set(found), NAMES)
    assert [given.bic, given.deviance] == pytest.approx([found.bic, found.deviance])
    assert edge_set(jaxggm.select(data.corr(), n=60)) == edge_set(found)


@pytest.mark.parametrize("direction", ["both", "backward"])
def test_keep_and_within_limit_the_changes(direction):
    x, pairs = rows(), set(itertools.combinations(range(5), 2))
    free = edge_set(jaxggm.select(x))
    kept, barred = min(pairs - free), min(free)
    fit = jaxggm.select(x, keep=[kept], within=sorted(pairs - {barred}), direction=direction)
    edges = edge_set(fit)
    assert kept in edges
    assert barred not in edges
    for pair, gain in gains(x, edges).items():
        if pair in edges - {kept}:
            assert -gain > PENALTIES["bic"]
        elif pair not in edges | {barred} and direction == "both":
            assert gain < PENALTIES["bic"]


def test_steps_of_many_changes_end_at_a_local_optimum(monkeypatch):
    monkeypatch.setattr(stepwise, "MAX_SINGLE_STEPS", 0)
    k = np.eye(8) + 0.3 * (mask(ring(8), 8) - np.eye(8))
    x = np.random.default_rng(1).multivariate_normal(np.zeros(8), np.linalg.inv(k), 300)
    edges = edge_set(jaxggm.select(x))
    for pair, gain in gains(x, edges).items():
        assert gain < np.log(300) * (-1 if pair in edges else 1)


def test_an_accelerator_refits_side_by_side(monkeypatch):
    expected, sizes, fit = jaxggm.select(rows()), [], refits.Family.fit

    def counting(family, keep, *rest):
        sizes.append(len(keep))
        return fit(family, keep, *rest)

    monkeypatch.setenv("JAXGGM_ACCELERATOR", "1")
    monkeypatch.setattr(refits.Family, "fit", counting)
    found = jaxggm.select(rows())
    assert (edge_set(found), found.bic) == (edge_set(expected), pytest.approx(expected.bic))
    assert max(sizes) > 1


def test_bfi(real_data):
    bfi = real_data("bfi").dropna()
    start = jaxggm.lasso(bfi, refit=True, criterion="bic")
    found = jaxggm.select(bfi, start)
    assert (len(found.edges), found.bic) == (121, pytest.approx(197012.578, abs=1e-3))
    assert jaxggm.select(bfi).bic == pytest.approx(197027.208, abs=1e-3)
