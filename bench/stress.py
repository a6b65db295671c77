"""Verdicts on ill-conditioned problems, checked in extended precision.

Every `S` here is positive definite, so every problem has an estimate. `python -m bench.stress`
runs 100,000 of them, and fails on a false convergence, a false refusal or an easy fit unfinished.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product

import jax
import numpy as np

import jaxggm
from bench.pages import Row
from jaxggm import Status

# `"auto"` must finish every float64 problem whose condition number is below this.
EASY = 3e6
FAULTS = ("false convergence", "false refusal", "easy but unfinished")
# Vertices and edges. The last graphs are too large for Newton's equations to be factored.
SIZES = ((4, 4), (7, 12), (10, 22), (12, 28), (15, 40), (25, 70), (25, 180), (80, 300))
METHODS = ("auto", "auto", "auto", "dfa", "newton", "dense")


def correlations(p: int, condition: float, rng: np.random.Generator) -> np.ndarray:
    """Of about this condition: a spread spectrum, a few factors, a few relations, or a field."""
    kind = rng.integers(4)
    if kind == 3:
        points = rng.random((p, 2))
        gaps = ((points[:, None] - points) ** 2).sum(axis=2)
        s = np.exp(-gaps / 10 ** rng.uniform(-1, 2))
        s += np.linalg.eigvalsh(s)[-1] / condition * np.eye(p)
    else:
        low = np.arange(p) >= (rng.integers(1, 4) if kind == 1 else p - rng.integers(1, 4))
        spectrum = condition ** -(np.linspace(0, 1, p) if kind == 0 else 1.0 * low)
        axes = np.linalg.qr(rng.standard_normal((p, p)))[0]
        s = (axes * spectrum) @ axes.T
    root = np.sqrt(np.diagonal(s))
    return (s + s.T) / 2 / np.outer(root, root)


def true_residual(i: np.ndarray, j: np.ndarray, precision: np.ndarray, s: np.ndarray) -> float:
    """By Gauss-Jordan elimination in `long double`. Infinite unless `K` is positive definite."""
    p, s = i.max() + 1, s.astype(np.longdouble)
    scale = np.sqrt(s[i] * s[j])
    both = np.hstack([np.zeros((p, p), np.longdouble), np.eye(p)])
    both[i, j] = both[j, i] = precision * scale
    for v in range(p):
        if not both[v, v] > 0:
            return np.inf
        row = both[v] / both[v, v]
        both -= np.outer(both[:, v], row)
        both[v] = row
    return float(np.abs(both[i, p + j] - s / scale).max())


def outcomes(
    count: int,
    sizes: Sequence[tuple[int, int]] = SIZES,
    methods: Sequence[str] = METHODS,
    dtype: type = np.float64,
    seed: int = 0,
) -> Iterator[tuple[str, dict]]:
    """What became of each of `count` problems, and what the problem was."""
    rng, single = np.random.default_rng(seed), dtype is np.float32
    # A size takes the fewer of the problems the longer one of them lasts.
    cases = list(product(sizes, methods))
    shares = np.cumsum([1 / (30 + m) ** 2 for (_, m), _ in cases])
    numbers = np.searchsorted(shares, (np.arange(count) + 0.5) * shares[-1] / count)
    for number, new in zip(numbers, np.diff(numbers, prepend=-1) > 0, strict=True):
        (p, m), method = cases[number]
        if new:
            pairs = rng.permutation(np.argwhere(np.tri(p, k=-1)))[:m]
            plan = jaxggm.compile_graph(pairs, p, method=method)
            i, j = (np.r_[np.arange(p), ends] for ends in plan.edges.T)
        whole = correlations(p, 10 ** rng.uniform(1, 6 if single else 12), rng)
        spectrum = np.linalg.eigvalsh(whole)
        condition = spectrum[-1] / spectrum[0]
        units, tol = (
            10 ** rng.uniform(-2, 2, p),
            rng.choice([1e-2, 1e-4] if single else [1e-5, 1e-8]),
        )
        s = (whole[i, j] * units[i] * units[j]).astype(dtype)
        with jax.enable_x64():
            fit = jax.device_get(jaxggm.solve(plan, s, tol=tol))
        case = {"method": method, "p": p, "m": m, "condition": condition, "tol": tol, "fit": fit}
        case |= {"edges": plan.edges, "s": s}
        if fit.converged:
            case["true"] = true_residual(i, j, fit.precision, s)
            yield "converged" if case["true"] <= tol else FAULTS[0], case
        elif fit.status >= Status.NO_MLE:
            yield FAULTS[1], case
        else:
            easy = method == "auto" and condition < EASY and not single
            yield FAULTS[2] if easy else "not converged", case


def section(bench: object, count: int = 100_000) -> list[Row]:
    """The counts of each outcome, with a tenth of the problems in float32."""
    rows = []
    for dtype, share in ((np.float64, count - count // 10), (np.float32, count // 10)):
        seen: Counter[str] = Counter()
        for outcome, case in outcomes(share, dtype=dtype):
            seen[outcome] += 1
            if outcome in FAULTS:
                print(outcome, case, file=sys.stderr, flush=True)
        names = ("converged", "not converged", *FAULTS)
        rows.append({"Type": dtype.__name__} | {n.capitalize(): f"{seen[n]:,}" for n in names})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.stress", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=100_000)
    table = section(None, parser.parse_args().count)
    print(*table, sep="\n")
    sys.exit(any(row[fault.capitalize()] != "0" for row in table for fault in FAULTS))
