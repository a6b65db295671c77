"""The arithmetic of the level pass, on batches of fronts `[[F_RR, F_RS], [F_SR, F_SS]]`.

R is a node's residual, of padded size r, and S its separator, of padded size s. Every array has
the batch first. A node's factor is the distribution of R given S:
`x_R = Psi x_S + noise`, with `Psi` of shape `(r, s)` and noise of covariance `D`, `(r, r)`.

Going up, an SS block is kept as any *half* `H` with `H + H' = F_SS`, which saves a product.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxggm.kernels.inverse import invert
from jaxggm.kernels.stacks import term_by_term


class Conditional(NamedTuple):
    """`Psi` and `D`."""

    regression: Array
    covariance: Array


class Front(NamedTuple):
    """The RR, RS and SS blocks."""

    own: Array
    cross: Array
    rest: Array


def _written_out(a: Array, b: Array) -> bool:
    return 0 < a.shape[-1] <= 4 and a.shape[-2] * b.shape[-1] <= 64


def product(a: Array, b: Array) -> Array:
    """Batched `a @ b`, written out where a library call would cost more than the arithmetic."""
    if _written_out(a, b):
        return term_by_term(a, b)
    return jnp.matmul(a, b, precision="highest")


def transposed(a: Array) -> Array:
    """`a'` for the left of a product, which it would otherwise send to a slower library."""
    return lax.optimization_barrier(a.mT)


def _update(front: Front, psi: Array, own_psi: Array) -> Array:
    """Half of `[Psi; I]' F [Psi; I]`. An error in `Psi` enters this only in the second order."""
    right = front.cross + own_psi / 2
    return front.rest + product(psi.mT if _written_out(psi.mT, right) else transposed(psi), right)


def inverted(own: Array, live: Array) -> tuple[Array, Array]:
    """`inv(F_RR)` and its pivots, where `live` is `(batch, r)` and false in the padding."""
    padding = jnp.eye(live.shape[1], dtype=bool)[None] & ~live[:, None]
    return invert(own + padding.astype(own.dtype))


def eliminate(front: Front, live: Array) -> tuple[Conditional, Array, Array]:
    """Factor out the `live` part of R.

    Returns `D = inv(F_RR)` and `Psi = -D F_RS`; half the update `F_SS + F_SR Psi` that the parent
    adds to its front; and the pivots, whose product is `det(F_RR)`.
    """
    d, pivots = inverted(front.own, live)
    psi = -product(d, front.cross)
    return Conditional(psi, d), _update(front, psi, product(front.own, psi)), pivots


def eliminate_tangent(factor: Conditional, change: Front) -> tuple[Conditional, Array]:
    """For a change in a front: `dPsi = -D (dF_RS + dF_RR Psi)`, `dD = -D dF_RR D`, the update."""
    psi, d = factor
    own_psi = product(change.own, psi)
    tangent = Conditional(-product(d, change.cross + own_psi), -product(d, product(change.own, d)))
    return tangent, _update(change, psi, own_psi)


def extend(regression: Array, own: Array, separator: Array, shift: Array | None = None) -> Front:
    """The whole front from its SS block `Z`, with `A = shift` and `B = own`:

    `RS = Psi Z + A`,  `RR = B + RS Psi' + Psi A'`.

    With `A = 0` and `B = D`, this is the covariance of the node from that of its separator. With
    `Z = dSigma_SS`, `A = dPsi Sigma_SS` and `B = dD`, it is the change in that covariance.
    """
    cross = product(regression, separator)
    half = cross if shift is None else cross + 2 * shift
    own = own + product(half, regression.mT)
    return Front((own + own.mT) / 2, cross if shift is None else cross + shift, separator)
