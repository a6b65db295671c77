"""Cross-tables are read as tables, and likely slips get a warning."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense_tables import counts

from jaxggm import InputError, fit_margins, fit_table, select_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = np.array([[30, 10], [18, 22]])
CODED = pd.DataFrame(np.argwhere(COUNTS).repeat(COUNTS.ravel(), axis=0), columns=["a", "b"])
CASES = CODED.map(["no", "yes"].__getitem__)
AXES = [(0,), (1,)]


def assert_is_the_table(fit):
    assert (fit.n, fit.deviance) == (80, pytest.approx(7.644, abs=1e-3))


@pytest.mark.parametrize("cases", [CASES, CODED, CODED == 1, CASES.astype("category")])
@pytest.mark.parametrize("margins", [AXES, "0 + 1", "a + b"])
def test_any_crosstab_is_a_table(cases, margins):
    assert_is_the_table(fit_table(pd.crosstab(cases["a"], cases["b"]), margins))


def test_other_forms():
    assert_is_the_table(fit_table(pd.crosstab(*CODED.to_numpy().T), AXES))
    assert_is_the_table(fit_table(pd.DataFrame(COUNTS, ["f", "m"], ["x", "y"]), AXES))
    assert_is_the_table(fit_table(CODED.to_records(index=False), "a + b"))
    assert_is_the_table(fit_table(pl.LazyFrame(CODED.to_dict("list")), "a + b"))
    assert select_table(pd.crosstab(CASES["a"], CASES["b"])).margins == [("a", "b")]


def test_a_cross_table_keeps_its_order():
    fit = fit_table(pd.crosstab(CASES["a"], CASES["b"]).iloc[::-1], "a:b")
    assert fit.levels["a"] == ["yes", "no"]
    np.testing.assert_allclose(fit.marginal(["a", "b"]), COUNTS[::-1])


def test_nested_axes_and_their_totals():
    table = counts((2, 3, 2))
    a, b, c = np.argwhere(table).repeat(table.ravel().astype(int), axis=0).T
    cross = pd.crosstab([a, b], c, rownames=["a", "b"], colnames=["c"], margins=True)
    with pytest.warns(UserWarning, match=r"totals \('All'\) are left out"):
        fit = fit_table(cross, "a:b + c")
    assert fit.deviance == pytest.approx(fit_table(table, [(0, 1), (2,)]).deviance)


def test_a_frame_that_could_be_either_stays_cases_with_a_warning():
    with pytest.warns(UserWarning, match=r"read as one case.*to_numpy") as caught:
        assert fit_table(pd.DataFrame(COUNTS), AXES).n == 2
    assert caught[0].filename == __file__
    assert_is_the_table(fit_table(pd.DataFrame(CODED.to_numpy()), AXES))


def test_an_empty_cell_of_a_pivot_table_is_named():
    cross = pd.crosstab(CASES["a"], CASES["b"])
    with pytest.raises(InputError, match=r"missing value at \('no', 'yes'\).*Write 0"):
        fit_table(cross.where(cross > 10), "a + b")


@pytest.mark.parametrize("word", ["All", "Total", "TOTAL", "All persons"])
def test_a_level_that_is_the_sum_of_the_others(word):
    cross = pd.crosstab(CASES["a"], CASES["b"], margins=True, margins_name=word)
    cells = cross.stack().rename("Freq").reset_index()
    for data, margins in [(cells, "a + b"), (cells[:-1], "a + b"), (cells[cells.a != word], "a")]:
        with pytest.warns(UserWarning, match=f"level '{word}' of .* is the sum of the others"):
            fit_table(data, margins, counts="Freq")
    with pytest.warns(UserWarning, match="sum of the others"):
        fit_margins({("a", "b"): cross})
    with pytest.warns(UserWarning, match="sum of the others"):
        assert fit_table(cross.to_numpy(), AXES).n == 320


def test_a_true_level_called_all_gets_no_warning():
    assert fit_table(pd.Series([5, 7, 9], ["none", "some", "all"]).rename_axis("a"), "a").n == 21
    assert fit_table(pd.Series([5, 5], ["none", "all"]).rename_axis("a"), "a").n == 10


@pytest.mark.parametrize("other", ["POOR", "poor.", " poor", "\uff50\uff4f\uff4f\uff52"])
def test_levels_that_look_alike(other):
    with pytest.warns(UserWarning, match="'health'.* count as two levels"):
        assert fit_table({"health": ["poor", "good", other]}, "health").df == 0


def test_levels_that_truly_differ_get_no_warning():
    labels = ["A+", "A-", "<5", ">5", "1.5", "15", "-1", "1", "AA", "Aa", "aa", ".", ","]
    assert len(fit_table({"a": labels}, "a").levels["a"]) == len(labels)


def test_the_header_rows_of_a_survey_export_are_no_cases():
    header = pd.DataFrame({name: ["Do you?", f'{{"ImportId":"{name}"}}'] for name in CASES})
    with pytest.warns(UserWarning, match="import codes"):
        assert_is_the_table(fit_table(pd.concat([header, CASES]), "a + b"))


def test_a_long_crosstab_is_a_table_and_a_pivot_of_cases_is_not():
    rng = np.random.default_rng(0)
    cross = pd.crosstab(rng.integers(100, size=2000), rng.integers(2, size=2000))
    assert fit_table(cross, AXES).n == 2000
    with pytest.raises(InputError, match="nearest is 'row_0'"):
        fit_table(cross, "row0 + col0")
    with pytest.warns(UserWarning, match="name its axes"):
        assert fit_table(cross % 2, AXES).n == 100
