"""Repeat the experiments of the papers, and write the tables and plots of docs/papers.md.

`python -m bench.papers` takes a few minutes. With `--quick` it prints the tables of a few small
cases, and writes only where `--docs` names a folder.
"""

import argparse
import time
import timeit
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxggm
from bench import baselines, tables, workloads
from bench.pages import BLUE, DOCS, GREEN, ORANGE, Row, markdown, rewrite
from jaxggm.graph.junction import junction_tree
from jaxggm.inputs.graph_forms import as_graph

TOL = 1e-6

# Xu, Guo and He (2011), Example 1 and Table 2, with vertices counted from 1.
STARCH_CLIQUES = (
    "2 12 3 4, 2 12 3 11, 2 12 13, 2 8, 2 1, 5 6 1, 5 6 7, 5 4, 5 9, 5 10 7, 6 15, 6 14, 7 3, 9 8"
)
STARCH_NODES = (
    "1 2 5 6, 2 5 6 3, 2 5 3 4, 5 6 3 7, 2 3 4 12, 2 3 12 11, 2 5 8, 5 8 9, 5 7 10, 2 12 13, "
    "6 14, 6 15"
)
# Their multiplications, divisions, and additions or subtractions in one sweep.
STARCH_OPERATIONS = {
    "ips-covariance": 13_500 + 36 + 4476,
    "localized": 1022 + 402 + 1222,
    "dfa": 1052 + 68 + 284,
}
# Their section 4: the 95% interval for the time of IPS1 over that of their method.
RANDOM_RATIOS = {(2000, 0.001): (9.98, 10.43)}
# Hara and Takemura (2010), Table 1: the time of an update, localized and direct, in one unit.
CYCLE_TIMES = {
    10: (3.442, 2.523),
    100: (38.11, 17.48),
    200: (78.87, 104.91),
    500: (225.94, 1292.1),
    1000: (511.60, 6625.8),
}
CAPTIONS = {
    "random": "Times of IPS1 and IPS2 over that of DFA, against the number of variables",
    "cycles": "Time of a direct update over that of a localized one, against the cycle's length",
    "rings": "Time on the full table over that on the junction tree, against the ring's size",
}


class Timing(NamedTuple):
    seconds: float
    planning: float
    sweeps: int
    precision: np.ndarray


def timed(w: workloads.Workload, method: str, max_iter: int | None = None, **how: Any) -> Timing:
    """The best warm time of a fit. One that is run to the end is checked independently."""
    start = time.perf_counter()
    plan = jaxggm.compile_graph(w.edges, w.p, method=method, **how)
    planning = time.perf_counter() - start
    s = np.asarray(jaxggm.from_dense(plan, w.covariance()))
    solutions = []

    def fit(tol: float = TOL) -> None:
        solutions.append(jax.block_until_ready(jaxggm.solve(plan, s, tol=tol, max_iter=max_iter)))

    # The loosest tolerance compiles the same program, and stops at its first check.
    fit(np.inf)
    times = [timeit.timeit(fit, number=1)]
    times += timeit.repeat(fit, number=1, repeat=min(int(0.5 / times[0]), 100))
    precision = np.asarray(jaxggm.to_dense(plan, solutions[-1].precision))
    if max_iter is None and not (error := baselines.residual(precision, w)) <= 1.01 * TOL:
        raise RuntimeError(f"{method} on {w.p} variables leaves a residual of {error:.1e}")
    return Timing(min(times), planning, int(solutions[-1].iterations), precision)


def starch() -> list[Row]:
    """Example 1 of Xu, Guo and He, on their triangulation."""
    cliques, nodes = (
        [sorted(int(v) - 1 for v in each.split()) for each in text.split(",")]
        for text in (STARCH_CLIQUES, STARCH_NODES)
    )
    graph = as_graph(cliques, 15)
    if sorted(map(list, junction_tree(graph, as_graph(nodes, 15)).members())) != sorted(nodes):
        raise RuntimeError("the junction tree is not that of the paper's Table 2")
    x = workloads.dominant_sample(graph.edges, 15, 5000, np.random.default_rng(0))
    w = workloads.Workload(graph.edges, x)
    fits = {method: timed(w, method, triangulation=nodes) for method in STARCH_OPERATIONS}
    return [
        {
            "Method": f"`{method}`",
            "Sweeps": fit.sweeps,
            "Fit (µs)": 1e6 * fit.seconds,
            "Time over DFA's": fit.seconds / fits["dfa"].seconds,
            "Paper: operations a sweep": STARCH_OPERATIONS[method],
            "Paper: over DFA's": STARCH_OPERATIONS[method] / STARCH_OPERATIONS["dfa"],
        }
        for method, fit in fits.items()
    ]


def random_graph(p: int, probability: float) -> Row:
    """A random tree with more edges. As in the paper, IPS2 stops at 300 variables."""
    w = workloads.load(f"random-{p}-{probability}")
    dfa, first = timed(w, "dfa"), timed(w, "ips-covariance")
    second = timed(w, "ips-concentration") if p <= 300 else None
    interval = RANDOM_RATIOS.get((p, probability))
    return {
        "p": p,
        "Edge probability": probability,
        "Sweeps, DFA / IPS1": f"{dfa.sweeps} / {first.sweeps}",
        "DFA (ms)": 1e3 * dfa.seconds,
        "IPS1 over DFA": first.seconds / dfa.seconds,
        "With planning": (first.seconds + first.planning) / (dfa.seconds + dfa.planning),
        "Paper": interval and "{} to {}".format(*interval),
        "IPS2 over DFA": second and second.seconds / dfa.seconds,
    }


