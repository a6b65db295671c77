"""Single measurements, each meant for a new process: `python -m bench.trials TRIAL ARGUMENT...`.

A trial prints one JSON object. Imports wait inside the functions, because they count towards the
time of a first fit. `finished` is the clock time of the first result.
"""

import json
import os
import resource
import sys
import time
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

TOL = 1e-6


def best(call: Callable[[], object]) -> float:
    """The best of three calls or more; a call of over 10 seconds is made once."""
    once = timeit.timeit(call, number=1)
    more = 0 if once > 10 else max(2, min(int(0.5 / once), 200))
    return min([once, *timeit.repeat(call, number=1, repeat=more)])


def in_turn(calls: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The best time of each call, taken in turn so that a busy spell falls on them all."""
    rounds: list[list[float]] = []
    while len(rounds) < 3 or (len(rounds) < 200 and sum(map(sum, rounds)) < 3):
        rounds.append([timeit.timeit(call, number=1) for call in calls.values()])
    return dict(zip(calls, map(min, zip(*rounds, strict=True)), strict=True))


def peak_bytes() -> int:
    # On Linux, `ru_maxrss` starts at the size of the parent process.
    if sys.platform == "linux":
        with open("/proc/self/status") as lines:
            return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def start() -> dict:
    """The least that any JAX program costs."""
    import jax.numpy as jnp

    jnp.ones(3).sum().block_until_ready()
    finished = time.time()
    import jax

    version = ".".join(map(str, sys.version_info[:2]))
    device = jax.devices()[0].device_kind
    return {"finished": finished, "python": version, "jax": jax.__version__, "device": device}


def first(source: str, method: str = "auto") -> dict:
    """A first fit of a workload, given by its name or as a saved `.npz`."""
    return _first(source, method)[0]


def _first(source: str, method: str) -> tuple[dict, Any, Any]:
    import numpy as np

    if source.endswith(".npz"):
        with np.load(source) as saved:
            edges, x = saved["edges"], saved["x"]
    else:
        from bench import workloads

        w = workloads.load(source)
        edges, x = w.edges, w.x
    import jaxggm

    fitted = jaxggm.fit(x, edges, method=method, tol=TOL)
    return {"finished": time.time(), "peak": peak_bytes()}, fitted, x


def fit(source: str, method: str = "auto", again: str = "yes") -> dict:
    """A first fit, then warm ones, which with `again="splu"` take turns with that factorization.

    The result is checked independently.
    """
    result, fitted, x = _first(source, method)
    import jax

    import jaxggm
    from bench import baselines, peers, workloads

    w, plan, precision = workloads.Workload(fitted.edges, x), fitted.plan, fitted.precision
    with jax.enable_x64():
        s = jaxggm.moments(plan, x)
        calls = {"warm": lambda: jax.block_until_ready(jaxggm.solve(plan, s, tol=TOL))}
        if again == "splu":
            calls["splu"] = peers.factorization(w)
        if again == "splu" and w.p < 10**6:
            result |= in_turn(calls)
        elif again:
            result |= {name: best(call) for name, call in calls.items()}
    result |= {"method": fitted.method, "iterations": fitted.iterations}
    columns = 200 if w.p <= 10**4 else 20 if w.p <= 2 * 10**6 else 5
    if not (error := baselines.residual(precision, w, columns)) <= 1.01 * TOL:
        raise RuntimeError(f"{method} on {source} leaves a residual of {error:.1e}")
    return result


def side_by_side(name: str, *methods: str) -> dict:
    """Warm times of `methods`, one of which may be `"gradient"`, that of `sum(K^2)` under auto."""
    import jax
    import numpy as np

    import jaxggm
    from bench import gpu_check, workloads
    from jaxggm.arrays.driver import run

    jax.config.update("jax_enable_x64", True)
    w, calls, result = workloads.load(name), {}, {}
    s = jax.device_put(np.concatenate(w.moments()))
    for method in methods:
        plan = jaxggm.compile_graph(w.edges, w.p, method=method.replace("gradient", "auto"))
        if method == "gradient":
            calls[method] = partial(jax.jit(jax.grad(gpu_check.size, 1)), plan, s)
            error, most = gpu_check.gradient_error(plan, w, s, calls[method]()), 1e-3
        else:
            calls[method] = partial(jaxggm.solve, plan, s, tol=TOL)
            fitted, result[f"{method} takes"] = run(plan, s, tol=TOL, max_iter=None, init=None)
            result[f"{method} iterations"] = int(fitted.iterations)
            error, most = gpu_check.residual(plan, fitted.precision, w, 200), 1.01 * TOL
        if not error <= most:
            raise RuntimeError(f"{method} on {name} is off by {error:.1e}")
    return result | in_turn({k: lambda f=f: jax.block_until_ready(f()) for k, f in calls.items()})


def split(name: str, count: str) -> dict:
    """A fit on so many CPU devices: its warm time, and its memory under `jit` and as predicted."""
    import jax
    import numpy as np

    import jaxggm
    from bench import gpu_check, peers, workloads
    from jaxggm.arrays.describe import describe

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(count))
    w = workloads.load(name)
    plan = jaxggm.compile_graph(w.edges, w.p, method="newton", devices=jax.devices())
    s = np.concatenate(w.moments())
    account = jax.jit(jaxggm.solve).lower(plan, s).compile().memory_analysis()
    parts = ("argument", "temp", "output")
    fit, timed = partial(jaxggm.solve, plan, s, tol=TOL), 1 < int(count) <= (os.cpu_count() or 1)
    if timed and not gpu_check.residual(plan, fit().precision, w) <= 1.01 * TOL:
        raise RuntimeError(f"{name} on {count} devices is not fitted")
    calls = {"warm": lambda: jax.block_until_ready(fit()), "splu": peers.factorization(w)}
    return {
        **(in_turn(calls) if timed else dict.fromkeys(calls)),
        "reported": sum(getattr(account, f"{part}_size_in_bytes") for part in parts),
        "predicted": describe(plan, "newton", devices=int(count))["bytes_per_device"],
    }


def gradient_compilation(name: str) -> dict:
    """The time to trace and compile the gradient of `sum(K^2)`."""
    import jax
    import numpy as np

    import jaxggm
    from bench import gpu_check, workloads

    jax.config.update("jax_enable_x64", True)
    w = workloads.load(name)
    plan, s = jaxggm.compile_graph(w.edges, w.p), np.concatenate(w.moments())
    gradient = jax.jit(jax.grad(gpu_check.size, 1))
    return {"seconds": timeit.timeit(lambda: gradient.lower(plan, s).compile(), number=1)}


def growth(name: str, method: str) -> dict:
    """The time of a plan and a fit by a compiled program, and the memory that they add."""
    import tracemalloc

    import jax

    import jaxggm
    from bench import workloads
    from jaxggm.arrays.legs import request_for
    from jaxggm.arrays.plan import compiled
    from jaxggm.engine.iteration import whole

    jax.config.update("jax_enable_x64", True)
    w = workloads.load(name)
    tracemalloc.start()
    plan = jaxggm.compile_graph(w.edges, w.p, method=method)
    host = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    s = jaxggm.moments(plan, w.x)
    request = request_for(plan, s, TOL, None, None)
    account = jax.jit(whole).lower(compiled(plan).program, request).compile().memory_analysis()
    device = account.temp_size_in_bytes + account.argument_size_in_bytes

    def both() -> None:
        plan = jaxggm.compile_graph(w.edges, w.p, method=method)
        assert jaxggm.solve(plan, s, tol=TOL).converged

    both()
    return {"seconds": best(both), "bytes": host + device}


def gradients(name: str) -> dict:
    """Warm times of a jitted fit, and of its gradients through `log_det` and through `K`."""
    import jax

    import jaxggm
    from bench import workloads

    jax.config.update("jax_enable_x64", True)
    w = workloads.load(name)
    plan = jaxggm.compile_graph(w.edges, w.p)
    s = jaxggm.moments(plan, w.x)

    def warmed(function: Callable[..., Any]) -> Callable[[], object]:
        compiled = jax.jit(function)
        if not jax.numpy.isfinite(compiled(s, plan)).all():
            raise RuntimeError(f"a derivative on {name} is not finite")
        return lambda: compiled(s, plan).block_until_ready()

    def solved(s: Any, plan: Any) -> Any:
        return jaxggm.solve(plan, s, tol=TOL)

    calls = {
        "fit": warmed(lambda s, plan: solved(s, plan).precision),
        "likelihood": warmed(jax.grad(lambda s, plan: solved(s, plan).log_det)),
        "other": warmed(jax.grad(lambda s, plan: (solved(s, plan).precision ** 2).sum())),
    }
    return in_turn(calls)


def second_graphs(name: str) -> dict:
    """How many programs each of five other seeds of a random workload compiles."""
    import jax

    import jaxggm
    from bench import workloads

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: events.append(e))
    counts = []
    for seed in range(6):
        w = workloads.load(name, seed)
        events.clear()
        jaxggm.fit(w.x, w.edges, tol=TOL)
        counts.append(sum("backend_compile" in event for event in events))
    return {"first": counts[0], "others": counts[1:]}


def float32(name: str) -> dict:
    """The status of a float32 fit at its default tolerance, and its residual in float64."""
    import numpy as np
    import scipy.sparse as sp

    import jaxggm
    from bench import baselines, workloads

    w = workloads.load(name)
    plan = jaxggm.compile_graph(w.edges, w.p)
    solution = jaxggm.solve(plan, jaxggm.moments(plan, w.x.astype(np.float32)))
    values = np.asarray(solution.precision, np.float64)
    upper = sp.coo_array((values[w.p :], plan.edges.T), shape=(w.p, w.p))
    error = baselines.residual(upper + upper.T + sp.diags_array(values[: w.p]), w)
    return {"status": jaxggm.Status(int(solution.status)).name, "residual": float(error)}


def arithmetic(name: str) -> dict:
    """Operations a second in a Hessian product, padding not counted, and in a matrix product."""
    import jax
    import numpy as np

    import jaxggm
    from bench import workloads
    from jaxggm.arrays.plan import compiled
    from jaxggm.engine import passes
    from jaxggm.schedule.choice import choose

    jax.config.update("jax_enable_x64", True)
    w = workloads.load(name)
    plan = jaxggm.compile_graph(w.edges, w.p, method="newton")
    tree, levels = (
        choose(compiled(plan).graph, "newton", "auto", accelerator=False).tree,
        compiled(plan).levels,
    )
    r, s = tree.residuals.sizes.astype(float), tree.separators.sizes.astype(float)
    identity = (compiled(plan).pattern.weights == 1).astype(np.float64)
    factored = jax.jit(passes.factor)(levels, identity)
    sigma = jax.jit(passes.covariances, static_argnums=(2, 3))(
        levels, factored, len(identity), True
    )[0]
    square = jax.numpy.ones((2000, 2000))

    def seconds(function: Callable[..., Any], *arguments: Any) -> float:
        compiled = jax.jit(function)
        compiled(*arguments)
        return best(lambda: compiled(*arguments).block_until_ready())

    operations = float((4 * r**3 + 8 * r**2 * s + 8 * r * s**2).sum())
    return {
        "width": tree.width,
        "pass": operations / seconds(passes.hessian_product, levels, factored, sigma, identity),
        "product": 2 * len(square) ** 3 / seconds(jax.numpy.matmul, square, square),
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
