"""Run code that knows nothing of meshes inside a user's sharded program.

Under explicit axes and under `jax.shard_map`, JAX keeps an array's sharding in its type, and every
loop's carry and every scatter would have to state it. These wrappers take it out of the types for
the length of a call.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AxisType, PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def _types(arguments: Any) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]


def mesh_of(arguments: Any) -> Any:
    """The abstract mesh that is set, or else that of any of `arguments`. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = [current, *(each.sharding.mesh for each in _types(arguments))]
    return next((mesh for mesh in meshes if not mesh.empty), current)


@contextmanager
def on_one_device(where: Any = None) -> Iterator[None]:
    """Compute on one device of the sharding `where`, or else the default one, free of any mesh."""
    if where is None and jax.sharding.get_abstract_mesh().empty:
        yield
        return
    with jax.core.eval_context(), ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
            # Inside a trace there is no concrete mesh to leave.
            with suppress(ValueError):
                stack.enter_context(jax.set_mesh(None))
        if where is not None:
            stack.enter_context(
                jax.default_device(min(where.addressable_devices, key=lambda d: d.id))
            )
        yield


def on_device(arrays: Any, where: Any = None) -> Any:
    """`arrays` on the default device, or `where`: a device, or a sharding over any processes."""

    def spread(array: np.ndarray) -> Any:
        return jax.make_array_from_callback(array.shape, where, array.__getitem__)

    # A plan made inside a traced function or under a mesh outlives them.
    with on_one_device(), jax.ensure_compile_time_eval():
        if isinstance(where, jax.sharding.Sharding):
            return jax.tree.map(spread, arrays)
        return jax.device_put(arrays, where)


def _varying(types: Any) -> frozenset[Any]:
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def varying_alike(arguments: Any) -> Any:
    """`arguments`, each marked as varying over every manual axis over which any of them does."""
    axes = _varying(_types(arguments))

    def marked(leaf: Any) -> Any:
        missing = axes - _varying(_types(leaf))
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(marked, arguments) if axes else arguments


def on_any_mesh(function: Function, row_axes: int | None = None) -> Function:
    """`function`, with explicit mesh axes left to the compiler. It goes inside a `jax.jit`.

    Axes of `vmap` keep their sharding. With `row_axes`, so do the rows of the last argument, and
    the result has that many axes for each row.
    """

    @wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        mesh, spec = mesh_of(arguments), PartitionSpec()
        if AxisType.Explicit not in mesh.axis_types:
            return function(*varying_alike(arguments), **static)
        if row_axes is not None:
            spec = PartitionSpec(*jax.typeof(arguments[-1]).sharding.spec[:-1], *[None] * row_axes)

        def inner(*arguments: Any) -> Any:
            return function(*varying_alike(arguments), **static)

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(inner, axes=mesh.explicit_axes, out_sharding=spec)
            return automatic(*arguments)

    return cast(Function, call)


def traced_once(function: Function, static: tuple[int, ...] = ()) -> Function:
    """`function`, traced and lowered once however often a program calls it."""
    jitted = jax.jit(function, static_argnums=static)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        # JAX 0.10 tells no mesh from an empty one, and a derivative's rule is traced under that.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return jitted(*arguments)

    return cast(Function, call)


def sealed(function: Function) -> Function:
    """`function`, which under `jax.shard_map` sees plain arrays. It must not be differentiated."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not jax.sharding.get_abstract_mesh().manual_axes or not _varying(_types(arguments)):
            return function(*arguments)
        return _deferred(function, function, arguments)

    return cast(Function, call)


def on_each_shard(function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
    """`function(shared, batch)`, with each device of the mesh taking a part of the batch.

    Left to itself, the compiler would gather a sharded batch in order to loop over it.
    """
    mesh, count = mesh_of(batch), jax.tree.leaves(batch)[0].shape[0]
    axes = () if mesh.empty or not isinstance(count, int) else mesh.auto_axes
    while axes and count % math.prod(mesh.shape[axis] for axis in axes):
        axes = axes[:-1]
    if not axes:
        return function(shared, batch)
    specs: Any = {
        "in_specs": (PartitionSpec(), PartitionSpec(axes)),
        "out_specs": PartitionSpec(axes),
    }

    def sharded(*arguments: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.shard_map(function, axis_names={*axes}, check_vma=False, **specs)(*arguments)

    # While a `vmap` over an explicit axis is being traced, that axis cannot be made manual.
    return _deferred(sharded, function, (shared, batch))


def _deferred(function: Callable[..., Any], like: Callable[..., Any], arguments: Any) -> Any:
    """`function(*arguments)`, traced only when it is lowered. `like` gives the same shapes."""
    structure: Any
    result: Any
    leaves, structure = jax.tree.flatten(arguments)
    places = [at for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray)]
    others = [None if at in places else leaf for at, leaf in enumerate(leaves)]
    arrays = [leaves[at] for at in places]

    def of_arrays(function: Callable[..., Any], *arrays: Any) -> Any:
        given = dict(zip(places, arrays, strict=True))
        return function(*structure.unflatten(given.get(*each) for each in enumerate(others)))

    shapes, result = jax.tree.flatten(jax.eval_shape(partial(of_arrays, like), *_shapes(arrays)))
    return result.unflatten(
        _sealed.bind(
            *arrays,
            function=lambda *arrays: jax.tree.leaves(of_arrays(function, *arrays)),
            shapes=tuple((each.shape, each.dtype) for each in shapes),
        )
    )


def _shapes(arrays: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arrays]


def _abstract(*types: Any, function: Callable[..., Any], shapes: Any) -> list[Any]:
    like = max(types, key=lambda each: len(each.sharding.mesh.axis_names))
    axes = like.manual_axis_type.update(varying=_varying(types))
    whole = jax.sharding.NamedSharding(like.sharding.mesh, PartitionSpec())
    return [jax.core.ShapedArray(*each, sharding=whole, manual_axis_type=axes) for each in shapes]


def plain_lowering(evaluate: Callable[..., Any], multiple_results: bool) -> Callable[..., Any]:
    """A lowering rule that traces `evaluate` on types without a mesh."""
    lower = mlir.lower_fun(evaluate, multiple_results=multiple_results)

    def plain(types: Any) -> list[Any]:
        return [jax.core.ShapedArray(each.shape, each.dtype) for each in types]

    def rule(context: Any, *values: Any, **params: Any) -> Any:
        context = context.replace(
            avals_in=plain(context.avals_in), avals_out=plain(context.avals_out)
        )
        return lower(context, *values, **params)

    return rule


def _evaluate(*arrays: Any, function: Callable[..., Any], shapes: Any) -> Any:
    return function(*arrays)


def _batch(arrays: Any, axes: Any, *, function: Callable[..., Any], shapes: Any) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    shapes = tuple(((size, *shape), dtype) for shape, dtype in shapes)
    results = _sealed.bind(*arrays, function=jax.vmap(function, tuple(axes)), shapes=shapes)
    return results, [0] * len(results)


_sealed = Primitive("jaxggm_sealed")
_sealed.multiple_results = True
_sealed.def_impl(_evaluate)
_sealed.def_abstract_eval(_abstract)
mlir.register_lowering(_sealed, plain_lowering(_evaluate, multiple_results=True))
batching.primitive_batchers[_sealed] = _batch
