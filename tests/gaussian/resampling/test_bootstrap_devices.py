"""The same resamples from one device, two processes with two devices each, or a chosen device."""

import os
import socket
import subprocess
import sys

import numpy as np
from gaussian_cases import ring, rows

import jaxggm

PROGRAM = """
import sys

import jax
import numpy as np

import jaxggm
from jaxggm.arrays import spreading

folder, address, process = sys.argv[1], sys.argv[2], int(sys.argv[3])
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=process,
    cluster_detection_method="deactivate",
    coordinator_bind_address=address,
)
x, edges = np.load(f"{folder}/x.npy"), np.load(f"{folder}/edges.npy")
call, fits, devices = spreading.Spread.__call__, [], set()


def recorded(stage, requests):
    fits.append(len(requests.s))
    empty = jax.tree.map(lambda a: np.zeros_like(a, shape=(stage.sizes[0], *a.shape[1:])), requests)
    shards = stage._program(stage._shared, empty).precision.addressable_shards
    devices.update(shard.device.id for shard in shards)
    assert sum(len(shard.data) for shard in shards) == stage.sizes[0]
    return call(stage, requests)


spreading.Spread.__call__ = recorded
many = jaxggm.bootstrap(x, edges, 700, seed=3).precision
share = sum(fits)
few = jaxggm.bootstrap(x, edges, 5, seed=3).precision
try:
    jaxggm.bootstrap(x, edges, 5, seed=process)
except jaxggm.InputError as error:
    print(error)
np.savez(f"{folder}/{process}.npz", many=many, few=few, share=share, devices=list(devices))

second = jax.local_devices()[1]
for chosen in (jax.default_device(second), None):
    devices.clear()
    with chosen or jax.set_mesh(jax.make_mesh((1,), ("rows",), devices=[second])):
        np.testing.assert_allclose(jaxggm.bootstrap(x, edges, 700, seed=3).precision, many, 1e-6)
    assert devices == {second.id}, devices
"""


def test_two_processes_with_two_devices_each(tmp_path):
    x, edges = rows(), np.array(ring(5))
    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "edges.npy", edges)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", PROGRAM, tmp_path, address]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    options = {"env": environment, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([*command, number], text=True, **options) for number in "01"]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert all("different data or arguments" in output for output in outputs)

    expected = jaxggm.bootstrap(x, edges, 700, seed=3).precision
    results = [dict(np.load(tmp_path / f"{number}.npz")) for number in "01"]
    for result in results:
        np.testing.assert_allclose(result["many"], expected, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(result["few"], expected[:5], rtol=1e-6, atol=1e-7)
        assert result["share"] > 0
    assert sum(result["share"] for result in results) == 700
    assert len({device for result in results for device in result["devices"]}) == 4
