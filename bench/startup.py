"""What a new process waits for: a first fit, a gradient's compilation, and a cached command."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from bench.pages import Row
    from bench.sections import Bench

ROOT = Path(__file__).parents[1]
FIT = ("-m", "jaxggm", "fit", "examples/wine.csv", "examples/wine-graph.txt")
BARE = ("-c", "import jax.numpy as j; j.ones(3).sum()")
FIRST_FITS = {"bfi-80": "4", "prostate-40x50": "2.5 / 4"}
FIELD = "field-32-1.5"
TRIES = 5


def section(bench: "Bench") -> list["Row"]:
    """The best of several whole processes, taken in turn with bare starts of JAX."""
    from bench.sections import figures, present

    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(bench.scratch.resolve() / "cache")

    def run(python: str, *words: str) -> tuple[float, bytes]:
        started = time.perf_counter()
        output = subprocess.check_output([python, *words], cwd=ROOT, env=environment)
        return time.perf_counter() - started, output

    best = []
    for python in bench.pythons:
        _check(json.loads(run(python, *FIT, "--json")[1]))
        pairs = [(run(python, *FIT)[0], run(python, *BARE)[0]) for _ in range(TRIES)]
        best.append(np.min(pairs, axis=0).tolist())
    tasks = [("`jaxggm fit` of the wine data, with the cache", best, "1.3 / 1.5")]
    for name in present(FIRST_FITS):
        times = bench.beside_starts("first", bench.saved(name), tries=TRIES)
        tasks.append((f"First `fit` of {name}", times, FIRST_FITS[name]))
    times = bench.beside_starts("gradient_compilation", FIELD)
    tasks.append((f"Tracing and compiling the gradient of `sum(K^2)` on {FIELD}", times, "3"))
    return [
        {
            "Task": task,
            "Seconds": figures(ours for ours, _ in times),
            "In bare JAX starts": figures(ours / bare for ours, bare in times),
            "Goal": goal,
        }
        for task, times, goal in tasks
    ]


def _check(result: dict) -> None:
    """The likelihood equations, from the printed edges: the rows of K S have 1 on the diagonal."""
    s = pd.read_csv(ROOT / FIT[3])[result["nodes"]].cov(ddof=0)
    k = 0 * s
    for edge in result["edges"]:
        ends = edge["source"], edge["target"]
        k.loc[ends] = k.loc[ends[::-1]] = edge["precision"]
    k, s = k.to_numpy(), s.to_numpy()
    k = k + np.diag((1 - (k * s).sum(1)) / np.diag(s))
    errors = (np.linalg.inv(k) - s) / np.sqrt(np.outer(np.diag(s), np.diag(s)))
    if np.abs(errors[k != 0]).max() > 1e-6:
        raise RuntimeError("the printed fit of the wine data does not solve the equations")
