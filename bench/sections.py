"""The tables of docs/benchmarks.md. A cell of ours has one figure for each interpreter.

A column whose name begins with "Goal", and the bold that marks a miss, stay out of the manual.
"""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from bench import baselines, peers, workloads
from bench.pages import BLUE, GREEN, ORANGE, Row, cell

# The goals: how many times faster than the baseline, and the seconds and GiB of a first fit.
WARM = {
    "bfi-80": 15,
    "random-300-0.01": 4,
    "random-300-0.1": 1.5,
    "stocks-1500": 5,
    "cycle-1000": 500,
    "prostate-20x25": 30,
    "smooth-20x25": 30,
    "random-2000-0.001": 8,
    "prostate-40x50": 150,
}
LARGE = {
    "cycle-1000000": (40, 4),
    "lattice-300x300": (25, 3),
    "field-300-1": (18, 3),
    "field-300-1.5": (18, 3),
    "cube-47": (90, 6),
    "lattice-1000x1000": (80, 4),
    "field-1000-1": (120, 5),
    "lattice-2000x2000": (600, 18),
}
FIELDS = (
    *("sst-1", "sst-1.5", "sst-2.3", "field-32-1.5", "field-32-2", "silk-32-1.5", "silk-32-2"),
    *("mesh-2000", "field-100-1", "field-100-1.5", "field-200-1"),
    *("a1b-1", "a1b-2", "ostia-1", "ostia-1.5"),
)
FAMILIES = ("cube-12", "scalefree-2000", "islands-200")
METHODS = ("dfa", "newton", "dense")
GIB = 2**30


class Bench:
    """Runs trials in new processes, and remembers their results."""

    def __init__(self, pythons: list[str], scratch: Path, images: Path) -> None:
        self.pythons, self.scratch, self.images = pythons, scratch, images
        self._known: dict[tuple[str, ...], dict] = {}

    def one(self, *trial: str, python: str = sys.executable, tries: int = 1) -> dict:
        """The result of a trial. With several tries, the one that finished soonest."""
        if (python, *trial) not in self._known:
            results = (self._run(python, trial) for _ in range(tries))
            self._known[python, *trial] = min(results, key=lambda result: result["elapsed"])
        return self._known[python, *trial]

    def each(self, *trial: str, tries: int = 1) -> list[dict]:
        """The result on each interpreter."""
        return [self.one(*trial, python=python, tries=tries) for python in self.pythons]

    def beside_starts(self, *trial: str, tries: int = 3) -> list[tuple[float, float]]:
        """On each interpreter, the best time of a trial and of a bare start, taken in turn.

        Both are whole processes, unless the trial gives its own `seconds`.
        """

        def pair(python: str) -> tuple[float, float]:
            ours = self._run(python, trial)
            return ours.get("seconds", ours["whole"]), self._run(python, ("start",))["whole"]

        times = np.min([list(map(pair, self.pythons)) for _ in range(tries)], axis=0)
        return [(float(ours), float(bare)) for ours, bare in times]

    def saved(self, name: str) -> str:
        """A file of the workload, so that making it does not count towards a first fit."""
        path = self.scratch / f"{name}.npz"
        if not path.exists():
            w = workloads.load(name)
            np.savez(path, edges=w.edges, x=w.x)
        return str(path)

    def _run(self, python: str, trial: tuple[str, ...]) -> dict:
        print(*trial, file=sys.stderr, flush=True)
        command, started = [python, "-m", "bench.trials", *trial], time.time()
        # Only the trials that time nothing but warm calls may use a cache that the user has set.
        warm = trial[0] in ("side_by_side", "gradients", "float32", "arithmetic")
        environment = os.environ | ({} if warm else {"JAX_ENABLE_COMPILATION_CACHE": "false"})
        output = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment)
        result = json.loads(output)
        whole = time.time() - started
        return result | {
            "elapsed": result.get("finished", started + whole) - started,
            "whole": whole,
        }


def present(names: Iterable[str]) -> list[str]:
    """The workloads whose data are at hand."""
    real = ("bfi", "stocks", "prostate", "sst", "a1b", "ostia")
    absent = tuple(each for each in real if not any(workloads.DATA.glob(f"{each}.*")))
    if left := [name for name in names if name.startswith(absent)]:
        print(f"Leaving out {', '.join(left)}: set JAXGGM_DATA to their data.", file=sys.stderr)
    return [name for name in names if name not in left]


def figures(values: Iterable[Any], least: float = -np.inf, most: float = np.inf) -> str:
    """The figures side by side, in bold where they miss a goal."""
    return " / ".join(
        cell(value) if least <= value <= most else f"**{cell(value)}**" for value in values
    )


