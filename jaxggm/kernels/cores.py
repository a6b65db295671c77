"""A CPU's cores as devices. XLA runs a program's loops one by one, but devices side by side."""

import os
from functools import cache
from typing import Any

import jax

# The top of the tree is every device's work, and beyond this many it leaves little to gain.
_MOST_DEVICES = 8


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def core_devices() -> tuple[Any, ...]:
    """A device for each core, or none if there is nothing to gain.

    They belong to a client of their own, so `jax.devices()` stays as the user has set it.
    """
    if cores() == 1 or jax.process_count() > 1:
        return ()
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=min(cores(), _MOST_DEVICES))
        return tuple(client.devices())
    except (ImportError, TypeError):  # It is not a promised name; without it a fit is only slower.
        return ()
