"""One program over a batch of any length: in pieces of few shapes, over devices and threads."""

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


def sparing_cores(p: int = 0) -> AbstractContextManager[None]:
    """Keep BLAS's threads from spinning on the fits' cores, unless `p` variables need them."""
    # SciPy has a BLAS of its own, which is held only if it has been loaded.
    import scipy.linalg  # noqa: F401

    return one_blas_thread() if p <= _MOST_FOR_ONE_THREAD else nullcontext()


class Spread:
    """`function(shared, members)` with `shared` copied to each device, which takes some members.

    `members` and the result are pytrees of NumPy arrays with the batch on their first axis. A call
    of the program takes one of `sizes` members, which are `each` times the devices. A short piece
    is filled with zeros, which `function` should be quick to give up on.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        each: list[int],
        devices: tuple[Any, ...],
    ) -> None:
        self.sizes = tuple(count * len(devices) for count in each)
        self._program, self._shared = _sharded(function, devices), shared
        if len(devices) > 1:
            self._shared = jax.device_put(shared, NamedSharding(_mesh(devices), PartitionSpec()))

    def __call__(self, members: Any, threads: int = 1) -> Any:
        """The results of all the members."""
        count, step = len(jax.tree.leaves(members)[0]), self.sizes[-1]

        def run(start: int) -> Any:
            size = next((size for size in self.sizes if size >= count - start), step)
            piece = jax.tree.map(lambda field: _filled(field[start : start + step], size), members)
            return jax.tree.map(np.asarray, self._program(self._shared, piece))

        pieces = list(in_threads(run, range(0, count, step), threads if count > step else 1))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


def spread(function: Callable[[Any, Any], Any], shared: Any, members: Any, each: int) -> Any:
    """One call of a `Spread`. With `each=1`, the members run on one device, one after another."""
    devices = chosen_devices()[: 1 if each == 1 else None]
    threads = 1 if each == 1 or on_accelerator() else threads_per_device()
    return Spread(function, shared, [each], devices)(members, threads)


def _filled(field: np.ndarray, size: int) -> np.ndarray:
    if len(field) == size:
        return field
    return np.concatenate([field, np.zeros((size - len(field), *field.shape[1:]), field.dtype)])


@lru_cache(maxsize=16)
def _sharded(function: Callable[[Any, Any], Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    if len(devices) == 1:
        return QuicklyCompiled(function)
    split = PartitionSpec(_AXIS)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return QuicklyCompiled(jax.shard_map(function, mesh=_mesh(devices), check_vma=False, **specs))


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))
