"""Compiler settings for programs that are called from the host."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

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


def device_bytes() -> int | None:
    """The memory of JAX's default device, where that is not the host's."""
    device = jax.default_device.value
    device = jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def quickly_compiled(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """`jax.jit`, for calls outside any trace, with the settings that compile fastest.

    JAX keeps every program, at some ten megabytes each. This forgets them after `MOST_PROGRAMS`.
    """
    traces = 0

    @wraps(function)
    def counted(*arguments: Any) -> Result:
        nonlocal traces
        traces += 1
        return function(*arguments)

    @cache
    def compiled() -> Any:
        # XLA's older CPU emitters take half the time for nearly as fast code. Only jaxlib 0.10 is
        # known to have them, and an unknown option is an error.
        older = jaxlib.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
        settings: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if older else {}
        if jax.default_backend() == "cpu":
            # Waking a second thread costs more than half of a block's plain operation saves.
            settings["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        return jax.jit(counted, compiler_options=settings, **options)

    def call(*arguments: Any) -> Result:
        nonlocal traces
        if traces > MOST_PROGRAMS:
            traces = 0
            compiled().clear_cache()
        return compiled()(*arguments)

    return call
