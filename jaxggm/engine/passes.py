"""The level pass: factor K up the tree, and read its inverse on the way down.

Vectors here are padded pattern vectors. A pass is one loop for each class of nodes, over chunks
of nodes of one level, so its program does not depend on the number of nodes or levels.

Only the nodes' residual rows are kept. Whole fronts lie in a pool, and only while they are live.
The chunks of a tiled class are the panels of `engine.tiles`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine import tiles
from jaxggm.engine.sharing import OWN, SAME, VECTOR, across, joined, once, owned, summed
from jaxggm.kernels.fronts import Conditional, Front, eliminate, eliminate_tangent, extend, product
from jaxggm.kernels.indexing import add_at, loop, read, read_run, take, write, write_run
from jaxggm.kernels.meshes import sealed, traced_once
from jaxggm.schedule.levels import Chunks, Levels, place_of

State = TypeVar("State")
# For a class and a chunk: the `B` of `fronts.extend`, and a function from each piece to its `A`.
Terms = Callable[[int, Array], tuple[Array, Callable[[Array], Array]]]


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


def validity(log_det: Array) -> Array:
    """1, or NaN where `log_det` is."""
    return jnp.where(jnp.isnan(log_det), np.nan, jnp.ones_like(log_det))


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


def across_separator(
    chunks: Chunks, number: Array, body: Callable[[Array, State], State], state: State
) -> State:
    """Run `body` on each piece of a chunk's separator. Only a panel has more than one."""
    if chunks.pieces is None:
        return body(number, state)
    first = read(chunks.pieces, number, 0)
    return loop(first, first + read(chunks.pieces, number, 1), body, state)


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
    levels: Levels,
    vector: Array,
    pool: Array,
    stored: Sequence[Any],
    of_front: Callable[..., Any],
    of_panel: Callable[..., Any],
) -> tuple[Array, tuple[Any, ...]]:
    """Assemble fronts from the leaves up, and eliminate them by one of

        to_store, half_update = of_front(class, chunk, front)
        pool, stored = of_panel(class, panel, pool, RR, stored)

    The pool holds halves. It starts as zeros, and a slab is cleared once it has been used.
    """
    halves = jnp.where(lax.iota(np.int32, len(vector)) < levels.p, vector / 2, vector)

    def step(kind: int, number: Array, state: Any) -> Any:
        (pool, stored), chunks = state, levels.classes[kind]
        if chunks.pieces is not None:
            panel = tiles.Panel(chunks, number)
            return of_panel(kind, panel, *tiles.assemble(panel, pool, halves), stored)
        (size, r, s), start = _sizes(chunks), read(chunks.starts, number)
        values = take(halves, read(chunks.entries, number))
        rows = read_run(pool, start, size * r * (r + s))
        rows = add_at(rows, read(chunks.homes, number), values)
        own = rows[: size * r * r].reshape(size, r, r)
        cross = rows[size * r * r :].reshape(size, r, s)
        rest = read_run(pool, start + len(rows), size * s * s).reshape(size, s, s)
        result, update = of_front(kind, number, Front(own + own.mT, cross, rest))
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


def _descend(
    chunks: Chunks,
    factor: Conditional,
    terms: Callable[[Array], Any] | None,
    number: Array,
    pool: Array,
) -> tuple[Array, Any]:
    """Fill a chunk's slab from its parents'. Also returns its SS blocks, unless they are tiled."""
    own, shift = (read(factor.covariance, number), None) if terms is None else terms(number)
    if chunks.pieces is not None:
        panel = tiles.Panel(chunks, number)
        return tiles.extend(panel, tiles.fetch(panel, pool), factor.regression, own, shift), None
    # What the padding reads is multiplied by zero.
    separator = lax.optimization_barrier(take(pool, _in_parents(chunks, number)))
    front = extend(read(factor.regression, number), own, separator, shift and shift(number))
    pool = _with_front(pool, lax.optimization_barrier(front), read(chunks.starts, number))
    return pool, separator


