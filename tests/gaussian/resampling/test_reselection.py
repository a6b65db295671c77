"""Resamples that repeat a search, centrality intervals, and stability."""

import pickle
import pickletools
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring

import jaxggm
from jaxggm.gaussian.resampling import measures, schemes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = frame()
N = len(DATA)
COUNTS = np.random.default_rng(1).multinomial(N, np.full(N, 1 / N), 5)
SEARCHES = {
    "select": lambda data: jaxggm.select(data, keep=[("a", "c")]),
    "lasso": lambda data: jaxggm.lasso(data, 0.15),
}


def resample(w, data=DATA):
    return data.iloc[np.repeat(np.arange(len(data)), w.astype(int))]


def assert_same(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_each_resample_is_searched_afresh_whatever_the_order_of_the_columns(search):
    order, fit = [4, 2, 0, 1, 3], search(DATA)
    boot = jaxggm.bootstrap(DATA.iloc[:, order], fit, weights=COUNTS, reselect=True)
    fits = [fit, *(search(resample(w)) for w in COUNTS)]
    matrices = np.array([each.partial_correlations.toarray()[order][:, order] for each in fits])
    np.testing.assert_array_equal(boot.edges, np.argwhere(np.triu(matrices.any(axis=0), 1)))
    values = matrices[:, *boot.edges.T]
    assert_same(boot.partial_correlations, values[1:])
    table = pickle.loads(pickle.dumps(boot)).intervals()
    assert list(table) == ["source", "target", "estimate", "lower", "upper", "inclusion"]
    assert_same(table.estimate, values[0])
    assert_same(table.inclusion, (values[1:] != 0).mean(axis=0))
    assert 0 < table.inclusion.min() < 1
    assert "inclusion" in boot.summary()


def test_on_pure_noise_only_reselected_intervals_cover_zero():
    noise = np.random.default_rng(4).standard_normal((200, 5))
    fit = jaxggm.select(noise)
    with pytest.warns(UserWarning, match="optimistic"):
        fixed = jaxggm.bootstrap(noise, fit, 100)
    assert "optimistic" in fixed.summary()
    assert (fixed.intervals().eval("lower * upper") > 0).any()
    table = jaxggm.bootstrap(noise, fit, 60, reselect=True).intervals()
    assert len(table) > len(fit.edges)
    assert ((table.lower <= 0) & (table.upper >= 0)).all()


def test_a_fixed_graph_warns_of_a_lost_penalty_but_not_on_new_rows():
    jaxggm.bootstrap(frame(seed=1), SEARCHES["select"](DATA), 3)
    with pytest.warns(UserWarning, match="with no penalty"):
        jaxggm.bootstrap(DATA, SEARCHES["lasso"](DATA), 3)


def test_a_resample_that_cannot_be_searched_is_left_out():
    weights = np.vstack([COUNTS, np.eye(1, N)])
    fit = SEARCHES["lasso"](DATA)
    with pytest.warns(UserWarning, match="1 of 6 resamples"):
        boot = jaxggm.bootstrap(DATA, fit, weights=weights, reselect=True)
    assert np.isnan(boot.precision[5]).all()
    others = jaxggm.bootstrap(DATA, fit, weights=COUNTS, reselect=True)
    pd.testing.assert_frame_equal(boot.intervals(), others.intervals())
    pd.testing.assert_frame_equal(boot.centrality(), others.centrality())


@pytest.mark.parametrize("missing", ["pairwise", "ml"])
def test_a_search_of_incomplete_rows_is_repeated(missing):
    warnings.filterwarnings("ignore", "a search of pairwise")
    holes = DATA.mask(np.random.default_rng(0).random(DATA.shape) < 0.08)
    fit = jaxggm.lasso(holes, 0.15, missing=missing)
    again = jaxggm.lasso(resample(COUNTS[0], holes), 0.15, missing=missing)
    boot = jaxggm.bootstrap(holes, fit, weights=COUNTS[:1], reselect=True)
    assert_same(boot.partial_correlations[0], again.partial_correlations.toarray()[*boot.edges.T])


@pytest.mark.parametrize(
    ("options", "message"), [({"kind": "jackknife"}, "smoothly"), ({"ridge": 1}, "no ridge")]
)
def test_what_a_search_cannot_take(options, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.bootstrap(DATA, SEARCHES["lasso"](DATA), reselect=True, **options)


@pytest.mark.parametrize("few_variables", [200, 0])
def test_centrality_intervals_are_percentiles_of_each_resamples_own(monkeypatch, few_variables):
    monkeypatch.setattr(measures, "_FEW_VARIABLES", few_variables)
    table = jaxggm.bootstrap(DATA, ring(NAMES), weights=COUNTS).centrality(0.5)
    whole = jaxggm.fit(DATA, ring(NAMES)).centrality()
    each = np.sort([jaxggm.fit(resample(w), ring(NAMES)).centrality() for w in COUNTS], axis=0)
    assert list(table) == ["node", "measure", "estimate", "lower", "upper"]
    assert list(zip(table.node, table.measure, strict=True)) == list(whole.stack().index)
    assert_same(table.estimate, whole.to_numpy().ravel())
    assert_same(table[["lower", "upper"]].T, each[[1, 3]].reshape(2, -1))


def test_subsets_give_centrality_intervals_of_the_usual_width():
    def widths(kind):
        table = jaxggm.bootstrap(frame(600), ring(NAMES), 600, kind=kind).centrality()
        return table.query("measure == 'expected_influence'").eval("upper - lower")

    np.testing.assert_allclose(widths("jackknife"), widths("nonparametric"), rtol=0.15)


@pytest.mark.parametrize("searched", [False, True])
def test_stability_against_a_loop_over_the_subsets(searched):
    data = frame(400)
    estimator = SEARCHES["lasso"] if searched else lambda x: jaxggm.fit(x, ring(NAMES), ridge=0.1)
    fit = estimator(data)
    stable = jaxggm.stability(data, fit, 20, seed=4)
    pairs = np.triu_indices(5, 1) if searched else tuple(fit.edges.T)

    def figures(fit):
        return {"edges": fit.partial_correlations.toarray()[pairs], **fit.centrality()}

    def correlation(a, b):
        return np.corrcoef(a, b)[0, 1] if np.ptp(a) and np.ptp(b) else 0

    shares, whole = np.linspace(0.05, 0.75, 10), figures(fit)
    weights = schemes.without_replacement(400, np.round(400 * (1 - shares)), 4)(0, 20)
    subsets = [figures(estimator(resample(w, data))) for w in weights]
    assert list(stable.coefficients.index) == list(whole)
    for name, values in whole.items():
        expected = np.array([correlation(values, each[name]) for each in subsets])
        assert_same(stable._correlations[name], expected)
        borne = (expected.reshape(2, 10) > 0.7).all(axis=0)
        assert stable.coefficients[name] == shares[borne].max(initial=0)


def test_a_coefficient_needs_more_than_95_percent():
    shares, high = np.repeat([0.25, 0.5], 100), np.tile(np.arange(100), 2)
    stable = jaxggm.Stability(shares, {"a": 1.0 * (high >= 4), "b": 1.0 * (high >= 5)})
    assert stable.coefficients.to_dict() == {"a": 0.5, "b": 0}


def test_unequal_edges_are_stable_and_equal_ones_are_not():
    def coefficient(strengths):
        k = np.eye(5) - nx.to_numpy_array(nx.cycle_graph(5)) * np.add.outer(strengths, strengths)
        x = np.random.default_rng(0).multivariate_normal(np.zeros(5), np.linalg.inv(k), 2000)
        return jaxggm.stability(x, jaxggm.fit(x, ring(5)), 200).coefficients["edges"]

    assert coefficient(np.linspace(-0.2, 0.25, 5)) == 0.75
    assert coefficient(np.full(5, 0.15)) < 0.4


def test_stability_is_stored_and_drawn(monkeypatch):
    stable = jaxggm.stability(DATA, jaxggm.fit(DATA, ring(NAMES)), 30)
    stored = pickle.dumps(stable)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert [word for word in words if "jax" in word or "pandas" in word] == ["jaxggm"]
    assert pickle.loads(stored).coefficients.equals(stable.coefficients)
    monkeypatch.setattr(jaxggm.Stability, "_VERSION", 0)
    with pytest.raises(jaxggm.InputError, match="upgrade jaxggm"):
        pickle.loads(stored)
    ax = stable.plot(pytest.importorskip("matplotlib.figure").Figure().subplots())
    medians = np.median(stable._correlations["edges"].reshape(3, 10), axis=0)
    assert_same(ax.lines[1].get_ydata(), medians)
    assert len(ax.get_legend().get_texts()) == 6


def test_stability_refusals():
    with pytest.raises(jaxggm.InputError, match="fit must be a Fit"):
        jaxggm.stability(DATA, ring(NAMES))
    with pytest.raises(jaxggm.InputError, match="resamples must be"):
        jaxggm.stability(DATA, jaxggm.fit(DATA, ring(NAMES)), 9)
