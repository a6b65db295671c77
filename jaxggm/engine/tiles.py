"""Wide fronts of the level pass on a CPU, as triangles of square tiles.

A front is eliminated in place, one row of tiles, or *panel*, after another. A panel's own tile is
RR, the others in its row are RS, and the rows after it are SS. Only the upper triangle is held,
and the loops run to a front's true size. So one program serves every width, with half the
arithmetic of a whole block and almost no padding. Every tile has the shape `(1, side, side)`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels.fronts import Conditional, inverted, product, transposed
from jaxggm.kernels.indexing import add_at, loop, read, read_run, take, write, write_run
from jaxggm.schedule.levels import Chunks, place_of

# The row and the column of a panel's own tile. Those of SS count from zero.
_OWN = np.int32(-1)


class Panel:
    """One panel of a tiled class: `count` tiles of separator, whose pieces begin at `first`."""

    def __init__(self, chunks: Chunks, number: Array) -> None:
        self.chunks, self.number, self.side = chunks, number, chunks.residuals.shape[2]
        self.start = read(chunks.starts, number)
        self.first, self.count, self.shared = (read(chunks.pieces, number, k) for k in range(3))

    def _place(self, i: Any, j: Any) -> Array:
        tiles = (i + 1) * self.count - ((i * (i + 1)) >> 1) + j + 1
        return self.start + tiles * self.side**2

    def tile(self, pool: Array, i: Any, j: Any) -> Array:
        """The tile in row `i` and column `j`, for `i <= j`."""
        return read_run(pool, self._place(i, j), self.side**2).reshape(1, self.side, self.side)

    def put(self, pool: Array, i: Any, j: Any, tile: Any) -> Array:
        """`pool` with that tile replaced."""
        flat = jnp.broadcast_to(tile, (1, self.side, self.side)).ravel()
        return write_run(pool, flat.astype(pool.dtype), self._place(i, j))

    def add(self, pool: Array, i: Any, j: Any, tile: Array) -> Array:
        """`pool` with `tile` added to that tile."""
        at = self._place(i, j)
        return write_run(pool, read_run(pool, at, tile.size) + tile.ravel(), at)

    def piece(self, stored: Array, j: Array) -> Array:
        """What is `stored` for column `j`."""
        return read(stored, self.first + j)

    def each_shared(
        self, body: Callable[[Array, Array, Array, Array], Array], pool: Array
    ) -> Array:
        """`pool = body(pool, i, j, places in the parent)` over SS, in a node's last panel."""

        def row(i: Array, pool: Array) -> Array:
            rows = [each[..., None] for each in self.piece(self.chunks.links, i)]

            def column(j: Array, pool: Array) -> Array:
                links = lax.optimization_barrier(self.piece(self.chunks.links, j))
                places = place_of(rows, [each[:, None] for each in links], jnp)
                return body(pool, i, j, lax.optimization_barrier(places))

            return loop(i, self.count, column, pool)

        return loop(0, self.shared, row, pool)


def assemble(panel: Panel, pool: Array, halves: Array) -> tuple[Array, Array]:
    """Add the panel's pattern values to the pool. Also returns RR."""
    chunks = panel.chunks
    homes, entries = (read(each, panel.number) for each in (chunks.homes, chunks.entries))
    pool = add_at(pool, jnp.where(homes < 0, -1, panel.start + homes), take(halves, entries))
    half = lax.optimization_barrier(panel.tile(pool, _OWN, _OWN))
    return pool, half + half.mT


def eliminate(
    panel: Panel, pool: Array, own: Array, psis: Array
) -> tuple[Array, Conditional, Array]:
    """`fronts.eliminate` in place: the pool, `D` with all the class's `Psi`, and the pivots."""
    d, pivots = inverted(own, read(panel.chunks.residuals, panel.number) >= 0)

    def column(j: Array, psis: Array) -> Array:
        cross = panel.tile(pool, _OWN, j)
        minus = product(d, cross)
        # After one refinement, an error in `D` enters the update only in the second order.
        return write(psis, product(d, product(own, minus) - cross) - minus, panel.first + j)

    psis = loop(0, panel.count, column, psis)
    return _updated(panel, pool, psis, False), Conditional(psis, d), pivots


