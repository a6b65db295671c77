"""A process that fits many graphs keeps few programs, and asks its device for memory."""

import gc

import jax
import numpy as np
import pytest
from array_cases import lattice

import jaxggm
from jaxggm.arrays import plan
from jaxggm.kernels import compiling


def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 3)
    client, total = jax.devices()[0].client, compiling.QuicklyCompiled(lambda x: x.sum())
    gc.collect()
    before = len(client.live_executables())
    assert [total(np.ones(size)) for size in range(1, 15)] == list(range(1, 15))
    gc.collect()
    assert len(client.live_executables()) - before <= 4


def test_a_fit_too_large_for_the_device_is_refused(monkeypatch):
    assert compiling.device_bytes() is None
    monkeypatch.setattr(plan, "device_bytes", lambda: 1 << 20)
    with pytest.raises(jaxggm.InputError, match=r"1\.0 MiB can be used"):
        jaxggm.compile_graph(lattice(40, 40))
