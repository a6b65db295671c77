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
from jaxggm.gaussian.search.selection import _Search
from jaxggm.gaussian.sufficient import summarise
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.inputs.observations import observations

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


def test_the_bounds_that_order_the_changes_hold():
    x, edges = rows(), {(0, 1), (1, 2), (2, 3), (0, 3), (1, 4), (2, 4)}
    graph = as_graph(list(edges))
    bounds = 60 * _Search(summarise(observations(x, graph)), graph, 0, "both")._sure_gains()
    exact = np.array(list(gains(x, edges).values()))
    assert (bounds <= exact + 1e-6).all()
    assert (bounds * exact > 0).all()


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
        (rows(p=201), {}, "at most 200"),
        (frame().assign(site="x"), {}, "'site'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.select(data, **options)


def test_a_constant_column_is_named():
    with pytest.raises(jaxggm.NoMLEError, match="'d' is constant"):
        jaxggm.select(frame().assign(d=1.0))
