"""Check and time fits, gradients and batches on JAX's default device, which should be a GPU.

`make gpu-check` runs this. Each fit is checked by SciPy, and each gradient against differences.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxggm
from bench import baselines, workloads
from bench.pages import Row, markdown

TOL, BATCH = 1e-6, 64
WORKLOADS = (
    "field-32-1.5",
    "silk-32-1.5",
    "field-100-1.5",
    "field-200-1",
    "lattice-300x300",
    "cycle-100000",
)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, and the least of two more."""
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - started)
    return result, seconds[0], min(seconds[1:])


def residual(plan: jaxggm.Plan, precision: Any, w: workloads.Workload, columns: int = 20) -> float:
    """The independent check of a pattern vector."""
    k = np.asarray(precision, dtype=np.float64)
    upper = sp.coo_array((k[plan.p :], tuple(plan.edges.T)), shape=(plan.p, plan.p))
    return float(baselines.residual(upper + upper.T + sp.diags_array(k[: plan.p]), w, columns))


def size(plan: jaxggm.Plan, s: Any) -> Any:
    """`sum(K^2)` over the pattern."""
    return (jaxggm.solve(plan, s, tol=TOL).precision ** 2).sum()


def gradient_error(plan: jaxggm.Plan, w: workloads.Workload, s: Any, gradient: Any) -> float:
    """The relative error against central differences, as the rows' weights move at random."""
    along, step = np.random.default_rng(0).uniform(-1, 1, len(w.x)), 1e-3
    ends = [np.asarray(jaxggm.moments(plan, w.x, 1 + sign * step * along)) for sign in (1, -1)]
    fit = jaxggm.solve(plan, s, tol=1e-10)
    high, low = (np.asarray(jaxggm.solve(plan, e, tol=1e-10, init=fit).precision) for e in ends)
    return float(abs(np.asarray(gradient) @ (ends[0] - ends[1]) / np.sum(high**2 - low**2) - 1))


def check(name: str) -> tuple[Row, bool]:
    w = workloads.load(name)
    plan = jaxggm.compile_graph(w.edges, w.p)
    s = jaxggm.moments(plan, w.x)
    fit, first, warm = timed(lambda: jaxggm.solve(plan, s, tol=TOL))
    gradient, _, gradient_seconds = timed(jax.jit(jax.grad(size, 1)), plan, s)
    errors = residual(plan, fit.precision, w), gradient_error(plan, w, s, gradient)
    good, each = errors[0] <= TOL and errors[1] <= 1e-3, None
    if w.p <= 2000:
        weights = np.random.default_rng(0).exponential(size=(BATCH, len(w.x)))
        batch = np.stack([jaxggm.moments(plan, w.x, row) for row in weights])
        many = jax.jit(jax.vmap(lambda plan, s: jaxggm.solve(plan, s, tol=TOL), (None, 0)))
        fits, _, seconds = timed(many, plan, batch)
        good, each = good and bool(fits.converged.all()), seconds / BATCH
    split = None
    if len(jax.devices()) > 1:
        shared = jaxggm.compile_graph(w.edges, w.p, devices=jax.devices())
        together, _, split = timed(lambda: jaxggm.solve(shared, s, tol=TOL))
        good &= residual(plan, together.precision, w) <= TOL
    row = {"Workload": name, "Iterations": int(fit.iterations), "First (s)": first}
    row |= {"Warm (s)": warm, "Gradient (s)": gradient_seconds, f"One of {BATCH} (s)": each}
    row |= {f"On {len(jax.devices())} devices (s)": split}
    return row | {"Residual": f"{errors[0]:.1e}", "Gradient's error": f"{errors[1]:.1e}"}, good


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.gpu_check", description=__doc__)
    parser.add_argument("workloads", nargs="*", default=WORKLOADS)
    parser.add_argument("--cpu", action="store_true", help="run although there is no GPU")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if jax.default_backend() == "cpu" and not options.cpu:
        sys.exit("JAX finds no GPU. See docs/gpu.md for the driver that each extra needs.")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
    rows, verdicts = zip(*map(check, options.workloads), strict=True)
    print(markdown(list(rows)))
    failed = [row["Workload"] for row, good in zip(rows, verdicts, strict=True) if not good]
    sys.exit(f"WRONG: {', '.join(failed)}" if failed else None)


if __name__ == "__main__":
    main()