def goal(what: str, values: Iterable[Any], **bound: float) -> Row:
    ((side, limit),) = bound.items()
    return {"Measure": what, "Result": figures(values, **bound), "Goal": f"at {side} {limit}"}


def machine(bench: Bench) -> list[Row]:
    memory = psutil.virtual_memory().total / GIB
    return [
        {
            "Python": start["python"],
            "JAX": start["jax"],
            "Device": f"{start['device']}, {platform.machine()}",
            "Cores": os.cpu_count(),
            "Memory (GiB)": round(memory),
            "Bare JAX start (s)": start["whole"],
        }
        for start in bench.each("start", tries=5)
    ]


def speed(bench: Bench) -> list[Row]:
    def row(name: str) -> Row:
        ours, baseline = bench.each("fit", bench.saved(name), "auto"), peers.baseline(name)
        # R's packages take minutes on the larger workloads.
        small = workloads.load(name).p <= 300
        r = {each: peers.in_r(name, each) if small else None for each in ("glasso", "ggm")}
        return {
            "Workload": name,
            "Method": ours[0]["method"],
            "First (s)": figures(each["elapsed"] for each in ours),
            "Warm (ms)": figures(1e3 * each["warm"] for each in ours),
            "Baseline (ms)": 1e3 * baseline,
            **{f"{k} (ms)": 1e3 * v if isinstance(v, float) else v for k, v in r.items()},
            "Baseline over warm": figures((baseline / each["warm"] for each in ours), WARM[name]),
            "Goal": WARM[name],
        }

    return [row(name) for name in present(WARM)]


def _over_best(times: dict) -> str:
    return figures(
        [times["auto"] / min(times[each] for each in METHODS if each in times)], most=1.5
    )


def methods(bench: Bench) -> list[Row]:
    def row(name: str) -> Row:
        # The dense method takes seconds beyond this.
        tried = METHODS if workloads.load(name).p <= 500 else METHODS[:2]
        times = bench.one("side_by_side", name, "auto", *tried)
        return {
            "Workload": name,
            **{f"`{each}` (ms)": times.get(each) and 1e3 * times[each] for each in METHODS},
            "`auto` (ms)": 1e3 * times["auto"],
            "`auto` takes": times["auto takes"],
            "Goal: `auto` over the best, 1.5": _over_best(times),
        }

    return [row(name) for name in (*present(WARM), *FAMILIES)]


def fields(bench: Bench) -> list[Row]:
    def row(name: str) -> Row:
        times = bench.one("side_by_side", name, "auto", "dfa", "newton", "gradient")
        return {
            "Workload": name,
            "`auto` (ms)": 1e3 * times["auto"],
            "`dfa` (ms)": 1e3 * times["dfa"],
            "Sweeps": times["dfa iterations"],
            "`newton` (ms)": 1e3 * times["newton"],
            "Steps": times["newton iterations"],
            "Gradient (ms)": 1e3 * times["gradient"],
            "Goal: `auto` over the best, 1.5": _over_best(times),
            "Goal: `newton` over `dfa`, 4": figures([times["newton"] / times["dfa"]], most=4),
            "Goal: gradient over `dfa`, 4": figures([times["gradient"] / times["dfa"]], most=4),
        }

    return [row(name) for name in present(FIELDS)]


def large(bench: Bench) -> list[Row]:
    """The fits that take minutes run on the first interpreter only."""

    def row(name: str, seconds: float, gib: float) -> Row:
        noise = name.startswith(("cycle", "lattice")) and seconds < 600
        trial = ("fit", bench.saved(name), "auto", "splu" if noise else "")
        ours = bench.each(*trial) if seconds < 30 else [bench.one(*trial)]
        timed = ours if noise else []
        return {
            "Workload": name,
            "Method": ours[0]["method"],
            "Iterations": ours[0]["iterations"],
            "First (s)": figures((each["elapsed"] for each in ours), most=seconds),
            "Peak (GiB)": figures((each["peak"] / GIB for each in ours), most=gib),
            "Goal": f"{seconds} s, {gib} GiB",
            "Warm (s)": figures(each["warm"] for each in timed),
            "`splu` (s)": figures(each["splu"] for each in timed),
            "Goal: warm over `splu`, 12": figures((e["warm"] / e["splu"] for e in timed), most=12),
        }

    return [row(name, *limits) for name, limits in LARGE.items()]


def devices(bench: Bench) -> list[Row]:
    def row(name: str, count: int) -> Row:
        found, one = (bench.one("split", name, str(each)) for each in (count, 1))
        return {
            "Workload": name,
            "Devices": count,
            "Warm (s)": found["warm"],
            "`splu` (s)": found["splu"],
            "XLA's account (MiB)": found["reported"] / 2**20,
            "Of one device's": f"{found['reported'] / one['reported']:.0%}",
            "`bytes_per_device` (MiB)": found["predicted"] / 2**20,
        }

    return [row("lattice-300x300", count) for count in (1, 2, 4)]


