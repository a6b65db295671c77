"""What a user does with a fitted table."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from dense_tables import counts, dense_ipf, ring
from scipy.stats import chisquare

from jaxggm import InputError, TableFit, fit_margins, fit_table

TABLE = counts((2, 3, 2, 5, 2, 3)) ** 2
MARGINS = [*ring(5), (5,)]


@pytest.fixture(scope="module")
def fit():
    return fit_table(TABLE, MARGINS)


def test_samples_follow_the_fit(fit):
    drawn = np.zeros(TABLE.shape)
    np.add.at(drawn, tuple(fit.sample(200_000).to_numpy().T), 1)
    expected = dense_ipf(TABLE, MARGINS) * 200_000 / TABLE.sum()
    assert chisquare(drawn.ravel(), expected.ravel()).pvalue > 1e-3


def test_samples_depend_on_the_seed_alone(fit):
    assert fit.sample(50, seed=3).equals(fit.sample(50, seed=3))
    assert not fit.sample(50, seed=3).equals(fit.sample(50, seed=4))
    assert fit.sample(0).shape == (0, 6)


def test_samples_carry_names_and_levels():
    data = pd.DataFrame({"town": ["x", "y", "y"], "age": [30, 40, 40], "other": 0})
    drawn = fit_table(data, "age:town").sample(100)
    assert list(drawn) == ["town", "age"]
    assert set(drawn.itertuples(index=False, name=None)) == {("x", 30), ("y", 40)}


def test_results_pickle(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    np.testing.assert_array_equal(copy.marginal([5, 0, 2]), fit.marginal([5, 0, 2]))
    assert copy.sample(20).equals(fit.sample(20))


def test_a_pickle_names_nothing_private(fit):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(fit))).load()
    assert {each for each in named if not each[0].startswith("numpy")} == {("jaxggm", "TableFit")}


def test_format_1_is_read_and_a_newer_one_refused():
    """The chain a - b - c, on the nodes (a, b) and (b, c)."""
    ab, bc = np.array([[0.1, 0.2], [0.3, 0.4]]), np.array([[0.1, 0.1, 0.2], [0.3, 0.2, 0.1]])
    pairs = (np.array([0, 2, 4]), np.array([0, 1, 1, 2]))
    state = {
        "version": 1,
        "levels": {"a": ["x", "y"], "b": [0, 1], "c": [7, 8, 9]},
        "margins": pairs,
        "parent": np.array([-1, 0]),
        "home": np.array([0, 0, 1]),
        "axes": pairs,
        "separators": (np.array([0, 0, 1]), np.array([1])),
        "tables": np.append(ab, bc),
        "n": 50.0,
        "df": 4,
        "deviance": 1.5,
        "pearson": 1.25,
        "residual": 0.0,
        "converged": True,
        "iterations": 1,
        "empty_cells": 0,
    }
    old = TableFit.__new__(TableFit)
    old.__setstate__(state)
    np.testing.assert_allclose(old.marginal(["a", "c"]), 50 * ab / ab.sum(0) @ bc)
    assert (old.deviance, old.pearson, old.df) == (1.5, 1.25, 4)
    assert "a:b + b:c" in old.summary()
    with pytest.raises(InputError, match="format 3 by a newer jaxggm"):
        old.__setstate__({"version": 3})


def test_changing_a_marginal_leaves_the_fit_alone():
    fit = fit_margins({"a": [0.25, 0.75]})
    fit.marginal("a")[:] = 0
    np.testing.assert_allclose(fit.marginal("a"), [0.25, 0.75])


def test_summary_and_repr(fit):
    for part in ("0:1 + 1:2", f"{fit.deviance:.6g}", f"{fit.pearson:.6g}", str(fit.df), "yes"):
        assert part in fit.summary()
    assert f"df={fit.df}, converged=True" in repr(fit)
    assert "uniform: [2, 3, 4, 5]" in fit_table(TABLE, [(0, 1)]).summary()
    assert "do not trust" in fit_table(np.eye(3), [(0,), (1,)]).summary()
    assert "margins alone" in fit_margins({"a": [1, 2]}).summary()


def test_bad_requests(fit):
    with pytest.raises(InputError, match=r"'smok' is no variable.*'smoke'"):
        fit_margins({"smoke": [1, 2], "age": [2, 1]}).marginal(["smok"])
    with pytest.raises(InputError, match="twice"):
        fit.marginal([0, 0])
    with pytest.raises(InputError, match="count must"):
        fit.sample(-1)
    with pytest.raises(InputError, match="seed must"):
        fit.sample(1, seed=0.5)


def test_a_marginal_too_large_is_refused_at_once():
    fit = fit_margins(dict.fromkeys(ring(60), np.ones((2, 2))))
    with pytest.raises(InputError, match=r"1.153e\+18 cells"):
        fit.marginal(range(60))
