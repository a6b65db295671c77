"""`compare_groups`, against dense fits of groups that are shuffled row by row."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, covariance, dense_fit, dense_log_likelihood, mask, ring, rows
from scipy import stats

import jaxggm
from jaxggm.gaussian.resampling import schemes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RING = ring(5)
GROUP = np.random.default_rng(0).choice(3, 120, p=[0.5, 0.3, 0.2])
X = rows(120) + 5 * GROUP[:, None]
DATA = pd.DataFrame(X, columns=NAMES).assign(site=np.array(["x", "y", "z"])[GROUP])


def dense_statistics(x, group):
    """The likelihood ratio, each edge's sum of squares, and the partial correlations."""
    sizes, (i, j) = np.bincount(group), np.array(sorted(map(sorted, RING))).T
    each = [covariance(x[group == g]) for g in range(len(sizes))]
    apart = sum(dense_log_likelihood(s, RING, n) for s, n in zip(each, sizes, strict=True))
    ratio = 2 * (apart - dense_log_likelihood(np.average(each, 0, sizes), RING, len(x)))
    k = np.array([dense_fit(s, RING) for s in each])
    partial = -k[:, i, j] / np.sqrt(k[:, i, i] * k[:, j, j])
    z = np.arctanh(partial)
    return ratio, sizes @ (z - np.average(z, 0, sizes)) ** 2, partial


def measures(partial):
    return np.array([np.ptp(partial, axis=0).max(), np.ptp(abs(partial).sum(axis=1))])


@pytest.fixture(scope="module")
def test():
    return jaxggm.compare_groups(DATA, "site", ring(NAMES), permutations=40, seed=2)


def test_every_figure_against_a_loop(test):
    ratio, edges, partial = dense_statistics(X, GROUP)
    assert (test.statistic, test.df) == (pytest.approx(ratio), 20)
    assert test.p_value == pytest.approx(stats.chi2.sf(ratio, 20))
    assert [fit.n for fit in test.fits.values()] == np.bincount(GROUP).tolist()
    np.testing.assert_allclose(test.fits["z"].mean, X[GROUP == 2].mean(axis=0))

    centred = X - DATA.groupby("site").transform("mean").to_numpy()
    shuffles = schemes.shuffled(GROUP, 3, 2)(0, 120).reshape(40, 3, -1).argmax(axis=1)
    assert (np.sort(shuffles) == np.sort(GROUP)).all()
    ratios = np.array([dense_statistics(centred, g)[0] for g in shuffles])
    scaled = centred / DATA.groupby("site").transform("std", ddof=0).to_numpy()
    _, null, networks = map(
        np.array, zip(*(dense_statistics(scaled, g) for g in shuffles), strict=True)
    )
    sizes = np.array([measures(each) for each in networks])
    np.testing.assert_allclose(test.network_table().statistic, measures(partial), atol=1e-7)
    as_large = (sizes >= measures(partial)).sum(axis=0)
    np.testing.assert_array_equal(test.network_table().p_value, (1 + as_large) / 41)
    assert test.permutation_p_value == (1 + (ratios >= ratio).sum()) / 41
    table = test.edge_table()
    np.testing.assert_allclose(table.filter(like="partial").T, partial, atol=1e-7)
    np.testing.assert_allclose(table.difference, np.ptp(partial, axis=0), atol=1e-7)
    np.testing.assert_array_equal(table.p_value, (1 + (null >= edges).sum(axis=0)) / 41)
    largest = null.max(axis=1, keepdims=True)
    np.testing.assert_array_equal(table.adjusted_p_value, (1 + (largest >= edges).sum(0)) / 41)


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical], ids=str)
def test_labels_in_any_form(test, form):
    other = jaxggm.compare_groups(X, form(DATA.site.tolist()), RING, permutations=40, seed=2)
    assert repr(other) == repr(test)


def test_a_column_of_labels_is_no_variable_of_a_graph_by_position(test):
    data = DATA[["site", *NAMES]]
    other = jaxggm.compare_groups(data, "site", np.array(RING), permutations=40, seed=2)
    assert repr(other) == repr(test)


def test_rows_with_a_gap_or_no_label_are_dropped():
    data = DATA.copy()
    data.loc[3, "a"], data.loc[7, "site"] = np.nan, None
    with pytest.warns(UserWarning, match="dropped 1 of") as caught:
        test = jaxggm.compare_groups(data, "site", ring(NAMES), permutations=1)
    assert len(caught) == 2
    expected = dense_statistics(np.delete(X, [3, 7], axis=0), np.delete(GROUP, [3, 7]))[0]
    assert test.statistic == pytest.approx(expected)


