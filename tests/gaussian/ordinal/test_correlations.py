"""Spearman's, polychoric and polyserial correlations, against SciPy, pandas and R's values."""

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import jaxggm
from jaxggm.gaussian.ordinal.correlations import correlations
from jaxggm.gaussian.recipe import Recipe
from jaxggm.graph.patterns import complete_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RATINGS = frame(120).apply(lambda column: np.digitize(column, [2.2, 3, 3.8]))


def of_pairs(x, weights=None, ordinal=None):
    x = np.asarray(x, float)
    kinds = None if ordinal is None else np.broadcast_to(ordinal, x.shape[1])
    recipe = Recipe(correlation="spearman" if kinds is None else "polychoric", ordinal=kinds)
    weights = np.ones(len(x)) if weights is None else np.asarray(weights)
    return correlations(complete_graph(range(x.shape[1])), x, recipe)(weights[None])[
        0, x.shape[1] :
    ]


def of_table(table):
    return of_pairs(np.argwhere(np.ones_like(table)), np.ravel(table), True)[0]


def thresholds(totals):
    return special.ndtri(np.append(0, np.cumsum(totals)) / np.cumsum(totals)[-1]).clip(-9, 9)


def log_chance(low, high, z, r):
    """Of an interval, given the other variable. Tails are taken from their own side."""
    a, b = ((end - r * z) / np.sqrt(1 - r**2) for end in (low, high))
    near, far = special.log_ndtr(np.minimum(b, -a)), special.log_ndtr(np.minimum(a, -b))
    return near + np.log1p(-np.exp(far - near))


def maximum(function):
    options = {"bounds": (-0.995, 0.995), "method": "bounded", "options": {"xatol": 1e-8}}
    return optimize.minimize_scalar(lambda r: -function(r), **options).x


def by_quadrature(table):
    h, k = thresholds(table.sum(axis=1)), thresholds(table.sum(axis=0))
    (i, j), (nodes, weights) = np.nonzero(table), np.polynomial.legendre.leggauss(120)
    z = h[i, None] + np.diff(h)[i, None] * (1 + nodes) / 2

    def likelihood(r):
        terms = log_chance(k[j, None], k[j + 1, None], z, r) - z**2 / 2
        return table[i, j] @ special.logsumexp(terms, b=weights, axis=1)

    return maximum(likelihood)


def test_the_tables_of_lavaan():
    assert of_table([[40, 15], [10, 35]]) == pytest.approx(0.712727, abs=1e-6)
    assert of_table([[40, 15], [0, 35]]) == pytest.approx(0.949120, abs=1e-6)
    assert of_table([[15, 0, 40], [0, 0, 0], [35, 0, 0]]) == pytest.approx(-0.949120, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "pairs", "penalty", "edges", "weight"),
    [
        ("polychoric", {0: -0.421134, 1: -0.332576, 255: 0.775296}, 0.02480378, 184, -0.283),
        ("spearman", {0: -0.38183767}, 0.03641097, 153, -0.243),
    ],
)
def test_bfi_as_in_qgraph(real_data, kind, pairs, penalty, edges, weight):
    bfi = real_data("bfi").dropna()
    found = of_pairs(bfi, ordinal=True if kind == "polychoric" else None)
    assert found[list(pairs)] == pytest.approx(list(pairs.values()), abs=1e-6)
    fit = jaxggm.lasso(bfi, correlation=kind)
    assert (fit.penalty, len(fit.edges)) == (pytest.approx(penalty), edges)
    assert fit.partial_correlations[0, 1] == pytest.approx(weight, abs=1e-3)
    total = np.column_stack([bfi.A1, bfi.filter(like="C").sum(axis=1)])
    assert of_pairs(total, ordinal=[True, False])[0] == pytest.approx(0.077531, abs=1e-6)


@given(st.integers(0, 10**6), st.floats(-0.95, 0.95), st.sampled_from([40, 2000]))
def test_a_table_with_empty_cells_and_categories_gets_its_maximum(seed, r, n):
    rng = np.random.default_rng(seed)
    z = rng.multivariate_normal([0, 0], [[1, r], [r, 1]], n)
    table = np.zeros((4, 4))
    np.add.at(table, tuple(np.digitize(v, np.sort(rng.uniform(-2, 2, 3))) for v in z.T), 1)
    # One careless answer in each corner leaves the correlation short of 1.
    table[::3, ::3] += 1
    if min(table.any(axis=0).sum(), table.any(axis=1).sum()) > 2:
        assert of_table(table) == pytest.approx(by_quadrature(table), abs=1e-5)


def test_an_answer_that_the_model_all_but_rules_out_still_counts():
    table = 3000 * np.eye(4) + 300 * (np.eye(4, k=1) + np.eye(4, k=-1)) + np.eye(4, k=3)
    assert of_table(table) == pytest.approx(by_quadrature(table), abs=1e-5)
    assert of_table(table) < of_table(table - np.eye(4, k=3)) - 5e-4


