"""Every cell that `impute` and `rake` do not fill means in the copy what it meant before."""

import csv
import io
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

SEXES = "sex,n\nm,40\nf,60\n"


def copied(cli, arguments, warning=None):
    """The cells of the copy that `rake` writes, as a plain CSV reader finds them."""
    Path("sex.csv").write_text(SEXES)
    cli.json(f"rake {arguments} sex.csv --out copy.csv", warning)
    return pd.read_csv("copy.csv", dtype=str, keep_default_na=False).to_dict("list")


def raked(cli, text, flags="", warning=None):
    Path("sample.csv").write_text(text)
    return copied(cli, f"{flags} sample.csv", warning)


AWKWARD = ["#1", "# 3", "+44 20", "-", "@ home", "00501", "01.02.2024", "a;b|c", "1,2,3", "NA", ""]
WORDS = st.sampled_from([*AWKWARD, 'a "b"', "two\n# lines", " padded", "Zoë", "x\ty", "sep=;"])
DIALECTS = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|.", ",,"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "title": st.sampled_from(["", "Survey of rents\n\n", "# exported\n"]),
        "grouped": st.booleans(),
        "command": st.sampled_from(["rake {} sex.csv", "impute {} a:b"]),
        "out": st.sampled_from(["copy.csv", "copy.tsv"]),
    }
)


@settings(max_examples=30)
@given(DIALECTS, st.lists(WORDS, min_size=12, max_size=12), st.integers(0, 999))
def test_a_copy_reads_back_as_what_was_written(cli, dialect, words, seed):
    (separator, mark), rng = dialect["marks"], np.random.default_rng(seed)
    numbers = {"a": rng.normal(0, 900, 12).round(2), "b": rng.normal(0, 1, 12).round(2)}
    numbers["rent"] = rng.integers(800, 3000, 12)

    def spelled(number):
        text = f"{number:,}" if dialect["grouped"] else str(number)
        return text if mark == "." else text.translate(str.maketrans(".,", ",."))

    table = pd.DataFrame(numbers).astype(object).map(spelled)
    table.insert(0, "note", words)
    table["sex"], table.loc[5, "b"] = list("mf") * 6, "NA"
    text = table.to_csv(sep=separator, index=False, quoting=csv.QUOTE_ALL, lineterminator="\n")
    text = re.sub(r'(?<!")"([\w.-]+)"(?!")', r"\1", dialect["title"] + text)
    Path("sample.csv").write_text(text, dialect["encoding"], newline=dialect["ending"])
    Path("sex.csv").write_text(SEXES)
    out = dialect["out"]
    outcome = cli(f"{dialect['command'].format('sample.csv')} --out {out}")
    assert outcome.code == 0, outcome.err
    assert ("leaves out 1 of the rows" in outcome.err) == bool(dialect["title"])

    def read(path):
        sep = "\t" if path.endswith("tsv") else ","
        return pd.read_csv(path, sep=sep, dtype=str, keep_default_na=False)

    copy = read(out)
    assert (copy["note"].tolist(), copy["sex"].tolist()) == (words, list("mf") * 6)
    for name, values in numbers.items():
        found = copy[name].drop(5).str.replace("," if mark == "." else " ", "").astype(float)
        assert found.tolist() == np.delete(values, 5).tolist()
    # jaxggm reads its own copy, and a copy of that changes nothing.
    again = cli(f"{dialect['command'].format(out)} --out again.csv")
    assert (again.code, again.err) == (0, "")
    pd.testing.assert_frame_equal(read("again.csv")[copy.columns], copy)


