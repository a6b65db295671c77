"""What each command prints and writes, and its exit codes."""

import errno
import os
import signal
import sys
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import HASTIE, NAMES, covariance, dense_fit, dense_log_likelihood, ring

import jaxggm
from jaxggm.cli import arguments

FIT = "fit data.csv ring.txt"


def partials(data):
    k = dense_fit(covariance(data), ring(5))
    return pd.DataFrame(-k / np.sqrt(np.outer(np.diag(k), np.diag(k))), NAMES, NAMES)


def test_fit_prints_the_fixed_json_object(cli):
    result = cli.fits_the_ring(FIT)
    keys = "n nodes method converged iterations residual log_likelihood deviance df p_value aic bic"
    assert list(result) == [*keys.split(), "edges"]
    assert result["nodes"] == NAMES
    assert result["aic"] == pytest.approx(20 - 2 * result["log_likelihood"])
    expected = partials(cli.data)
    assert len(result["edges"]) == 5
    for edge in result["edges"]:
        assert list(edge) == ["source", "target", "precision", "partial_correlation"]
        wanted = expected.loc[edge["source"], edge["target"]]
        assert edge["partial_correlation"] == pytest.approx(wanted, abs=1e-7)


def test_fit_prints_a_summary_and_standard_errors(cli):
    code, out, err = cli(f"{FIT} --standard-errors")
    assert (code, err) == (0, "")
    assert f"{dense_log_likelihood(covariance(cli.data), ring(5), 60):.3f}" in out
    assert "std_error" in out


def test_the_covariance_example_of_hastie_tibshirani_and_friedman(cli):
    np.savetxt("s.txt", HASTIE)
    result = cli.json("fit s.txt 0:1+1:2+2:3+3:0 --covariance 100")
    assert (result["deviance"], result["df"]) == (pytest.approx(66.140394, rel=1e-7), 2)


def test_the_wine_example_needs_iterations(cli):
    examples = Path(__file__).parents[2] / "examples"
    figures = cli.json(f"inspect '{examples / 'wine-graph.txt'}'")
    assert (figures["p"], figures["m"]) == (13, 18)
    assert figures["incomplete_parts"] > 0


def test_weights_are_frequencies(cli):
    counts = np.arange(60) % 3
    cli.data.assign(w=counts).to_csv("data.csv", index=False)
    cli.fits_the_ring(f"{FIT} --weights w", data=cli.data.loc[cli.data.index.repeat(counts)])


def test_the_flag_offers_every_method_and_passes_it_on(cli):
    with pytest.raises(jaxggm.InputError) as refusal:
        jaxggm.compile_graph([(0, 1)], method="none of them")
    assert set(str(refusal.value).split("'")[1::2]) - {"none of them"} == set(arguments.METHODS)
    assert cli.fits_the_ring(f"{FIT} --method ips-covariance")["method"] == "ips-covariance"


def test_no_convergence_is_exit_1_and_writes_nothing(cli):
    code, out, err = cli(f"{FIT} --max-iter 1 --out edges.csv")
    assert code == 1
    assert "NOT CONVERGED" in out
    assert "--max-iter" in err
    assert "edges.csv is not written" in err
    assert not Path("edges.csv").exists()


def test_names_stay_text_in_files_and_read_back(cli):
    names = ["=A1", "$x_1$", "#c", "-d", "@e, f"]
    data = cli.data.set_axis(names, axis=1).assign(lone=np.arange(60.0) % 7)
    data.to_csv("odd.csv", index=False)
    pd.DataFrame([*ring(names), ("lone", "")]).to_csv("g.csv", index=False, header=False)
    first = cli.json("fit odd.csv g.csv --out edges.csv --plot net.svg")
    assert first["nodes"] == [*names, "lone"]
    written = pd.read_csv("edges.csv")
    cells = {*written["source"], *written["target"].dropna()}
    assert cells == {"'=A1", "$x_1$", "'#c", "'-d", "'@e, f", "lone"}
    assert cli.json("fit odd.csv edges.csv") == first
    assert "$x_1$" in Path("net.svg").read_text()
    ElementTree.parse("net.svg")


