"""Time log-linear fits of binary rings, beside R's loglin and a fit of the full table.

Run `python -m bench.tables` to print the first comparison. `bench.papers` has the second.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

import jaxggm
from bench.pages import markdown

TOL = 1e-6
CASES = 2000
LARGEST_FULL_TABLE = 20

# Jiroušek and Přeučil (1995), Table 3: the seconds for 100 steps on binary rings of 3 variables
# and up, on the junction tree and on the full table.
PAPER_STEPS = 100
PAPER_TREE = [0.12, 0.22, 0.33, 0.41, 0.52, 0.62, 0.68, 0.76, 0.86, 0.98, 1.08]
PAPER_FULL = [0.09, 0.19, 0.65, 1.70, 4.50, 11.87, 29.50, 60.07, 148.21, 380.34, 812.53]


def ring_cases(size: int, seed: int = 0) -> np.ndarray:
    """Binary cases, `(size, CASES)`, so dependent that a short ring needs several sweeps."""
    noise = np.random.default_rng(seed).standard_normal((size + 1, CASES), dtype=np.float32)
    own, common = noise[1:], noise[0]
    return (own + np.roll(own, 1, axis=0) + 2 * common > 0.3).astype(np.uint8)


def ring_targets(cases: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """The counts on each pair of neighbours."""
    pairs = [(k, (k + 1) % len(cases)) for k in range(len(cases))]
    return {(i, j): np.bincount(2 * cases[i] + cases[j], None, 4).reshape(2, 2) for i, j in pairs}


def measure(sizes: Iterable[int] = (13, 20, 10_000)) -> list[dict]:
    """Time `fit_margins` on binary rings, and check each fit against its margins.

    A row has the ring's `size`, the `sweeps` made, the seconds in a new process (`first`), `warm`
    and by R's `loglin`, and the `ratio` of the last two. `loglin` and `ratio` are None without
    Rscript, and where the full table is too large.
    """
    return [_ring_times(size) for size in sizes]


def _ring_times(size: int) -> dict:
    cases = ring_cases(size)
    targets = ring_targets(cases)
    start = time.perf_counter()
    command = [sys.executable, "-m", "bench.tables", "--first", str(size)]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[1])
    first = time.perf_counter() - start
    fit = jaxggm.fit_margins(targets, tol=TOL)
    error = max(np.abs(fit.marginal(pair) - targets[pair]).max() for pair in targets) / CASES
    if error > TOL:
        raise RuntimeError(f"the ring of {size} misses a margin by {error:.1e} of the total")
    warm = _best(lambda: jaxggm.fit_margins(targets, tol=TOL))
    loglin = _loglin_seconds(cases)
    return {
        "size": size,
        "sweeps": fit.iterations,
        "first": first,
        "warm": warm,
        "loglin": loglin,
        "ratio": None if loglin is None else loglin / warm,
    }


def paper_rings(sizes: Iterable[int] = range(3, 14)) -> list[dict]:
    """Seconds for 100 steps on the junction tree (`ours`) and on the full table in NumPy.

    A step adjusts one margin. Both run the same whole sweeps, without planning, and the times are
    scaled to 100 steps. `paper_ratio` is None for a ring that the paper did not fit both ways.
    """
    from jaxggm.discrete.fitting import compile_model
    from jaxggm.discrete.scaling import ipf

    def compare(size: int) -> dict:
        targets = {
            (min(pair), max(pair)): (table if pair[0] < pair[1] else table.T) / CASES
            for pair, table in ring_targets(ring_cases(size)).items()
        }
        sweeps = -(-PAPER_STEPS // size)
        tour = compile_model({k: [0, 1] for k in range(size)}, list(targets)).tour
        flat = tour.pad_targets(np.ravel(list(targets.values())))
        # No residual reaches a negative tolerance, so every sweep is made.
        made = int(ipf.run(tour, flat, -1.0, sweeps).iterations)
        scale = PAPER_STEPS / (made * size)
        ours = scale * _best(lambda: ipf.run(tour, flat, -1.0, sweeps))
        classical = scale * _best(lambda: _classical(size, targets, made))
        printed = size - 3 < len(PAPER_FULL)
        return {
            "size": size,
            "ours": ours,
            "classical": classical,
            "ratio": classical / ours,
            "paper_ratio": PAPER_FULL[size - 3] / PAPER_TREE[size - 3] if printed else None,
        }

    return [compare(size) for size in sizes]


def _classical(size: int, targets: dict[tuple[int, int], np.ndarray], sweeps: int) -> np.ndarray:
    table = np.full(2**size, 0.5**size)
    for _ in range(sweeps):
        for (i, j), target in targets.items():
            view = table.reshape(2**i, 2, 2 ** (j - i - 1), 2, -1)
            view *= (target / np.einsum("aibjc->ij", view))[:, None, :, None]
    return table


def _loglin_seconds(cases: np.ndarray) -> float | None:
    size = len(cases)
    if size > LARGEST_FULL_TABLE or not shutil.which("Rscript"):
        return None
    table = np.bincount(2 ** np.arange(size) @ cases, minlength=2**size).astype(np.float64)
    with tempfile.TemporaryDirectory() as folder:
        table.tofile(path := Path(folder) / "table")
        command = ["Rscript", Path(__file__).with_name("loglin.R"), path, str(size), str(TOL)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, deviance = map(float, output.split())
    ours = jaxggm.fit_table(dict(enumerate(cases)), list(ring_targets(cases)), tol=TOL).deviance
    if not np.isclose(ours, deviance, rtol=1e-6):
        raise RuntimeError(f"the ring of {size} has deviance {ours}, and {deviance} from loglin")
    return seconds


def _best(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=3))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--first"]:
        jaxggm.fit_margins(ring_targets(ring_cases(int(sys.argv[2]))), tol=TOL)
    else:
        print(markdown(measure()))
