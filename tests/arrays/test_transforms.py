"""`jit`, `vmap`, reuse of compiled programs, and lowering for a GPU."""

import re
import subprocess
import sys
from contextlib import contextmanager

import chex
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from array_cases import (
    PRODUCTION,
    assert_solved,
    covariances,
    cycle,
    edges_of,
    lattice,
    observations,
    vector,
)
from gaussian_cases import four_cycle

import jaxggm
from jaxggm import Status
from jaxggm.arrays import driver, legs
from jaxggm.arrays.plan import compiled
from jaxggm.kernels.compiling import QuicklyCompiled

pytestmark = pytest.mark.usefixtures("x64")


@contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_long_fit_compiles_each_of_its_programs_once(dtype, monkeypatch):
    monkeypatch.setattr(driver, "_BRIEF", 0)
    for name, options in ("begin", {}), ("advance", {"donate_argnums": 1}), ("finish", {}):
        monkeypatch.setattr(driver, f"_{name}", QuicklyCompiled(getattr(driver, name), **options))
    with jax.enable_x64(dtype is np.float64):
        plan = jaxggm.compile_graph(lattice(4, 5), method="dfa")
        s = covariances(plan).astype(dtype)
        with compilations() as seen:
            assert all(jaxggm.solve(plan, s).converged for _ in range(2))
    names = [each["fun_name"] for each in seen]
    assert [names.count(f"jit({name})") for name in ("begin", "advance", "finish")] == [1, 1, 1]


def test_a_gradient_traces_the_fit_once(monkeypatch):
    traces, in_lanes = [], legs.in_lanes
    monkeypatch.setattr(legs, "in_lanes", lambda *each: traces.append(1) or in_lanes(*each))
    # No other test has a pattern of this length.
    plan = jaxggm.compile_graph(lattice(2, 1500), method="dfa")
    s = jax.ShapeDtypeStruct((plan.p + plan.m,), np.float32)
    jax.eval_shape(jax.grad(lambda s: jaxggm.solve(plan, s).precision.sum()), s)
    assert len(traces) == 1


def member(solution, *index):
    return jax.tree.map(lambda field: np.asarray(field)[index], solution)


@pytest.mark.parametrize("method", PRODUCTION)
def test_nested_vmap_equals_a_loop(method):
    plan = jaxggm.compile_graph(lattice(3, 4), method=method)
    batch = np.stack([covariances(plan, seed=seed) for seed in range(21)]).reshape(3, 7, -1)
    batch[1, 2, 0] = np.nan
    with jax.numpy_rank_promotion("raise"):
        solutions = jax.vmap(jax.vmap(lambda s: jaxggm.solve(plan, s)), 1, 1)(batch)
    for index in np.ndindex(3, 7):
        alone = jaxggm.solve(plan, batch[index])
        assert solutions.status[index] == alone.status
        np.testing.assert_allclose(solutions.precision[index], alone.precision, atol=1e-7)
    assert np.sum(solutions.converged) == 20


def test_auto_hands_over_to_newton_in_a_batch():
    plan = jaxggm.compile_graph(cycle(4))
    batch = np.stack([vector(plan, four_cycle(a)) for a in (0.2, 0.7071, 0.9)])
    solutions = jax.jit(jax.vmap(jaxggm.solve, (None, 0)))(plan, batch)
    assert solutions.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NO_MLE]
    assert_solved(plan, member(solutions, 0), batch[0])
    assert solutions.precision[1, 0] == pytest.approx(1 / (1 - 2 * 0.7071**2), rel=1e-3)


def test_vmap_over_graphs():
    graphs = [nx.gnm_random_graph(10, 18, seed=seed) for seed in range(3)]
    plans = [jaxggm.compile_graph(graph, method="dense") for graph in graphs]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *plans)
    x = observations(10)
    solutions = jax.vmap(lambda plan: jaxggm.solve(plan, jaxggm.moments(plan, x)))(stacked)
    for number, plan in enumerate(plans):
        assert_solved(plan, member(solutions, number), np.asarray(jaxggm.moments(plan, x)))


def test_new_data_and_tolerances_trace_nothing():
    chex.clear_trace_counter()
    plan = jaxggm.compile_graph(lattice(3, 4), method="dfa")

    @jax.jit
    @chex.assert_max_traces(n=1)
    def fit(plan, x, tol):
        return jaxggm.solve(plan, jaxggm.moments(plan, x), tol=tol)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for seed, tol in enumerate([1e-6, 1e-9]):
            solution = fit(plan, observations(12, seed=seed), tol)
            assert_solved(plan, solution, covariances(plan, seed=seed), tol)


