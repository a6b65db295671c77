"""The level pass: factor K up the tree, and read its inverse on the way down.

Vectors here are padded pattern vectors. A pass is one loop for each class of nodes, over chunks
of nodes of one level, so its program does not depend on the number of nodes or levels.

Only the nodes' residual rows are kept. Whole fronts lie in a pool, and only while they are live.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine.sharing import OWN, SAME, VECTOR, across, joined, once, owned, summed
from jaxggm.kernels.fronts import Conditional, Front, eliminate, eliminate_tangent, extend, product
from jaxggm.kernels.indexing import add_at, loop, read, read_run, take, write, write_run
from jaxggm.kernels.meshes import sealed, traced_once
from jaxggm.schedule.levels import Chunks, Levels, place_of

State = TypeVar("State")


class Factor(NamedTuple):
    """A factored precision. `log_det` is NaN unless it is positive definite.

    `pool` is spent, and the pass down can overwrite it.
    """

    conditionals: tuple[Conditional, ...]
    pivots: Array
    log_det: Array
    pool: Array


FACTOR = Factor(OWN, OWN, SAME, OWN)  # type: ignore[arg-type]


class Covariances(NamedTuple):
    """`inv(K)` on the pattern, and for each class, the separators' blocks if they are kept."""

    marginals: Array
    separators: tuple[Array | None, ...]


def chunk_of(stacked: Any, number: Array) -> Any:
    """One chunk of each array in a pytree."""
    return jax.tree.map(lambda array: read(array, number), stacked)


def upward(chunks: Chunks, body: Callable[[Array, State], State], state: State) -> State:
    """Run `body` on each chunk of a class, children first."""
    if chunks.count is None and len(chunks.starts) == 1:
        return body(jnp.zeros((), np.int32), state)
    return loop(0, _count(chunks), body, state)


def downward(chunks: Chunks, body: Callable[[Array, State], State], state: State) -> State:
    """Run `body` on each chunk of a class, parents first."""

    # With a number that is carried, and not worked out, both ways share the kernels that read it.
    def step(_: Array, carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] - np.int32(1), body(*carry)

    return upward(chunks, step, (jnp.asarray(_count(chunks) - np.int32(1)), state))[1]


def _count(chunks: Chunks) -> Any:
    return np.int32(len(chunks.starts)) if chunks.count is None else chunks.count


def _sizes(chunks: Chunks) -> tuple[int, int, int]:
    return (*chunks.residuals.shape[1:], chunks.separators.shape[2])


def _in_parents(chunks: Chunks, number: Array) -> Array:
    """Where each entry of each separator's block lies in the pool. Padding is negative."""
    # Left to fuse, the slices would be worked out again for each entry.
    links = lax.optimization_barrier(read(chunks.links, number))
    rows, columns = ([each[..., None] for each in links], [each[:, None] for each in links])
    return lax.optimization_barrier(place_of(rows, columns, jnp))


def _with_front(pool: Array, front: Front, start: Array) -> Array:
    # Joined first, the blocks would be copied by a scalar loop.
    for block in front:
        pool, start = write_run(pool, block.ravel(), start), start + block.size
    return pool


def _put(every: Any, one: Any, number: Array) -> Any:
    return jax.tree.map(lambda array, value: write(array, value, number), every, one)


def _collect(
    levels: Levels, vector: Array, pool: Array, stored: Sequence[Any], body: Callable[..., Any]
) -> tuple[Array, tuple[Any, ...]]:
    """Assemble fronts from the leaves up: `to_store, half_update = body(class, chunk, front)`.

    The pool holds halves. It starts as zeros, and a slab is cleared once it has been used.
    """
    halves = jnp.where(lax.iota(np.int32, len(vector)) < levels.p, vector / 2, vector)

    def step(kind: int, number: Array, state: Any) -> Any:
        (pool, stored), chunks = state, levels.classes[kind]
        (size, r, s), start = _sizes(chunks), read(chunks.starts, number)
        values = take(halves, read(chunks.entries, number))
        rows = read_run(pool, start, size * r * (r + s))
        rows = add_at(rows, read(chunks.homes, number), values)
        own = rows[: size * r * r].reshape(size, r, r)
        cross = rows[size * r * r :].reshape(size, r, s)
        rest = read_run(pool, start + len(rows), size * s * s).reshape(size, s, s)
        result, update = body(kind, number, Front(own + own.mT, cross, rest))
        if s:
            # The barrier ends every read of the pool before its writes, which can then be in place.
            pool = add_at(pool, _in_parents(chunks, number), lax.optimization_barrier(update))
            pool = write_run(pool, jnp.zeros(len(rows) + rest.size, pool.dtype), start)
        return pool, _put(stored, result, number)

    results = []
    for kind, chunks in enumerate(levels.classes):
        if kind == levels.below and levels.joint:
            pool = lax.dynamic_update_slice(pool, summed(levels.share, pool[: levels.joint]), [0])
        pool, result = upward(chunks, partial(step, kind), (pool, stored[kind]))
        results.append(result)
    return pool, tuple(results)


