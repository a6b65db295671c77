"""The processes of `jax.distributed` that share one fit must all ask for the same one."""

import hashlib
from typing import Any

import numpy as np

from jaxggm.arrays.workers import from_every_process
from jaxggm.errors import InputError


def require_alike(what: str, *values: Any) -> None:
    """Raise `InputError` in every process unless all have the same arrays and strings."""
    digest = hashlib.sha256()
    for value in map(np.ascontiguousarray, values):
        digest.update(f"{value.dtype}{value.shape}".encode())
        digest.update(value.data if value.size else b"")
    every = np.asarray(from_every_process(np.frombuffer(digest.digest(), np.int32)))
    for other in np.flatnonzero((every != every[0]).any(axis=1))[:1]:
        raise InputError(
            f"Processes 0 and {other} differ in their {what}. Each process that shares a fit must "
            "make the same call, with all of the data."
        )