@pytest.mark.parametrize(
    ("text", "flags", "cells", "warning"),
    [
        ("sex;x;y\nm;1.200;1,5\nf;950;2,25", "", ["1200", "950"], None),
        ("sex;x\nm;1.200\nf;950", "--decimal comma", ["1200", "950"], None),
        ("sex;x\nm;1.200\nf;950", "", ["1.200", "950"], "'1.200' can be read in two ways"),
        ("sex;x;y\nm;1.200;1,5\nf;2.5;2,25", "", ["1.200", "2.5"], None),
        ("sex;x;y;z\nm;1.200;1,5;2.5\nf;950;2;3", "", ["1.200", "950"], "'1.200' can be read in"),
        ("sex;x;y\nm;1,3;1,5\nf;1,2,4;2,25", "", ["1,3", "1,2,4"], None),
        ('sex,x\nm,"1,3"\nf,2', "", ["1,3", "2"], "'1,3' can be read in two ways"),
        ("sex,x\nm,none\nf,-99", "--na none,-99", ["none", "-99"], None),
        ("x,sex\n1,m\n# 3,f\n,\n\n2,f\n\n", "", ["1", "2"], "leaves out 3 of the rows"),
        ("sex,x\nm,=1+1\nf,-2+cmd|' /C x'!A0", "", ["'=1+1", "'-2+cmd|' /C x'!A0"], None),
        ("sex,x\nm,@SUM(1)\nf,+1 (555) 010", "", ["'@SUM(1)", "+1 (555) 010"], None),
    ],
)
def test_cells_in_doubt(cli, text, flags, cells, warning):
    assert raked(cli, text, flags, warning)["x"] == cells


def test_one_word_of_a_code_page_is_not_taken_for_utf_16(cli):
    Path("sample.csv").write_text("sex,name\nm,订澳垮奥\nf,José\n", "gbk")
    assert copied(cli, "sample.csv", "use --encoding")["sex"] == ["m", "f"]
    assert copied(cli, "--encoding gbk sample.csv")["name"] == ["订澳垮奥", "José"]


def test_a_workbook_is_copied_as_it_is_shown(cli):
    book = openpyxl.Workbook()
    for row in (["sex", "zip", "id"], ["m", 501, 7], ["f", 123456, 1234]):
        book.active.append(row)
    for row in (2, 3):
        book.active.cell(row, 2).number_format = "00000"
        book.active.cell(row, 3).number_format = '"P"0\\-00'
    book.save("sample.xlsx")
    copy = copied(cli, "sample.xlsx")
    assert (copy["zip"], copy["id"]) == (["00501", "123456"], ["P0-07", "P12-34"])


@pytest.mark.parametrize("stale", [False, True])
def test_formulas_that_give_zero(cli, stale):
    book = openpyxl.Workbook()
    for row in (["sex", "x"], ["m", "=1-1"], ["f", "=2-2"]):
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile("sample.xlsx", "w") as new:
        for name in old.namelist():
            content = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name))
            new.writestr(name, content if stale else content.replace(b'fullCalcOnLoad="1"', b""))
    copy = copied(cli, "sample.xlsx", "no stored value" if stale else None)
    assert copy["x"] == ["NA" if stale else "0"] * 2


def test_labels_and_missing_codes_of_spss(cli):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(
        pd.DataFrame({"sex": [1, 2, 2], "vote": [2, 9, 1]}),
        "sample.sav",
        variable_value_labels={"sex": {1: "m", 2: "f"}, "vote": {1: "yes", 2: "no", 9: "refused"}},
        missing_ranges={"vote": [9]},
    )
    copy = copied(cli, "sample.sav", "lacks those of 'vote'")
    assert (copy["sex"], copy["vote"]) == (list("mff"), ["no", "NA", "yes"])
    assert copied(cli, shutil.copy("copy.csv", "again.csv"))["weight_2"] == copy["weight"]


def test_dates_labels_and_long_integers_of_r(cli):
    """R wrote the file: a Date, a POSIXct in Berlin, haven's labels and bit64's integers."""
    pytest.importorskip("rdata")
    shutil.copy(Path(__file__).with_name("classes.rds"), "sample.rds")
    copy = copied(cli, "sample.rds")
    assert copy["day"] == ["2024-02-29", "NA", "1969-12-31"]
    assert copy["time"] == ["2024-07-01 12:30:00+02:00", "NA", "2024-01-01 00:00:00+01:00"]
    assert (copy["vote"], copy["id"]) == (["no", "NA", "yes"], ["9007199254740993", "NA", "5"])


def test_long_integers_beside_a_gap_in_parquet(cli):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(pa.table({"sex": list("mf"), "id": [2**53 + 1, None]}), "sample")
    assert copied(cli, "sample")["id"] == [str(2**53 + 1), "NA"]


