"""Standard errors, intervals and tests, with and without missing values."""

import pickle

import missing_cases as dense
import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring
from hypothesis import given, settings
from hypothesis import strategies as st
from missing_cases import survey

import jaxggm
from jaxggm.gaussian.inference import fisher
from jaxggm.gaussian.missing import observed_information

RING = ring(NAMES)


def ml(data, graph=RING, **options):
    return jaxggm.fit(data, graph, missing="ml", **options)


def errors_of(fit):
    table = fit.edge_table(True, level=0.9)
    np.testing.assert_allclose(table.lower + table.upper, 2 * table.partial_correlation)
    return table.std_error, (table.upper - table.lower) / 2 / 1.6448536269514722


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([RING, [NAMES]]), st.sampled_from([40, 1 << 22]))
def test_standard_errors_are_those_of_the_hessian(seed, graph, chunk):
    data = survey(seed=seed)
    fit = ml(data, graph)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(observed_information, "CHUNK_CELLS", chunk)
        np.testing.assert_allclose(errors_of(fit), dense.standard_errors(fit, data), rtol=1e-5)


def test_intervals_of_complete_rows():
    fit = jaxggm.fit(frame(), RING)
    np.testing.assert_allclose(errors_of(fit), dense.standard_errors(fit, frame()), rtol=1e-5)
    whole = jaxggm.fit(frame() * np.logspace(-6, 9, 5), [NAMES])
    r = whole.edge_table().partial_correlation
    np.testing.assert_allclose(errors_of(whole)[1], (1 - r**2) / np.sqrt(60))
    assert list(fit.edge_table(level=0.5))[3:] == ["partial_correlation", "lower", "upper"]
    assert whole.edge_table(level=1 - 1e-15).upper.max() == 1
    for level in 95, 0, True, "high", np.nan:
        with pytest.raises(jaxggm.InputError, match="level"):
            fit.edge_table(level=level)


@pytest.mark.parametrize("data", [frame(), survey()], ids=["complete", "incomplete"])
def test_a_large_model_gives_the_same_errors_one_by_one(data, monkeypatch):
    edges = [("d", "e"), ("a", "b")]
    expected = ml(data).edge_table(True, edges=edges, level=0.95)
    monkeypatch.setattr(fisher, "MAX_DENSE_PARAMETERS", 0)
    found = ml(data).edge_table(True, edges=edges, level=0.95)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-4)


def test_edge_tests_and_comparisons_are_likelihood_ratios():
    data = survey()
    fit = ml(data)
    for add, pair, graph in (False, RING[-1], RING[:-1]), (True, ("a", "c"), [*RING, ("a", "c")]):
        other = ml(data[NAMES[::-1]], graph)
        dense.assert_is_stationary(other, data[NAMES[::-1]])
        ratio = 2 * abs(fit.log_likelihood - other.log_likelihood)
        assert fit.test_edges(add, edges=[pair]).statistic[0] == pytest.approx(ratio)
        assert fit.compare(other)[:2] == (pytest.approx(ratio), 1)


def test_fits_of_other_data_are_not_compared():
    data = survey()
    shuffled = data.assign(a=data.a[::-1].to_numpy())
    pairwise = jaxggm.fit(data, RING, missing="pairwise")
    for other in ml(shuffled), ml(data, ridge=0.1), pairwise:
        with pytest.raises(jaxggm.InputError, match="different data"):
            ml(data).compare(other)


def test_a_stored_fit_keeps_its_figures_and_no_rows(monkeypatch):
    fit = ml(survey(3000))
    stored = pickle.dumps(fit)
    assert len(stored) < 3000
    assert stored.count(b"jaxggm") == 1
    opened = pickle.loads(stored)
    assert opened.summary() == fit.summary()
    assert opened.compare(fit).statistic == 0
    assert opened.edge_table(True, level=0.9).equals(fit.edge_table(True, level=0.9))
    assert opened.impute(survey()).equals(fit.impute(survey()))
    with pytest.raises(jaxggm.InputError, match="test_edges needs the rows"):
        opened.test_edges()
    monkeypatch.setattr(fisher, "MAX_STORED_COST", 0)
    with pytest.raises(jaxggm.InputError, match="standard error needs the rows"):
        pickle.loads(pickle.dumps(ml(survey()))).edge_table(True)


@pytest.mark.filterwarnings("error")
def test_every_figure_of_a_pairwise_fit_points_to_ml():
    fit = jaxggm.fit(survey(), RING, missing="pairwise")
    assert 'missing="ml"' in fit.summary()
    assert repr(fit) and len(fit.edge_table())
    for name in "log_likelihood", "aic", "bic", "deviance", "p_value":
        with pytest.warns(UserWarning, match='missing="ml"'):
            getattr(fit, name)
        assert getattr(jaxggm.fit(frame(), RING, missing="pairwise"), name) is not None
    for call in (
        fit.ebic,
        fit.test_edges,
        lambda: fit.compare(fit),
        lambda: fit.edge_table(True),
        lambda: fit.edge_table(level=0.9),
    ):
        with pytest.warns(UserWarning, match='missing="ml"'):
            call()
