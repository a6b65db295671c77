"""Where work that is driven from the host runs: on which devices, and in how many threads."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxggm.errors import InputError
from jaxggm.kernels.cores import cores
from jaxggm.report.messages import warn

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
_PLACED: ContextVar[tuple[Any, ...]] = ContextVar("placed", default=())


def chosen_devices() -> tuple[Any, ...]:
    """This process's devices: those of `jax.set_mesh`, or of `jax.default_device`, or else all.

    The CPU stands in for devices that have no float64.
    """
    if devices := _PLACED.get():
        return devices
    with jax.core.eval_context():
        mesh, default = jax.sharding.get_mesh(), jax.default_device.value
    if not mesh.empty and mesh.local_devices:
        devices = tuple(mesh.local_devices)
    elif default is None or isinstance(default, str):
        devices = tuple(jax.local_devices(backend=default))
    else:
        devices = (default,)
    return devices if _has_float64(devices[0]) else _instead_of(devices[0].platform)


def _has_float64(device: Any) -> bool:
    return device.platform.lower() not in ("metal", "mps", "neuron", "tpu")


@cache
def _instead_of(platform: str) -> tuple[Any, ...]:
    if not (devices := host_device()):
        raise InputError(
            f"statistics need float64, which a {platform} device lacks, and JAX was started "
            "without its CPU; add cpu to JAX_PLATFORMS"
        )
    warn(
        f"a {platform} device has no float64, so statistics are computed on the CPU; solve and "
        "the other array functions still run on the device, in float32"
    )
    return devices


@contextmanager
def placed(devices: tuple[Any, ...] = ()) -> Iterator[None]:
    """Compute in float64 on the chosen devices, free of the caller's trace, mesh and debugging.

    Padding and failed resamples are NaN by design, and a fit that is not compiled takes hours.
    """
    devices = devices or chosen_devices()
    with ExitStack() as stack:
        stack.callback(_PLACED.reset, _PLACED.set(devices))
        stack.enter_context(jax.core.eval_context())
        stack.enter_context(jax.enable_x64())
        # Each of these settings is part of a compiled program's key, so none is made needlessly.
        for flag in ("debug_nans", "debug_infs", "disable_jit"):
            if getattr(jax.config, f"jax_{flag}"):
                stack.enter_context(getattr(jax, flag)(False))
        if not jax.sharding.get_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        if devices[0] != (jax.default_device.value or jax.local_devices()[0]):
            stack.enter_context(jax.default_device(devices[0]))
        yield


def host_device() -> tuple[Any, ...]:
    """A CPU device, unless JAX was started without one."""
    try:
        return (jax.local_devices(backend="cpu")[0],)
    except RuntimeError:
        return ()


def threads_per_device() -> int:
    """The threads that keep the cores busy, when each runs a program on all chosen CPU devices."""
    return max(1, min(cores() // len(chosen_devices()), _MOST_THREADS))


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """`map(function, items)`, with each call `placed`, and at most `2 * threads` of them pending.

    Close the iterator if it may be left unfinished, since it holds BLAS to one thread.
    """
    devices = chosen_devices()

    def call(item: Item) -> Result:
        with placed(devices):
            return function(item)

    if threads == 1:
        yield from map(call, items)
        return
    pending: deque[Future[Result]] = deque()
    with one_blas_thread(), ExitStack() as stack:
        pool = ThreadPoolExecutor(threads)
        stack.callback(pool.shutdown, cancel_futures=True)
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) == 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class _Blas:
    """BLAS's threads spin on the cores that fits need. Their count is one for the whole process,
    and threadpoolctl lets only the thread that lowered it put it back. So the first thread to
    come holds it for as long as it needs it, and others meanwhile leave it alone.
    """

    def __init__(self) -> None:
        self._lock, self._holds, self._owner = threading.Lock(), 0, 0
        self._undo = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holds:
                self._owner = threading.get_ident()
                self._undo.enter_context(_thread_pools().limit(limits=1))
            own = self._owner == threading.get_ident()
            self._holds += own
        try:
            yield
        finally:
            with self._lock:
                self._holds -= own
                if own and not self._holds:
                    self._undo.close()


_BLAS = _Blas()


def one_blas_thread() -> AbstractContextManager[None]:
    """Hold BLAS to one thread. Such contexts may overlap, in any threads."""
    return _BLAS.held()


def _thread_pools() -> ThreadpoolController:
    return _loaded_pools("scipy.linalg" in sys.modules)


@cache
def _loaded_pools(with_scipy: bool) -> ThreadpoolController:
    """SciPy brings a BLAS of its own, which a controller that was made earlier does not see."""
    return ThreadpoolController().select(user_api="blas")


def from_every_process(arrays: Any) -> Any:
    """The arrays of each process under `jax.distributed`, stacked on a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda array: array[None], arrays)
    from jax.experimental.multihost_utils import process_allgather

    # Its own arrays are read-only.
    return jax.tree.map(lambda array: array.copy(), process_allgather(arrays))
