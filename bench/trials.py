"""Single measurements, each meant for a new process: `python -m bench.trials TRIAL ARGUMENT...`.

A trial prints one JSON object. Imports wait inside the functions, because they count towards the
time of a first fit. `finished` is the clock time of the first result.
"""

import json
import resource
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

TOL = 1e-6


def best(call: Callable[[], object]) -> float:
    """The best of three calls or more; a call of over 20 seconds is made once."""
    once = timeit.timeit(call, number=1)
    more = 0 if once > 20 else max(2, min(int(0.5 / once), 200))
    return min([once, *timeit.repeat(call, number=1, repeat=more)])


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


def fit(source: str, method: str = "auto") -> dict:
    """A first fit, then warm ones. The result is checked independently."""
    result, fitted, x = _first(source, method)
    import jax

    import jaxggm
    from bench import baselines, workloads

    w, plan, precision = workloads.Workload(fitted.edges, x), fitted.plan, fitted.precision
    with jax.enable_x64():
        s = jaxggm.moments(plan, x)
        warm = best(lambda: jax.block_until_ready(jaxggm.solve(plan, s, tol=TOL)))
    result |= {"warm": warm, "method": fitted.method, "iterations": fitted.iterations}
    if not (error := baselines.residual(precision, w, 200 if w.p <= 10**5 else 20)) <= 1.01 * TOL:
        raise RuntimeError(f"{method} on {source} leaves a residual of {error:.1e}")
    return result


def growth(name: str, method: str) -> dict:
    """The time of a plan and a fit by a compiled program, and the memory that they add."""
    import tracemalloc

    import jax

    import jaxggm
    from bench import workloads
    from jaxggm.arrays.plan import compiled
    from jaxggm.arrays.stages import request_for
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

    def seconds(function: Callable[..., Any]) -> float:
        compiled = jax.jit(function)
        if not jax.numpy.isfinite(compiled(s, plan)).all():
            raise RuntimeError(f"a derivative on {name} is not finite")
        return best(lambda: compiled(s, plan).block_until_ready())

    def solved(s: Any, plan: Any) -> Any:
        return jaxggm.solve(plan, s, tol=TOL)

    return {
        "fit": seconds(lambda s, plan: solved(s, plan).precision),
        "likelihood": seconds(jax.grad(lambda s, plan: solved(s, plan).log_det)),
        "other": seconds(jax.grad(lambda s, plan: (solved(s, plan).precision ** 2).sum())),
    }


def bootstrap(name: str, resamples: str) -> dict:
    """A warm bootstrap, its working memory, and a loop over the baseline on a tenth as many."""
    import tracemalloc

    import numpy as np

    import jaxggm
    from bench import baselines, workloads

    w, count, rng = workloads.load(name), int(resamples), np.random.default_rng(0)

    def ours() -> Any:
        return jaxggm.bootstrap(w.x, w.edges, count, tol=TOL)

    def loop(method: Callable[..., Any]) -> None:
        for _ in range(100):
            rows = w.x[rng.integers(len(w.x), size=len(w.x))]
            method(np.corrcoef(rows, rowvar=False), w.edges)

    if not ours().converged.all():
        raise RuntimeError(f"a resample of {name} has no fit")
    tracemalloc.start()
    kept = ours().precision.nbytes
    working = tracemalloc.get_traced_memory()[1] - kept
    tracemalloc.stop()
    methods = (baselines.covariance_ips, baselines.node_regression)
    baseline = min(timeit.timeit(lambda: loop(each), number=1) for each in methods)  # noqa: B023
    return {"warm": best(ours), "working": working, "baseline": baseline * count / 100}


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


def steps(name: str) -> dict:
    """The steps that must run one after another in a fit, by DFA and by levels.

    The levels are those of a plan made for a GPU, and the passes are counted in a real fit.
    """
    import jax
    import numpy as np

    import jaxggm
    from bench import workloads
    from jaxggm.arrays.plan import compiled
    from jaxggm.engine import passes
    from jaxggm.methods import dfa
    from jaxggm.schedule.choice import choose
    from jaxggm.schedule.levels import levels_of

    jax.config.update("jax_enable_x64", True)
    w, routes, halves = workloads.load(name), [], []

    def watch(module: Any, function: str, note: Callable[..., None], argument: int) -> None:
        original = getattr(module, function)

        def watched(*arguments: Any) -> Any:
            jax.debug.callback(note, jax.tree.leaves(arguments[argument])[0].ravel()[0])
            return original(*arguments)

        setattr(module, function, watched)

    watch(dfa, "walk", routes.append, 1)
    watch(passes, "_load", halves.append, 1)
    watch(passes, "spread", halves.append, 1)
    plans = [jaxggm.compile_graph(w.edges, w.p, method=each) for each in ("dfa", "newton")]
    for plan in plans:
        assert jaxggm.solve(plan, jaxggm.moments(plan, w.x), tol=TOL).converged
    lengths, graph = np.diff(compiled(plans[0]).program.schedule.routes), compiled(plans[0]).graph
    tree = choose(graph, "newton", "auto", accelerator=True).tree
    levels = levels_of(graph, tree, graph.p + graph.m + 1, accelerator=True)
    return {
        "dfa": sum(int(lengths[0] + lengths[int(route)]) for route in routes),
        "levels": len(halves) * sum(int(chunks.count) for chunks in levels.classes),
    }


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
    sigma = jax.jit(passes.covariances, static_argnums=(2, 3))(levels, factored, len(identity), True)[0]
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
