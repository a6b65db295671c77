"""Walk a route of a `Tour`: the exchanges and adjustments of the paper's Algorithm 1."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.kernels import strips
from jaxggm.kernels.fused import batch_last
from jaxggm.kernels.indexing import loop, read, read_run, take, write_run
from jaxggm.kernels.potentials import adjust, exchange, marginal
from jaxggm.kernels.strips import STRIP, Packed, Slots, Split, Square
from jaxggm.kernels.sweep import sweep, sweep_blocked
from jaxggm.schedule.tour import COLLECT, RELAY, Tour

jax.tree_util.register_dataclass(Tour)

_CLASS, _OFFSET, _SENDER, _SENDER_WIDTH, _LINKS, _COLLECTING, _STOP = range(7)
_SIDE, _DEPARTURE, _RETURNS = range(7, 10)
_FIRST, _DROPPED, _KEPT, _STRIDE = range(4)
_PIVOT, _ENTRY = range(2)


class Walked(NamedTuple):
    """The potentials, the pivots met, and the entries that the adjustments replaced."""

    buffer: Array
    pivots: Array
    replaced: Array

    def log_det(self, weights: Array) -> Array:
        """The log determinant of the precision that was loaded, given the pattern's weights."""
        return jnp.log(jnp.where(weights == 1, self.pivots[: len(weights)], 1)).sum()

    def marginals(self, tour: Tour) -> Array:
        """Its inverse on the pattern, if the route was CHECK."""
        return -take(self.buffer, tour.homes[0])


Walker = tuple[Array, Walked]


def walk(tour: Tour, route: Array, precision: Array, targets: Array) -> Walked:
    """Load the tree from `precision`, then follow `route`.

    `targets` holds the entries of the cliques' `inv(S_cc)`.
    """
    return batch_last(_walk, (tour, route), (precision, targets))


def _walk(indices: tuple[Tour, Array], values: tuple[Array, Array], call: Any) -> Walked:
    (tour, route), (precision, targets) = indices, values
    buffer = jnp.zeros((tour.buffer_length, *precision.shape[1:]), precision.dtype)
    buffer = buffer.at[tour.homes].set(jnp.stack([precision] * 2), mode="promise_in_bounds")
    spare = max(STRIP, *(each.block for each in tour.classes))
    pivots = jnp.ones((len(precision) + spare, *precision.shape[1:]), precision.dtype)
    walked = Walked(buffer, pivots, targets)

    narrow = [kind for kind, each in enumerate(tour.classes) if each.block == 1]
    wide = range(len(narrow), len(tour.classes))
    if tour.departures is not None:
        narrow.insert(0, RELAY)

    def runs(kinds: Any, tour: Tour, targets: Array, end: Array, walker: Walker) -> Walker:
        """Take steps while they are in `kinds`. A branch on the class would copy the buffer."""

        def within(low: int, high: int, walker: Walker) -> Array:
            kind = read(tour.steps, walker[0], _CLASS)
            return (walker[0] < end) & (kind >= low) & (kind <= high)

        def each_class(walker: Walker) -> Walker:
            for kind in kinds:
                swept = partial(_visit, tour, kind, targets, call)
                visit = partial(_relay, tour) if kind == RELAY else swept
                walker = lax.while_loop(partial(within, kind, kind), visit, walker)
            return walker

        if len(kinds) == 1:
            return each_class(walker)
        return lax.while_loop(partial(within, kinds[0], kinds[-1]), each_class, walker)

    def follow(leg: Array, walked: Walked) -> Walked:
        number = jnp.where(leg == 0, COLLECT, route)
        end = read(tour.routes, number + 1)

        def narrow_then_wide(walker: Walker) -> Walker:
            walker = call(partial(runs, narrow), tour, targets, end, walker)
            return runs(wide, tour, targets, end, walker) if wide else walker

        walker = (read(tour.routes, number), walked)
        if not wide:
            return narrow_then_wide(walker)[1]
        return lax.while_loop(lambda walker: walker[0] < end, narrow_then_wide, walker)[1]

    return loop(0, 2, follow, walked)


def _visit(
    tour: Tour, kind: int, targets: Array, call: Callable[..., Any], walker: Walker
) -> Walker:
    """One step: exchange with the node before, then make this visit's stops."""
    (width, size), (number, (buffer, pivots, replaced)) = tour.classes[kind], walker
    step, after = partial(read, tour.steps, number), number + np.int32(1)

    links = read_run(tour.links, step(_LINKS), width)
    block = read_run(buffer, step(_OFFSET), width * width).reshape(width, width, *buffer.shape[1:])
    relayed = tour.departures is not None
    message = marginal(buffer, step(_SENDER), step(_SENDER_WIDTH), links, upper=relayed)
    block = exchange(block, message, links, step(_COLLECTING) == 1)

    def stop(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, pivots, replaced = state
        here, there = partial(read, tour.stops, number), partial(read, tour.stops, number + 1)
        span = here(_PIVOT), there(_PIVOT)
        if size == 1:
            block, pivots = sweep(block, partial(read, tour.pivots), *span, pivots)
        else:
            block, pivots = sweep_blocked(block, tour.pivots, *span, pivots, size, call)
        span = here(_ENTRY), there(_ENTRY)
        block, replaced = adjust(block, tour.entries, targets, *span, replaced)
        return block, pivots, replaced

    last = read(tour.steps, after, _STOP)
    block, pivots, replaced = loop(step(_STOP), last, stop, (block, pivots, replaced))
    buffer = write_run(buffer, block.reshape(width * width, *buffer.shape[1:]), step(_OFFSET))
    return after, Walked(buffer, pivots, replaced)


def _relay(tour: Tour, walker: Walker) -> Walker:
    """One step at a relay: finish the exchange with the node before, and begin the next."""
    assert tour.departures is not None
    (table, slots), (number, (buffer, pivots, replaced)) = tour.departures, walker
    step = partial(read, tour.steps, number)
    departure = partial(read, table, step(_DEPARTURE))
    block, first = Packed(step(_OFFSET), step(_SIDE)), departure(_FIRST)
    order = Slots(slots, first + block.side)
    split = Split(order, departure(_DROPPED), departure(_KEPT), departure(_STRIDE))
    arrived, links = Square(step(_SENDER), step(_SENDER_WIDTH)), Slots(tour.links, step(_LINKS))
    recorded = read(tour.stops, step(_STOP), _PIVOT)

    buffer = strips.combine(buffer, block, arrived, links, links.first > 0)
    buffer, pivots = strips.marginal(buffer, block, split, pivots, recorded)
    returns = step(_RETURNS) == 1
    buffer = strips.complement(buffer, block, split.message, Slots(slots, first), returns)
    return number + np.int32(1), Walked(buffer, pivots, replaced)
