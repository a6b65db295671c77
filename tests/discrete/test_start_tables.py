"""Start tables and structural zeros, in every form."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense_tables import counts, dense_ipf, margin_of, ring
from scipy.stats import chi2

from jaxggm import ConvergenceWarning, InputError, fit_margins, fit_table

MOVES = np.array([[0, 12, 7, 3], [20, 0, 9, 4], [5, 14, 0, 11], [2, 6, 18, 0]])
TOWNS = ["w", "x", "y", "z"]
CROSS = pd.DataFrame(MOVES, pd.Index(TOWNS, name="a"), pd.Index(TOWNS, name="b"))
CELLS = CROSS.stack().rename("Freq").reset_index()
OFF = CELLS.query("a != b")[["b", "a"]]
SEED = np.array([[10, 20, 30], [25, 15, 5]])
FIRST_ROW = [36.274588, 94.307720, 269.41769]


def test_quasi_independence_matches_loglin():
    fit = fit_table(MOVES, [(0,), (1,)], start=1 - np.eye(4))
    assert (fit.deviance, fit.pearson) == pytest.approx((30.224635, 31.253282), rel=1e-6)
    assert (fit.df, fit.adjusted_df) == (9, 5)
    assert fit.marginal([0, 1])[0, :2] == pytest.approx([0, 8.7815954], rel=1e-6)
    assert fit.aic == pytest.approx(2 * 6 - 2 * fit.log_likelihood)
    adjusted = f"{chi2.sf(30.224635, 5):.4g}"
    assert adjusted in fit.summary()
    with pytest.warns(UserWarning, match=f"adjusted_df = 5.*{adjusted}"):
        assert fit.p_value == pytest.approx(chi2.sf(30.224635, 9), rel=1e-5)
    drawn = fit.sample(500)
    assert (drawn[0] != drawn[1]).all()


def test_structural_zeros_take_parameters_away():
    fit = pickle.loads(pickle.dumps(fit_table(MOVES, [(0, 1)], start=1 - np.eye(4))))
    assert fit.aic == pytest.approx(2 * 11 - 2 * fit.log_likelihood)


@pytest.mark.parametrize(
    "start",
    [
        1 - np.eye(4),
        CROSS > 0,
        (CROSS > 0).T.iloc[::-1] * 1e200,
        (CROSS > 0).rename_axis(index=None, columns=None),
        OFF,
        OFF.to_dict("list"),
        OFF.value_counts(),
        OFF.assign(Freq=2),
        OFF.assign(prior=0.1),
        pd.concat([OFF, pd.DataFrame({"a": ["unseen"], "b": ["w"]})]),
    ],
)
def test_forms_of_start(start):
    fit = fit_table(CELLS, "a + b", counts="Freq", start=start)
    assert (fit.deviance, fit.adjusted_df) == (pytest.approx(30.224635, rel=1e-6), 5)


LABELLED = pd.DataFrame(SEED, pd.Index(["y", "n"], name="r"), pd.Index(list("pqs"), name="c"))
BY_LABEL = {"c": {"s": 400, "p": 300, "q": 300}, "r": pd.Series({"n": 600, "y": 400})}


@pytest.mark.parametrize(
    ("targets", "start", "names", "row"),
    [
        ({"r": [400, 600], "c": [300, 300, 400]}, SEED, "rc", 0),
        ({(1,): [300, 300, 400], (0,): [400, 600]}, SEED.tolist(), (0, 1), 0),
        ({(1,): [300, 300, 400], (0,): [400, 600]}, pd.DataFrame(SEED), (0, 1), 0),
        ({"c": [300, 300, 400], "r": [400, 600]}, LABELLED, "rc", 0),
        (BY_LABEL, LABELLED, "rc", 1),
        (BY_LABEL, LABELLED.stack(), "rc", 1),
        (BY_LABEL, LABELLED.stack().rename("trips").reset_index(), "rc", 1),
    ],
)
def test_a_table_is_scaled_to_its_totals(targets, start, names, row):
    fitted = fit_margins(targets, start=start).marginal(list(names))
    np.testing.assert_allclose(fitted[row], FIRST_ROW, rtol=1e-6)


def test_a_variable_without_a_target_keeps_its_odds():
    table, start = counts((2, 3, 4)), counts((2, 3, 4), 1)
    fit = fit_margins({m: margin_of(table, m) for m in [(2,), (0,)]}, start=start)
    expected = dense_ipf(table, [(0,), (2,)], start=start)
    np.testing.assert_allclose(fit.marginal(range(3)), expected, rtol=1e-6)
    assert "uniform" not in fit.summary()


def test_a_start_on_two_variables_far_apart_in_the_tree():
    table, odds = counts((2, 3, 2, 2, 3, 2, 2)), np.array([[1, 0, 3], [2, 1, 1], [0, 5, 1]])
    spread = odds.T[None, :, None, None, :, None, None]
    table *= spread > 0
    start = pd.DataFrame(odds).rename_axis(index=4, columns=1)
    fit = fit_table(table, ring(7), start=start, tol=1e-12)
    expected = dense_ipf(table, ring(7), start=spread)
    np.testing.assert_allclose(fit.marginal(range(7)), expected, rtol=1e-8)


def test_targets_that_the_zeros_make_impossible():
    with pytest.raises(InputError, match="target for c=1 is 3, but start is zero"):
        fit_margins({"r": [4, 6], "c": [7, 3]}, start=[[1, 0], [1, 0]])
    with pytest.warns(ConvergenceWarning, match="r=0, with 3 for a target of 4.*zeros of start"):
        fit = fit_margins({"r": [4, 6], "c": [3, 7]}, start=[[1, 0], [1, 1]])
    assert (fit.converged, fit.adjusted_df) == (False, None)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.triu(np.ones((4, 4))), "count of 20 at a='x', b='w', where start is zero"),
        (np.ones((4, 3)), "'b' has 4 levels, and 3 in start"),
        (np.ones(4), "1 axes without names"),
        (-np.ones((4, 4)), r"start has the count -1 at \(0, 0\)"),
        (np.zeros((4, 4)), "start add up to 0"),
        (CROSS.where(CROSS > 0), r"missing value at \('w', 'w'\)"),
        (CROSS.rename(index=str.upper), "levels of 'a' are .* in start"),
        (CROSS.rename_axis(index="aa"), "'aa' is no variable.*'a'"),
    ],
)
def test_bad_starts(start, message):
    with pytest.raises(InputError, match=message):
        fit_table(CELLS, "a + b", counts="Freq", start=start)


def test_levels_are_never_matched_by_guess():
    with pytest.raises(InputError, match="start table without labels"):
        fit_margins(BY_LABEL, start=SEED.T)
    with pytest.raises(InputError, match="labels only in start"):
        fit_margins({"r": [4, 6], "c": [3, 3, 4]}, start=LABELLED.stack())
    with pytest.raises(InputError, match="level 'Y' of 'r', which no target has"):
        fit_margins(BY_LABEL, start=LABELLED.rename(index={"y": "Y"}))


def test_a_sample_too_wide_to_tabulate_is_sent_to_rake():
    cases = pd.DataFrame(np.eye(40, dtype=int))
    with pytest.raises(InputError, match="use rake"):
        fit_margins({(k,): [1, 1] for k in range(40)}, start=cases)
