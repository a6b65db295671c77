"""Threads and devices for host-driven work. Iterators are stepped by hand, so nothing is timed."""

import jax
import pytest
from threadpoolctl import ThreadpoolController

from jaxggm.arrays import workers


def test_results_keep_their_order_and_few_are_pending():
    taken = []
    items = (taken.append(item) or item for item in range(50))
    for number, result in enumerate(workers.in_threads(lambda item: -item, items, 3)):
        assert result == -number
        assert len(taken) <= number + 6
    assert len(taken) == 50


def test_threads_get_float64_and_the_devices_but_not_the_mesh():
    def seen(_):
        return jax.numpy.ones(1).dtype, workers.chosen_devices(), jax.sharding.get_mesh().empty

    device = jax.local_devices()[-1]
    mesh = jax.make_mesh((1,), ("rows",), devices=[device])
    with jax.set_mesh(mesh):
        for threads in (1, 2):
            assert list(workers.in_threads(seen, "ab", threads)) == [(float, (device,), True)] * 2
        assert jax.sharding.get_mesh() == mesh


def test_overlapping_work_leaves_blas_as_it_was():
    blas = workers._thread_pools()
    if not blas.info():
        pytest.skip("threadpoolctl finds no BLAS here")

    def counts():
        return {pool["num_threads"] for pool in blas.info()}

    with ThreadpoolController().limit(limits=3, user_api="blas"):
        first, second = (workers.in_threads(lambda k: 1 / k, [2, 1, 0], 2) for _ in range(2))
        assert (next(first), next(second), counts()) == (0.5, 0.5, {1})
        first.close()
        assert counts() == {1}
        with pytest.raises(ZeroDivisionError):
            list(second)
        assert counts() == {3}
