"""Data files as people save them: the clean file's result, or a message that names the cause."""

import bz2
import gzip
import io
import itertools
import lzma
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, covariance
from hypothesis import given
from hypothesis import strategies as st

from jaxggm.inputs.files import loading
from jaxggm.inputs.files.cells import clean_name, guard_name
from jaxggm.inputs.files.data_files import DataFile
from jaxggm.inputs.files.sheet import Sheet
from jaxggm.inputs.files.source import MAX_BYTES, MAX_HELD_BYTES, Dialect, Source

FIT = "fit file ring.txt"


def text(data, **options):
    return data.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name, index=False)
    return buffer.getvalue()


def save(content):
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)


FORMS = {
    "UTF-8 with a mark": lambda d: text(d).encode("utf-8-sig"),
    "UTF-16": lambda d: text(d, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": lambda d: text(d).encode("utf-16-be"),
    "semicolons": lambda d: text(d, sep=";"),
    "decimal commas": lambda d: text(d, sep=";", decimal=","),
    "quoted decimal commas": lambda d: text(d, decimal=","),
    "spaces and decimal commas": lambda d: text(d, sep=" ", decimal=","),
    "Excel's hint": lambda d: "sep=;\n" + text(d, sep=";"),
    "aligned columns": lambda d: d.to_string(index=False),
    "CRLF": lambda d: text(d, lineterminator="\r\n"),
    "CR": lambda d: text(d, lineterminator="\r"),
    "a title": lambda d: "Field study, spring 2024\n\n" + text(d),
    "a padded title": lambda d: "Field study;;;;\n;;;;\n" + text(d, sep=";"),
    "blank rows": lambda d: text(d).replace("\n", "\n\n,,,,\n", 3) + "\n \n",
    "comments": lambda d: f"# made today\n{text(d)}# the end\n",
    "R's write.csv": lambda d: text(d.rename(index=lambda k: str(k + 1)), index=True, quoting=2),
    "R's write.table": lambda d: text(
        d.rename(index=lambda k: str(k + 1)), index=True, index_label=False, sep=" ", quoting=2
    ),
    "numpy's header": lambda d: "# " + text(d, sep=" "),
    "spaces around names": lambda d: text(d).replace(",", " , "),
    "a separator at the end": lambda d: text(d).replace("\n", ",\n"),
    "other columns": lambda d: text(d.assign(note='a "long",\nnote', empty=np.nan)),
    "gzip": lambda d: gzip.compress(text(d).encode()),
    "bzip2": lambda d: bz2.compress(text(d).encode()),
    "xz": lambda d: lzma.compress(text(d).encode()),
    "xlsx": lambda d: workbook(data=d),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(cli, form):
    save(FORMS[form](cli.data))
    assert cli.fits_the_ring(FIT)["nodes"] == NAMES


def test_standard_input(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text(cli.data).encode())))
    cli.fits_the_ring("fit - ring.txt")


def test_a_code_page_is_guessed_aloud_or_named(cli):
    line = "fit file größe:b+b:c+c:d+d:e+e:größe"
    save(text(cli.data.rename(columns={"a": "größe"})).encode("cp1252"))
    cli.fits_the_ring(line, "read as cp1252, which gives 'größe'")
    save(text(cli.data.rename(columns={"a": "größe"})).encode("mac-roman"))
    cli.fits_the_ring(f"{line} --encoding mac-roman")


def test_the_sheet_with_a_table_is_found_or_named(cli):
    half = cli.data[:30]
    save(workbook(notes=pd.DataFrame({"Read me": ["Measured in May"]}), all=cli.data, half=half))
    cli.fits_the_ring(FIT, "'all' is read")
    cli.fits_the_ring(f"{FIT} --sheet half", data=half)
    cli.refuses(f"{FIT} --sheet third", "no sheet 'third'")


def test_rows_that_are_not_observations_are_announced(cli):
    save(text(cli.data).replace("\n", "\nkg,m,s,K,A\n", 1))
    cli.fits_the_ring(FIT, "line 2 holds no number and is skipped")
    save(text(pd.concat([cli.data, cli.data.sum().to_frame("Total").T]), index=True))
    assert cli.json(FIT, "line 62 is read as data, although it is labelled 'total'")["n"] == 61
    save(text(cli.data.assign(kind="total")))
    cli.fits_the_ring(FIT)