def cycle(p: int) -> Row:
    """One sweep of a cycle by both methods, which must end at the same precision."""
    w = workloads.Workload(workloads.cycle(p), np.random.default_rng(0).standard_normal((p, p)))
    localized, direct = (timed(w, method, 1) for method in ("localized", "ips-concentration"))
    np.testing.assert_allclose(localized.precision, direct.precision, atol=1e-9)
    return {
        "p": p,
        "Localized (µs an update)": 1e6 * localized.seconds / p,
        "Direct (µs an update)": 1e6 * direct.seconds / p,
        "Direct over localized": direct.seconds / localized.seconds,
        "Paper": CYCLE_TIMES[p][1] / CYCLE_TIMES[p][0],
    }


def rings(sizes: list[int]) -> list[Row]:
    """The binary rings of Jiroušek and Přeučil."""
    return [
        {
            "Variables": row["size"],
            "Tree (µs for 100 steps)": 1e6 * row["ours"],
            "Full table (µs for 100 steps)": 1e6 * row["classical"],
            "Full table over tree": row["ratio"],
            "Paper": row["paper_ratio"],
        }
        for row in tables.paper_rings(sizes)
    ]


def curve(rows: list[Row], x: str, y: str) -> tuple[list[Any], list[Any]]:
    known = [row for row in rows if row[y] is not None]
    return [row[x] for row in known], [row[y] for row in known]


def plots(results: dict[str, list[Row]], folder: Path) -> None:
    """A plot of the ratios for each paper."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    def save(axes: Any, name: str, title: str, label: str, ticks: list[int]) -> None:
        axes.axhline(1, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="Variables", ylabel=label, yscale="log", xticks=ticks)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
            axis.set_minor_formatter(NullFormatter())
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        axes.figure.savefig(folder / f"papers-{name}.png", dpi=110)

    def blank(scale: str) -> Any:
        return Figure(figsize=(7.5, 3.6), layout="constrained").add_subplot(xscale=scale)

    folder.mkdir(parents=True, exist_ok=True)
    axes, rows = blank("log"), results["random"]
    probabilities = dict.fromkeys(row["Edge probability"] for row in rows)
    for probability, colour in zip(probabilities, (BLUE, ORANGE, GREEN), strict=False):
        some = [row for row in rows if row["Edge probability"] == probability]
        for name, style in (("IPS1", "o-"), ("IPS2", "^:")):
            if (points := curve(some, "p", f"{name} over DFA"))[0]:
                axes.plot(*points, style, color=colour, label=f"{name}, probability {probability}")
    for (p, probability), interval in RANDOM_RATIOS.items():
        axes.plot(p, np.mean(interval), "ks", label=f"Paper: IPS1, {probability}")
    ticks = sorted({row["p"] for row in rows})
    save(axes, "random", "Random graphs (Xu, Guo and He)", "Time over that of DFA", ticks)

    for name, scale, title, x, y in (
        ("cycles", "log", "Cycles (Hara and Takemura)", "p", "Direct over localized"),
        (
            "rings",
            "linear",
            "Binary rings (Jiroušek and Přeučil)",
            "Variables",
            "Full table over tree",
        ),
    ):
        axes, rows = blank(scale), results[name]
        axes.plot(*curve(rows, x, y), "o-", color=BLUE, label="jaxggm")
        axes.plot(*curve(rows, x, "Paper"), "ks--", label="Paper")
        save(axes, name, title, f"{y} (time)", [row[x] for row in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only a few small cases")
    parser.add_argument("--docs", type=Path, help="the folder for papers.md and images/")
    options = parser.parse_args()
    graphs = [(p, probability) for probability in (0.1, 0.01) for p in (50, 100, 300)]
    graphs, cycles = [*graphs, *RANDOM_RATIOS], list(CYCLE_TIMES)
    sizes = [3, 5, 7, 9, 11, 13, 16, 20]
    if options.quick:
        graphs, cycles, sizes = graphs[:1], cycles[:2], sizes[1:3]

    experiments = {
        "starch": starch,
        "random": lambda: [random_graph(*each) for each in graphs],
        "cycles": lambda: [cycle(p) for p in cycles],
        "rings": lambda: rings(sizes),
    }
    results, page = {}, (DOCS / "papers.md").read_text(encoding="utf-8")
    for name, experiment in experiments.items():
        with jax.enable_x64():
            results[name] = experiment()
        print(table := markdown(results[name]), flush=True)
        image = f"\n![{CAPTIONS[name]}](images/papers-{name}.png)\n" if name in CAPTIONS else ""
        page = rewrite(page, name, table + image)
    if folder := options.docs or (None if options.quick else DOCS):
        plots(results, folder / "images")
        (folder / "papers.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
