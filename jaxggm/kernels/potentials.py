"""The potentials of Xu, Guo and He (2011), section 2.4, each held in one swept block.

With X swept and Y open, the block of a node is `[[-Sigma, Psi], [Psi', M]]`. Its first rows are
the paper's potential `[Psi, Sigma](X | Y)`, and `M` is the marginal of Y, as a precision. So
`kernels.sweep.sweep` on the variables that differ takes a node from one split to any other, and
what is left for the operations here is to move `M`.

Blocks are `(width, width)`, or `(width, width, batch)`, and lie one after another in a flat buffer.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.kernels.indexing import loop, read, take, trailing, write
from jaxggm.kernels.strips import Square


def marginal(
    buffer: Array, offset: Array, width: Array, links: Array, upper: bool = False
) -> Array:
    """The marginal `M` of the open separator of a stored node, in the slots of its neighbour.

    `links` is `(neighbour's width,)`: the stored node's slot for each variable, or -1. Entries
    off the separator are arbitrary. `upper` reads only the upper triangle, which is slower, but is
    all that `kernels.strips` leaves.
    """
    slots = jnp.maximum(links, 0)
    i, j = slots[:, None], slots[None]
    return take(buffer, Square(offset, width).address(i, j) if upper else offset + i * width + j)


def complement(block: Array, separator: Array) -> Array:
    """The potential `[Psi, Sigma](X | Y)` alone: the block without the marginal of Y."""
    return jnp.where(separator, 0, block)


def combine(block: Array, message: Array, separator: Array) -> Array:
    """The product of a potential and a potential on its separator: precisions add."""
    return block + jnp.where(separator, message, 0)


def exchange(block: Array, message: Array, links: Array, collecting: Array) -> Array:
    """Make this node the temporary root: its complement, combined with the sender's marginal.

    While `collecting`, the message is one factor among several, and nothing is taken out.
    """
    separator = trailing((links[:, None] >= 0) & (links[None] >= 0), block.ndim)
    return combine(complement(block, separator & ~collecting), message, separator)


def adjust(
    block: Array, slots: Array, targets: Array, start: Array, stop: Array, replaced: Array
) -> tuple[Array, Array]:
    """Adjust the marginal of the open clique `c`: `M` becomes `inv(S_cc)`.

    Entry `e` of the clique, for `e` from `start` to `stop`, lies at `slots[e]` and gets
    `targets[e]`. What it held goes to `replaced[e]`; the difference is the change in `K`.
    """

    def place(e: Array) -> tuple[Array, Array]:
        return read(slots, e, 0), read(slots, e, 1)

    # Each read follows the write before it, so that the block is not copied.
    def entry(e: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, replaced, old = state
        block = write(block, read(targets, e), *place(e))
        return block, write(replaced, old, e), read(block, *place(e + np.int32(1)))

    return loop(start, stop, entry, (block, replaced, read(block, *place(start))))[:2]
