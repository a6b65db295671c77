"""The lasso of many variables: screened in strips, in blocks, and on the junction tree."""

import re

import numpy as np
import pytest
from lasso_cases import assert_is_optimal, chain_rows, factor_rows

import jaxggm
from jaxggm import memory
from jaxggm.gaussian.search import correlations, evidence, paths, pieces, working_set
from jaxggm.schedule.neighbours import side_for


@pytest.fixture(autouse=True)
def small_sizes_count_as_large(monkeypatch):
    monkeypatch.setattr(evidence, "MAX_WHOLE", 0)
    monkeypatch.setattr(paths, "MAX_UNSCREENED", 0)
    monkeypatch.setattr(pieces, "_LEAST_BLOCK", 8)
    monkeypatch.setattr(correlations, "CHUNK_CELLS", 70)


@pytest.fixture
def on_the_tree(monkeypatch):
    monkeypatch.setattr(pieces, "MAX_DENSE", 0)
    monkeypatch.setattr(working_set, "_WIDE", 2)


def test_components_are_fitted_apart():
    sizes = (12, 1, 5, 2, 7, 3)
    x = np.hstack([factor_rows(300, p, seed, 0.5) for seed, p in enumerate(sizes)])
    x = x[:, np.random.default_rng(0).permutation(30)]
    assert_is_optimal(x, jaxggm.lasso(x, 0.25))


def test_a_long_path_ends_well_past_its_best(monkeypatch):
    x, weights = np.random.default_rng(0).standard_normal((40, 12)), 1 + np.arange(40) % 2
    x[:, 1] += 0.7 * x[:, 0]
    short = jaxggm.lasso(x, weights=weights).path
    monkeypatch.undo()
    whole = jaxggm.lasso(x, weights=weights).path
    assert whole.criterion.idxmin() + 24 <= len(short) - 1 < 99
    np.testing.assert_allclose(short, whole[: len(short)], rtol=1e-7)


@pytest.mark.parametrize(("n", "penalty"), [(200, 0.4), (200, 0.02), (10, 0.1)])
def test_the_tree_meets_the_conditions_for_every_pair(on_the_tree, monkeypatch, n, penalty):
    monkeypatch.setattr(working_set, "_ADDED", 3)
    x = chain_rows(n, 14)
    fit = jaxggm.lasso(x, penalty)
    assert fit.method == "newton"
    assert_is_optimal(x, fit)


def test_the_tree_within_a_sparse_graph(on_the_tree):
    x, allowed = chain_rows(50, 14), np.abs(np.subtract(*np.indices((14, 14)))) <= 2
    assert_is_optimal(x, jaxggm.lasso(x, 0.1, within=allowed), allowed)


def test_a_wide_tree_gives_way_to_a_whole_matrix(monkeypatch):
    monkeypatch.setattr(pieces, "MAX_DENSE", 0)
    x = factor_rows(50)
    fit = jaxggm.lasso(x, 0.1)
    assert fit.method == "dense"
    assert_is_optimal(x, fit)


def test_a_support_too_wide_for_memory_names_a_penalty_that_fits(on_the_tree, monkeypatch):
    monkeypatch.setattr(memory, "_SURELY_FITS", 0)
    monkeypatch.setattr(memory, "available", lambda: 30_000)
    x = chain_rows(200, 14)
    with pytest.raises(jaxggm.InputError, match=r"too wide.*Use penalty=") as refused:
        jaxggm.lasso(x, 0.01)
    advised = float(re.search(r"Use penalty=([\d.]+)", str(refused.value))[1])
    fit = jaxggm.lasso(x, advised)
    assert len(fit.edges) > 0
    assert_is_optimal(x, fit)


def test_a_whole_matrix_beyond_its_indices_is_refused(monkeypatch):
    assert side_for(42_000) ** 2 < 2**31
    monkeypatch.setattr(memory, "available", lambda: 1 << 50)
    with pytest.raises(jaxggm.InputError, match="32-bit"):
        jaxggm.compile_graph([(0, 1)], 45_065, method="dense")
