"""Codes for missing values and row numbers get a warning, and honest numbers get none."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxggm.inputs.observations import observations
from jaxggm.inputs.suspects import warn_of_row_numbers

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = {
    "item": lambda rng: rng.integers(1, 7, 200),
    "age": lambda rng: rng.integers(18, 80, 200),
    "score": lambda rng: rng.standard_normal(200),
    "income": lambda rng: rng.lognormal(10, 0.5, 200).round(),
}


def check(data):
    checked = observations(data, None, missing="pairwise")
    warn_of_row_numbers(checked.x, checked.graph.nodes, len(checked.kept))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("kind", "code", "count"),
    [
        *(("item", code, 1) for code in (-99, 99, 999, -9, 98, -999, 9999, 77, -88)),
        ("item", 9, 8),
        ("item", -1, 8),
        ("age", 999, 1),
        ("age", -99, 1),
        ("age", -9, 3),
        ("age", 99, 6),
        ("score", 99, 1),
        ("score", -999.9, 1),
        ("score", -9, 5),
        ("income", -99, 1),
        ("income", 9999999, 2),
    ],
)
def test_a_code_is_named_with_its_columns(kind, code, count, dtype):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: COLUMNS[kind](rng) for name in "abc"}, dtype=dtype)
    data.loc[: count - 1, ["a", "c"]] = code
    data.loc[50, "a"] = np.nan
    with pytest.warns(UserWarning, match=f"^{code} in 'a', 'c' .* code for a missing value"):
        check(data)


def test_several_codes_in_an_array_of_integers():
    x = np.random.default_rng(0).integers(1, 6, (100, 2))
    x[:3, 1] = -99, 98, 99
    with pytest.warns(UserWarning, match=r"^-99, 98, 99 in 1 "):
        check(x)


HONEST = {
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "rounded t": lambda rng, shape: (3 * rng.standard_t(2, shape)).round(),
    "lognormal": lambda rng, shape: rng.lognormal(2, 1, shape).round(1),
    "counts": lambda rng, shape: rng.poisson(3, shape),
    "overdispersed counts": lambda rng, shape: rng.negative_binomial(0.5, 0.05, shape),
    "per cent": lambda rng, shape: rng.integers(0, 100, shape),
    "nine points": lambda rng, shape: rng.integers(1, 10, shape),
    "signed scale": lambda rng, shape: rng.integers(-2, 3, shape),
    "effect codes": lambda rng, shape: rng.choice([-1, 1], shape),
    "doses": lambda rng, shape: rng.choice([0, 1, 3, 9], shape),
    "ranks": lambda rng, shape: rng.random(shape).argsort(0) + 1,
}


@pytest.mark.parametrize("rows", [30, 99, 1000])
@pytest.mark.parametrize("kind", HONEST)
def test_honest_numbers_get_no_warning(kind, rows):
    x = HONEST[kind](np.random.default_rng(1), (rows, 200))
    check(x)


@pytest.mark.parametrize("name", ["bfi", "carcass", "math", "prostate", "sst", "stocks"])
def test_real_data_get_no_warning(real_data, name):
    check(real_data(name))


def test_the_wine_data_get_no_warning():
    check(pd.read_csv(Path(__file__).parents[2] / "examples" / "wine.csv"))


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("k", np.arange(60)),
        ("k", np.arange(1060, 1000, -1)),
        ("k", np.delete(np.arange(1, 64), [4, 9, 30])),
        ("k", np.random.default_rng(0).permutation(60) + 1),
        ("Unnamed: 0", np.random.default_rng(0).permutation(600)[:60]),
        ("subject_id", np.random.default_rng(0).permutation(6000)[:60]),
    ],
)
def test_row_numbers_are_named(name, numbers):
    data = pd.DataFrame(np.random.default_rng(0).random((60, 2))).assign(**{name: numbers})
    with pytest.warns(UserWarning, match=f"^column '{name}' looks like row numbers"):
        check(data)


def test_a_sorted_measurement_is_no_row_number():
    check({"price": np.sort(np.random.default_rng(0).permutation(5000)[:60])})


def test_a_row_of_sums_is_announced():
    x = np.random.default_rng(0).random((20, 3))
    with pytest.warns(UserWarning, match="last row is the sum"):
        check(np.vstack([x, x.sum(0)]))
    check(x - x.mean(0))


@pytest.mark.parametrize("row", [0, 700, 1000])
def test_a_code_is_found_in_any_row_of_a_long_array(row):
    x = np.random.default_rng(0).random((1001, 3))
    x[row, 1] = -99
    with pytest.warns(UserWarning, match="^-99 in 1 "):
        check(x)
