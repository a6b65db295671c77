"""One program over a batch of any length: in pieces of one shape, over devices and threads."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxggm.arrays.workers import chosen_devices, in_threads, one_blas_thread, threads_per_device
from jaxggm.kernels.compiling import QuicklyCompiled, on_accelerator

_AXIS = "members"
# Up to this many variables, the host's products are too small to gain from threads.
_MOST_FOR_ONE_THREAD = 500


def sparing_cores(p: int) -> AbstractContextManager[None]:
    """For host algebra on `p` variables between fits, after which BLAS's threads would spin."""
    # SciPy has a BLAS of its own, which is held only if it has been loaded.
    import scipy.linalg  # noqa: F401

    return one_blas_thread() if p <= _MOST_FOR_ONE_THREAD else nullcontext()


def spread(function: Callable[[Any, Any], Any], shared: Any, members: Any, each: int) -> Any:
    """`function(shared, members)` as NumPy arrays, with `each` members on a device at a time.

    `members` and the result are pytrees with the batch on their first axis. A short piece is
    filled with zeros, which `function` should be quick to give up on. With `each=1`, the members
    run on one device, one after another.
    """
    count = len(jax.tree.leaves(members)[0])
    devices = chosen_devices()[: 1 if each == 1 else None]
    size, program = each * len(devices), sharded(function, devices)
    if len(devices) > 1:
        shared = on_each(shared, devices)

    def run(start: int) -> Any:
        piece = jax.tree.map(lambda field: filled(field[start : start + size], size), members)
        return jax.tree.map(np.asarray, program(shared, piece))

    alone = count <= size or each == 1 or on_accelerator()
    pieces = list(in_threads(run, range(0, count, size), 1 if alone else threads_per_device()))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


def filled(field: np.ndarray, size: int) -> np.ndarray:
    """`field`, with zeros added on its first axis up to `size`."""
    if len(field) == size:
        return field
    return np.concatenate([field, np.zeros((size - len(field), *field.shape[1:]), field.dtype)])


def on_each(arrays: Any, devices: tuple[Any, ...]) -> Any:
    """A copy of `arrays` on each device."""
    return jax.device_put(arrays, NamedSharding(_mesh(devices), PartitionSpec()))


@lru_cache(maxsize=16)
def sharded(function: Callable[[Any, Any], Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """`function(shared, members)`, compiled so that each device takes a part of the members."""
    if len(devices) == 1:
        return QuicklyCompiled(function)
    split = PartitionSpec(_AXIS)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return QuicklyCompiled(jax.shard_map(function, mesh=_mesh(devices), check_vma=False, **specs))


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))
