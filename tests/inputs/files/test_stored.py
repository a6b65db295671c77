"""Files of other programs, archives, workbooks and survey exports give what the CSV gives."""

import bz2
import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring

from jaxggm import InputError
from jaxggm.inputs.files import loading
from jaxggm.inputs.files.cell_files import read_cases
from jaxggm.inputs.files.graph_files import read_graph
from jaxggm.inputs.files.source import Dialect

pyreadstat = pytest.importorskip("pyreadstat")
rdata = pytest.importorskip("rdata")
pytest.importorskip("pyarrow")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = frame().round(3)
DATA.loc[[3, 8], "a"] = np.nan
CSV = DATA.to_csv(index=False)
WHOLE = DATA.assign(place=pd.Series(["north", "south"] * 30, dtype=object))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path="file", graph="a:b:c:d:e", **dialect):
    data = loading.read_observations(path, graph, Dialect(**dialect)).data
    return pd.DataFrame(data.take(np.arange(data.width)), columns=data.labels)


def same(found, expected=DATA):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def archive(members):
    with zipfile.ZipFile("file", "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)


def stata_with_codes():
    coded = WHOLE.assign(a=WHOLE["a"].astype(object).fillna("b"))
    pyreadstat.write_dta(coded, "file", missing_user_values={"a": ["b"]})


WRITERS = {
    "SPSS": lambda: pyreadstat.write_sav(WHOLE, "file"),
    "SPSS, compressed": lambda: pyreadstat.write_sav(WHOLE, "file", compress=True),
    "SPSS, with codes": lambda: pyreadstat.write_sav(
        WHOLE.fillna(-99), "file", missing_ranges={"a": [-99]}
    ),
    "Stata 114": lambda: WHOLE.to_stata("file"),
    "Stata 118": lambda: WHOLE.to_stata("file", version=118),
    "Stata, with codes": stata_with_codes,
    "Parquet": lambda: WHOLE.to_parquet("file"),
    "Parquet, nullable": lambda: WHOLE.convert_dtypes().to_parquet("file"),
    "Parquet, with an index": lambda: WHOLE.set_index("b").to_parquet("file"),
    "Parquet, numbers as text": lambda: WHOLE.astype(str).to_parquet("file"),
    "Feather": lambda: WHOLE.to_feather("file"),
    "rds": lambda: rdata.write_rds("file", WHOLE),
    "RData": lambda: rdata.write_rda("file", {"n": 60, "survey": WHOLE}, compression="xz"),
    "zip": lambda: archive({"data/": "", "data/x.csv": CSV, "__MACOSX/data/._x.csv": "\0"}),
    "gzip in zip": lambda: archive({"x.csv.gz": gzip.compress(CSV.encode())}),
    "Parquet in zip": lambda: archive({"x.parquet": WHOLE.to_parquet()}),
    "bzip2 -1": lambda: Path("file").write_bytes(bz2.compress(CSV.encode(), 1)),
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_form_gives_the_numbers_of_the_csv(form):
    WRITERS[form]()
    same(read()[NAMES])


@pytest.mark.parametrize("form", ["SPSS", "Stata 118", "Parquet", "Feather", "rds", "zip"])
def test_each_form_is_held_to_the_size_limit_and_refused_if_cut_short(form, monkeypatch):
    monkeypatch.setitem(globals(), "WHOLE", pd.DataFrame(1.0, range(5000), NAMES))
    monkeypatch.setitem(globals(), "CSV", "1,1\n" * 50_000)
    WRITERS[form]()
    with monkeypatch.context() as patch, pytest.raises(InputError, match="holds more than"):
        patch.setattr(loading, "MAX_BYTES", 100_000)
        read()
    content = Path("file").read_bytes()
    Path("file").write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"cut short|not a readable"):
        read()


def test_a_missing_library_is_named(monkeypatch):
    WRITERS["SPSS"]()
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"SPSS file.*jaxggm\[files\]"):
        read()


def test_an_array_through_a_pipe(monkeypatch):
    np.save(buffer := io.BytesIO(), DATA.fillna(-99))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(buffer.getvalue())))
    np.testing.assert_array_equal(read("-", "0:1", na=["-99"]), DATA)
    Path("x.npy").write_bytes(buffer.getvalue())
    mapped = loading.read_observations("x.npy", "0:1", Dialect(na=["-99"]))
    np.testing.assert_array_equal(mapped.data, DATA)


