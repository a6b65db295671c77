"""jaxggm as a guest in a sharded program. Two devices need a process of their own."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_cases import cycle

import jaxggm

SCRIPT = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
import jaxggm

plan = jaxggm.compile_graph([(0, 1), (1, 2), (2, 3), (0, 3)], method="dense")
rows = np.random.default_rng(0).standard_normal((6, 30, 4))
s = np.stack([jaxggm.moments(plan, x) for x in rows])
k = np.stack([jaxggm.solve(plan, each).precision for each in s])
explicit = jax.make_mesh((2,), ("b",), (AxisType.Explicit,))
auto = jax.make_mesh((2,), ("b",), (AxisType.Auto,))
weights = np.repeat([1, 2], 4)

def put(values, mesh):
    return jax.device_put(values, NamedSharding(mesh, P("b")))

def stays_sharded(function, values, expected):
    program = jax.jit(function).lower(values).compile()
    result = program(values)
    assert "all-gather" not in program.as_text()
    assert [len(shard.data) for shard in result.addressable_shards] == [3, 3]
    np.testing.assert_allclose(result, expected, atol=1e-6)

def mapped(function):
    return jax.shard_map(jax.vmap(function), mesh=auto, in_specs=P("b"), out_specs=P("b"))

fit = lambda s: jaxggm.solve(plan, s).precision
slope = jax.grad(lambda s: jaxggm.solve(plan, s).log_det)
stays_sharded(jax.vmap(fit), put(s, auto), k)
stays_sharded(jax.vmap(fit), put(s, explicit), k)
stays_sharded(mapped(slope), put(s, auto), -weights * k)
stays_sharded(mapped(lambda k: jaxggm.marginals(plan, k)), put(k, auto), s)
# The marginals of a fit are s again.
round_trip = jax.grad(lambda s: jaxggm.marginals(plan, fit(s)).sum())
stays_sharded(mapped(round_trip), put(s, auto), np.ones_like(s))
with jax.set_mesh(explicit):
    stays_sharded(jax.vmap(slope), put(s, explicit), -weights * k)
    times = lambda x: jaxggm.precision_product(plan, k[0], x)
    solved = lambda x: jaxggm.covariance_product(plan, k[0], times(x))
    stays_sharded(solved, put(rows[:, 0], explicit), rows[:, 0])
    np.testing.assert_allclose(fit(put(s[0], explicit)), k[0], atol=1e-6)
    assert jaxggm.fit(rows[0], plan).converged

second = jax.devices()[1]
assert all(each.devices() == {second} for each in jaxggm.solve(plan, jax.device_put(s[0], second)))
with jax.default_device(second):
    assert all(each.devices() == {second} for each in jaxggm.solve(plan, s[0]))
"""


def test_sharded_inputs_stay_sharded_and_devices_are_respected():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.usefixtures("x64")
def test_a_batch_of_symbolic_size_is_exported():
    plan = jaxggm.compile_graph(cycle(4), method="dense")
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), 8), np.float64)
    fits = jax.jit(jax.vmap(lambda s: jaxggm.solve(plan, s).log_det))
    batch = np.repeat([[1, 0.1], [1, 0.2], [1, 0.3]], 4, axis=1)
    expected = [jaxggm.solve(plan, s).log_det for s in batch]
    np.testing.assert_allclose(jax.export.export(fits)(shape).call(batch), expected, rtol=1e-6)


@pytest.mark.usefixtures("x64")
def test_a_failed_member_can_be_masked_out_of_a_gradient():
    plan = jaxggm.compile_graph(cycle(4), method="dense")
    batch = np.repeat([[1, 0.3], [1, 1.5], [1, np.nan]], 4, axis=1)

    def total(batch):
        fits = jax.vmap(lambda s: jaxggm.solve(plan, s))(batch)
        return jnp.where(fits.converged, fits.log_det, 0).sum()

    gradient = jax.jit(jax.grad(total))(batch)
    k = jaxggm.solve(plan, batch[0]).precision
    np.testing.assert_allclose(gradient[0], -np.repeat([1, 2], 4) * k, rtol=1e-6)
    assert not np.any(gradient[1:])
