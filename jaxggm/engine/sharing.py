"""One fit on several devices: the way into `jax.shard_map`, and the collectives within it.

Every device runs the same code on its own share of the pattern (`schedule.shares`), and comes to
the same decisions, since each rests on a sum over all. With no share, nothing here has any effect.
"""

from collections.abc import Callable
from enum import Enum
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxggm.kernels.indexing import add_at, take, trailing
from jaxggm.schedule.shares import Share

jax.tree_util.register_dataclass(Share)

Function = TypeVar("Function", bound=Callable[..., Any])
AXIS = "subtrees"


class Kind(Enum):
    """What an array is outside: a whole pattern vector, a row for each vertex, each device's own
    stacked on a first axis, or the same as it is inside.
    """

    VECTOR, ROWS, OWN, SAME = range(4)


VECTOR, ROWS, OWN, SAME = Kind


def mesh_for(devices: tuple[Any, ...]) -> Mesh:
    """The mesh of a split fit."""
    return Mesh(np.array(devices), (AXIS,))


def sharding_of(mesh: Mesh, kind: Kind) -> NamedSharding:
    """Where an array of this kind lies."""
    return NamedSharding(mesh, _spec(kind))


def across(arguments: tuple[Any, ...], result: Any) -> Callable[[Function], Function]:
    """Makes `function(schedule, *arguments)` run on all the devices, if the schedule is split.

    The two are pytrees of kinds, which may be prefixes of the values.
    """

    def decorate(function: Function) -> Function:
        @wraps(function)
        def call(schedule: Any, *values: Any) -> Any:
            share = schedule.share
            if share is None or share.owned.ndim == 1:
                return function(schedule, *values)
            kinds = arguments[: len(values)]

            def on_each(schedule: Any, *values: Any) -> Any:
                schedule = jax.tree.map(lambda array: array[0], schedule)
                inside = _by_kind(partial(_entering, schedule.share), kinds, values)
                return _by_kind(
                    partial(_leaving, schedule.share), result, function(schedule, *inside)
                )

            in_specs, out_specs = jax.tree.map(_spec, ((OWN, *kinds), result))
            specs = {"in_specs": in_specs, "out_specs": out_specs}
            return jax.shard_map(on_each, mesh=share.mesh, check_vma=False, **specs)(
                schedule, *values
            )

        return cast(Function, call)

    return decorate


def shapes_on(mesh: Mesh, kinds: Any, shapes: Any) -> Any:
    """`shapes`, with the shardings that a function `across` the devices gives them."""

    def placed(kind: Kind, like: Any) -> Any:
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding_of(mesh, kind))

    return _by_kind(placed, kinds, shapes)


def _spec(kind: Kind) -> PartitionSpec:
    return PartitionSpec(AXIS) if kind is OWN else PartitionSpec()


def _by_kind(function: Callable[[Kind, Any], Any], kinds: Any, values: Any) -> Any:
    return jax.tree.map(
        lambda kind, some: jax.tree.map(partial(function, kind), some), kinds, values
    )


def _places(share: Share, kind: Kind) -> Array:
    return share.places if kind is VECTOR else share.places[: share.extents.vertices]


def _entering(share: Share, kind: Kind, array: Array) -> Array:
    if kind in (OWN, SAME):
        return array[0] if kind is OWN else array
    if share.mesh.is_multi_process and jnp.issubdtype(array.dtype, jnp.floating):
        # A traced function cannot raise, so processes that differ in their values get NaN.
        plain = jnp.nan_to_num(lax.stop_gradient(array).ravel()).astype(np.float32)
        bits = lax.bitcast_convert_type(plain, np.int32)
        digest = jnp.sum(bits * (2 * lax.iota(np.int32, len(bits)) + 1), dtype=np.int32)
        array = jnp.where(lax.pmax(digest, AXIS) == lax.pmin(digest, AXIS), array, np.nan)
    places = _places(share, kind)
    return jnp.where(trailing(places >= 0, array.ndim), take(array, jnp.maximum(places, 0)), 0)


def _leaving(share: Share, kind: Kind, array: Array) -> Array:
    if kind in (OWN, SAME):
        return jnp.asarray(array)[None] if kind is OWN else array
    whole = jnp.zeros((share.length if kind is VECTOR else share.p, *array.shape[1:]), array.dtype)
    return lax.psum(add_at(whole, _places(share, kind), owned(share, array)), AXIS)


def summed(share: Share | None, values: Any) -> Any:
    """The sum over the devices."""
    return values if share is None else lax.psum(values, AXIS)


def largest(share: Share | None, vector: Array) -> Array:
    """The maximum of a vector over all the devices."""
    return jnp.max(vector) if share is None else lax.pmax(jnp.max(vector), AXIS)


def once(share: Share | None, value: Array) -> Array:
    """A value that every device has worked out, as a term of a sum over them."""
    return value if share is None else jnp.where(lax.axis_index(AXIS) == 0, value, 0)


def owned(share: Share | None, array: Array) -> Array:
    """A pattern vector or rows for the vertices, with zeros where another device counts them."""
    if share is None:
        return array
    return jnp.where(trailing(share.owned[: len(array)], array.ndim), array, 0)


def joined(share: Share | None, array: Array) -> Array:
    """The same kind of array, with the devices' terms added up where they have values in common."""
    if share is None:
        return array
    vertices, room, edges, _ = share.extents
    runs = [(0, vertices), (room, room + edges)][: 1 + (len(array) > room)]
    sums = lax.psum(jnp.concatenate([array[start:end] for start, end in runs]), AXIS)
    for (start, _), part in zip(runs, jnp.split(sums, [vertices]), strict=False):
        array = lax.dynamic_update_slice_in_dim(array, part, start, 0)
    return array