@pytest.mark.parametrize("gap", ["NA", ".", "", "NaN", "#N/A"])
def test_missing_cells_are_treated_as_the_flag_says(cli, gap):
    cli.data.loc[[3, 8], "a"] = np.nan
    save(text(cli.data, na_rep=gap))
    cli.fits_the_ring(FIT, "dropped 2 of 60 rows", data=cli.data.dropna())
    assert cli.json(f"{FIT} --missing pairwise", "--missing ml")["n"] == 60
    assert "--missing ml" in cli(f"{FIT} --missing pairwise").out
    cli.refuses(f"{FIT} --missing raise", "file, line 5, column 'a'", "missing")
    cli.refuses("fit file b:c --weights a", "file, line 5, column 'a'", "missing")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2\n3,inf\n", ["line 3, column 'b'", "infinite"]),
        ("a,b\n1,2\n3,1e999\n", ["line 3, column 'b'", "infinite"]),
        ("a,b\n1,2\n3,high\n", ["line 3, column 'b'", "'high' is not a number"]),
        ("a,b\n1,2\n3,1_0\n", ["line 3, column 'b'", "not a number"]),
        ("a,b,a\n1,2,3\n4,5,7\n", ["'a' is repeated"]),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n1,1\n", ["line 4 has 3 cells"]),
        ("a,b\n1,2\n3\n4,5\n6,7\n", ["line 3 has 1 cells"]),
        ('a,b\n1,2\n3,"4\n5,6\n', ["line 3", "quote"]),
        ("a;b\n1,5;2\n3.5;4\n", ["line 3, column 'a'", "decimal mark"]),
        ("a;b\n1.234;2\n3;4\n", ["line 2, column 'a'", "--decimal"]),
        ("a,b\n", ["no rows"]),
        ("\n\n", ["is empty"]),
        (gzip.compress(b"a,b\n1,2\n" * 99)[:-9], ["damaged or cut short"]),
        (b"PK\x03\x04 and no more", ["not a readable .xlsx"]),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", [".xls"]),
        ("a,b,é\n1,2,".encode() + b"\xeb\n", ["line 2", "--encoding"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_bad_file_is_refused_with_its_place(cli, content, words):
    save(content)
    cli.refuses("fit file a:b", *words)


def test_a_flag_settles_the_decimal_mark(cli):
    save("a;b\n1.234;2\n3;4\n7;1\n")
    for mark, first in (("point", 1.234), ("comma", 1234)):
        result = cli.json(f"fit file a --decimal {mark}")
        expected = -1.5 * np.log(2 * np.pi * np.e * np.var([first, 3, 7]))
        assert result["log_likelihood"] == pytest.approx(expected)


@pytest.mark.parametrize("form", ["labelled", "lower triangle", "rows reversed"])
def test_covariance_files(cli, form):
    s = pd.DataFrame(covariance(cli.data), NAMES, NAMES)
    s = {"labelled": s, "lower triangle": s.where(np.tri(5) > 0), "rows reversed": s[::-1]}[form]
    save(s.to_csv())
    cli.fits_the_ring(f"{FIT} --covariance 60")


@given(
    st.lists(st.floats(allow_infinity=False, allow_nan=False), min_size=9, max_size=9),
    st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ","), ("|", ",")]),
)
def test_numbers_are_read_to_the_last_bit(values, signs):
    data = pd.DataFrame(np.reshape([*values, 0.5, 0.5, 0.5], (4, 3)), columns=list("abc"))
    content = text(data, sep=signs[0], decimal=signs[1]).encode()
    table = DataFile(Sheet(Source("file", content), Dialect()))
    np.testing.assert_array_equal(table.numbers([0, 1, 2], complete=[]), data)


@given(st.text("'=+-@#a1$", min_size=1))
def test_a_guarded_name_is_no_formula_and_reads_back(name):
    assert guard_name(name)[0] not in "=+-@"
    assert clean_name(guard_name(name)) == name


def test_a_file_past_the_limit_is_refused(cli, monkeypatch):
    for line, limit in ((FIT, MAX_BYTES), ("inspect file", MAX_HELD_BYTES)):
        with open("file", "wb") as stream:
            stream.truncate(limit + 1)
        cli.refuses(line, f"more than {limit >> 20} MiB")
    monkeypatch.setattr(loading, "MAX_BYTES", 2**20)
    save(gzip.compress(b"1,2\n" * 2**19))
    cli.refuses(FIT, "more than 1 MiB")


@pytest.mark.parametrize("shape", [lambda k: (200 * k, 5), lambda k: (5, 200 * k)])
def test_ten_times_the_file_takes_about_ten_times_the_steps(cli, shape):
    def cost(k):
        n, p = shape(k)
        save(",".join(f"v{j}" for j in range(p)) + "\n" + ("0.25," * (p - 1) + "1\n") * n)
        Path("graph").write_text("".join(f"v{j - 1} v{j}\n" for j in range(1, p)))
        steps, before = itertools.count(), sys.gettrace()

        def trace(*_):
            next(steps)
            return trace

        sys.settrace(trace)
        try:
            data = loading.read_observations("file", "graph", Dialect()).data
        finally:
            sys.settrace(before)
        assert data.take(np.arange(p)).shape == (n, p)
        return next(steps)

    assert cost(10) < 12 * cost(1)