@pytest.mark.parametrize("method", ["auto", "dfa", "dense"])
def test_graphs_of_like_size_share_few_programs(method):
    """The level pass fits its shapes to each tree, so Newton's method makes no such promise."""
    alike = {}
    for edge in range(0, 210, 30):
        plan = jaxggm.compile_graph(np.delete(lattice(10, 12), edge, axis=0), method=method)
        arrays, structure = jax.tree.flatten(compiled(plan).program)
        alike.setdefault((structure, *(each.shape for each in arrays)), []).append(plan)
    first, second, *others = max(alike.values(), key=len)
    assert others

    assert jaxggm.solve(first, covariances(first)).converged
    with compilations() as seen:
        assert jaxggm.solve(second, covariances(second)).converged
    assert not seen
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1)
    assert seen


def test_a_result_has_the_same_bits_whatever_was_fitted_before():
    code = (
        "import sys, hashlib, jaxggm, networkx as nx, numpy as np\n"
        "x = np.random.default_rng(0).standard_normal((200, 130))\n"
        "for p in sys.argv[1:]:\n"
        "    graph = nx.connected_watts_strogatz_graph(int(p), 4, 0.2, seed=0)\n"
        "    plans = [jaxggm.compile_graph(graph, method=m) for m in ('newton', 'dfa', 'auto')]\n"
        "k = jaxggm.fit(x[:, : int(p)], plans[-1]).precision_vector\n"
        "import jax\n"
        "print([leaf.shape for leaf in jax.tree.leaves(plans)], hashlib.sha1(k).hexdigest())"
    )
    alone, after = (
        subprocess.check_output([sys.executable, "-c", code, *sizes])
        for sizes in (["110"], ["130", "120", "110"])
    )
    assert alone == after


def test_constants_inside_jit():
    s = covariances(jaxggm.compile_graph(cycle(4)))
    inside = jax.jit(lambda t: t * jaxggm.solve(jaxggm.compile_graph(cycle(4)), s).log_det)(2.0)
    assert inside == 2 * jaxggm.solve(jaxggm.compile_graph(cycle(4)), s).log_det


@pytest.mark.parametrize("method", ["auto", *PRODUCTION])
def test_lowers_for_cuda_without_the_host(method):
    plan = jaxggm.compile_graph(edges_of(nx.gnp_random_graph(150, 0.06, seed=0)), method=method)

    def fit(plan, x):
        return jaxggm.solve(plan, jaxggm.moments(plan, x)).precision

    def everything(x):
        gradient = jax.grad(lambda x: fit(plan, x).sum())(x[0])
        return gradient, jax.vmap(fit, (None, 0))(plan, x)

    rows = jax.ShapeDtypeStruct((2, 40, plan.p), np.float32)
    text = jax.export.export(jax.jit(everything), platforms=["cuda"])(rows).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in calls if "callback" in name or "lapack" in name]
    assert "xla_cpu_small_call" not in text


@pytest.mark.parametrize("method", ["dfa", "newton"])
def test_no_loop_copies_a_buffer_or_grows_with_the_graph(method):
    """A copy of the tree's buffer at each step would make a sweep quadratic."""
    programs = []
    for p in (3000, 30_000):
        plan = jaxggm.compile_graph(cycle(p), method=method)
        programs.append(jax.jit(jaxggm.solve).lower(plan, np.ones(2 * p)))
    small, large = (each.as_text().count("\n") for each in programs)
    assert large < 1.1 * small
    record = compiled(plan)
    length = record.program.schedule.buffer_length if method == "dfa" else record.levels.pool_length
    executable = programs[1].compile()
    copies = re.findall(rf"f64\[{length}\]\S* copy\(.*", executable.as_text())
    assert not [line for line in copies if line.count("while/body") > 1]
    assert executable.memory_analysis().temp_size_in_bytes < 3000 * p


def test_a_plan_is_a_pytree_before_any_other_name_is_used():
    code = (
        "import jax, jaxggm, networkx\n"
        "plan = jaxggm.compile_graph(networkx.grid_2d_graph(8, 8), method='dfa')\n"
        "assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(plan))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("method", PRODUCTION)
def test_a_batch_makes_no_batched_lapack_call(method):
    """Two of those at once, from threads or devices, can deadlock XLA."""
    graph = nx.compose(nx.gnp_random_graph(530, 0.01, seed=0), nx.complete_graph(20))
    plan = jaxggm.compile_graph(edges_of(graph), method=method)
    batch = jax.ShapeDtypeStruct((3, plan.p + plan.m), np.float64)
    text = jax.jit(jax.vmap(jaxggm.solve, (None, 0))).lower(plan, batch).as_text()
    calls = re.findall(r"@lapack_\w+\(.*?: \(tensor<(\w+)xf64>", text)
    assert all(shape.count("x") == 1 for shape in calls)
    assert calls or method != "dense"