def test_permutations_keep_their_size_on_heavy_tails_where_the_chi_square_does_not():
    rng, group, p_values = np.random.default_rng(0), np.arange(150) < 50, []
    for seed in range(80):
        x = (rows(150, seed=seed) - 3) / np.sqrt(rng.chisquare(5, (150, 1))) + group[:, None]
        test = jaxggm.compare_groups(x, group, RING, permutations=19, seed=seed)
        p_values.append((test.permutation_p_value, test.p_value))
    permutation, chi_square = (np.array(p_values) <= 0.2).mean(axis=0)
    assert 0.1 < permutation < 0.32
    assert chi_square > 0.5


def test_the_edge_that_differs_is_found():
    k, rng = np.eye(5), np.random.default_rng(0)
    k[*np.transpose(RING)] = -0.3
    k = k + k.T - np.eye(5)
    other = k.copy()
    other[1, 2] = other[2, 1] = 0.2
    x = np.vstack([rng.multivariate_normal(np.zeros(5), np.linalg.inv(m), 300) for m in (k, other)])
    test = jaxggm.compare_groups(x, np.arange(600) // 300, RING, permutations=199)
    assert test.permutation_p_value == 1 / 200
    found = test.edge_table().query("adjusted_p_value < 0.05")
    assert found[["source", "target"]].to_numpy().tolist() == [[1, 2]]


def test_permutations_with_no_fit_count_as_large():
    x, group = rows(40), np.arange(40) % 2
    x[:, 0] = 0
    x[:4, 0] = 1, 9, -1, -9
    with pytest.warns(UserWarning, match="permutations have no fit") as caught:
        test = jaxggm.compare_groups(x, group, RING, permutations=99)
    failed = int(str(caught[0].message).split()[0])
    assert test.permutation_p_value >= (1 + failed) / 100


def test_a_group_with_no_estimate_is_named_and_no_ridge_is_advised():
    data = DATA.assign(b=DATA.b.where(DATA.site != "y", DATA.a))
    with pytest.raises(jaxggm.NoMLEError, match=r"in group 'y', .*'a', 'b'") as caught:
        jaxggm.compare_groups(data, "site", ring(NAMES))
    assert "ridge" not in str(caught.value)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("sight", "0 columns are named 'sight'"),
        (GROUP[1:], "each of the 120 rows"),
        (np.ones(120), "two or more groups"),
        (X[:, 0], "one of 120, has only 1"),
        (DATA.site[::-1], "in another order"),
        ("a", "'a' gives the groups"),
    ],
)
def test_refusals(groups, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.compare_groups(DATA, groups, ring(NAMES))


def test_a_pickle_names_only_public_paths_and_has_a_version(test, monkeypatch):
    stored = pickle.dumps(test)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert {word for word in words if "jax" in word or "pandas" in word} == {"jaxggm"}
    opened = pickle.loads(stored)
    assert repr(opened) == repr(test)
    assert opened.edge_table().equals(test.edge_table())
    monkeypatch.setattr(jaxggm.GroupComparison, "_VERSION", 0)
    with pytest.raises(jaxggm.InputError, match="upgrade jaxggm"):
        pickle.loads(stored)


def test_the_plot_has_one_layout(test):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = test.plot(figure.subplots(1, 3))
    assert [ax.get_title()[0] for ax in axes] == ["x", "y", "z"]
    places = [ax.collections[-1].get_offsets() for ax in axes]
    np.testing.assert_array_equal(places[0], places[2])
    assert len(places[0]) == 5
    with pytest.raises(jaxggm.InputError, match="each of the 3 groups"):
        test.plot(axes[0])


def opposite(rng, n=400):
    """Two groups of a ring, whose edge (1, 2) is 0.3 in one and -0.3 in the other."""
    k = np.eye(5) - 0.3 * (mask(RING, 5) - np.eye(5))
    other = k.copy()
    other[1, 2] = other[2, 1] = 0.3
    return np.vstack(
        [rng.multivariate_normal(np.zeros(5), np.linalg.inv(m), n) for m in (k, other)]
    )


def test_an_edge_of_opposite_signs_is_found_with_no_graph_and_by_reselecting():
    x, group = opposite(np.random.default_rng(0)), np.arange(800) // 400
    pooled = jaxggm.lasso(x, 0.1)
    assert [1, 2] not in pooled.edges.tolist()
    for test in (
        jaxggm.compare_groups(x, group, permutations=39),
        jaxggm.compare_groups(x, group, pooled, reselect=True, permutations=39),
    ):
        found = test.edge_table().query("adjusted_p_value < 0.05")
        assert found[["source", "target"]].to_numpy().tolist() == [[1, 2]]
        assert (
            test.network_table().p_value["largest_difference"] == test.permutation_p_value == 1 / 40
        )
    assert "misses an edge" in jaxggm.compare_groups(x, group, pooled, permutations=1).summary()


def test_reselected_permutations_against_a_loop():
    group, search = GROUP == 0, lambda x: jaxggm.lasso(x, 0.2)
    x = rows(120)
    test = jaxggm.compare_groups(x, group, search(x), reselect=True, permutations=15)

    def networks(x, group):
        fits = (search(x[group == g]) for g in (0, 1))
        return np.array([fit.partial_correlations.toarray()[np.triu_indices(5, 1)] for fit in fits])

    scaled = pd.DataFrame(x).groupby(group).transform(stats.zscore).to_numpy()
    shuffles = schemes.shuffled(1 * group, 2, 0)(0, 30)[1::2]
    null = np.array([measures(networks(scaled, each)) for each in shuffles])
    wanted = (1 + (null >= measures(networks(x, group))).sum(axis=0)) / 16
    np.testing.assert_array_equal(test.network_table().p_value, wanted)
    assert np.isnan([test.statistic, test.p_value]).all()


def test_the_tests_of_edges_do_not_react_to_spreads(test):
    units = np.where(GROUP[:, None] == 1, [3, 1, 0.2, 3, 1], 1)
    other = jaxggm.compare_groups(X * units, DATA.site, RING, permutations=40, seed=2)
    np.testing.assert_allclose(
        other.edge_table().iloc[:, 2:], test.edge_table().iloc[:, 2:], atol=1e-6
    )
    np.testing.assert_allclose(other.network_table(), test.network_table(), atol=1e-6)
    assert other.permutation_p_value == 1 / 41


def test_a_search_in_one_group_is_warned_of():
    found = jaxggm.lasso(DATA[DATA.site == "y"][NAMES], 0.2)
    with pytest.warns(UserWarning, match="in group 'y' alone"):
        jaxggm.compare_groups(DATA, "site", found, permutations=1)


def test_labels_move_only_within_a_person_and_among_those_with_no_partner():
    person, group = np.array([0, 1, 2, 2, 1, 0, -1, -1, -1]), np.array([0, 0, 0, 1, 1, 1, 0, 1, 1])
    labels = schemes.shuffled(group, 2, 0, person)(0, 800)[1::2]
    assert (labels[:, :3] + labels[:, 5:2:-1] == 1).all() and (labels[:, 6:].sum(axis=1) == 2).all()
    np.testing.assert_allclose(labels.mean(axis=0), [0.5] * 6 + [2 / 3] * 3, atol=0.08)


def test_pairs_find_a_change_that_unpaired_rows_hide():
    rng = np.random.default_rng(0)
    first = rows(120)
    second = first + 0.05 * rng.standard_normal(first.shape) + 0.2 * first[:, [1]] * np.eye(1, 5)
    data = pd.DataFrame(np.vstack([first, second]), columns=NAMES)
    data = data.assign(time=np.arange(240) // 120, person=np.arange(240) % 120)
    paired = jaxggm.compare_groups(data, "time", pairs="person", permutations=39)
    unpaired = jaxggm.compare_groups(data[NAMES], data.time, permutations=39)
    assert paired.permutation_p_value == 1 / 40 < 0.2 < unpaired.permutation_p_value
    assert np.isnan(paired.p_value) and "within pairs" in paired.summary()
    for pairs, message in (data.person // 2, "2 times in one group"), (data.index, "more than one"):
        with pytest.raises(jaxggm.InputError, match=message):
            jaxggm.compare_groups(data[NAMES], data.time, pairs=pairs)


def test_a_blank_label_is_missing_and_a_code_is_warned_of():
    with pytest.warns(UserWarning, match="rows that have no group"):
        test = jaxggm.compare_groups(X, DATA.site.replace("z", " "), RING, permutations=1)
    assert list(test.fits) == ["x", "y"]
    with pytest.warns(UserWarning, match="-99 looks like a code"):
        jaxggm.compare_groups(X, np.where(GROUP == 2, -99, GROUP), RING, permutations=1)


def test_the_likelihood_ratio_of_incomplete_rows():
    x = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    test = jaxggm.compare_groups(x, GROUP, RING, missing="ml", permutations=1)
    fits = [jaxggm.fit(x[g == GROUP], RING, missing="ml") for g in range(3)]
    pooled = jaxggm.fit(x - np.array([fit.mean for fit in fits])[GROUP], RING, missing="ml")
    apart = sum(fit.log_likelihood for fit in fits)
    assert test.statistic == pytest.approx(2 * (apart - pooled.log_likelihood))
