"""Likelihoods, adjusted degrees of freedom, tests and residuals, against dense algebra."""

import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense_tables import counts, dense_ipf, design, log_likelihood, rank_on, ring
from scipy.optimize import linprog
from scipy.stats import chi2, chi2_contingency

from jaxggm import Comparison, ConvergenceWarning, InputError, fit_margins, fit_table

TABLE = counts((2, 3, 2, 3))
CELLS = pd.DataFrame(np.argwhere(TABLE), columns=list("abcd")).assign(Freq=TABLE.ravel())


def of_cells(margins, cells=CELLS, **options):
    return fit_table(cells, margins, counts="Freq", **options)


def test_reinis(real_data):
    data = real_data("reinis").set_axis([*"ABCDEF", "Freq"], axis=1)
    fit = of_cells("A:C + A:D:E + B:C + B:E + F", data)
    assert (fit.log_likelihood, fit.bic) == pytest.approx((-6674.6401, 13447.015), rel=1e-7)
    assert fit.aic == pytest.approx(2 * 6674.6401 + 2 * 13)
    assert fit.residuals()[("y",) * 6] == pytest.approx(-0.92826285, rel=1e-6)


def fillable(table, margins, start):
    """The cells that some table with these margins fills, by a linear program in the table."""
    x = design(table.shape, margins)[start.ravel() > 0]
    size = len(x)
    # The variables are y, z <= 1 and a scale, where y + z has that multiple of the margins.
    totals = x.T @ table[start > 0]
    bounds = [(0, None)] * size + [(0, 1)] * size + [(0, None)]
    costs = np.repeat([0, -1, 0], [size, size, 1])
    found = linprog(costs, A_eq=np.c_[x.T, x.T, -totals], b_eq=0 * totals, bounds=bounds)
    mask = np.zeros(table.shape, dtype=bool)
    mask[start > 0] = found.x[size:-1] > 0.5
    return mask


def model_with_zeros(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 4, rng.integers(3, 6)))
    axes = range(len(shape))
    margins = [tuple(rng.choice(axes, rng.choice([1, 2, 2, 2, 3]), False)) for _ in range(7)]
    margins = margins[: rng.integers(2, 8)]
    start = rng.uniform(0.5, 2, shape) * (rng.random(shape) > 0.2) if seed % 2 else np.ones(shape)
    filled = rng.random(shape) < rng.uniform(0.15, 0.6)
    filled.flat[start.argmax()] = True
    return counts(shape, seed) * filled * (start > 0), margins, start


@pytest.mark.filterwarnings("ignore:The fit did not converge", "ignore:A fit has not converged")
@pytest.mark.parametrize("seed", range(60))
def test_random_models_with_zeros(seed):
    table, margins, start = model_with_zeros(seed)
    options = {"start": start if seed % 2 else None, "tol": 1e-12, "max_iter": 3000}
    fit, support = fit_table(table, margins, **options), fillable(table, margins, start)
    assert fit.adjusted_df == support.sum() - rank_on(support, margins)
    fitted = fit.marginal(range(table.ndim))
    if np.array_equal(fitted > 0, support):
        dense = dense_ipf(table, margins, start=start)
        np.testing.assert_allclose(fitted, dense, rtol=1e-6)
        assert fit.log_likelihood == pytest.approx(log_likelihood(table, dense))
        residuals = (table - dense) / np.sqrt(np.where(support, dense, 1))
        np.testing.assert_allclose(fit.residuals(), residuals.ravel(), atol=1e-5)
    else:
        assert not fit.converged
    larger = [*margins, (0, 1, 2)]
    test = fit.compare(fit_table(table, larger, **options))
    assert test.df == rank_on(support, larger) - rank_on(support, margins)


def test_cells_that_the_fit_drives_to_zero_do_not_count():
    table = counts((2, 2, 2))
    table[0, 0, 0] = table[1, 1, 1] = 0
    fit = fit_table(table, ring(3), tol=1e-4)
    assert (fit.df, fit.adjusted_df) == (1, 0)


def test_a_sparse_table_of_real_answers(real_data):
    cases = real_data("bfi").iloc[:, :25].dropna().iloc[:, :5]
    fit = fit_table(cases, combinations(cases, 3), tol=1e-4)
    # More sweeps shrink the cells that run off, as one over their number, and leave the others.
    with pytest.warns(ConvergenceWarning):
        early, late = (
            fit_table(cases, fit.margins, max_iter=k).marginal(list(cases)) for k in (500, 2000)
        )
    lasting = late > 0.8 * early
    assert lasting.sum() < np.count_nonzero(late)
    x = design(late.shape, combinations(range(5), 3))[lasting.ravel()]
    assert fit.adjusted_df == lasting.sum() - np.linalg.matrix_rank(x.T @ x, hermitian=True)


def test_empty_strata_change_the_test():
    table = np.zeros((2, 2, 10))
    table[:, :, 0], table[0, 0, 1:] = [[30, 10], [18, 22]], 5
    fit = fit_table(table, [(0, 2), (1, 2)])
    assert (fit.df, fit.adjusted_df, fit.p_value) == (10, 1, pytest.approx(0.66, abs=0.01))
    assert "Adjusted p 0.005696" in " ".join(fit.summary().split())
    assert fit.compare(fit_table(table, [(0, 1, 2)])) == pytest.approx((7.644, 1, 0.005696), 1e-3)
    assert "Adjusted" not in of_cells("a + b").summary()


