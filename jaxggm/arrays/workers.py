"""Where work that is driven from the host runs: on which devices, and in how many threads."""

import os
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

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
_PLACED: ContextVar[tuple[Any, ...]] = ContextVar("placed", default=())


def chosen_devices() -> tuple[Any, ...]:
    """This process's devices: those of `jax.set_mesh`, or of `jax.default_device`, or else all."""
    if devices := _PLACED.get():
        return devices
    mesh, default = jax.sharding.get_mesh(), jax.default_device.value
    if not mesh.empty and mesh.local_devices:
        return tuple(mesh.local_devices)
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


@contextmanager
def placed(devices: tuple[Any, ...] = ()) -> Iterator[None]:
    """Compute in float64 on the chosen devices, free of the axes of the caller's mesh."""
    devices = devices or chosen_devices()
    with ExitStack() as stack:
        stack.callback(_PLACED.reset, _PLACED.set(devices))
        stack.enter_context(jax.enable_x64())
        # Each of these settings is part of a compiled program's key, so none is made needlessly.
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


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    so the first of overlapping holders lowers it, and the last puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._undo = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(_thread_pools().limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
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

    return process_allgather(arrays)
