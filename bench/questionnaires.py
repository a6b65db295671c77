"""Whether the tests and intervals for questionnaires and surveys keep their levels, and their cost.

`python -m bench.questionnaires NAME...` runs the named tables, or all, and rewrites them in the
benchmarks' page. R's times need qgraph, and are left out without it.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxggm
from bench import workloads
from bench.coverage import RING, TRUTH, P
from bench.pages import DOCS, Row, markdown, rewrite

# With 19 permutations, a p-value of 0.05 is exact.
LEVEL, PERMUTATIONS = 0.05, 19
# The edge of the ring whose sign differs between the groups, and its size.
FLIPPED, SIZE = 3, 0.3
_CUTS = [-1.2, -0.3, 0.5, 1.5]


class Design(NamedTuple):
    """Groups of so many rows of a `kind`, and the arguments that compare them."""

    sizes: tuple[int, ...]
    kind: str
    test: str
    options: dict[str, Any]
    runs: int = 300


_RESELECT, _POLYCHORIC = {"reselect": True}, {"correlation": "polychoric"}
DESIGNS = (
    Design((150, 150), "Gaussian", "The true graph", {"graph": RING}, 600),
    Design((20, 100), "Gaussian", "The true graph", {"graph": RING}, 600),
    Design((30, 60, 120), "t", "The true graph", {"graph": RING}, 600),
    Design((400, 400), "Gaussian", "No graph", {}, 600),
    Design((400, 400), "Gaussian", "`reselect`", _RESELECT),
    Design((400, 400), "t", "No graph", {}),
    Design((400, 400), "t", "`reselect`", _RESELECT),
    Design((400, 400), "Spreads differ", "No graph", {}),
    Design((400, 400), "Ratings", "Spearman, no graph", {"correlation": "spearman"}),
    Design((400, 400), "Ratings", "Polychoric, no graph", _POLYCHORIC),
    Design((400, 400), "Ratings", "Polychoric, `reselect`", _POLYCHORIC | _RESELECT),
    Design((400, 400), "Paired", "`pairs`, no graph", {"pairs": np.arange(800) % 400}),
    Design(
        (400, 400), "Paired", "`pairs`, `reselect`", {"pairs": np.arange(800) % 400} | _RESELECT
    ),
)


def _rows(design: Design, differ: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean is half a unit above the last one's. Paired rows correlate by 0.7."""
    group = np.repeat(np.arange(len(design.sizes)), design.sizes)
    x = rng.standard_normal((len(group), P))
    if design.kind == "Paired":
        x[group == 1] = 0.7 * x[group == 0] + 0.51**0.5 * x[group == 1]
    for g in range(len(design.sizes)):
        precision, (i, j), values = np.eye(P), np.transpose(RING), TRUTH.copy()
        values[FLIPPED] = -SIZE if differ and g else SIZE
        precision[i, j] = precision[j, i] = -values
        x[group == g] = x[group == g] @ np.linalg.cholesky(np.linalg.inv(precision)).T
    if design.kind == "t":
        x /= np.sqrt(rng.chisquare(5, (len(x), 1)) / 5)
    if design.kind == "Spreads differ":
        x[group == 1, ::2] *= 3
    x += group[:, None] / 2
    return np.digitize(x, _CUTS) if design.kind == "Ratings" else x, group


def _compared(design: Design, differ: bool, runs: int) -> list[jaxggm.GroupComparison]:
    rng, tests = np.random.default_rng(0), []
    for run in range(runs):
        (x, group), options = _rows(design, differ, rng), design.options
        if "reselect" in options:
            kind = options.get("correlation", "pearson")
            options = options | {"graph": jaxggm.lasso(x, correlation=kind)}
        tests.append(
            jaxggm.compare_groups(x, group, permutations=PERMUTATIONS, seed=run, **options)
        )
    return tests


