"""The paper's operations on potentials that are wide, and held as plain precisions.

Work goes in tiles of `STRIP` rows and `TILE` columns. Sizes are loop counts and not shapes, so one
piece of code serves every width, and it holds nothing that `kernels.fused.one_kernel` forbids.

The matrices lie in a flat buffer, which may have a batch on a second axis. Its first entry is
zero, and the *workspace* follows from `STRIP` on. A tile may overhang the end of a row, so the
buffer and the index arrays need `TILE` places to spare.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.indexing import loop, read, read_run, take, trailing, write, write_run

# `schedule.relays` lays the buffer out for this shape.
STRIP, TILE = 8, 24


class Square(NamedTuple):
    """A symmetric matrix that lies row by row from `offset`. Only its upper triangle is read."""

    offset: Array
    stride: Array

    def address(self, i: Array, j: Array) -> Array:
        """Where entry `(i, j)` is."""
        return self.offset + jnp.minimum(i, j) * self.stride + jnp.maximum(i, j)


class Packed(NamedTuple):
    """The upper triangle of a symmetric matrix, row by row. The last of its `side` rows is zero."""

    offset: Array
    side: Array

    def address(self, i: Array, j: Array) -> Array:
        """Where entry `(i, j)` is."""
        row = jnp.minimum(i, j)
        return self.offset + ((row * (2 * self.side - 1 - row)) >> 1) + jnp.maximum(i, j)


class Slots(NamedTuple):
    """The indices in `array` from `first` on."""

    array: Array
    first: Array

    def run(self, start: Array, length: int) -> Array:
        """`length` of them, from the one numbered `start`."""
        return read_run(self.array, self.first + start, length)


class Split(NamedTuple):
    """The slots of X and then those of Y, their counts, and the row length in the workspace.

    X is padded to whole strips with the block's last slot.
    """

    order: Slots
    dropped: Array
    kept: Array
    stride: Array

    @property
    def message(self) -> Square:
        """Where `marginal` leaves the marginal of Y."""
        return Square(STRIP + self.dropped * (self.stride + 1), self.stride)


def combine(buffer: Array, block: Packed, message: Square, links: Slots, wanted: Array) -> Array:
    """`P_YY + M`. `links` has the place in `M` of each slot of the block, or -1."""
    return _apply(jnp.add, buffer, block, message, links, wanted)


def complement(buffer: Array, block: Packed, message: Square, links: Slots, wanted: Array) -> Array:
    """`P_YY - M`, for the block's own marginal `M`. What is left stands for X given Y."""
    return _apply(jnp.subtract, buffer, block, message, links, wanted)


def marginal(
    buffer: Array, block: Packed, split: Split, record: Array, first: Array
) -> tuple[Array, Array]:
    """`M = P_YY - P_YX inv(P_XX) P_XY`, by a Cholesky factorization that stops after X.

    The workspace is filled a strip at a time. The pivots go to `record`, from `first` on.
    """
    factored, end = _covering(split.dropped, STRIP), split.dropped + split.kept

    def strip(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        top = number * STRIP
        tiles = _covering(end - top, TILE)
        reduced = partial(_reduced, block, split, top, jnp.minimum(number, factored))
        buffer = loop(0, tiles, reduced, state[0])

        def factor(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            buffer, record = state
            corner = jnp.stack(_rows(buffer, split, top, top, STRIP))
            solver, pivots = _inverse_root(corner, split.order.run(top, STRIP) == block.side - 1)
            buffer = loop(0, tiles, partial(_solved, split, top, solver), buffer)
            return buffer, write_run(record, pivots, first + top)

        # A loop that runs once or not at all; a branch would copy the buffer.
        return loop(0, (number < factored).astype(np.int32), factor, (buffer, state[1]))

    return loop(0, _covering(end, STRIP), strip, (buffer, record))


def _apply(
    operation: Callable[[Array, Array], Array],
    buffer: Array,
    block: Packed,
    message: Square,
    links: Slots,
    wanted: Array,
) -> Array:
    def row(i: Array, buffer: Array) -> Array:
        link, start = links.run(i, 1)[0], block.address(i, i)

        def run(count: Array, buffer: Array) -> Array:
            left = count * TILE
            columns = links.run(i + left, TILE)
            linked = (columns >= 0) & (lax.iota(np.int32, TILE) < block.side - i - left)
            values = take(buffer, jnp.where(linked, message.address(link, columns), 0))
            old = read_run(buffer, start + left, TILE)
            return write_run(buffer, operation(old, values), start + left)

        return loop(0, jnp.where(link < 0, 0, _covering(block.side - i, TILE)), run, buffer)

    return loop(0, jnp.where(wanted, block.side, 0), row, buffer)


def _reduced(
    block: Packed, split: Split, top: Array, factored: Array, count: Array, buffer: Array
) -> Array:
    """Store one tile of the block, less what the first `factored` strips account for."""
    left = top + count * TILE
    rows, columns = split.order.run(top, STRIP), split.order.run(left, TILE)

    def subtract(number: Array, tile: Array) -> Array:
        above = partial(_rows, buffer, split, number * STRIP)
        return _less_products(tile, above(top, STRIP), above(left, TILE))

    tile = take(buffer, block.address(rows[:, None], columns[None]))
    return _store(buffer, split, top, left, loop(0, factored, subtract, tile))


def _solved(split: Split, top: Array, solver: Array, count: Array, buffer: Array) -> Array:
    """Turn one tile into rows of the Cholesky factor."""
    left = top + count * TILE
    rows = _rows(buffer, split, top, left, TILE)
    tile = _less_products(jnp.zeros((), buffer.dtype), list(solver), rows)
    return _store(buffer, split, top, left, tile)


def _inverse_root(corner: Array, padding: Array) -> tuple[Array, Array]:
    """`-inv(U)` for the Cholesky factor `U` of a strip's corner, and its pivots."""
    slots = trailing(lax.iota(np.int32, STRIP), corner.ndim - 1)
    identity = jnp.broadcast_to((slots[:, None] == slots[None]).astype(corner.dtype), corner.shape)
    corner = jnp.where(trailing(padding, corner.ndim), identity, corner)

    def pivot(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        both, pivots = state
        row, d = read(both, k), read(both, k, k)
        factors = jnp.where(slots > k, row[:STRIP] / d[None], 0)
        return both - factors[:, None] * row[None], write(pivots, d, k)

    both = jnp.concatenate([corner, identity], axis=1)
    both, pivots = loop(0, STRIP, pivot, (both, jnp.ones_like(corner[0])))
    return -both[:, STRIP:].swapaxes(0, 1) * lax.rsqrt(pivots)[None], pivots


def _less_products(tile: Array, left: list[Array], right: list[Array]) -> Array:
    """`tile - left' right`, written out so that it is one pass over the tile."""
    for a, b in zip(left, right, strict=True):
        tile = tile - a[:, None] * b[None]
    return tile


def _rows(buffer: Array, split: Split, top: Array, left: Array, length: int) -> list[Array]:
    start = STRIP + top * split.stride + left
    return [read_run(buffer, start + k * split.stride, length) for k in range(STRIP)]


def _store(buffer: Array, split: Split, top: Array, left: Array, tile: Array) -> Array:
    def row(k: Array, buffer: Array) -> Array:
        return write_run(buffer, read(tile, k), STRIP + (top + k) * split.stride + left)

    return loop(0, STRIP, row, buffer)


def _covering(length: Array, size: int) -> Array:
    return lax.div(length + np.int32(size - 1), np.int32(size))
