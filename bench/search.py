"""Time `lasso` and `select`, beside R's glasso and qgraph.

Run `python -m bench.search` for the table, or with a trial's words, such as `lasso stocks 0.4`, for
its figures alone. The real data come from the folder named by JAXGGM_DATA.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxggm
from bench import workloads
from bench.pages import Row, markdown

TOL = 1e-6
# The data, the penalty, and the goal: how many times faster than glasso.
LASSOS = [("stocks", 0.4, 5), ("stocks", 0.2, 5), ("stocks", 0.1, 5), ("prostate", 0.9, 10)]
# Its residual is shown with its time. On the genes, 1e-6 takes it a minute and a half.
GLASSO_THRESHOLDS = {"stocks": 1e-6, "prostate": 1e-4}
LARGE, LARGE_PENALTY = "smooth-140x140", 0.7
CHECKED_ROWS, RESAMPLES = 300, 1000


def residual(x: np.ndarray, k: Any, penalty: float) -> float:
    """The worst violation of the optimality conditions by `k`, on the scale of correlations.

    Beyond 5000 variables, only a sample of the rows of the inverse is checked.
    """
    p, k = x.shape[1], sp.csc_array(k)
    z = (x - x.mean(0)) / x.std(0) / np.sqrt(len(x))
    rows = np.arange(p) if p <= 5000 else np.random.default_rng(0).choice(p, CHECKED_ROWS, False)
    own = rows == np.arange(p)[:, None]
    gap = splu(k).solve(own.astype(float)) - z.T @ z[:, rows]
    signs = np.sign(k[:, rows].toarray()) * ~own
    off = np.where(signs != 0, np.abs(gap - penalty * signs), np.abs(gap) - penalty)
    return float(np.where(own, np.abs(gap), off).max())


def checked(x: np.ndarray, fit: jaxggm.Fit) -> jaxggm.Fit:
    units = sp.diags_array(x.std(0))
    if not (error := residual(x, units @ fit.precision @ units, fit.penalty)) <= TOL:
        raise RuntimeError(f"the lasso at {fit.penalty} leaves a residual of {error:.1e}")
    return fit


def warm(call: Callable[[], Any], runs: int = 2) -> tuple[float, Any]:
    """The least seconds of `runs` calls that follow a first, and the result."""
    seconds = []
    for _ in range(1 + runs):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:]), result


def lasso_trial(name: str, penalty: str) -> dict:
    x = workloads.table(name)
    seconds, fit = warm(lambda: jaxggm.lasso(x, float(penalty), tol=TOL))
    return {"seconds": seconds, "edges": len(checked(x, fit).edges)}


def large_trial(path: str, penalty: str) -> dict:
    x = np.load(path)["x"]
    fit = jaxggm.lasso(x, float(penalty), tol=TOL)
    finished, peak = time.time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"finished": finished, "gib": peak, "edges": len(checked(x, fit).edges)}


def select_trial(name: str, columns: str) -> dict:
    x = workloads.table(name)[:, : int(columns)]
    seconds, fit = warm(lambda: jaxggm.select(x, jaxggm.lasso(x, refit=True, criterion="bic")), 1)
    if abs(jaxggm.fit(x, fit).bic - fit.bic) > 1e-3:
        raise RuntimeError("an ordinary fit of the selected graph has another BIC")
    return {"seconds": seconds, "edges": len(fit.edges), "bic": fit.bic}


def reselect_trial(name: str) -> dict:
    x = workloads.table(name)
    fit = checked(x, jaxggm.lasso(x, tol=TOL))
    seconds, boot = warm(lambda: jaxggm.bootstrap(x, fit, RESAMPLES, reselect=True, tol=TOL), 1)
    if not boot.converged.all():
        raise RuntimeError("a resample has no fit")
    return {"seconds": seconds, "edges": len(fit.edges)}


TRIALS = {
    "lasso": lasso_trial,
    "large": large_trial,
    "select": select_trial,
    "reselect": reselect_trial,
}


def in_r(
    function: str, x: np.ndarray, penalty: float = 0, threshold: float = 0
) -> tuple[float, np.ndarray] | None:
    """The seconds that one of R's searches takes and its matrix, or None if it is not installed."""
    loads = ["Rscript", "-e", f"loadNamespace('{'glasso' if function == 'glasso' else 'qgraph'}')"]
    if not shutil.which("Rscript") or subprocess.run(loads, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        file, script = Path(folder, "s.bin"), Path(__file__).with_name("search.R")
        s = np.corrcoef(x, rowvar=False)
        ((s + s.T) / 2).tofile(file)
        command = ["Rscript", script, function, file, *map(str, (len(x), penalty, threshold))]
        return float(subprocess.check_output(command)), np.fromfile(file).reshape(s.shape)


def section(bench: Any) -> list[Row]:
    """Each search in a new process, and R's in the same run."""
    from bench.sections import figures, present

    def each(*trial: Any) -> list[dict]:
        return [_in_new_process(python, *map(str, trial)) for python in bench.pythons]

    def row(what: str, ours: list[dict], r: float | None, result: str, goal: str) -> Row:
        return {
            "Search": what,
            "jaxggm (s)": figures(one["seconds"] for one in ours),
            "R (s)": r,
            "Times faster": r and figures(r / one["seconds"] for one in ours),
            "Result": f"{ours[0]['edges']:,} edges{result}",
            "Goal": goal,
        }

    def rows() -> Iterator[Row]:
        here = present(["stocks", "prostate", "bfi"])
        for name, penalty, goal in (case for case in LASSOS if case[0] in here):
            x, result = workloads.table(name), ""
            if peer := in_r("glasso", x, penalty, GLASSO_THRESHOLDS[name]):
                error = residual(x, (peer[1] + peer[1].T) / 2, penalty)
                result = f"; glasso leaves a residual of {error:.0e}"
            what = f"`lasso` of {name} ({x.shape[1]} variables) at {penalty}, warm"
            yield row(what, each("lasso", name, penalty), peer and peer[0], result, f"{goal} times")
        if "bfi" in here:
            x, ours = workloads.table("bfi"), each("select", "bfi", 25)
            result = f"; BIC {ours[0]['bic']:.3f}"
            if peer := in_r("ggmModSelect", x):
                result += f", and ggmModSelect's {jaxggm.fit(x, peer[1] != 0).bic:.3f}"
            what = "`select` of bfi from a refitted lasso, warm"
            yield row(what, ours, peer and peer[0], result, "20 times, and a BIC as low")
            peer, result = in_r("EBICglasso", x), f"; R's time is {RESAMPLES} times one EBICglasso"
            what = f"{RESAMPLES} reselecting resamples of `lasso` of bfi, warm"
            yield row(
                what, each("reselect", "bfi"), peer and RESAMPLES * peer[0], result, "2 times"
            )
        if "stocks" in here:
            what = "`select` of 60 stocks from a refitted lasso, warm"
            yield row(what, each("select", "stocks", 60), None, "", "5 s")

    return list(rows())


def large_section(bench: Any) -> list[Row]:
    """A lasso whose whole matrix would take 3 GB, in a new process with no cache."""
    from bench.sections import figures

    trial = ("large", bench.saved(LARGE), str(LARGE_PENALTY))
    ours = [_in_new_process(python, *trial) for python in bench.pythons]
    return [
        {
            "Search": f"`lasso` of {LARGE} at {LARGE_PENALTY}",
            "Edges": ours[0]["edges"],
            "First (s)": figures((one["seconds"] for one in ours), most=120),
            "Memory (GiB)": figures((one["gib"] for one in ours), most=2),
            "Goal": "120 s, 2 GiB",
        }
    ]


def _in_new_process(python: str, *trial: str) -> dict:
    """A trial's figures. One that says when it `finished` is timed from the process's start."""
    print("search", *trial, file=sys.stderr, flush=True)
    command, started = [python, "-m", "bench.search", *trial], time.time()
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment)
    result = json.loads(output)
    return {"seconds": result.get("finished", started) - started} | result


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(TRIALS[sys.argv[1]](*sys.argv[2:])))
    else:
        from bench.sections import Bench

        with tempfile.TemporaryDirectory() as scratch:
            bench = Bench([sys.executable], Path(scratch), Path(scratch))
            print(markdown(section(bench)), markdown(large_section(bench)), sep="\n\n")
