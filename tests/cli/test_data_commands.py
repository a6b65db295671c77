"""The commands that give the user's rows back: `impute` and `rake`; and codes and archives."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, ring

import jaxggm

FIT = "fit data.csv ring.txt"


def test_a_code_gets_a_warning_whose_advice_works(cli):
    cli.data.loc[[3, 8], "a"] = -99, 999
    cli.data.to_csv("data.csv", index=False)
    assert cli.json(FIT, "say --na -99,999")["n"] == 60
    for flags in ("--na -99,999", "--na=-99 --na 999"):
        cli.fits_the_ring(f"{FIT} {flags}", "dropped 2", cli.data.drop([3, 8]))
    cli.data.replace([-99, 999], np.nan).to_csv("data.csv", index=False, na_rep="*")
    cli.refuses(FIT, "line 5, column 'a'", "--na '*'")
    assert cli.json(f"{FIT} --na '*'", "dropped 2")["n"] == 58


def test_an_archive_holds_a_file_of_the_right_name(cli):
    for name in ("x.csv", "x.csv.zip", "x.zip", "x.csv.gz", "x.tsv.bz2"):
        first = cli.json(f"{FIT} --out {name}")
        assert cli.json(f"fit data.csv {name}") == first
    assert [zipfile.ZipFile(name).namelist() for name in ("x.csv.zip", "x.zip")] == [["x.csv"]] * 2
    packed = Path("x.csv.gz").read_bytes()
    assert packed[10:16] == b"x.csv\0"
    assert gzip.decompress(packed) == Path("x.csv").read_bytes()


def test_impute_fills_the_gaps_and_keeps_the_other_columns(cli):
    cli.data.loc[3, "a"] = cli.data.loc[8, "c"] = np.nan
    whole = cli.data.assign(zip="007", note="=A1", other=-1.5)[
        ["zip", *"cab", "note", *"de", "other"]
    ]
    whole.rename(index="p{}".format).to_csv("data.csv", sep=";", decimal=",")
    result = cli.json("impute data.csv ring.txt --standard-deviations --out filled.csv")
    assert (result["n"], result["imputed"]) == (60, 2)
    filled = pd.read_csv("filled.csv", index_col=0, dtype={"zip": str})
    assert list(filled) == [*whole, *(f"{name}_sd" for name in "cabde")]
    assert filled.loc["p3", ["zip", "note", "other"]].tolist() == ["007", "'=A1", -1.5]

    fit = jaxggm.fit(cli.data, ring(NAMES), missing="ml")
    assert cli.json(f"{FIT} --missing ml")["log_likelihood"] == pytest.approx(fit.log_likelihood)
    k, expected, spread = fit.precision.toarray(), cli.data.to_numpy(copy=True), np.zeros((60, 5))
    for row, v in ((3, 0), (8, 2)):
        expected[row, v] = fit.mean[v] - k[v] @ np.nan_to_num(expected[row] - fit.mean) / k[v, v]
        spread[row, v] = k[v, v] ** -0.5
    np.testing.assert_allclose(filled[NAMES], expected, rtol=1e-6)
    np.testing.assert_allclose(filled[[f"{name}_sd" for name in NAMES]], spread, rtol=1e-6)
    printed = pd.read_csv(io.StringIO(cli("impute data.csv ring.txt").out), index_col=0)
    pd.testing.assert_frame_equal(printed[NAMES], filled[NAMES])


@pytest.fixture
def sample(cli):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"sex": rng.choice(["f", "m"], 50), "band": rng.integers(1, 4, 50)})
    data.assign(weight=rng.integers(1, 4, 50)).to_csv("sample.csv", index=False)
    Path("sex.csv").write_text("sex,n\nm,40\nf,60\n")
    Path("band.csv").write_text("band,n\n1,20\n2,30\n3,50\n")
    Path("long.csv").write_text("what,level,n\nsex,m,40\nsex,f,60\nband,1,20\nband,2,30\nband,3,50")
    pd.read_csv("long.csv").set_axis(["variable", "level", "total"], axis=1).iloc[:, ::-1].to_csv(
        "turned.csv", index=False
    )
    Path("wide.csv").write_text("sex,band,n\nm,,40\nf,,60\n,1,20\n,2,30\n,3,50\n")


@pytest.mark.parametrize("targets", ["sex.csv band.csv", "long.csv", "turned.csv", "wide.csv"])
def test_raked_weights_meet_the_targets(cli, sample, targets):
    result = cli.json(f"rake sample.csv {targets} --weights weight --out raked.csv")
    raked = pd.read_csv("raked.csv")
    assert list(raked) == ["sex", "band", "weight", "weight_2"]
    assert result["weights"] == pytest.approx(raked["weight_2"].tolist())
    assert raked.groupby("sex")["weight_2"].sum().tolist() == pytest.approx([60, 40])
    assert raked.groupby("band")["weight_2"].sum().tolist() == pytest.approx([20, 30, 50])
    factors = np.log(raked["weight_2"] / raked["weight"]).groupby([raked["sex"], raked["band"]])
    assert factors.std().max() < 1e-9
    assert np.ptp(np.diff(factors.mean().unstack(), axis=0)) < 1e-9


def test_targets_that_cannot_be_met_are_exit_1(cli, sample):
    Path("sample.csv").write_text("sex,band\nm,1\nf,2\nf,3\n")
    code, out, _ = cli("rake sample.csv long.csv --out raked.csv")
    assert (code, "NOT CONVERGED" in out, Path("raked.csv").exists()) == (1, True, False)
    cli.refuses("rake sample.csv long.csv sex.csv", "'sex' a second time")
    cli.refuses("rake sample.csv long.csv --out long.csv", "would overwrite an input")
    Path("long.csv").write_text("variable,level,total\nsex,m,about 40\nsex,f,60\n")
    cli.refuses("rake sample.csv long.csv", "line 2, column 'total'", "not a number")
