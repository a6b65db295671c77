"""What a resample costs.

`python -m bench.resampling TRIAL ARGUMENT...` prints one measurement as JSON.
"""

import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxggm
from bench import baselines, workloads
from bench.pages import Row
from bench.sections import Bench, figures, present
from bench.trials import TOL, in_turn

WIDE = ("prostate-20x25", "sst-1.5", "stocks-1500")
_BASELINES = ("covariance_ips", "node_regression")
# The single fits that are timed together.
_LOOP = 20


def _checked(w: Any) -> None:
    """Raise unless resamples with known weights solve the likelihood equations of their rows."""
    n = len(w.x)
    counts = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), 2)
    boot = jaxggm.bootstrap(w.x, w.edges, weights=counts, tol=TOL)
    i, j = (np.append(np.arange(w.p), ends) for ends in boot.edges.T)
    for each, values in zip(counts, boot.precision, strict=True):
        k, s = np.zeros((w.p, w.p)), np.cov(w.x.T, fweights=each, bias=True)
        k[i, j] = k[j, i] = values
        if not (np.abs(np.linalg.inv(k) - s)[i, j] <= 1.1 * TOL * np.sqrt(s[i, i] * s[j, j])).all():
            raise RuntimeError("a resample does not solve its likelihood equations")


def _resampling(w: Any, count: int) -> Callable[[], None]:
    def call() -> None:
        # Genes that are mostly at their floor leave some resamples with no estimate.
        with warnings.catch_warnings(action="ignore"):
            converged = jaxggm.bootstrap(w.x, w.edges, count, tol=TOL).converged
        if converged.mean() < 0.8:
            raise RuntimeError("over a fifth of the resamples have no fit")

    _checked(w)
    return call


def among_many(name: str, resamples: str = "500") -> dict:
    """The seconds of one resample among many, and of a warm `solve` of the whole data."""
    import jax

    w, count = workloads.load(name), int(resamples)
    call = _resampling(w, count)
    with jax.enable_x64():
        plan = jaxggm.compile_graph(w.edges, w.p)
        s = np.asarray(jaxggm.moments(plan, w.x))

        def singles() -> None:
            for _ in range(_LOOP):
                jax.block_until_ready(jaxggm.solve(plan, s, tol=TOL))

        seconds = in_turn({"resample": call, "single": singles})
    return {"resample": seconds["resample"] / count, "single": seconds["single"] / _LOOP}


def against_a_loop(name: str) -> dict:
    """The seconds of one resample among 1000, and of one in a loop over the baseline."""
    w, rng = workloads.load(name), np.random.default_rng(0)

    def loop(method: Callable[..., Any]) -> None:
        for _ in range(_LOOP):
            method(np.corrcoef(w.x[rng.integers(len(w.x), size=len(w.x))].T), w.edges)

    loops = {each: partial(loop, getattr(baselines, each)) for each in _BASELINES}
    seconds = in_turn({"resample": _resampling(w, 1000), **loops})
    return {"resample": seconds.pop("resample") / 1000, "baseline": min(seconds.values()) / _LOOP}


def _each(bench: Bench, *trial: str) -> list[dict]:
    commands = ([python, "-m", "bench.resampling", *trial] for python in bench.pythons)
    root = Path(__file__).parents[1]
    return [json.loads(subprocess.check_output(command, cwd=root)) for command in commands]


def section(bench: Bench) -> list[Row]:
    """The time of a resample, beside a single fit or a loop."""
    rows = []

    def add(name: str, results: list[dict], beside: str, goal: str) -> None:
        times = figures(1e3 * each["resample"] for each in results)
        rows.append({"Workload": name, "A resample (ms)": times, "That is": beside, "Goal": goal})

    for name in present(["bfi-80"]):
        results = _each(bench, "against_a_loop", name)
        ratios = figures((each["baseline"] / each["resample"] for each in results), least=60)
        add(name, results, f"{ratios} times as fast as a loop over the baseline", "at least 60")
    for name in present(WIDE):
        results = _each(bench, "among_many", name)
        ratios = figures((each["resample"] / each["single"] for each in results), most=0.4)
        add(name, results, f"{ratios} of a warm single fit", "at most 0.4")
    return rows


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
