"""Survey weights, against proportional fitting of the sample's full table."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense_tables import counts, dense_ipf, margin_of
from hypothesis import assume, given
from hypothesis import strategies as st

from jaxggm import ConvergenceWarning, InputError, fit_margins, rake
from jaxggm.discrete.scaling import ipf

SAMPLE = pd.DataFrame(
    {"sex": list("ffmmmfmf"), "age": [1, 2, 1, 2, 3, 3, 3, 1], "w": np.arange(1.0, 9)},
    index=list("stuvwxyz"),
)
TARGETS = {"sex": {"m": 480, "f": 520}, "age": pd.Series({3: 300, 1: 250, 2: 450})}


@given(st.integers(0, 10**6))
def test_weights_are_those_of_the_scaled_table(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 4, 4))
    codes = np.array([rng.integers(size, size=60) for size in shape])
    design, start = rng.uniform(0.2, 3, 60) * (rng.random(60) > 0.1), np.zeros(shape)
    np.add.at(start, tuple(codes), design)
    population = counts(shape, seed) * (start > 0)
    margins = [tuple(rng.choice(4, rng.integers(1, 3), False).tolist()) for _ in range(3)]
    targets = {margin: margin_of(population, margin) for margin in margins}
    factors = dense_ipf(population, margins, start=start) / np.where(start > 0, start, 1)
    weights = rake(codes.T, targets, weights=design, tol=1e-12)
    np.testing.assert_allclose(weights, design * factors[tuple(codes)], rtol=1e-7)


def test_labels_and_forms():
    weights = rake(SAMPLE, TARGETS, weights="w")
    assert weights.index.equals(SAMPLE.index)
    for name, target in TARGETS.items():
        assert weights.groupby(SAMPLE[name]).sum().to_dict() == pytest.approx(dict(target))
    assert weights["z"] == pytest.approx(8 * weights["s"])
    as_text = TARGETS | {"age": TARGETS["age"].rename(index=str)}
    for data, targets, design in [
        (SAMPLE, TARGETS | {"sex": pd.DataFrame({"Freq": [480, 520], "sex": ["m", "f"]})}, "w"),
        (SAMPLE, as_text, SAMPLE["w"].iloc[::-1]),
        (SAMPLE.astype({"sex": pd.CategoricalDtype(["x", "m", "f"])}), TARGETS, range(1, 9)),
        (pl.DataFrame(SAMPLE.to_dict("list")), TARGETS, "w"),
    ]:
        np.testing.assert_allclose(rake(data, targets, weights=design), weights)


def test_a_table_too_large_to_form(monkeypatch):
    rng = np.random.default_rng(0)
    rows = (rng.standard_normal((1500, 80)) + rng.standard_normal((1500, 1)) > 0).astype(int)
    targets = {(k,): [0.45, 0.55] for k in range(80)}
    weights = rake(rows, targets)
    assert np.abs(weights @ rows - 0.55).max() <= 1e-8
    terms = np.c_[np.ones(1500), rows]
    assert np.linalg.lstsq(terms, np.log(weights))[1] < 1e-15
    monkeypatch.setattr(ipf, "SLICE", 10**6)
    np.testing.assert_array_equal(rake(rows, targets), weights)


def test_a_target_of_zero_and_a_cell_left_out():
    joint = SAMPLE[["sex", "age"]].value_counts().astype(float)
    with pytest.warns(UserWarning, match="no entry for sex='m', age=2"):
        weights = rake(SAMPLE, {("sex", "age"): joint.drop(("m", 2))})
    joint["m", 2] = 0
    assert rake(SAMPLE, {("sex", "age"): joint}).equals(weights)
    np.testing.assert_allclose(weights, SAMPLE.index != "v")


def test_targets_that_no_weights_meet():
    same = pd.DataFrame({"a": ["x", "y"], "b": ["x", "y"]})
    with pytest.warns(ConvergenceWarning, match="a='x', with 3 for a target of 5.*no weights"):
        rake(same, {"a": {"x": 5, "y": 5}, "b": {"x": 3, "y": 7}})


@pytest.mark.parametrize(
    ("targets", "weights", "message"),
    [
        ({"sex": {"f": 5, "m": 4, "d": 1}}, None, "target for sex='d' is 1, but no row"),
        (TARGETS, SAMPLE["age"] != 2, "target for age=2 is 450, but no row with a positive"),
        ({"sex": {"f": 5, "M": 4}}, None, "level 'm' of 'sex' is in 4 rows and has no target"),
        ({"sex": [5, 4]}, None, "label the target"),
        ({"sx": [5, 4]}, None, "'sx' is no column.*'sex'"),
        (TARGETS | {"sex": {"f": 0.5, "m": 0.5}}, None, "sex and age disagree"),
        (TARGETS, "weight", "'weight' is no column"),
        (TARGETS, [1, 2], "8 numbers"),
        (TARGETS, -SAMPLE["w"], "-1 in row s"),
        (TARGETS, np.zeros(8), "add up to 0"),
    ],
)
def test_bad_input(targets, weights, message):
    with pytest.raises(InputError, match=message):
        rake(SAMPLE, targets, weights=weights)


def test_a_missing_value_is_refused():
    with pytest.raises(InputError, match=r"'sex' is missing in 1 of 8 rows.*Drop those rows"):
        rake(SAMPLE.assign(sex=SAMPLE["sex"].drop("t")), TARGETS)


def test_an_incomplete_row_can_be_dropped():
    holed = SAMPLE.assign(sex=SAMPLE["sex"].drop("t"), w=SAMPLE["w"].drop("z"))
    weights = rake(holed, TARGETS, weights="w", missing="drop")
    assert weights.index[weights.isna()].tolist() == ["t", "z"]
    assert weights.dropna().equals(rake(SAMPLE.drop(["t", "z"]), TARGETS, weights="w"))
    with pytest.raises(InputError, match="complete rows' weights add up to 0"):
        rake(SAMPLE.assign(sex=None), TARGETS, missing="drop")


def test_a_cell_given_twice():
    twice = {"sex": pd.Series([480, 520, 490, 530], list("mfmf"))}
    with pytest.raises(InputError, match="2 counts for sex='f'"):
        rake(SAMPLE, twice)
    with pytest.warns(UserWarning, match="2 counts for sex='f'.*added"):
        assert fit_margins(twice).n == 2020


@given(st.integers(0, 10**6))
def test_bounded_weights_are_the_nearest_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    rows = rng.permuted(np.tile(np.arange(120)[:, None] % 3, 3), axis=0)
    design = rng.choice([0, *rng.lognormal(0, 1, 30)], 120)
    terms = np.concatenate([np.eye(3)[column] for column in rows.T], axis=1)[design > 0]
    feasible = np.exp(terms @ rng.normal(0, 0.7, 9)).clip(0.5, 3)
    low, high = 0.95 * feasible.min(), 1.05 * feasible.max()
    targets = dict(enumerate((feasible @ terms).reshape(3, 3)))
    bounds = low / feasible.mean(), high / feasible.mean()
    weights = rake(rows, targets, weights=design, bounds=bounds, tol=1e-11)
    assert not weights[design == 0].any()
    weights, design = weights[design > 0], design[design > 0]
    np.testing.assert_allclose(weights @ terms, feasible @ terms, rtol=1e-8)
    # The conditions for a minimum: log-linear factors, clipped at the bounds.
    free = (weights > low * (1 + 1e-9)) & (weights < high * (1 - 1e-9))
    logs = np.linalg.lstsq(terms[free], np.log(weights / design)[free])[0]
    assume(np.linalg.matrix_rank(terms[free]) == 7 and not free.all())
    np.testing.assert_allclose(weights, (design * np.exp(terms @ logs)).clip(low, high), rtol=1e-7)


def test_bounds_that_the_targets_rule_out():
    free = rake(SAMPLE, TARGETS, weights="w")
    np.testing.assert_allclose(rake(SAMPLE, TARGETS, weights="w", bounds=(0, np.inf)), free)
    with pytest.raises(InputError, match=r"age=2 is 450, so its 2 rows need 1\.8 times"):
        rake(SAMPLE, TARGETS, bounds=(0.5, 1.5))
    rows = pd.DataFrame({"a": list("xxxyyy"), "b": list("xxyxyy")})
    with pytest.warns(ConvergenceWarning, match="worst cell is a=.*Widen the bounds"):
        weights = rake(rows, {"a": {"x": 4, "y": 2}, "b": {"x": 2, "y": 4}}, bounds=(0.5, 1.5))
    assert weights.between(0.5 - 1e-12, 1.5 + 1e-12).all()
    for bounds in (3, (3, 0.3), (2, 5), (-1, 2), (0.5, np.nan), "13", (0, 1, 2)):
        with pytest.raises(InputError, match="multiples of the mean weight"):
            rake(SAMPLE, TARGETS, bounds=bounds)


def test_the_callers_mesh_and_device():
    code = """if True:
        import jax, jaxggm, numpy as np
        from jaxggm.discrete.scaling import ipf
        judged, in_slices = [], ipf.in_slices
        def spy(advance, *arguments):
            def noted(*given):
                judged.append(advance(*given))
                return judged[-1]
            return in_slices(noted, *arguments)
        ipf.in_slices = spy
        second = jax.devices()[1]
        mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[1:])
        for setting in (lambda: jax.set_mesh(mesh), lambda: jax.default_device(second)):
            with setting():
                fit = jaxggm.fit_table([[30, 10], [18, 22]], [(0,), (1,)])
                weights = jaxggm.rake([[0], [1], [1]], {0: [4, 2]})
            assert abs(fit.deviance - 7.644) < 1e-3 and np.allclose(weights, [4, 1, 1])
        assert [state.tables.devices() for state in judged] == [{second}] * 4
    """
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True)
