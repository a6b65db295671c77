"""The level pass: factor K up the tree, and read its inverse on the way down.

Vectors here are padded pattern vectors. A pass is one loop for each class of nodes, over chunks
of nodes of one level, so its program does not depend on the number of nodes or levels.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.kernels.fronts import (
    Conditional,
    eliminate,
    eliminate_tangent,
    extend,
    extend_tangent,
    split,
)
from jaxggm.kernels.indexing import loop, read, read_run, take, write, write_run
from jaxggm.schedule.levels import Chunks, Levels

State = TypeVar("State")


class Factor(NamedTuple):
    """A factored precision. `log_det` is NaN unless it is positive definite.

    `spent` is the buffer of fronts, which the pass down can overwrite.
    """

    conditionals: tuple[Conditional, ...]
    log_det: Array
    spent: Array


def chunk_of(stacked: Any, number: Array) -> Any:
    """One chunk of each array in a pytree."""
    return jax.tree.map(lambda array: read(array, number), stacked)


def upward(chunks: Chunks, body: Callable[[Array, State], State], state: State) -> State:
    """Run `body` on each chunk of a class, children first."""
    if len(chunks.residuals) == 1 and not chunks.separators.shape[2]:
        return body(jnp.zeros((), np.int32), state)
    return loop(0, chunks.count, body, state)


def downward(chunks: Chunks, body: Callable[[Array, State], State], state: State) -> State:
    """Run `body` on each chunk of a class, parents first."""
    return upward(chunks, lambda step, state: body(chunks.count - 1 - step, state), state)


def _span(chunks: Chunks, number: Any) -> tuple[Array, tuple[int, int, int]]:
    _, size, r = chunks.residuals.shape
    side = r + chunks.separators.shape[2]
    return chunks.start + number * (size * side * side), (size, side, side)


def _fronts(buffer: Array, chunks: Chunks, number: Any) -> Array:
    start, shape = _span(chunks, number)
    return read_run(buffer, start, int(np.prod(shape))).reshape(shape)


def _in_parents(chunks: Chunks, number: Array) -> Array:
    """Where each entry of each separator's block lies in its parent's front.

    Padding needs no mask: what it adds is zero, and what it reads is multiplied by zero.
    """
    rows, slots = read(chunks.parent_rows, number), read(chunks.parent_slots, number)
    return rows[:, :, None] + slots[:, None, :]


def _add(buffer: Array, places: Array, values: Array) -> Array:
    return buffer.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _load(levels: Levels, vector: Array) -> Array:
    buffer = jnp.zeros(levels.buffer_length, vector.dtype)
    return buffer.at[levels.homes].set(
        jnp.stack([vector, vector]), mode="promise_in_bounds", wrap_negative_indices=False
    )


def on_pattern(levels: Levels, buffer: Array) -> Array:
    """The pattern vector of a buffer of fronts. Its padding is arbitrary."""
    return take(buffer, levels.homes[0])


def _collect(
    chunks: Chunks, buffer: Array, body: Callable[..., Any], state: Any
) -> tuple[Array, Any]:
    """Add each node's update to its parent: `update, state = body(chunk, fronts, state)`."""

    # The next fronts are read from the written buffer and carried over. Read at the start of the
    # step, they would make XLA copy the buffer rather than update it in place.
    def step(number: Array, carry: Any) -> Any:
        buffer, fronts, state = carry
        update, state = body(number, fronts, state)
        buffer = _add(buffer, _in_parents(chunks, number), update)
        return buffer, _fronts(buffer, chunks, number + 1), state

    buffer, _, state = upward(chunks, step, (buffer, _fronts(buffer, chunks, np.int32(0)), state))
    return buffer, state


def blank(levels: Levels, dtype: Any) -> Factor:
    """Zeros in the shape of a factor."""

    def zeros(chunks: Chunks) -> Conditional:
        shape, s = chunks.residuals.shape, chunks.separators.shape[2]
        return Conditional(jnp.zeros((*shape, s), dtype), jnp.zeros((*shape, shape[2]), dtype))

    buffer = jnp.zeros(levels.buffer_length, dtype)
    return Factor(tuple(map(zeros, levels.classes)), jnp.zeros((), dtype), buffer)


def factor(levels: Levels, precision: Array, space: Factor | None = None) -> Factor:
    """Eliminate the variables from the leaves up, writing over `space` if that is given."""
    space = space or blank(levels, precision.dtype)
    buffer, log_det = _load(levels, precision), jnp.zeros((), precision.dtype)
    conditionals = []
    for chunks, empty in zip(levels.classes, space.conditionals, strict=True):

        def body(number: Array, fronts: Array, stored: Any, chunks: Chunks = chunks) -> Any:
            conditional, update, pivots = eliminate(fronts, read(chunks.residuals, number) >= 0)
            put = partial(lambda every, one: write(every, one, number))
            return update, jax.tree.map(put, stored, (conditional, pivots))

        ones = jnp.ones(chunks.residuals.shape, buffer.dtype)
        buffer, (stored, pivots) = _collect(chunks, buffer, body, (empty, ones))
        conditionals.append(stored)
        log_det += jnp.log(pivots).sum()
    return Factor(tuple(conditionals), jnp.where(jnp.isfinite(log_det), log_det, np.nan), buffer)


def spread(levels: Levels, buffer: Array, front: Callable[..., Array]) -> Array:
    """Replace each front, from the roots down, by `front(class, chunk, old front, separator)`.

    `separator` is the node's separator block of the parent's new front.
    """
    for kind, chunks in reversed(list(enumerate(levels.classes))):
        # New fronts are carried over, and written at the start of the next step. That keeps XLA
        # from copying the buffer, and from assembling the blocks one entry at a time.
        def body(number: Array, carry: Any, kind: int = kind, chunks: Chunks = chunks) -> Any:
            buffer = write_run(carry[0], carry[1].ravel(), carry[2])
            separator = take(buffer, _in_parents(chunks, number))
            new = front(kind, number, _fronts(buffer, chunks, number), separator)
            return buffer, new, _span(chunks, number)[0]

        first = np.int32(0)
        unchanged = (buffer, _fronts(buffer, chunks, first), _span(chunks, first)[0])
        buffer, new, start = downward(chunks, body, unchanged)
        buffer = write_run(buffer, new.ravel(), start)
    return buffer


def covariances(levels: Levels, factored: Factor) -> Array:
    """A buffer in which each front is the covariance of its node."""

    def front(kind: int, number: Array, _: Array, separator: Array) -> Array:
        regression, covariance = chunk_of(factored.conditionals[kind], number)
        return extend(regression, covariance, separator)

    return spread(levels, factored.spent, front)


def hessian_product(levels: Levels, factored: Factor, sigma: Array, change: Array) -> Array:
    """`inv(K) dK inv(K)` on the pattern, where `sigma` is `covariances` and `change` is dK."""
    buffer = _load(levels, change)
    for chunks, stored in zip(levels.classes, factored.conditionals, strict=True):

        def body(number: Array, fronts: Array, _: None, stored: Any = stored) -> Any:
            return eliminate_tangent(chunk_of(stored, number), fronts)[1], None

        if chunks.separators.shape[2]:
            buffer, _ = _collect(chunks, buffer, body, None)

    def front(kind: int, number: Array, change: Array, separator: Array) -> Array:
        chunks = levels.classes[kind]
        marginal = split(_fronts(sigma, chunks, number), chunks.residuals.shape[2])[2]
        conditional = chunk_of(factored.conditionals[kind], number)
        return extend_tangent(conditional, marginal, change, separator)

    return -on_pattern(levels, spread(levels, buffer, front))
