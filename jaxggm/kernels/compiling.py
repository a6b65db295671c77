"""Compiler settings for programs that are called from the host."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import jaxlib

Result = TypeVar("Result")


def on_accelerator() -> bool:
    """Whether to plan for a GPU or the like, which is so where JAX's default device is one.

    `JAXGGM_ACCELERATOR=1` says so on any device, for tests and for compiling without a GPU.
    """
    return os.environ.get("JAXGGM_ACCELERATOR") == "1" or jax.default_backend() != "cpu"


def quickly_compiled(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """`jax.jit`, for calls outside any trace, with the settings that compile fastest."""

    @cache
    def compiled() -> Callable[..., Result]:
        # XLA's older CPU emitters take half the time for equally fast code. Only jaxlib 0.10 is
        # known to have them, and an unknown option is an error.
        older = jaxlib.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
        settings = {"xla_cpu_use_fusion_emitters": False} if older else None
        return jax.jit(function, compiler_options=settings, **options)

    return lambda *arguments: compiled()(*arguments)
