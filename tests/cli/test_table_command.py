"""`jaxggm table`, against iterative proportional fitting of the whole table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

COUNTS = np.array([[[12, 5], [7, 21]], [[9, 14], [30, 3]]])
LINE = "table cells.csv a:b+b:c+a:c --counts Freq"


def cells(counts):
    index = pd.MultiIndex.from_product([["no", "yes"], [1, 2], ["x", "y"]], names=list("abc"))
    table = pd.Series(counts.ravel(), index, name="Freq").reset_index()
    table.to_csv("cells.csv", index=False)
    return table


def fitted(counts):
    table = np.ones(counts.shape)
    for axis in [0, 1, 2] * 200:
        have = table.sum(axis, keepdims=True)
        table *= counts.sum(axis, keepdims=True) / np.where(have > 0, have, 1)
    return table


def deviance(counts):
    seen = counts > 0
    return pytest.approx(2 * np.sum(counts[seen] * np.log(counts[seen] / fitted(counts)[seen])))


def test_cells_and_cases_give_the_same_fit(cli):
    table = cells(COUNTS)
    table.loc[table.index.repeat(table["Freq"]), list("abc")].to_csv("cases.csv", index=False)
    Path("margins.txt").write_text("a b\nb c\na c\n")
    for line in (LINE, "table cases.csv margins.txt"):
        result = cli.json(f"{line} --out fitted.csv")
        assert (result["deviance"], result["df"]) == (deviance(COUNTS), 1)
        written = pd.read_csv("fitted.csv").sort_values(list("abc"))
        np.testing.assert_allclose(written["fitted"], fitted(COUNTS).ravel(), rtol=1e-6)


def test_a_marginal_has_its_axes_in_the_order_asked(cli):
    cells(COUNTS)
    marginal = pd.DataFrame(cli.json(f"{LINE} --marginal c,a")["marginal"])
    assert list(marginal) == ["c", "a", "fitted"]
    np.testing.assert_allclose(marginal["fitted"], COUNTS.sum(axis=1).T.ravel(), rtol=1e-6)


def test_zero_cells_and_margins(cli):
    counts = COUNTS.copy()
    counts[0, 0] = 0
    cells(counts)
    assert cli.json(LINE)["deviance"] == pytest.approx(0, abs=1e-5)
    out = cli(LINE).out
    assert "adjusted" in out
    assert "nan" not in out


def test_repeated_and_nested_margins_and_a_single_level(cli):
    cells(COUNTS).assign(d="only").to_csv("cells.csv", index=False)
    result = cli.json("table cells.csv a:b+b:a+a+b:c+a:c:d+d --counts Freq")
    assert (result["deviance"], result["df"]) == (deviance(COUNTS), 1)


def test_a_level_with_no_cases_changes_nothing(cli):
    table = cells(COUNTS)
    table.loc[8] = ["maybe", 1, "x", 0]
    table.to_csv("cells.csv", index=False)
    assert cli.json(LINE)["deviance"] == deviance(COUNTS)


def test_no_convergence_is_exit_1(cli):
    cells(COUNTS)
    code, _, err = cli(f"{LINE} --max-iter 1")
    assert code == 1
    assert "--max-iter" in err


def test_a_forgotten_counts_flag_gets_a_warning(cli):
    cells(COUNTS)
    assert cli.json("table cells.csv a:b+b:c+a:c", "use --counts Freq")["n"] == 8


@pytest.mark.parametrize(
    ("name", "cell", "words"),
    [
        ("a", "NA", "line 4, column 'a'"),
        ("b", "#DIV/0!", "line 4, column 'b'"),
        ("Freq", "", "line 4, column 'Freq'"),
        ("Freq", "-1", "negative"),
    ],
)
def test_a_bad_cell_is_refused(cli, name, cell, words):
    table = cells(COUNTS).astype(str)
    table.loc[2, name] = cell
    table.to_csv("cells.csv", index=False)
    cli.refuses(LINE, words)


@pytest.mark.parametrize(
    ("name", "cell", "warning"),
    [("a", "No", "'No' and 'no' count as two levels"), ("b", "l", "'l', the one cell")],
)
def test_a_likely_slip_gets_a_warning(cli, name, cell, warning):
    table = cells(COUNTS).astype(str)
    table.loc[2, name] = cell
    table.to_csv("cells.csv", index=False)
    assert len(cli.json("table cells.csv a+b --counts Freq", warning)["levels"][name]) == 3


def test_the_figures_of_the_likelihood(cli):
    cells(COUNTS)
    result = cli.json(LINE)
    expected = np.sum(COUNTS * np.log(fitted(COUNTS) / COUNTS.sum()))
    assert [result["log_likelihood"], result["aic"]] == pytest.approx([expected, 12 - 2 * expected])
    assert (result["adjusted_df"], len(result["margins"])) == (1, 3)


def test_a_start_keeps_its_odds_ratio(cli):
    cells(COUNTS)
    Path("start.csv").write_text("b,a,seed\n2,yes,6\n1,no,1\n2,no,2\n1,yes,1\n")
    cli.json("table cells.csv --counts Freq a+b --start start.csv --out fitted.csv")
    table = pd.read_csv("fitted.csv").set_index(["a", "b"])["fitted"].unstack().to_numpy()
    np.testing.assert_allclose(table.sum(1), COUNTS.sum((1, 2)), rtol=1e-6)
    assert table[0, 0] * table[1, 1] / (table[0, 1] * table[1, 0]) == pytest.approx(3)


def test_select_finds_the_one_association(cli):
    cells(np.multiply.outer([[40, 10], [10, 40]], [1, 2]))
    for start in ("", "a+b:c"):
        margins = cli.json(f"table cells.csv --select {start} --counts Freq")["margins"]
        assert sorted(map(sorted, margins)) == [["a", "b"], ["c"]]
    cli.refuses("table cells.csv", "MARGINS is required")
    cli.refuses(f"{LINE} --criterion aic", "needs --select")


@pytest.mark.parametrize("flags", ["a:b+c", "--select"])
def test_rows_with_a_declared_code_are_dropped_on_request(cli, flags):
    cells(COUNTS).replace({"b": {2: -9}}).to_csv("cells.csv", index=False)
    line = f"table cells.csv {flags} --counts Freq --na -9"
    cli.refuses(line, "line 4, column 'b'", "missing")
    assert cli.json(f"{line} --missing drop", "ropped")["n"] == COUNTS[:, 0].sum()