def goals(bench: Bench) -> list[Row]:
    rows = []
    alone = {"cycle-1000": 200, "prostate-20x25": 10, "random-2000-0.001": 15}
    for name in present(alone):
        ips = name.startswith("random")
        seconds = peers.dense(name, baselines.covariance_ips) if ips else peers.baseline(name)
        ratios = (seconds / each["warm"] for each in bench.each("fit", bench.saved(name), "dfa"))
        what = f"{'IPS1' if ips else 'Baseline'} over `dfa`, {name}"
        rows.append(goal(what, ratios, least=alone[name]))

    for method in ("dfa", "auto"):
        sizes = [bench.each("growth", f"cycle-{p}", method) for p in (10_000, 100_000)]
        for key, what in (("seconds", "Time"), ("bytes", "Memory")):
            ratios = (long[key] / short[key] for short, long in zip(*sizes, strict=True))
            what += f" of cycle-100000 over cycle-10000, `{method}`, plan included"
            rows.append(goal(what, ratios, most=13))

    for name in ("random-300-0.01", "mesh-2000"):
        counts = (sum(map(bool, each["others"])) for each in bench.each("second_graphs", name))
        what = f"Of five more seeds of {name}, those that compile"
        rows.append({"Measure": what, "Result": figures(counts), "Goal": "now and then"})
    return rows


def gradients(bench: Bench) -> list[Row]:
    rows = []
    for name in present(("prostate-40x50", "cycle-100000")):
        for key, what, most in (("likelihood", "the likelihood", 1.2), ("other", "`sum(K^2)`", 3)):
            ratios = (each[key] / each["fit"] for each in bench.each("gradients", name))
            rows.append(goal(f"Gradient of {what} on {name}, in fits", ratios, most=most))
    return rows


def discrete(bench: Bench) -> list[Row]:
    from bench import tables

    least = {13: 5, 20: 300}
    return [
        {
            "Variables": row["size"],
            "Sweeps": row["sweeps"],
            "First (s)": row["first"],
            "Warm (ms)": figures([1e3 * row["warm"]], most=1000),
            "`loglin` (ms)": row["loglin"] and 1e3 * row["loglin"],
            "`loglin` over warm": row["ratio"] and figures([row["ratio"]], least[row["size"]]),
            "Goal": least.get(row["size"], "1000 ms"),
        }
        for row in tables.measure()
    ]


def float32(bench: Bench) -> list[Row]:
    results = {name: bench.one("float32", name) for name in (*present(WARM), "lattice-100x100")}
    return [
        {"Workload": name, "Status": each["status"], "Residual": f"{each['residual']:.1e}"}
        for name, each in results.items()
    ]


def arithmetic(bench: Bench) -> list[Row]:
    names = ("random-2000-0.001", "cube-25", "lattice-300x300")
    results = {name: bench.one("arithmetic", name) for name in names}
    return [
        {
            "Workload": name,
            "Width": each["width"],
            "Pass (Gflop/s)": each["pass"] / 1e9,
            "Matrix product (Gflop/s)": each["product"] / 1e9,
            "Share": f"{each['pass'] / each['product']:.0%}",
        }
        for name, each in results.items()
    ]


def scaling(bench: Bench) -> list[Row]:
    """Square lattices of growing size, which are also drawn."""
    from matplotlib.figure import Figure

    rows = []
    for side in (5, 10, 20, 40, 100, 300):
        name = f"lattice-{side}x{side}"
        ours = bench.one("fit", bench.saved(name), "auto", "splu")
        baseline = peers.baseline(name) if side <= 40 else None
        times = {"First (s)": ours["elapsed"], "Warm (s)": ours["warm"], "Baseline (s)": baseline}
        rows.append({"Variables": side**2, "Method": ours["method"], **times})

    axes = Figure(figsize=(7, 3.8), layout="constrained").add_subplot(xscale="log", yscale="log")
    for key, label, style, colour in (
        ("First (s)", "jaxggm, first fit of a process", "s--", GREEN),
        ("Warm (s)", "jaxggm, warm", "o-", BLUE),
        ("Baseline (s)", "Dense NumPy baseline", "^-", ORANGE),
    ):
        points = np.array([(row["Variables"], row[key]) for row in rows if row[key]])
        axes.plot(*points.T, style, color=colour, label=label)
    axes.set(xlabel="Variables in a square lattice", ylabel="Seconds")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    axes.figure.savefig(bench.images / "scaling.png", dpi=110)
    return rows
