"""Time raking beside R's survey package, and the search for a model of a table.

Run `python -m bench.surveys TRIAL` for one trial: `rake FILE`, or a name in `SEARCHES`.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import warnings
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import jaxggm

if TYPE_CHECKING:
    from bench.pages import Row
    from bench.sections import Bench

ROWS, MARGINS, LEVELS, TOL = 1_000_000, 8, 6, 1e-6
VARIABLES, CASES = 50, 10_000
SEARCHES = {
    "grid": "a 5 x 10 grid",
    "stocks": "rises of 50 stocks",
}


def sample() -> np.ndarray:
    """Level numbers, `(MARGINS, ROWS)`, cut from normal variables correlated at 0.3."""
    noise = np.random.default_rng(0).standard_normal((MARGINS + 1, ROWS), dtype=np.float32)
    return np.digitize(0.837 * noise[1:] + 0.548 * noise[0], [-1, -0.4, 0, 0.4, 1]).astype(np.int8)


def totals() -> np.ndarray:
    """The targets, `(MARGINS, LEVELS)`."""
    return ROWS * np.random.default_rng(1).dirichlet(np.full(LEVELS, 10), MARGINS)


def binary_cases(name: str, seed: int = 0) -> pd.DataFrame:
    """Cases of fifty binary variables."""
    rng = np.random.default_rng(seed)
    if name == "stocks":
        from bench.workloads import DATA

        returns = pd.read_csv(next(DATA.glob("stocks.csv*"))).iloc[:, :VARIABLES]
        return returns > returns.median()
    edges = [(v, v + k) for v in range(VARIABLES) for k in (1, 10) if v + k < VARIABLES]
    edges = [(u, v) for u, v in edges if v % 10 or v - u > 1]
    couplings = np.zeros((VARIABLES, VARIABLES))
    couplings[tuple(np.transpose(edges))] = rng.uniform(0.25, 0.5, len(edges))
    couplings += couplings.T
    spins = rng.choice([-1.0, 1.0], (VARIABLES, CASES))
    for v in list(range(VARIABLES)) * 100:
        near = np.flatnonzero(couplings[v])
        field = couplings[v, near] @ spins[near]
        spins[v] = np.where(2 * rng.random(CASES) - 1 < np.tanh(field), 1, -1)
    return pd.DataFrame(spins.T > 0)


def rake_trial(path: str) -> dict:
    """Rake the saved sample, and check the weights' margins."""
    codes, wanted = np.load(path), totals()
    weights = jaxggm.rake(pd.DataFrame(codes.T), dict(enumerate(wanted)), tol=TOL).to_numpy()
    finished = time.time()
    found = np.array([np.bincount(row, weights) for row in codes])
    if (error := np.abs(found - wanted).max() / ROWS) > TOL:
        raise RuntimeError(f"the weights miss a margin by {error:.1e} of the total")
    return {"finished": finished, "largest": weights.max()}


def search_trial(name: str) -> dict:
    """Search, and check the fit's margins against the cases."""
    cases, started = binary_cases(name), time.time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jaxggm.select_table(cases)
    seconds = time.time() - started
    for margin in fit.margins:
        observed = np.zeros((2,) * len(margin))
        np.add.at(observed, tuple(cases[list(margin)].to_numpy(int).T), 1)
        if np.abs(fit.marginal(margin) - observed).max() > TOL * len(cases):
            raise RuntimeError(f"the selected model misses its margin {margin}")
    edges = {pair for margin in fit.margins for pair in combinations(margin, 2)}
    limited = any("skipped" in str(warning.message) for warning in caught)
    return {"seconds": seconds, "n": len(cases), "edges": len(edges), "limited": limited}


def section(bench: "Bench") -> list["Row"]:
    """Raking in a whole new process, and the first call of each search."""
    from bench.sections import figures, present

    codes, path = sample(), bench.scratch / "sample.npy"
    np.save(path, codes)
    ours = [_in_new_process(python, "rake", str(path)) for python in bench.pythons]
    peer = _in_r(codes, bench.scratch)
    if peer and not np.isclose(peer[1], ours[0]["largest"], rtol=1e-3):
        raise RuntimeError(f"the largest weight is {ours[0]['largest']}, and {peer[1]} in R")
    rows: list[Row] = [
        {
            "Task": f"`rake`: {ROWS:,} rows, {MARGINS} margins of {LEVELS} levels",
            "First (s)": figures(each["seconds"] for each in ours),
            "R's survey (s)": peer and peer[0],
            "R over first": peer and figures((peer[0] / each["seconds"] for each in ours), 5),
            "Goal": "5 times R",
        }
    ]
    for name in present(SEARCHES):
        ours = [_in_new_process(python, name) for python in bench.pythons]
        found = f"{ours[0]['n']:,} cases, {ours[0]['edges']} edges found"
        found += ", stopped by the size of the tables" * ours[0]["limited"]
        seconds = figures((each["seconds"] for each in ours), most=60)
        task = f"`select_table`: {SEARCHES[name]}, {found}"
        rows.append(dict.fromkeys(rows[0]) | {"Task": task, "First (s)": seconds, "Goal": "60 s"})
    return rows


def _in_new_process(python: str, *trial: str) -> dict:
    environment, started = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, time.time()
    command = [python, "-m", "bench.surveys", *trial]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment)
    result = json.loads(output)
    return result if "seconds" in result else result | {"seconds": result["finished"] - started}


def _in_r(codes: np.ndarray, folder: Path) -> list[float] | None:
    """The seconds that `survey::rake` takes, and its largest weight; None without that package."""
    if not shutil.which("Rscript"):
        return None
    codes.tofile(folder / "codes")
    totals().tofile(folder / "totals")
    script = Path(__file__).with_name("rake.R")
    command = ["Rscript", script, folder, *map(str, (ROWS, MARGINS, LEVELS, TOL))]
    return list(map(float, subprocess.check_output(command, text=True).split())) or None


if __name__ == "__main__":
    trial = sys.argv[1]
    print(json.dumps(rake_trial(sys.argv[2]) if trial == "rake" else search_trial(trial)))