def test_the_file_on_standard_input_is_not_overwritten(cli, monkeypatch):
    with open("data.csv") as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        cli.refuses("impute - ring.txt --out data.csv", "would overwrite an input")


def test_a_printed_copy_keeps_letters_that_the_terminal_lacks(cli, monkeypatch):
    Path("sample.csv").write_text("sex,name\nm,Łukasz\nf,Zoë\n", "utf-8")
    Path("sex.csv").write_text(SEXES)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    assert cli("rake sample.csv sex.csv").code == 0
    assert "m,Łukasz,40" in raw.getvalue().decode()


def test_a_filled_value_outside_the_range_of_its_column(cli):
    cli.data["a"] = (cli.data["b"] + 0.1 * cli.data["a"]).round(3)
    cli.data.loc[0, ["a", "b"]] = np.nan, -30
    cli.data.to_csv("data.csv", index=False)
    cli.json("impute data.csv ring.txt --out copy.csv", "1 of the filled values lie outside")


@pytest.fixture
def people(cli):
    rows = [(sex, region) for sex in "mf" for region in ("north", "south")] * 2
    pd.DataFrame(rows, columns=["sex", "region"]).to_csv("sample.csv", index=False)


@pytest.mark.parametrize(
    ("targets", "totals"),
    [
        ("sex,north,south\nm,10,20\nf,40,30", [10, 20, 40, 30]),
        ("sex,south,north,Total\nm,20,10,30\nf,30,40,70\nTotal,50,50,100", [10, 20, 40, 30]),
        ("sex;north;south\nm;10,5%;19,5 %\nf;40%;30%", [10.5, 19.5, 40, 30]),
        ("sex,share\nm,48%\nf,52%\nTotal,100%", [24, 24, 26, 26]),
        ("sex,region,n\nm,,49.5%\nf,,49.5%\n,north,200\n,south,600", [100, 300, 100, 300]),
        ("sex,region,n\nm,north,1\nm,south,2\nf,north,3\nf,south,4\nTotal,,10", [1, 2, 3, 4]),
        ("variable,level,n\nsex,m,4\n,f,12\n,All,16\nregion,north,8\n,south,8", [2, 2, 6, 6]),
        ("what,level,n\nsex,,\n,m,4\n,f,12\nTotal,,16\nregion,,\n,north,8\n,south,8", [2, 2, 6, 6]),
    ],
)
def test_targets_as_offices_publish_them(cli, people, targets, totals):
    Path("targets.csv").write_text(targets)
    weights = cli.json("rake sample.csv targets.csv")["weights"]
    assert np.reshape(weights, (2, 4)).sum(0) == pytest.approx(totals)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ("sex,year,n\nm,2020,4\nf,2020,6\nm,2021,5\nf,2021,6", "2 counts for sex='f'"),
        ("sex,north,south\nm,40%,60%\nf,50%,50%", "sex:region add up to 200"),
        ("sex,n\nm,4\nf,6\nTotal,20", "sex='Total' is 20, but no row"),
        ("sex,north,south\nm,4,\nf,5,5", "line 2, column 'south': the value is missing"),
        ("sex,north,south,west\nm,4,1,1\nf,5,5,1", "region='west' is 1, but no row"),
    ],
)
def test_targets_that_are_refused(cli, people, targets, message):
    Path("targets.csv").write_text(targets)
    cli.refuses("rake sample.csv targets.csv", message)


def test_bounds_and_incomplete_rows(cli):
    text = "sex,w\nm,1\nm,9\nf,1\n,1\nf,1\nf,\n"
    copy = raked(cli, text, "--weights w --bounds 0.5,1.5 --missing drop", "2 of 6 rows")
    weights = pd.to_numeric(copy["weight"])
    np.testing.assert_allclose(weights, [12.5, 27.5, 30, np.nan, 30, np.nan], rtol=1e-6)
    cli.refuses("rake sample.csv sex.csv", "line 5, column 'sex'", "--missing drop")
    cli.refuses("rake sample.csv sex.csv --bounds 3 --missing drop", "multiples of the mean")
