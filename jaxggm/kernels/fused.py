"""Loops that XLA:CPU compiles as one kernel, and that keep a batch on their last axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # The hint is experimental; without it the loops are slower, not wrong.
    set_xla_metadata = None  # type: ignore[assignment, misc]

Result = TypeVar("Result")

# XLA hands a longer sum to a library, which it cannot call from inside a kernel.
LARGEST_SUM = 2048


def one_kernel(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)`, compiled on a CPU as a single piece of machine code.

    A dispatched operation costs about 100 ns, which is more than a small block's arithmetic.
    The function must hold no scatter, sort, LAPACK call, large sum or large product: XLA fails to
    compile those in this way. Its result must come from a loop, since XLA splits a large plain
    operation among threads and then cannot call it. Other devices get the plain function.
    """
    if set_xla_metadata is None:
        return function(*arguments)
    # JAX 0.10 aborts on a kernel with an unused parameter. A closure passes only what is used.
    traced_once = jax.jit(lambda: function(*arguments))

    def hinted() -> Result:
        return set_xla_metadata(traced_once(), xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(cpu=hinted, default=traced_once)


def plainly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)`: the stand-in for `one_kernel` where that cannot be used."""
    return function(*arguments)


def batch_last(function: Callable[..., Result], indices: Any, values: Any) -> Result:
    """Return `function(indices, values, one_kernel)`, with a batch of values on a last axis.

    Under `vmap`, JAX would put the batch first, where the arithmetic on one small block cannot use
    vector instructions. `function` must accept values with or without one more axis. Where the
    indices are batched too, updates become scatters, and it is told to call its loops plainly.
    """

    @custom_vmap
    def single(indices: Any, values: Any) -> Result:
        return function(indices, values, one_kernel)

    @single.def_vmap
    def batched(size: int, mapped: Any, indices: Any, values: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(mapped[0])):
            axes = jax.tree.map(lambda each: 0 if each else None, tuple(mapped))
            result = jax.vmap(lambda i, v: function(i, v, plainly), axes)(indices, values)
        else:

            def last(value: Array, is_mapped: bool) -> Array:
                if is_mapped:
                    return jnp.moveaxis(value, 0, -1)
                return jnp.broadcast_to(value[..., None], (*value.shape, size))

            result = function(indices, jax.tree.map(last, values, mapped[1]), one_kernel)
            result = jax.tree.map(lambda value: jnp.moveaxis(value, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return single(indices, values)


@custom_vmap
def in_any_member(flag: Array) -> Array:
    """The flag itself, or under `vmap`, whether any member of the batch has it.

    A loop or branch on the result stays a real loop or branch, shared by the whole batch.
    """
    return flag


@in_any_member.def_vmap
def _in_any_member(size: int, mapped: Any, flag: Array) -> tuple[Array, bool]:
    return in_any_member(flag.any(axis=0) if mapped[0] else flag), False
