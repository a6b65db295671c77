"""The speed of `missing="ml"`, and the size of its tests and the coverage of its intervals.

`python -m bench.missing calibration [RUNS]` prints the table of docs/missing.md. The other trials
print one JSON object, and are meant for a new process.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bench.pages import Row, markdown
from bench.trials import TOL, best, peak_bytes

FIELD, FIELD_SHARE = "field-100-1.5", 0.1
CASES = {
    '`"ml"`, random gaps': ("ml", False),
    '`"ml"`, selective gaps': ("ml", True),
    '`"pairwise"`, random gaps': ("pairwise", False),
}
SURVEY = {"none": "the deviance", "standard": "the deviance and standard errors"}


def survey(path: str, errors: str) -> dict:
    """The columns of a file as a path, with the deviance and perhaps standard errors, warm."""
    import jaxggm

    x = np.genfromtxt(path, delimiter=",", skip_header=1)
    edges = np.c_[np.arange(x.shape[1] - 1), np.arange(1, x.shape[1])]

    def deviance() -> float | None:
        fit = jaxggm.fit(x, edges, missing="ml", tol=TOL)
        if errors != "none":
            fit.edge_table(standard_errors=True)
        return fit.deviance

    return {"deviance": deviance(), "warm": best(deviance)}


def field(path: str, share: str) -> dict:
    """A first fit of a saved workload with holes, checked by SuperLU."""
    with np.load(path) as saved:
        edges, x = saved["edges"], saved["x"]
    x[np.random.default_rng(1).random(x.shape) < float(share)] = np.nan
    import jaxggm

    fit = jaxggm.fit(x, edges, missing="ml", tol=TOL)
    result = {"finished": time.time(), "peak": peak_bytes(), "iterations": fit.iterations}
    if not (error := _residual(fit, x)) <= 2 * TOL:
        raise RuntimeError(f"the likelihood equations are off by {error:.1e}")
    return result


def _residual(fit: Any, x: np.ndarray, count: int = 40) -> float:
    """The error in the likelihood equations of some variables and their edges."""
    from scipy.sparse.linalg import splu

    k, p = fit.precision.tocsc(), x.shape[1]
    some = np.random.default_rng(0).choice(p, count, replace=False)
    units = (np.arange(p)[:, None] == some).astype(float)
    products, shift = np.zeros((p, count)), np.zeros(p)
    for row in x - fit.mean:
        holes, z = np.isnan(row), np.nan_to_num(row)
        block = splu(k[holes][:, holes].tocsc())
        z[holes] = -block.solve((k @ z)[holes])
        products += np.outer(z, z[some])
        products[holes] += block.solve(units[holes])
        shift += z
    sd = np.nanstd(x, axis=0)
    errors = (products / len(x) - splu(k).solve(units)) / np.outer(sd, sd[some])
    return max(np.abs(errors[k[:, some].toarray() != 0]).max(), np.abs(shift / sd).max() / len(x))


def _trial(python: str, *trial: str) -> dict:
    started, environment = time.time(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command, root = [python, "-m", "bench.missing", *trial], Path(__file__).parents[1]
    result = json.loads(subprocess.check_output(command, cwd=root, env=environment))
    return result | {"elapsed": result.get("finished", time.time()) - started}


def _lavaan(path: Path, errors: str) -> dict | None:
    loads = ["Rscript", "-e", "library(lavaan)"]
    if not shutil.which("Rscript") or subprocess.run(loads, capture_output=True).returncode:
        return None
    script = Path(__file__).with_suffix(".R")
    return json.loads(subprocess.check_output(["Rscript", script, path, errors]))


def section(bench: Any) -> list[Row]:
    """A survey beside lavaan, and a field."""
    from bench import workloads
    from bench.sections import GIB, figures

    rows: list[Row] = []
    path = next(workloads.DATA.glob("bfi.csv*"), None)
    for errors, what in SURVEY.items() if path else ():
        ours = [_trial(each, "survey", str(path), errors) for each in bench.pythons]
        peer = _lavaan(path, errors)
        if peer and any(abs(each["deviance"] - peer["deviance"]) > 1e-3 for each in ours):
            raise RuntimeError(f"the deviances differ: {ours} against {peer}")
        rows.append(
            {
                "Problem": f"bfi as a path: 2800 rows, 508 gaps, with {what}, warm",
                "Seconds": figures(each["warm"] for each in ours),
                "Memory (GiB)": None,
                "lavaan (s)": peer and float(peer["seconds"]),
                "Times faster": peer and figures(peer["seconds"] / each["warm"] for each in ours),
                "Goal": "50 times",
            }
        )
    ours = [_trial(each, "field", bench.saved(FIELD), str(FIELD_SHARE)) for each in bench.pythons]
    rows.append(
        {
            "Problem": f"{FIELD}: 100 rows, {FIELD_SHARE:.0%} of the cells missing, first",
            "Seconds": figures(each["elapsed"] for each in ours),
            "Memory (GiB)": figures(each["peak"] / GIB for each in ours),
            "lavaan (s)": None,
            "Times faster": None,
            "Goal": "90 s",
        }
    )
    return rows


def _with_holes(x: np.ndarray, selective: bool, rng: np.random.Generator) -> np.ndarray:
    """30% of the cells go: any alike, or mostly where the first variable, always seen, is high."""
    chance = np.full(x.shape, 0.3)
    if selective:
        p = x.shape[1]
        chance *= np.where(x[:, :1] > 0, 1.7, 0.3) * p / (p - 1)
        chance[:, 0] = 0
    return np.where(rng.random(x.shape) < chance, np.nan, x)


def outcomes(missing: str, selective: bool, n: int = 600) -> Iterator[dict[str, float]]:
    """For each new sample of a ring: rejections at the 5% level, and 95% intervals that cover."""
    import jaxggm
    from bench.calibration import CHORDS
    from bench.coverage import RING, TRUTH, ring_rows

    rng = np.random.default_rng(0)
    while True:
        x = _with_holes(ring_rows(n, None, rng), selective, rng)
        true, larger = (
            jaxggm.fit(x, graph, missing=missing, tol=TOL) for graph in (RING, RING + CHORDS)
        )
        table, chord = true.edge_table(level=0.95), CHORDS[1:2]
        p_values = {
            "`p_value` of the deviance, 20 df": true.p_value,
            "`compare`, three absent edges": true.compare(larger).p_value,
            "`test_edges()` of an absent edge": larger.test_edges(edges=chord).p_value[0],
            "`z` of an absent edge": larger.edge_table(True, edges=chord).p_value[0],
        }
        covered = np.mean((table.lower <= TRUTH) & (table.upper >= TRUTH))
        yield {name: float(p < 0.05) for name, p in p_values.items()} | {"Coverage": covered}


def rates(columns: dict[str, list[dict[str, float]]]) -> str:
    """The table of the mean outcomes."""
    return markdown(
        [
            {"Figure": name}
            | {key: f"{np.mean([run[name] for run in runs]):.1%}" for key, runs in columns.items()}
            for name in next(iter(columns.values()))[0]
        ]
    )


def calibration(runs: str = "500") -> str:
    """How often a true hypothesis is rejected, and how often an interval covers."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", '.*missing="ml"')
        return rates({key: list(islice(outcomes(*how), int(runs))) for key, how in CASES.items()})


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](*sys.argv[2:])
    print(outcome if isinstance(outcome, str) else json.dumps(outcome))
