"""Compiler settings for programs that are called from the host."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, wraps
from typing import Any, Generic, TypeVar

import jax
import jaxlib

Result = TypeVar("Result")

MOST_PROGRAMS = 32


def on_accelerator() -> bool:
    """Whether to plan for a GPU or the like, which is so where JAX's default device is one.

    `JAXGGM_ACCELERATOR=1` says so on any device, for tests and for compiling without a GPU.
    """
    chosen = jax.default_device.value or jax.default_backend()
    return (
        os.environ.get("JAXGGM_ACCELERATOR") == "1" or getattr(chosen, "platform", chosen) != "cpu"
    )


def device_bytes(device: Any = None) -> int | None:
    """The memory of a device, or of JAX's default one, where that is not the host's."""
    device = device or jax.default_device.value
    device = jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put a first Ctrl-C off to the end of the block.

    XLA goes on compiling after an interrupt, and crashes if Python exits meanwhile.
    """
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(
        signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    try:
        yield
    finally:
        if signal.signal(signal.SIGINT, signal.default_int_handler) is signal.default_int_handler:
            raise KeyboardInterrupt


class QuicklyCompiled(Generic[Result]):
    """`jax.jit`, for calls outside any trace, with the settings that compile fastest.

    JAX keeps every program, at some ten megabytes each. This forgets them after `MOST_PROGRAMS`.
    """

    def __init__(self, function: Callable[..., Result], **options: Any) -> None:
        self._function, self._options, self._traces = function, options, 0

    def __call__(self, *arguments: Any) -> Result:
        """`function(*arguments)`."""
        self._make_room()
        with uninterrupted():
            return self._jitted(*arguments)

    def lowered(self, *arguments: Any) -> Any:
        """The program for these arguments or their shapes, or None if it has been traced before.

        Once it is compiled, a call finds it.
        """
        self._make_room()
        before, traced = self._traces, self._jitted.trace(*arguments)
        return traced.lower() if self._traces > before else None

    def _make_room(self) -> None:
        if self._traces > MOST_PROGRAMS:
            self._traces = 0
            self._jitted.clear_cache()

    @cached_property
    def _jitted(self) -> Any:
        @wraps(self._function)
        def counted(*arguments: Any) -> Result:
            self._traces += 1
            return self._function(*arguments)

        # XLA's older CPU emitters take half the time for nearly as fast code. Only jaxlib 0.10 is
        # known to have them, and an unknown option is an error.
        older = jaxlib.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
        settings: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if older else {}
        if jax.default_backend() == "cpu":
            # Waking a second thread costs more than half of a block's plain operation saves.
            settings["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
            # By default XLA ends the process if one device waits 40 s for another.
            settings["xla_cpu_collective_call_terminate_timeout_seconds"] = 10**6
            settings["xla_cpu_collective_call_warn_stuck_seconds"] = 10**6
        return jax.jit(counted, compiler_options=settings, **self._options)


@contextmanager
def compiling_aside() -> Iterator[Callable[[Any], Any]]:
    """Gives a function that compiles a lowered program in a thread, while Python traces the next.

    That returns a future, and only fills JAX's cache. Any error is met again by the call that
    needs the program.
    """
    wide, device = jax.enable_x64.value, jax.default_device.value

    def compiled(lowered: Any) -> None:
        # These settings belong to a thread, and are part of the cache's key.
        with jax.enable_x64(wide), jax.default_device(device):
            lowered.compile()

    with uninterrupted(), ThreadPoolExecutor(3) as pool:

        def start(lowered: Any) -> Any:
            return None if lowered is None else pool.submit(compiled, lowered)

        yield start
