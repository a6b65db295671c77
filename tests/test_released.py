"""Pickles of format 1 open, and a new pickle names only public paths."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxggm

FOLDER = Path(__file__).with_name("released")
NAMES = sorted(path.stem for path in FOLDER.glob("*.pickle"))
GRAPH = "alcohol:proline + proline:ash + ash:hue + hue:alcohol"


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_each_opens_in_a_process_that_has_not_imported_jaxggm():
    code = "import pickle, sys; print(type(pickle.load(open(sys.argv[1], 'rb'))).__name__)"
    for name in ("comparison", "status"):
        command = [sys.executable, "-c", code, FOLDER / f"{name}.pickle"]
        assert subprocess.check_output(command, text=True).strip().lower() == name


@pytest.mark.parametrize("name", NAMES)
def test_saved_again_it_names_only_public_paths(name):
    found = []

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            found.append((module, name))
            return super().find_class(module, name)

    old = opened(name)
    assert type(Listing(io.BytesIO(pickle.dumps(old))).load()) is type(old)
    public = {("jaxggm", each) for each in jaxggm.__all__}
    ours = {each for each in found if each[0].startswith("jaxggm")}
    assert ours and ours <= public | {("jaxggm.sklearn", "GraphicalCovariance")}


def test_the_values_are_those_of_a_new_fit():
    new = jaxggm.fit(pd.read_csv(FOLDER.parents[1] / "examples/wine.csv"), GRAPH)
    fit, plan = opened("fit"), opened("plan")
    np.testing.assert_allclose(fit.precision.toarray(), new.precision.toarray(), rtol=1e-6)
    assert fit.deviance == pytest.approx(new.deviance)
    assert (set(plan.nodes), plan.m) == (set(new.nodes), 4)
    assert opened("solution").precision.shape == (8,)
    assert isinstance(opened("status"), jaxggm.Status)
    assert opened("comparison").df >= 1
    assert len(opened("bootstrap").intervals()) == 4
    assert "deviance" in opened("table").summary().lower()
    assert opened("estimator").precision_.shape[0] >= 4