def spread(
    levels: Levels, factored: Factor, length: int, terms: Terms | None = None, keep: bool = False
) -> tuple[Covariances, Array]:
    """Fill the pool from the roots down: with `inv(K)`, or as the `terms` extend each front."""

    def step(kind: int, number: Array, state: Any) -> Any:
        (pool, vector, kept), chunks = state, levels.classes[kind]
        own = terms and partial(terms, kind)
        pool, separator = _descend(chunks, factored.conditionals[kind], own, number, pool)
        values = take(pool, read(chunks.starts, number) + read(chunks.homes, number))
        vector = add_at(vector, read(chunks.entries, number), values)
        return pool, vector, None if kept is None else _put(kept, separator, number)

    length = length if levels.share is None else len(levels.share.owned)
    pool, vector, separators = factored.pool, jnp.zeros(length, factored.pool.dtype), []
    for kind, chunks in reversed(list(enumerate(levels.classes))):
        shape, keeps = chunks.separators.shape, keep and chunks.pieces is None
        kept = jnp.zeros((*shape, shape[2]), vector.dtype) if keeps else None
        pool, vector, kept = downward(chunks, partial(step, kind), (pool, vector, kept))
        separators.append(kept)
    vector = joined(levels.share, owned(levels.share, vector))
    return Covariances(vector, tuple(separators[::-1])), pool


def blank(levels: Levels, dtype: Any) -> Factor:
    """Zeros in the shape of a factor."""

    def zeros(chunks: Chunks) -> Conditional:
        size, r, s = _sizes(chunks)
        psi = jnp.zeros((len(chunks.separators), size, r, s), dtype)
        return Conditional(psi, jnp.zeros((len(chunks.residuals), size, r, r), dtype))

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
    def of_front(kind: int, number: Array, front: Front) -> Any:
        live = read(levels.classes[kind].residuals, number) >= 0
        conditional, update, pivots = eliminate(front, live)
        return (conditional, pivots), update

    def of_panel(kind: int, panel: tiles.Panel, pool: Array, own: Array, stored: Any) -> Any:
        (psis, ds), every = stored
        pool, (psis, d), pivots = tiles.eliminate(panel, pool, own, psis)
        ds, every = _put((ds, every), (d, pivots), panel.number)
        return pool, (Conditional(psis, ds), every)

    ones = [jnp.ones(each.residuals.shape, precision.dtype) for each in levels.classes]
    empty = list(zip(space.conditionals, ones, strict=True))
    pool, stored = _collect(
        levels, precision, jnp.zeros_like(space.pool), empty, of_front, of_panel
    )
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
    sigma, pool = spread(levels, factored, length, keep=for_products and levels.keeps_separators)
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

    def of_front(kind: int, number: Array, front: Front) -> Any:
        return eliminate_tangent(chunk_of(factored.conditionals[kind], number), front)

    def of_panel(kind: int, panel: tiles.Panel, pool: Array, own: Array, stored: Any) -> Any:
        factor = factored.conditionals[kind]
        pool, (psis, d) = tiles.eliminate_tangent(panel, pool, own, stored.regression, factor)
        return pool, Conditional(psis, write(stored.covariance, d, panel.number))

    def terms(kind: int, number: Array) -> Any:
        def shift(piece: Array) -> Array:
            kept, row = sigma.separators[kind], read(rows[kind], piece)
            return row if kept is None else product(row, read(kept, piece))

        return read(tangents[kind].covariance, number), shift

    empty = blank(levels, change.dtype)
    pool, tangents = _collect(levels, change, empty.pool, empty.conditionals, of_front, of_panel)
    pool, rows = _times_separators(levels, factored, sigma, pool, [t.regression for t in tangents])
    return -spread(levels, factored._replace(pool=pool), len(change), terms)[0].marginals


def _times_separators(
    levels: Levels, factored: Factor, sigma: Covariances, pool: Array, rows: list[Array]
) -> tuple[Array, list[Array]]:
    """Multiply `rows` by the separators' covariances where those were not kept, and are redone."""

    def step(kind: int, number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (pool, row), chunks = state, levels.classes[kind]
        factor = factored.conditionals[kind]
        if chunks.pieces is not None:
            panel = tiles.Panel(chunks, number)
            pool, row = tiles.times_separator(panel, tiles.fetch(panel, pool), row)
            own = read(factor.covariance, number)
            return tiles.extend(panel, pool, factor.regression, own, None), row
        pool, separator = _descend(chunks, factor, None, number, pool)
        if sigma.separators[kind] is None:
            row = write(row, product(read(row, number), separator), number)
        return pool, row

    redone = [kind for kind, kept in enumerate(sigma.separators) if kept is None]
    for kind in reversed(range(min(redone, default=len(rows)), len(rows))):
        pool, rows[kind] = downward(levels.classes[kind], partial(step, kind), (pool, rows[kind]))
    return pool, rows