def eliminate_tangent(
    panel: Panel, pool: Array, own: Array, changes: Array, factor: Conditional
) -> tuple[Array, Conditional]:
    """`fronts.eliminate_tangent` in place, for a class's `factor` and its `changes` of `Psi`."""
    d = read(factor.covariance, panel.number)

    def column(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        half = product(own, panel.piece(factor.regression, j)) / 2
        pool = panel.add(state[0], _OWN, j, half)
        change = -product(d, panel.tile(pool, _OWN, j) + half)
        return pool, write(state[1], change, panel.first + j)

    pool, changes = loop(0, panel.count, column, (pool, changes))
    pool = _updated(panel, pool, factor.regression, True)
    return pool, Conditional(changes, -product(d, product(own, d)))


def _updated(panel: Panel, pool: Array, psis: Array, mirrored: bool) -> Array:
    """Add `RS' Psi` to SS, and its mirror image if it is not symmetric. Then pass SS on."""

    def row(i: Array, pool: Array) -> Array:
        left = transposed(panel.tile(pool, _OWN, i))
        mirror = transposed(panel.piece(psis, i))

        def column(j: Array, pool: Array) -> Array:
            update = product(left, panel.piece(psis, j))
            if mirrored:
                update += product(mirror, panel.tile(pool, _OWN, j))
            return panel.add(pool, i, j, jnp.where(i == j, update / 2, update))

        return loop(i, panel.count, column, pool)

    def send(pool: Array, i: Array, j: Array, places: Array) -> Array:
        pool = add_at(pool, places, lax.optimization_barrier(panel.tile(pool, i, j)))
        return panel.put(pool, i, j, 0)

    return _cleared(panel, panel.each_shared(send, loop(0, panel.count, row, pool)))


def _cleared(panel: Panel, pool: Array) -> Array:
    return loop(_OWN, panel.count, lambda j, pool: panel.put(pool, _OWN, j, 0), pool)


def fetch(panel: Panel, pool: Array) -> Array:
    """Going down, fill SS from the parent's front."""

    def body(pool: Array, i: Array, j: Array, places: Array) -> Array:
        return panel.put(pool, i, j, lax.optimization_barrier(take(pool, places)))

    return panel.each_shared(body, pool)


def times_separator(panel: Panel, pool: Array, rows: Array) -> tuple[Array, Array]:
    """Multiply the panel's pieces of `rows` by SS. The pool's RS is used up."""
    pool = _with_products(panel, _cleared(panel, pool), rows)

    def keep(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = write(state[1], panel.tile(state[0], _OWN, j), panel.first + j)
        # A loop that only read the pool could run beside the next, which would then need a copy.
        return panel.add(state[0], _OWN, j, -panel.piece(rows, j)), rows

    return loop(0, panel.count, keep, (pool, rows))


def extend(
    panel: Panel, pool: Array, psis: Array, own: Array, shift: Callable[[Array], Array] | None
) -> Array:
    """`fronts.extend` in place, where `shift` gives the `A` of each piece."""
    pool = _with_products(panel, _cleared(panel, pool), psis)

    def column(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (pool, own), a = state, None if shift is None else shift(panel.first + j)
        pool = pool if a is None else panel.add(pool, _OWN, j, a)
        cross = panel.tile(pool, _OWN, j)
        return pool, own + product(cross if a is None else cross + a, panel.piece(psis, j).mT)

    pool, own = loop(0, panel.count, column, (pool, own))
    return panel.put(pool, _OWN, _OWN, lax.optimization_barrier((own + own.mT) / 2))


def _with_products(panel: Panel, pool: Array, rows: Array) -> Array:
    """Add the panel's pieces of `rows`, times SS, to RS. A tile of SS serves for its mirror too."""

    def row(i: Array, pool: Array) -> Array:
        left = panel.piece(rows, i)

        def column(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            pool = panel.add(state[0], _OWN, j, product(left, panel.tile(state[0], i, j)))
            # Read again after the write, or the pool would be copied.
            return pool, state[1] + product(panel.piece(rows, j), panel.tile(pool, i, j).mT)

        pool, total = loop(i + 1, panel.count, column, (pool, jnp.zeros_like(left)))
        return panel.add(pool, _OWN, i, total + product(left, panel.tile(pool, i, i)))

    return loop(0, panel.count, row, pool)