def test_a_decomposable_model_is_adjusted_at_any_size():
    """Chains of 200 bits with no two ones together are counted by Fibonacci's numbers."""
    apart, ways = np.array([[2, 1], [1, 0]]), [1, 2]
    for _ in range(199):
        ways.append(ways[-1] + ways[-2])
    chain = fit_margins(dict.fromkeys(ring(200)[:-1], apart))
    assert chain.adjusted_df == ways[-1] - 201
    closed = fit_margins(dict.fromkeys(ring(200), apart))
    assert closed.adjusted_df is None
    assert "not known" in closed.summary()
    assert fit_margins(dict.fromkeys(ring(200), apart + 1)).adjusted_df == 2**200 - 401


def test_a_wide_table_with_an_empty_diagonal():
    table = counts((300, 300)) * (1 - np.eye(300))
    assert fit_table(table, [(0,), (1,)], start=table > 0).adjusted_df == 299**2 - 300


def test_sparse_data_in_a_large_part_are_no_obstacle():
    cases = pd.DataFrame(np.random.default_rng(0).random((2000, 30)) < 0.15)
    fit = fit_table(cases, [(k, (k + step) % 30) for k in range(30) for step in (1, 4)], tol=1e-6)
    assert fit.adjusted_df == fit.df


def test_compare_is_the_likelihood_ratio_test_in_either_order():
    backwards = CELLS.iloc[::-1, ::-1].astype({"b": pd.CategoricalDtype([2, 0, 1])})
    small, large = of_cells("a + b + c:d"), of_cells("a:b + c:d", backwards)
    statistic, p_value, df, _ = chi2_contingency(TABLE.sum((2, 3)), lambda_="log-likelihood")
    assert isinstance(small.compare(large), Comparison)
    assert small.compare(large) == large.compare(small) == pytest.approx((statistic, df, p_value))
    assert small.compare(of_cells(small.margins)) == (0, 0, 1)


def test_fits_that_cannot_be_compared():
    fit, swapped = of_cells("a:b + c"), CELLS.assign(c=CELLS["c"].to_numpy()[::-1])
    for other, message in [
        (of_cells("a + b:c"), "not nested: only one has a:b, and only the other has b:c"),
        (of_cells("a:b"), "variable 'c'"),
        (of_cells("a:b:c", swapped), "different data"),
        (of_cells("a:b:c", CELLS.assign(Freq=2 * CELLS["Freq"])), "different data"),
        (of_cells("a:b:c", start=TABLE.sum(3)), "different start tables"),
        (fit_margins({"a": [1, 2]}), "only margins"),
        ("a + b", "must be a TableFit"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.compare(other)
    with pytest.warns(ConvergenceWarning):
        rough = of_cells(combinations("abc", 2), max_iter=1)
    with pytest.warns(ConvergenceWarning, match="unreliable"):
        fit.compare(rough)


def test_a_pickle_holds_the_counts_of_a_small_table_only():
    small = of_cells("a:b + c")
    assert pickle.loads(pickle.dumps(small)).residuals().equals(small.residuals())
    cases = pd.DataFrame(np.random.default_rng(0).integers(2, size=(5000, 16)))
    fit = fit_table(cases, ring(16))
    assert len(pickle.dumps(fit)) < 5000
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    assert (fit.residuals() ** 2).sum() == pytest.approx(fit.pearson)
    with pytest.raises(InputError, match="saved without its counts"):
        copy.residuals()


def test_the_released_pickle_has_the_new_figures():
    root = Path(__file__).parents[2]
    old = pickle.loads((root / "tests/released/table.pickle").read_bytes())
    wine = pd.read_csv(root / "examples/wine.csv")
    new = fit_table(wine > wine.median(), old.margins)
    assert (old.deviance, old.bic) == pytest.approx((new.deviance, new.bic))
    assert old.adjusted_df == new.adjusted_df
    test = old.compare(fit_table(wine > wine.median(), [tuple(old.levels)]))
    assert test.p_value == pytest.approx(chi2.sf(old.deviance, old.df))


def test_margins_alone_have_no_likelihood_or_residuals():
    fit = fit_margins({"a": [1, 2]})
    assert (fit.log_likelihood, fit.aic, fit.bic) == (None, None, None)
    with pytest.raises(InputError, match="need the data"):
        fit.residuals()


def test_missing_values_can_be_dropped():
    gaps = pd.DataFrame({"a": [None, 7], "b": [0, None], "Freq": [3, 4]})
    data = pd.concat([CELLS.assign(d=None), gaps])
    with pytest.raises(InputError, match='missing="drop"'):
        of_cells("a + b", data)
    fit, plain = of_cells("a + b", data, missing="drop"), of_cells("a + b")
    assert (fit.n, fit.deviance, fit.levels) == (plain.n, plain.deviance, plain.levels)
    assert "7 incomplete cases dropped" in fit.summary()
    with pytest.raises(InputError, match="Every row lacks"):
        of_cells("a + d", data, missing="drop")
    with pytest.raises(InputError, match="missing must be"):
        of_cells("a + b", missing="pairwise")
