"""One fit on several devices, cores and hosts, against dense algebra.

More devices than one need a process of their own.
"""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from array_cases import assert_solved, covariances, lattice

import jaxggm
from jaxggm.arrays.plan import compiled
from jaxggm.kernels import cores
from jaxggm.schedule import choice

ENVIRONMENT = os.environ | {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_X64": "1",
    "no_grpc_proxy": "127.0.0.1",
    "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3])),
}

USES = """
import pickle
import jax, jax.numpy as jnp, networkx as nx, numpy as np, pytest
from array_cases import *
import jaxggm
from jaxggm.arrays.describe import describe
from jaxggm.arrays.plan import compiled
from jaxggm.schedule import front_shapes as shapes, placement

# Small tiles give this small graph both kinds of class.
placement.choose_layout = lambda *_: shapes.Layout((shapes.Shape(2, 4),), tile=4)
close = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7)
parts = nx.grid_2d_graph(9, 9), nx.triangular_lattice_graph(4, 6), nx.star_graph(9)
graph, rng = nx.disjoint_union_all([*parts, nx.empty_graph(2)]), np.random.default_rng(0)
plan = jaxggm.compile_graph(edges_of(graph), len(graph), devices=jax.devices())
levels, (i, j), s = compiled(plan).levels, places(plan), covariances(plan)
assert plan.method == "newton" and 0 < levels.below < len(levels.classes)
assert len(levels.classes[0].links.sharding.device_set) == 3

# The derivative's program holds the fit too, and the rest share one more.
program = jax.jit(lambda plan, s: jax.vjp(lambda s: jaxggm.solve(plan, s).precision, s)[1](s)[0])
rows = observations(plan.p)
fit = jaxggm.fit(rows, plan.edges, devices=jax.devices())
k = vector(plan, fit.precision.toarray())
assert compiled(fit.plan).header.devices and dense_residual(plan, k, s) <= 1e-8
sigma, weights = np.linalg.inv(matrix(plan, k)), 1 + (i != j)
both = sigma[np.ix_(i, i)] * sigma[np.ix_(j, j)] + sigma[np.ix_(i, j)] * sigma[np.ix_(j, i)]
close(program(plan, s), -np.linalg.solve((both * weights / 2).T, s))

x, key = rng.standard_normal(plan.p), jax.random.key(0)
gap = rng.random(plan.p) < 0.5

@jax.jit
def uses(plan, k):
    draws, pulled = jax.vjp(lambda k: jaxggm.sample(key, plan, k, plan.p), k)
    return (
        jax.jvp(lambda k: jaxggm.marginals(plan, k), (k,), (k,)),
        jaxggm.log_density(plan, k, x),
        jaxggm.condition(plan, k, jnp.where(gap, np.nan, x)).mean,
        draws,
        pulled(draws)[0],
    )

(marginals, change), density, mean, draws, slope = uses(plan, k)
whole = matrix(plan, k)
close(marginals, s), close(change, -s)
close(density, (np.linalg.slogdet(whole / 2 / np.pi)[1] - x @ whole @ x) / 2)
close(mean[gap], -np.linalg.solve(whole[np.ix_(gap, gap)], whole[np.ix_(gap, ~gap)] @ x[~gap]))
root = np.linalg.solve(jax.random.normal(key, (plan.p, plan.p)), draws)
close(root.T @ root, sigma)
# Draws scale as the inverse root of K.
close(slope @ k, -np.sum(draws**2) / 2)

# So small a tied fit would otherwise stay on the host.
from jaxggm.gaussian.missing import algebra
terms = {"I": np.eye(plan.p), "A": matrix(plan, 1.0 * (i != j))}
on_host, algebra.MAX_DENSE_VARIABLES = jaxggm.fit_tied(rows, terms), 0
tied = jaxggm.fit_tied(rows, terms, devices=jax.devices())
assert compiled(tied.plan).header.devices
close(tied.coefficients["estimate"], on_host.coefficients["estimate"])

close(jax.jit(lambda k: jaxggm.marginals(plan, k))(k), s)
assert not compiled(pickle.loads(pickle.dumps(plan))).header.devices
for devices in jax.devices(), jax.devices()[2:]:
    tiny = jaxggm.compile_graph(cycle(5), devices=devices)
    assert_solved(tiny, solution := jaxggm.solve(tiny, covariances(tiny)), covariances(tiny))
assert solution.log_det.devices() == {*devices}
with pytest.raises(jaxggm.InputError, match="'dfa' .* cannot be split"):
    jaxggm.compile_graph(cycle(5), method="dfa", devices=jax.devices())
jaxggm.arrays.plan.available = lambda: 1 << 16
with pytest.raises(jaxggm.InputError, match="Each of 3 devices") as refusal:
    jaxggm.compile_graph(plan, devices=jax.devices())
assert f"{describe(plan, devices=3)['bytes_per_device']:.3g}" in str(refusal.value)
"""

