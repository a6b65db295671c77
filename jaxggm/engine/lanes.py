"""The layout that a batch of fits gets under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxggm.engine.iteration import Request
from jaxggm.engine.solution import Solution
from jaxggm.kernels.meshes import on_each_shard

Fit = Callable[[Any, Request], Solution]


def in_lanes(fit: Fit, lanes: int | None) -> Fit:
    """`fit(indices, request)`, which under any nest of `vmap` runs `lanes` members at a time.

    On a CPU a few members fill the vector unit and stay in the cache, and a slow one holds up
    only its own group. Members that differ in their indices share nothing, and go one by one.
    With `lanes=None` the whole batch runs at once.
    """

    def many(indices: Any, requests: Request) -> Solution:
        return on_each_shard(local, indices, requests)

    def local(indices: Any, requests: Request) -> Solution:
        count = requests.s.shape[0]
        if lanes is None:
            return jax.vmap(partial(fit, indices))(requests)
        # Under `jax.export` the count may be a symbol.
        size = min(count, lanes) if isinstance(count, int) else 1
        if size <= 1:
            return lax.map(partial(fit, indices), requests)
        groups = -(-count // size)

        def grouped(array: Any) -> Any:
            widths = [(0, groups * size - count)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, widths, mode="edge").reshape(groups, size, *array.shape[1:])

        results = lax.map(jax.vmap(partial(fit, indices)), jax.tree.map(grouped, requests))
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], results)

    def flattening(function: Fit, rank: int) -> Fit:
        wrapped = custom_vmap(function)

        @wrapped.def_vmap
        def rule(size: int, mapped: Any, indices: Any, request: Request) -> tuple[Solution, Any]:
            request = jax.tree.map(partial(_batched, size), request, mapped[1])
            if any(jax.tree.leaves(mapped[0])):
                indices = jax.tree.map(partial(_batched, size), indices, mapped[0])
                result = lax.map(lambda member: wrapped(*member), (indices, request))
            else:
                batch = request.tol.shape
                flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[rank + 1 :]), request)
                result = flattening(many, 1)(indices, flat)
                result = jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), result)
            return result, jax.tree.map(lambda _: True, result)

        return wrapped

    return flattening(fit, 0)


def _batched(size: int, array: Any, is_mapped: bool) -> Any:
    return array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