@pytest.mark.parametrize("trouble", ["full disk", "ctrl-c"])
def test_an_output_is_replaced_whole_or_not_at_all(cli, monkeypatch, trouble):
    def half_written(_, path, **__):
        Path(path).write_text("source,tar")
        if trouble == "ctrl-c":
            assert signal.getsignal(signal.SIGINT) != signal.SIG_DFL
            raise KeyboardInterrupt
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("edges.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", half_written)
    code, out, err = cli(f"{FIT} --out edges.csv")
    assert code == (130 if trouble == "ctrl-c" else 2)
    assert trouble == "ctrl-c" or "cannot write edges.csv: No space left" in err
    assert "Log-likelihood" in out
    assert Path("edges.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["data.csv", "edges.csv", "ring.txt"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{FIT} --out data.csv", "would overwrite an input"),
        (f"{FIT} --out nowhere/edges.csv", "does not exist"),
        (f"{FIT} --out .", "is a folder"),
        (f"{FIT} --out edges.xlsx", "written as CSV"),
        (f"{FIT} --plot net.doc", ".png"),
        (f"{FIT} --tol nan", "not a positive number"),
        (f"{FIT} --method fast", "invalid choice"),
        (f"{FIT} --weights a", "a variable of the model"),
        (f"{FIT} --covariance 60", "leave out --covariance"),
        (f"{FIT} --covariance 60 --weights w", "not --covariance"),
        ("fit nothing.csv ring.txt", "cannot read nothing.csv"),
        ("fit . ring.txt", "cannot read ."),
        ("fit data.csv nothing.txt", "not a file, nor a formula"),
        ("fit ring.txt data.csv", "after the data"),
        ("fit - -", "only one"),
        ("bootstrap data.csv ring.txt --level 95", "between 0 and 1"),
        ("select data.csv --columns a,bb", "nearest column name is 'b'"),
        ("", "COMMAND"),
    ],
)
def test_bad_arguments_are_exit_2(cli, line, words):
    cli.refuses(line, words)


def test_a_plot_without_matplotlib_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxggm.report.canvas", raising=False)
    cli.refuses(f"{FIT} --plot net.png", "pip install")


def test_inspect_gives_the_tree_of_a_ring(cli):
    figures = cli.json("inspect ring.txt --method dfa --plot tree.png")
    expected = {"p": 5, "m": 5, "tree_nodes": 3, "width": 3, "fill": 2, "method": "dfa"}
    assert {name: figures[name] for name in expected} == expected
    assert figures["memory_bytes"] > 0
    assert Path("tree.png").read_bytes().startswith(b"\x89PNG")
    lines = [line.split() for line in cli("inspect a:b:c+c:d").out.splitlines()]
    assert ["fill", "0"] in lines
    assert lines[-1][0] == "memory"


def test_select_ends_where_no_single_change_lowers_the_bic(cli):
    cli.data.assign(id=range(60), place="north").to_csv("data.csv", index=False)
    result = cli.json("select data.csv --exclude id --out found.csv", "left out: ['place']")
    assert result["nodes"] == NAMES
    found = {(NAMES.index(e["source"]), NAMES.index(e["target"])) for e in result["edges"]}

    def bic(edges):
        fitted = dense_log_likelihood(covariance(cli.data), sorted(edges), 60)
        return (5 + len(edges)) * np.log(60) - 2 * fitted

    assert result["bic"] == pytest.approx(bic(found))
    assert all(bic(found ^ {pair}) > bic(found) for pair in combinations(range(5), 2))
    assert cli.json("inspect found.csv")["m"] == len(found)


def test_bootstrap_gives_the_intervals_of_the_library(cli):
    line = "bootstrap data.csv ring.txt --resamples 40 --seed 3 --level 0.8"
    result = cli.json(f"{line} --out intervals.csv --plot intervals.pdf")
    assert (result["resamples"], result["converged"]) == (40, 40)
    values = jaxggm.bootstrap(cli.data, ring(NAMES), 40, seed=3).partial_correlations
    for table in (pd.DataFrame(result["intervals"]), pd.read_csv("intervals.csv")):
        assert (table["lower"] < table["upper"]).all()
        np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(values, [0.1, 0.9], 0))
    assert Path("intervals.pdf").read_bytes().startswith(b"%PDF")
    assert "80% intervals" in cli(line).out


def test_resamples_with_a_constant_column_are_counted(cli):
    cli.data.assign(a=np.arange(60) == 0).to_csv("data.csv", index=False)
    result = cli.json("bootstrap data.csv ring.txt --kind jackknife", "1 of 60 resamples")
    assert (result["resamples"], result["converged"]) == (60, 59)
    assert all(row["lower"] < row["upper"] for row in result["intervals"])