@pytest.mark.parametrize(
    "write",
    [
        lambda tables: rdata.write_rda("file", tables),
        lambda tables: archive({name: t.to_csv(index=False) for name, t in tables.items()}),
    ],
)
def test_one_of_several_tables_is_named(write):
    write({"all": DATA, "half": DATA[:30]})
    same(read(sheet="half"), DATA[:30])
    with pytest.raises(InputError, match="'all', 'half'"):
        read(sheet="third")


def test_value_labels_are_levels_and_leave_numbers_alone():
    data = pd.DataFrame({"a": [1.0, 2, 2, 3], "b": [1.0, 1, 2, 2]})
    pyreadstat.write_sav(data, "file", variable_value_labels={"a": {1: "low", 3: "high"}})
    same(read(graph="a:b"), data)
    cases = read_cases("file", "a:b", Dialect(), None).data
    assert cases.to_dict("list") == {"a": ["low", "2", "2", "high"], "b": [1, 1, 2, 2]}


def test_a_matrix_and_a_graph_may_be_stored_too():
    DATA.cov().to_parquet("file")
    same(loading.read_covariance("file", None, Dialect()).data, DATA.cov())
    pd.DataFrame(ring(NAMES), columns=["from", "to"]).to_feather("file")
    np.save("edges.npy", ring(5))
    for path in ("file", "edges.npy"):
        assert read_graph(path, None, NAMES)[0].edges.tolist() == sorted(map(sorted, ring(5)))


@pytest.mark.parametrize(
    ("written", "code"),
    [
        ("-99", "-99"),
        ("-99.00", "-99"),
        ("#NULL!", "#NULL!"),
        (".a", ".a"),
        ("*", "*"),
        ("dk", "DK"),
    ],
)
def test_declared_codes_are_missing(written, code):
    Path("file").write_text(DATA.to_csv(index=False, na_rep=written))
    same(read(na=["999", code]))


def test_a_code_is_no_name_and_no_count():
    Path("file").write_text("a,9,n\nx,1,9\ny,9,4\ny,2,9\n")
    cases = read_cases("file", "a:9", Dialect(na=["9"]), "n", gaps=True).data
    assert cases["9"].isna().tolist() == [False, True, False]
    assert cases["n"].tolist() == [9, 4, 9]


def test_a_hidden_sheet_is_passed_over():
    with pd.ExcelWriter("file.xlsx") as writer:
        DATA[:9].to_excel(writer, sheet_name="old", index=False)
        DATA.to_excel(writer, sheet_name="new", index=False)
        writer.book["old"].sheet_state = "hidden"
        writer.book.active = 1
    same(read("file.xlsx"))
    same(read("file.xlsx", sheet="old"), DATA[:9])


def test_formulas_with_no_stored_value_are_announced():
    DATA.to_excel("file.xlsx", index=False)
    book = openpyxl.load_workbook("file.xlsx")
    book.active["A5"] = book.active["A10"] = "=B2+C2"
    book.save("file.xlsx")
    with pytest.warns(UserWarning, match=r"formulas with no stored value.*2, the first in A5"):
        same(read("file.xlsx"))


QUESTIONS = ["How old are you?", "I feel calm,\nmostly", "Rate it", "Rate it", "Why?", "Where?"]
IMPORT_CODES = [f'{{"ImportId":"QID{k}"}}' for k in range(6)]


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize(
    "heading",
    [
        [QUESTIONS, IMPORT_CODES],
        [IMPORT_CODES],
        [QUESTIONS],
        [QUESTIONS, [f"QID{k}" for k in range(6)]],
        [["Response"] * 6],
    ],
)
def test_the_heading_of_a_survey_export_is_skipped(heading, separator):
    answers = WHOLE.assign(e=np.arange(60) % 3)
    rows = pd.concat([pd.DataFrame(heading, columns=answers.columns), answers.astype(object)])
    rows.to_csv("file", index=False, sep=separator)
    with pytest.warns(UserWarning, match="skipped"):
        same(read(graph="a:b:c:d"), DATA[list("abcd")])
    with pytest.warns(UserWarning, match="skipped"):
        cases = read_cases("file", "e:place", Dialect(), None).data
    assert cases.to_dict("list") == answers[["e", "place"]].to_dict("list")
