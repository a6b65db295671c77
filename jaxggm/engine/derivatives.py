"""Derivatives of any order, in either mode, of a gradient that is computed by loops.

JAX differentiates a `while_loop` in forward mode only. But if `field` is the gradient of a scalar
function, then its k-th derivative is a symmetric tensor, and so is its own transpose in each
direction. One primitive, "the k-th derivative of `field` along these directions", is therefore
closed under both modes, and stores nothing from inside the loops.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxggm.kernels.meshes import plain_lowering, varying_alike


class Field(NamedTuple):
    """`value(fixed, point)`, a gradient, and if known, `slope(fixed, point, direction)`."""

    value: Callable[[Any, Array], Array]
    slope: Callable[[Any, Array, Array], Array] | None = None


def derivative(field: Field, fixed: Any, point: Array, *directions: Array) -> Array:
    """The derivative of `field` at the vector `point` along each of `directions` in turn.

    `fixed` is a pytree of arrays that are not differentiated.
    """
    fixed, point, directions = varying_alike((fixed, point, directions))
    leaves, structure = jax.tree.flatten(fixed)
    return _primitive.bind(*leaves, point, *directions, field=field, structure=structure, maps=())


# Each item of `maps` is one `vmap`, outermost first: whether each leaf of `fixed`, and the point,
# has that axis. The directions and the result always have every such axis.
Maps = tuple[tuple[bool, ...], ...]


def _evaluate(*arrays: Array, field: Field, structure: Any, maps: Maps) -> Array:
    count = structure.num_leaves
    if maps:
        axes = [0 if mapped else None for mapped in maps[0]] + [0] * (len(arrays) - count - 1)
        inner = partial(_evaluate, field=field, structure=structure, maps=maps[1:])
        return jax.vmap(inner, tuple(axes))(*arrays)
    fixed, (point, *directions) = structure.unflatten(arrays[:count]), arrays[count:]

    def along(directions: list[Array], point: Array) -> Array:
        if not directions:
            return field.value(fixed, point)
        if len(directions) == 1 and field.slope is not None:
            return field.slope(fixed, point, directions[0])
        return jax.jvp(partial(along, directions[1:]), (point,), (directions[0],))[1]

    return along(directions, point)


def _shape(*arrays: Any, field: Field, structure: Any, maps: Maps) -> Any:
    last, sizes = arrays[-1], []
    for level, mapped in enumerate(maps):
        which = mapped.index(True) if any(mapped) else -1
        axis = sum(outer[which] for outer in maps[:level]) if any(mapped) else level
        sizes.append(arrays[which].shape[axis])
    return last.update(shape=(*sizes, last.shape[-1]), weak_type=False)


def _jvp(arrays: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
    count, bind = params["structure"].num_leaves, partial(_primitive.bind, **params)
    result, terms = bind(*arrays), []
    for place, tangent in list(enumerate(tangents))[count:]:
        if isinstance(tangent, ad.Zero):
            continue
        if place > count:
            terms.append(bind(*arrays[:place], tangent, *arrays[place + 1 :]))
        else:
            absent = [level for level, mapped in enumerate(params["maps"]) if not mapped[-1]]
            direction = jnp.broadcast_to(jnp.expand_dims(tangent, absent), result.shape)
            terms.append(bind(*arrays, direction))
    return result, sum(terms[1:], start=terms[0]) if terms else jnp.zeros_like(result)


def _transpose(cotangent: Any, *arrays: Any, **params: Any) -> list[Any]:
    unknown = [ad.is_undefined_primal(array) for array in arrays]
    cotangent = ad.instantiate_zeros(cotangent)
    swapped = [cotangent if flag else array for flag, array in zip(unknown, arrays, strict=True)]
    return [_primitive.bind(*swapped, **params) if flag else None for flag in unknown]


def _batch(arrays: Any, axes: Any, *, field: Field, structure: Any, maps: Maps) -> Any:
    count = structure.num_leaves + 1
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    moved = [
        array if axis is None and place < count else batching.bdim_at_front(array, axis, size)
        for place, (array, axis) in enumerate(zip(arrays, axes, strict=True))
    ]
    maps = (tuple(axis is not None for axis in axes[:count]), *maps)
    return _primitive.bind(*moved, field=field, structure=structure, maps=maps), 0


_primitive = Primitive("jaxggm_derivative")
_primitive.def_impl(jax.jit(_evaluate, static_argnames=("field", "structure", "maps")))
_primitive.def_abstract_eval(_shape)
mlir.register_lowering(_primitive, plain_lowering(_evaluate, multiple_results=False))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