HOSTS = """
import os, sys
import jax, numpy as np, pytest
from array_cases import dense_residual, lattice
import jaxggm
from bench import workloads
from jaxggm.arrays import driver
from jaxggm.arrays.plan import compiled

address, process = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address,
    heartbeat_timeout_seconds=20,
)
with pytest.raises(jaxggm.InputError, match="differ in their graph"):
    jaxggm.compile_graph(lattice(15, 15 + process), devices=jax.devices())
w = workloads.load("field-16-1")
plan, s = jaxggm.compile_graph(w.edges, devices=jax.devices()), np.concatenate(w.moments())
assert len(compiled(plan).levels.classes[0].links.addressable_shards) == 2
with pytest.raises(jaxggm.InputError, match="differ in their data"):
    jaxggm.fit(w.x[process:], plan)

reports = []
report = lambda *figures: reports.append(figures)
fitted, _ = driver.run(plan, s, tol=1e-8, max_iter=None, init=None, report=report)
assert dense_residual(plan, fitted.precision, s) <= 1e-8 and fitted.iterations < 35
assert bool(reports) == (process == 0)
np.testing.assert_allclose(jaxggm.marginals(plan, fitted.precision), s, atol=1e-7)
assert np.isnan(jaxggm.marginals(plan, fitted.precision * (1 + process))).all()
rows, halves = w.x[:, :2].copy(), np.arange(len(w.x)) % 2
rows[halves == 1, 0] *= -1
compared = jaxggm.compare_groups(rows, halves, [(0, 1)], permutations=19)
assert compared.edge_table()["p_value"].tolist() == [1 / 20]
print("agreed", flush=True)

advance = driver._advance
if process == 1:
    class Dying:
        lowered = advance.lowered
        def __call__(self, *arguments):
            os._exit(7)
    driver._advance = Dying()
jaxggm.solve(plan, s)
print("finished alone")
"""


def test_three_devices_on_several_components():
    environment = ENVIRONMENT | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", USES], env=environment, check=True, timeout=1200)


def test_two_hosts_agree_refuse_to_differ_and_end_together():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = {"env": ENVIRONMENT | {"JAX_NUM_CPU_DEVICES": "2"}, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", HOSTS, address]
    processes = [subprocess.Popen([*command, number], text=True, **options) for number in "01"]
    try:
        outputs = [process.communicate(timeout=1200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("agreed" in output and "alone" not in output for output in outputs)
    assert processes[0].returncode != 0 and processes[1].returncode == 7


@pytest.mark.usefixtures("x64")
def test_a_plain_fit_shares_the_cores_and_leaves_jax_its_devices(monkeypatch):
    monkeypatch.setattr(choice, "_SHARED", 100)
    monkeypatch.setattr(cores, "cores", lambda: 2)
    monkeypatch.setattr("jaxggm.methods.compiled.core_devices", cores.core_devices.__wrapped__)
    before, plan = jax.devices(), jaxggm.compile_graph(lattice(10, 40), method="newton")
    assert len(compiled(plan).for_one_fit("newton").header.devices) == 2
    solution = jaxggm.solve(plan, covariances(plan))
    assert_solved(plan, solution, covariances(plan))
    assert jax.devices() == before
    assert all(np.isfinite(field).all() and field.devices() <= {*before} for field in solution)


@pytest.mark.parametrize("devices", [[], ["cpu"], 2, jax.devices() * 2])
def test_what_are_no_devices(devices):
    with pytest.raises(jaxggm.InputError, match="devices must be"):
        jaxggm.compile_graph(lattice(3, 3), devices=devices)