def spread(
    levels: Levels,
    pools: tuple[Array, ...],
    length: int,
    body: Callable[..., tuple[Front, ...]],
    keep: bool = False,
) -> tuple[Covariances, tuple[Array, ...]]:
    """Fill each pool from the roots down, with `fronts = body(class, chunk, *separators)`.

    `separators` are the node's blocks of its parent's fronts. The first pool gives the result.
    """

    def step(kind: int, number: Array, state: Any) -> Any:
        (pools, vector, kept), chunks = state, levels.classes[kind]
        places, start = _in_parents(chunks, number), read(chunks.starts, number)
        # What the padding reads is multiplied by zero.
        separators = lax.optimization_barrier([take(pool, places) for pool in pools])
        fronts = lax.optimization_barrier(body(kind, number, *separators))
        pools = tuple(_with_front(*pair, start) for pair in zip(pools, fronts, strict=True))
        values = take(pools[0], start + read(chunks.homes, number))
        vector = add_at(vector, read(chunks.entries, number), values)
        return pools, vector, _put(kept, separators[0], number) if keep else None

    length = length if levels.share is None else len(levels.share.owned)
    vector, separators = jnp.zeros(length, pools[0].dtype), []
    for kind, chunks in reversed(list(enumerate(levels.classes))):
        shape = chunks.separators.shape
        kept = jnp.zeros((*shape, shape[2]), vector.dtype) if keep else None
        pools, vector, kept = downward(chunks, partial(step, kind), (pools, vector, kept))
        separators.append(kept)
    vector = joined(levels.share, owned(levels.share, vector))
    return Covariances(vector, tuple(separators[::-1])), pools


def blank(levels: Levels, dtype: Any) -> Factor:
    """Zeros in the shape of a factor."""

    def zeros(chunks: Chunks) -> Conditional:
        shape, s = chunks.residuals.shape, chunks.separators.shape[2]
        return Conditional(jnp.zeros((*shape, s), dtype), jnp.zeros((*shape, shape[2]), dtype))

    pool = jnp.zeros(levels.pool_length, dtype)
    pivots = jnp.zeros(sum(each.residuals.size for each in levels.classes), dtype)
    return Factor(tuple(map(zeros, levels.classes)), pivots, jnp.zeros((), dtype), pool)


@sealed
@across((VECTOR,), FACTOR)
def factor(levels: Levels, precision: Array, space: Factor | None = None) -> Factor:
    """Eliminate the variables from the leaves up, writing over `space` if that is given."""
    return _factor(levels, precision, space or blank(levels, precision.dtype))


@traced_once
def _factor(levels: Levels, precision: Array, space: Factor) -> Factor:
    def body(kind: int, number: Array, front: Front) -> Any:
        live = read(levels.classes[kind].residuals, number) >= 0
        conditional, update, pivots = eliminate(front, live)
        return (conditional, pivots), update

    ones = [jnp.ones(each.residuals.shape, precision.dtype) for each in levels.classes]
    empty = list(zip(space.conditionals, ones, strict=True))
    pool, stored = _collect(levels, precision, jnp.zeros_like(space.pool), empty, body)
    conditionals, by_class = zip(*stored, strict=True)
    pivots = jnp.concatenate([each.ravel() for each in by_class])
    logs, cut = jnp.log(pivots), sum(each.size for each in by_class[: levels.below])
    if levels.share is None:
        log_det = logs.sum()
    else:
        log_det = summed(levels.share, logs[:cut].sum() + once(levels.share, logs[cut:].sum()))
    return Factor(conditionals, pivots, jnp.where(jnp.isfinite(log_det), log_det, np.nan), pool)


@partial(traced_once, static=(2, 3))
def covariances(
    levels: Levels, factored: Factor, length: int, for_products: bool
) -> tuple[Covariances, Factor]:
    """`inv(K)` as a vector of `length`, and the factor with the pool that this has used."""

    def body(kind: int, number: Array, separator: Array) -> tuple[Front]:
        psi, d = chunk_of(factored.conditionals[kind], number)
        return (extend(psi, d, separator),)

    keep = for_products and levels.keeps_separators
    sigma, (pool,) = spread(levels, (factored.pool,), length, body, keep)
    return sigma, factored._replace(pool=pool)


@sealed
@across((FACTOR, SAME), VECTOR)
def marginals(levels: Levels, factored: Factor, length: int) -> Array:
    """`inv(K)` as a vector of `length`."""
    length = length if levels.share is None else 0
    return covariances(levels, factored, length, False)[0].marginals


@traced_once
def hessian_product(levels: Levels, factored: Factor, sigma: Covariances, change: Array) -> Array:
    """`inv(K) dK inv(K)` on the pattern, for dK in `change`."""

    def up(kind: int, number: Array, front: Front) -> Any:
        return eliminate_tangent(chunk_of(factored.conditionals[kind], number), front)

    empty = blank(levels, change.dtype)
    pool, tangents = _collect(levels, change, empty.pool, empty.conditionals, up)

    def down(kind: int, number: Array, separator: Array, *redone: Array) -> tuple[Front, ...]:
        psi, d = chunk_of(factored.conditionals[kind], number)
        by_psi, by_d = chunk_of(tangents[kind], number)
        marginal = redone[0] if redone else chunk_of(sigma.separators[kind], number)
        changed = extend(psi, by_d, separator, product(by_psi, marginal))
        return (changed, extend(psi, d, marginal)) if redone else (changed,)

    pools = (pool,) if sigma.separators[0] is not None else (pool, jnp.zeros_like(pool))
    return -spread(levels, pools, len(change), down)[0].marginals