def groups(designs: tuple[Design, ...] = DESIGNS) -> list[Row]:
    """How often each test rejects equal networks, and finds an edge of opposite signs."""

    def share(p_values: Any) -> str:
        values = np.array(list(p_values))
        return "" if np.isnan(values).all() else f"{np.mean(values <= LEVEL):.1%}"

    def of_the_edge(test: jaxggm.GroupComparison) -> float:
        table = test.edge_table().set_index(["source", "target"])
        return table["adjusted_p_value"].get(RING[FLIPPED], 1.0)

    rows = []
    for design in designs:
        equal = _compared(design, False, design.runs)
        networks = np.array([test.network_table()["p_value"] for test in equal])
        edges = [test.edge_table() for test in equal]
        ratio = [] if "reselect" in design.options else equal
        rows.append(
            {
                "Groups": ", ".join(map(str, design.sizes)),
                "Rows": design.kind,
                "Test": design.test,
                "Data sets": design.runs,
                "Chi-square": share(test.p_value for test in ratio),
                "Likelihood ratio": share(test.permutation_p_value for test in ratio),
                "Largest difference": share(networks[:, 0]),
                "Global strength": share(networks[:, 1]),
                "Any edge": share(table["adjusted_p_value"].min() for table in edges),
                "Finds the edge": share(
                    map(of_the_edge, _compared(design, True, design.runs // 6))
                ),
            }
        )
        print(rows[-1], file=sys.stderr)
    return rows


def gaps(runs: int = 200, n: int = 600, p: int = 9) -> list[Row]:
    """The edges that searches find in independent variables."""
    rows = []
    for share in 0, 1 / 3, 1 / 2:
        rng, counts = np.random.default_rng(0), []
        for _ in range(runs):
            x = np.where(rng.random((n, p)) < share, np.nan, rng.standard_normal((n, p)))
            fits = jaxggm.select(x, missing="ml"), jaxggm.lasso(x, refit=True, missing="ml")
            counts.append([len(fit.edges) for fit in fits])
        means, errors = np.mean(counts, axis=0), np.std(counts, axis=0, ddof=1) / np.sqrt(runs)
        cells = (f"{mean:.2f} ± {error:.2f}" for mean, error in zip(means, errors, strict=True))
        names = ("Cells missing", "`select`", "`lasso(refit=True)`")
        rows.append(dict(zip(names, (f"{share:.0%}", *cells), strict=True)))
    return rows


def coverage(runs: int = 500) -> list[Row]:
    """The coverage of 95% intervals in a stratified sample, with clusters and without."""
    sys.path.append(str(DOCS.with_name("tests")))
    from survey_cases import NAMES, POPULATION, clustered, jackknife

    k = np.linalg.inv(POPULATION)
    truth = (-k / np.sqrt(np.outer(np.diagonal(k), np.diagonal(k))))[np.triu_indices(len(k), 1)]
    rows = []
    for name, shared in ("Independent rows", 0.0), ("Clusters", 0.3):
        rng, covered = np.random.default_rng(0), []
        for run in range(runs):
            data = clustered(rng, shared)
            replicates = dict(
                zip(("replicate_weights", "replicate_scale"), jackknife(data), strict=True)
            )
            drawn, weighted = {"resamples": 300, "seed": run}, {"survey_weights": "weight"}
            tables = (
                jaxggm.bootstrap(data, [NAMES], **options).intervals()
                for options in (drawn, drawn | weighted, replicates | weighted)
            )
            covered.append([((t["lower"] <= truth) & (truth <= t["upper"])).mean() for t in tables])
        names = ("Sample", "No weights", "`survey_weights`", "With `replicate_weights`")
        cells = (f"{share:.1%}" for share in np.mean(covered, axis=0))
        rows.append(dict(zip(names, (name, *cells), strict=True)))
    return rows


_R = """
suppressMessages(library(qgraph)); x <- read.csv(commandArgs(TRUE)); n <- nrow(x); set.seed(0)
network <- function(r, n) suppressWarnings(EBICglasso(r, n, verbose = FALSE))
each <- function(k, f) min(replicate(2, system.time(replicate(k, f()))[["user.self"]])) / k
cat(each(2, function() network(cor_auto(x[sample(n, n, TRUE), ], verbose = FALSE), n)),
    each(25, function() lapply(split(x, sample(n) %% 2), function(y) network(cor(y), nrow(y)))))
"""


def _in_r(data: pd.DataFrame) -> list[float | None]:
    """The processor seconds of one resample, and of one permutation."""
    if shutil.which("Rscript") is None:
        return [None, None]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/x.csv", index=False)
        command = ["Rscript", "-", f"{folder}/x.csv"]
        done = subprocess.run(command, input=_R, text=True, capture_output=True, check=False)
    return [None, None] if done.returncode else [float(word) for word in done.stdout.split()]


def _processor_seconds(call: Callable[[], object]) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def ratings() -> list[Row]:
    """The processor time, over all cores, of the long analyses of bfi. Each has a short warm-up."""
    every = pd.read_csv(next(workloads.DATA.glob("bfi.csv*")))
    bfi = every.dropna()
    ordinal, plain = jaxggm.lasso(bfi, correlation="polychoric"), jaxggm.lasso(bfi)
    halves = np.arange(len(bfi)) % 2
    calls: dict[str, Callable[[int], object]] = {
        "1000 reselecting resamples of the polychoric lasso": lambda count: jaxggm.bootstrap(
            bfi, ordinal, count, reselect=True
        ),
        "`compare_groups(reselect=True)` of two halves, 1000 permutations": lambda count: (
            jaxggm.compare_groups(bfi, halves, plain, reselect=True, permutations=count)
        ),
        '`select(missing="ml")` of all 2800 rows': lambda _: jaxggm.select(every, missing="ml"),
        "`select` of the 2436 complete rows": lambda _: jaxggm.select(bfi),
    }
    rows, peers = [], [*(each and 1000 * each for each in _in_r(bfi)), None, None]
    for (name, call), peer in zip(calls.items(), peers, strict=True):
        call(2)
        own = _processor_seconds(partial(call, 1000))
        rows.append(
            {"Analysis": name, "jaxggm (s)": own, "R (s)": peer, "Ratio": peer and peer / own}
        )
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for name in sys.argv[1:] or ("ratings", "gaps", "coverage", "groups"):
        print(table := markdown(globals()[name]()), flush=True)
        page = DOCS / "benchmarks.md"
        page.write_text(rewrite(page.read_text(), name, table))
