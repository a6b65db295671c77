"""Time `condition` and `posterior`, and check what they return.

Run `python -m bench.fitted_use` to print the table.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxggm
from bench import workloads
from bench.pages import Row, markdown
from bench.sections import figures, present
from bench.trials import best, in_turn

FIELD, GENES, MORE_GENES = "field-300-1.5", "prostate-20x25", "prostate-40x50"


def conditioning(name: str) -> dict:
    """`condition` with half of a row hidden, beside `marginals`, and checked by sparse LU."""
    w, rng = workloads.load(name), np.random.default_rng(0)
    fit = jaxggm.fit(w.x, w.edges, tol=1e-6)
    plan, k, hidden = fit.plan, fit.precision_vector, rng.random(w.p) < 0.5
    x = np.where(hidden, np.nan, w.x[0] - fit.mean)
    given = jax.device_get(jaxggm.condition(plan, k, x))

    rows = sp.csr_array(fit.precision)[hidden]
    factor = splu(rows[:, hidden].tocsc())
    mean, first = factor.solve(-rows @ np.nan_to_num(x)), np.eye(hidden.sum(), 1)[:, 0]
    np.testing.assert_allclose(given.mean[hidden], mean, atol=1e-8)
    np.testing.assert_allclose(given.covariance[hidden.argmax()], factor.solve(first)[0])
    jax.block_until_ready(jaxggm.marginals(plan, k))
    return in_turn(
        {
            "seconds": lambda: jax.block_until_ready(jaxggm.condition(plan, k, x)),
            "marginals": lambda: jax.block_until_ready(jaxggm.marginals(plan, k)),
        }
    )


def sweep(name: str) -> dict:
    """A whole call with one chain, per sweep, beside what one more sweep adds to a DFA fit."""
    w = workloads.load(name)
    plan, s = jaxggm.compile_graph(w.edges, method="dfa"), np.concatenate(w.moments())

    def fit(sweeps: int) -> float:
        assert jaxggm.solve(plan, s, tol=1e-14, max_iter=sweeps).iterations == sweeps
        return best(lambda: jaxggm.solve(plan, s, tol=1e-14, max_iter=sweeps))

    with warnings.catch_warnings(action="ignore", category=jaxggm.ConvergenceWarning):
        seconds = best(lambda: jaxggm.posterior(w.x, w.edges, 200, chains=1))
    return {"seconds": seconds / 300, "dfa": (fit(12) - fit(2)) / 10}


def whole(name: str) -> dict:
    """A first call with short chains, checked by `E (D K)_ii = b + degree`."""
    w, started = workloads.load(name), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jaxggm.ConvergenceWarning):
        post = jaxggm.posterior(w.x, w.edges, 200)
    seconds = time.perf_counter() - started

    n, (variances, covariances) = len(w.x), w.moments()
    means = post.precision.reshape(40, -1, post.precision.shape[1]).mean(axis=1)
    products = (n + 1) * variances * means[:, : w.p]
    for ends in w.edges.T:
        np.add.at(products.T, ends, (n * covariances * means[:, w.p :]).T)
    errors = products.mean(axis=0) - (n + 2 + np.bincount(w.edges.ravel()))
    z = errors / products.std(axis=0, ddof=1) * np.sqrt(40)
    if abs(z.mean()) > 0.2 or z.std() > 1.25:
        raise RuntimeError(f"{name}: standard scores of mean {z.mean()} and spread {z.std()}")
    return {
        "seconds": seconds,
        "r_hat": post.r_hat.max(),
        "least": post.effective_size.min(),
        "z": [z.mean(), z.std()],
    }


def section(bench) -> list[Row]:
    def each(*trial: str) -> list[dict]:
        print(*trial, file=sys.stderr, flush=True)
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        commands = ([python, "-m", "bench.fitted_use", *trial] for python in bench.pythons)
        root = Path(__file__).parents[1]
        return [json.loads(subprocess.check_output(c, cwd=root, env=environment)) for c in commands]

    def row(what: str, values: list[float], most: float = np.inf) -> Row:
        goal = f"at most {most}" if most < np.inf else ""
        return {"Measure": what, "Result": figures(values, most=most), "Goal": goal}

    found, what = each("conditioning", FIELD), f"`condition` on {FIELD}, half observed, warm"
    rows = [
        row(f"{what} (s)", [one["seconds"] for one in found]),
        row("The same, in `marginals`", [one["seconds"] / one["marginals"] for one in found], 1.5),
    ]
    if present([GENES]):
        found, what = each("sweep", GENES), f"`posterior` on {GENES}, a sweep of one chain"
        rows += [
            row(f"{what} (ms)", [1e3 * one["seconds"] for one in found]),
            row("The same, in DFA sweeps", [one["seconds"] / one["dfa"] for one in found], 2),
        ]
        found, what = each("whole", MORE_GENES), f"`posterior` on {MORE_GENES}, 4 x 200 draws"
        rows += [
            row(f"{what}, first (s)", [one["seconds"] for one in found]),
            row("Its least effective size", [one["least"] for one in found]),
        ]
    return rows


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    else:
        print(markdown(section(SimpleNamespace(pythons=[sys.executable]))))
