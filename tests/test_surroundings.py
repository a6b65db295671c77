"""Threads, JAX's flags, odd devices and odd Pythons, and what is assumed of XLA."""

import importlib.util
import lzma
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussian_cases import assert_is_the_estimate, covariance, ring, rows
from threadpoolctl import threadpool_info

import jaxggm
from jaxggm.arrays import workers
from jaxggm.kernels.compiling import QuicklyCompiled
from jaxggm.kernels.fused import one_kernel

X = rows()


def python(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_work_that_overlaps_in_two_threads_leaves_blas_as_it_was():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info()]

    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        # A thread that ends gives up its hold on the count, which it leaves at 3.
        with ThreadPoolExecutor(1) as gone:
            usual = gone.submit(workers._thread_pools().limit, limits=3).result()
        before, first, second = counts(), workers.one_blas_thread(), workers.one_blas_thread()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        other.submit(second.__exit__, None, None, None).result()
        after = counts()
    usual.restore_original_limits()
    assert after == before


@pytest.mark.parametrize("flag", [jax.debug_nans, jax.debug_infs, jax.disable_jit])
def test_statistics_under_a_debugging_flag(flag):
    expected = jaxggm.bootstrap(X, ring(5), 20).intervals()
    with flag(True):
        assert jaxggm.bootstrap(X, ring(5), 20).intervals().equals(expected)


def test_a_fit_of_constants_inside_jit():
    graph = [(0, 2), (2, 4), (4, 1), (1, 3), (3, 0)]

    @jax.jit
    def shifted(x):
        return x + jaxggm.fit(X, graph).deviance + jaxggm.rake([[0], [1]], {0: [4, 2]})[0]

    found, fit = shifted(0.0), jaxggm.fit(X, graph)
    assert_is_the_estimate(fit, covariance(X), graph)
    assert found == pytest.approx(fit.deviance + 4)


def test_statistics_leave_a_device_that_has_no_float64():
    """The second of two CPU devices plays the part."""
    code = """if True:
        import jax, jaxggm, numpy as np
        from jaxggm.arrays import driver, workers
        host, other = jax.devices()
        workers._has_float64 = lambda device: device == host
        used, whole = [], driver._whole
        driver._whole = lambda *given: used.append(whole(*given)) or used[-1]
        with jax.default_device(other):
            x = np.random.default_rng(0).standard_normal((60, 5))
            assert jaxggm.fit(x, [(k, (k + 1) % 5) for k in range(5)]).converged
        assert used and all(each.precision.devices() == {host} for each in used)
    """
    result = python(code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("has no float64, so statistics are computed on the CPU") == 1


def test_xla_still_makes_one_kernel_of_a_marked_loop():
    """Nothing documents the attribute. Were it dropped, small fits would be right, and slow."""

    # A program that comes from the cache has lost its kernels' names, so this one is always new.
    end = np.random.default_rng().uniform(1, 9)

    def loop(x):
        return jax.lax.while_loop(lambda y: y[0] < end, lambda y: jnp.sin(y[::-1]) + y, x)

    def is_one_kernel(function):
        lowered = jax.jit(function).lower(jax.ShapeDtypeStruct((1 << 22,), np.float32))
        return b"hlo_opcode__call" in lowered.compile().runtime_executable().serialize()

    with jax.default_device(jax.devices("cpu")[0]):
        assert is_one_kernel(lambda x: one_kernel(loop, x))
        # Later versions join so plain a loop unasked.
        if jax.__version__.startswith("0.10."):
            assert not is_one_kernel(loop)


@pytest.mark.parametrize("stream", [None, object()])
def test_a_stderr_that_cannot_say_whether_it_is_a_terminal(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    assert jaxggm.fit(X, ring(5)).converged


def test_a_python_built_without_lzma(cli):
    Path("data.xz").write_bytes(lzma.compress(Path("data.csv").read_bytes()))
    code = """if True:
        import sys
        sys.modules.pop("lzma", None)
        sys.modules["_lzma"] = None
        from jaxggm.inputs.files.loading import Dialect, read_table
        print(read_table("data.csv", Dialect()).count)
        read_table("data.xz", Dialect())
    """
    result = python(code)
    assert result.stdout == "5\n" and "built without _lzma; unpack data.xz" in result.stderr


def test_ctrl_c_waits_for_the_compiler():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread sees signals")
    steps = []

    def traced(x):
        signal.raise_signal(signal.SIGINT)
        steps.append("traced")
        return x

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        QuicklyCompiled(traced)(1.0)
    assert (steps, signal.signal(signal.SIGINT, before)) == (["traced"], signal.default_int_handler)


def test_the_paths_of_old_pickles_can_be_looked_up():
    assert importlib.util.find_spec("jaxggm.stats").name == "jaxggm.stats"
    assert importlib.util.find_spec("jaxggm.stats.nothing") is None


def test_mahalanobis_of_incomplete_rows():
    estimator = pytest.importorskip("jaxggm.sklearn").GraphicalCovariance(ring(5), missing="drop")
    sigma, centred = estimator.fit(X).covariance_, X[:2] - estimator.location_
    expected = [
        c[k:] @ np.linalg.solve(sigma[k:, k:], c[k:]) for c, k in zip(centred, (0, 2), strict=True)
    ]
    holed = np.where([[0] * 5, [1, 1, 0, 0, 0]], np.nan, X[:2])
    np.testing.assert_allclose(estimator.mahalanobis(holed), expected)


def test_numpyro_infers_shapes():
    normal = pytest.importorskip("jaxggm.numpyro").GraphicalNormal
    plan = jaxggm.compile_graph(ring(5))
    assert normal.infer_shapes((3, 1, 5), plan, (2, 10)) == ((3, 2), (5,))
    assert normal.infer_shapes(loc=(), plan=plan, precision=(10,)) == ((), (5,))