def test_a_mix_with_gaps_and_weights_goes_pair_by_pair():
    rng = np.random.default_rng(0)
    x, w = (
        np.column_stack([RATINGS.a, frame(120)[["a", "b"]] + rng.normal(size=(120, 2))]),
        rng.random(120),
    )
    x[:10, 0] = x[5:25, 1] = np.nan
    found = of_pairs(x, w, [True, False, False])
    cuts = thresholds(np.bincount(RATINGS.a[10:], w[10:]))
    mean = np.average(x[:, 1][seen := ~np.isnan(x[:, 1])], weights=w[seen])
    z = (x[25:, 1] - mean) / np.sqrt(np.cov(x[seen, 1], aweights=w[seen], bias=True))
    low, high = cuts[RATINGS.a[25:]], cuts[RATINGS.a[25:] + 1]
    assert found[0] == pytest.approx(
        maximum(lambda r: w[25:] @ log_chance(low, high, z, r)), abs=1e-6
    )
    s = np.cov(x[seen, 1:].T, aweights=w[seen])
    assert found[2] == pytest.approx(s[0, 1] / np.sqrt(s[0, 0] * s[1, 1]))


@given(st.integers(0, 10**6), st.sampled_from([0, 0.2]))
def test_spearman_is_that_of_pandas_on_the_repeated_rows(seed, share):
    rng = np.random.default_rng(seed)
    data = RATINGS.assign(e=rng.random(120)).mask(
        rng.random((120, 5)) < [share, share, 0, 0, share]
    )
    counts = rng.poisson(1, 120)
    wanted = data.iloc[np.repeat(np.arange(120), counts)].corr("spearman").to_numpy()
    np.testing.assert_allclose(of_pairs(data, counts), wanted[np.triu_indices(5, 1)], atol=1e-12)


def test_a_resample_that_loses_a_category_is_fitted_and_one_with_a_constant_is_not():
    weights = np.array([RATINGS.a != 1, RATINGS.a == 1])
    with pytest.warns(UserWarning, match="1 of 2 resamples"):
        boot = jaxggm.bootstrap(RATINGS, ring(NAMES), weights=weights, correlation="polychoric")
    wanted = jaxggm.fit(RATINGS[weights[0]], ring(NAMES), correlation="polychoric")
    np.testing.assert_allclose(boot.precision[0], wanted.precision_vector, atol=1e-6)


def test_items_in_perfect_order_and_an_indefinite_matrix_are_not_repaired_in_silence():
    data = RATINGS.assign(b=RATINGS.a > 0, c=RATINGS.a < 3)
    with pytest.warns(UserWarning, match=r"order of \('a', 'b'\).*0\.999"):
        jaxggm.fit(data, ring(NAMES), correlation="polychoric", ridge=0.5)
    with pytest.warns(UserWarning, match="at its limit|not positive semidefinite") as caught:
        jaxggm.lasso(data, 0.5, correlation="polychoric")
    assert len(caught) == 2


def test_resamples_that_are_indefinite_are_counted():
    data, counts = (RATINGS > 1).assign(e=RATINGS.e), np.ones((2, 120))
    counts[1, 12:] = 0
    fit = jaxggm.lasso(data, 0.4, correlation="polychoric")
    with pytest.warns(UserWarning, match="in 50% of the resamples the correlations are not"):
        jaxggm.bootstrap(data, fit, weights=counts, reselect=True)


@pytest.mark.parametrize("kind", ["spearman", "polychoric"])
def test_an_ordered_categorical_is_its_order(kind):
    words = ["never", "rarely", "often", "always"]
    data = RATINGS.assign(b=pd.Categorical.from_codes(RATINGS.b, words, ordered=True))
    wanted = jaxggm.fit(RATINGS, ring(NAMES), correlation=kind)
    assert (wanted.p_value, wanted.mean.any()) == (None, False)
    forms = [data]
    if polars := pytest.importorskip("polars"):
        column = polars.Series(data.b.tolist(), dtype=polars.Enum(words))
        forms.append(polars.DataFrame({**RATINGS.to_dict("list"), "b": column}))
    for form in forms:
        found = jaxggm.fit(form, ring(NAMES), correlation=kind)
        np.testing.assert_array_equal(found.precision_vector, wanted.precision_vector)
        with pytest.raises(jaxggm.InputError, match=f"'never'.*correlation=\"{kind}\""):
            jaxggm.fit(form, ring(NAMES))


def test_what_is_not_ordinal_is_pointed_out():
    with pytest.warns(UserWarning, match="categories of 'b' have no order"):
        jaxggm.fit(RATINGS.astype({"b": "category"}), ring(NAMES))
    with pytest.warns(UserWarning, match="no column is ordinal"):
        jaxggm.fit(frame(), ring(NAMES), correlation="polychoric")
    with pytest.raises(jaxggm.InputError, match='use missing="pairwise"'):
        jaxggm.fit(RATINGS, ring(NAMES), correlation="spearman", missing="ml")
    with pytest.raises(jaxggm.InputError, match="correlation must be"):
        jaxggm.fit(RATINGS, ring(NAMES), correlation="kendall")
    with pytest.raises(jaxggm.NoMLEError, match="'c' is constant"):
        jaxggm.fit(RATINGS.assign(c=1), ring(NAMES), correlation="polychoric")
