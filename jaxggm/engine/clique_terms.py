"""An approximate inverse of the information, and a start, from the cliques' own problems.

An edge that lies in no triangle is a clique of two. It gets a form of its own, which is exact on
a path. All of this needs only `S` on the pattern.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.engine.iteration import Problem, singular
from jaxggm.engine.sharing import joined, owned
from jaxggm.kernels.indexing import add_at, any_of, take
from jaxggm.kernels.inverse import invert
from jaxggm.kernels.meshes import traced_once
from jaxggm.kernels.stacks import diagonal, regression_terms, regressions, times
from jaxggm.schedule.cover import Cover


class Local(NamedTuple):
    """What is known of a problem from its cliques one at a time.

    Attributes
    ----------
    inverses, members
        For each class of the cover, `inv(S_cc)`, and `(count, size)` the vertices or else -1.
    lone
        Which pattern values are edges in no clique of the cover.
    shares
        At each vertex, one over the number of cliques and lone edges that hold it.
    impossible
        Whether some `S_cc` is singular, so that there is no estimate.
    """

    inverses: tuple[Array, ...]
    members: tuple[Array, ...]
    lone: Array
    shares: Array
    impossible: Array


@traced_once
def local_of(cover: Cover, problem: Problem) -> Local:
    """Invert the cliques. One that has lost an edge, as in a subgraph, is left out."""
    weights, target = problem.pattern.weights, problem.target
    held, impossible = jnp.zeros_like(target), jnp.zeros((), bool)
    inverses, members = [], []
    for positions in cover:
        real = positions >= 0
        real &= ~(real & (take(weights, positions) == 0)).any(axis=(1, 2), keepdims=True)
        identity = jnp.eye(positions.shape[1], dtype=target.dtype)[None]
        blocks = jnp.where(real, take(target, positions), identity)
        inverse, pivots = invert(blocks)
        inverses.append(inverse)
        members.append(diagonal(jnp.where(real, positions, -1)))
        held = add_at(held, positions, real.astype(held.dtype))
        impossible |= any_of(singular(pivots))
    lone = (weights == 2) & (joined(problem.share, held) == 0)
    ends = lone.astype(held.dtype)
    shares = 1 / jnp.maximum(joined(problem.share, held + _onto_vertices(problem, ends, ends)), 1)
    return Local(tuple(inverses), tuple(members), lone, shares, impossible)


@traced_once
def precondition(cover: Cover, local: Local, problem: Problem, vector: Array) -> Array:
    """Approximately solve `inv(K) X inv(K) = vector` at the estimate.

    The result is a sum of positive semidefinite terms: one for each lone edge, one for each vertex
    of each clique, and one for each isolated vertex.
    """
    result = _edge_terms(local, problem, vector)
    for positions, a, members in zip(cover, local.inverses, local.members, strict=True):
        shares = _at(local.shares, members)
        terms = regression_terms(a, shares, _at(vector, positions))
        # `_edge_terms` has given each vertex its whole `a_i^2`, of which a clique takes its share.
        terms -= jnp.eye(a.shape[1], dtype=a.dtype)[None] * (shares * _at(vector, members))[:, None]
        result = _add_blocks(result, positions, terms)
    return joined(problem.share, result)


def _edge_terms(local: Local, problem: Problem, vector: Array) -> Array:
    """The lone edges' part, where `a` is a change in the variances and `x` in a covariance.

    On a forest with correlations `r`, the inverse information is the quadratic form

        sum a_i^2 + sum over edges of
            2 c (x - h (a_i + a_j))^2 + g (r^2 a_i^2 - 2 a_i a_j + r^2 a_j^2)

    with `c = (1 + r^2) / (1 - r^2)^2`, `h = r / (1 + r^2)` and `g = r^2 / (1 - r^4)`. With cycles
    the last term can make it indefinite. Weighting that term by the sum of the two shares, at
    most 1, keeps it positive definite, and leaves it exact on a path and nearly so on a long cycle.
    """
    rows, columns, weights = problem.pattern
    r = jnp.where(local.lone, problem.target, 0)
    weight = jnp.minimum(take(local.shares, rows) + take(local.shares, columns), 1)
    c, h, g = (1 + r**2) / (1 - r**2) ** 2, r / (1 + r**2), weight * r**2 / (1 - r**4)
    a_i, a_j = take(vector, rows), take(vector, columns)
    z = jnp.where(local.lone | (weights == 1), c * (vector - h * (a_i + a_j)), 0)
    ends = (g * (r**2 * a - b) - 2 * h * z for a, b in ((a_i, a_j), (a_j, a_i)))
    return owned(problem.share, z) + _onto_vertices(problem, *ends)


def definite_start(cover: Cover, local: Local, problem: Problem) -> Array:
    """A precision that is positive definite whenever each clique's block of `S` is.

    Each vertex is regressed on the later members of each of its cliques, which gives a rank-one
    term. A vertex averages its terms, weighted by the squares of their precisions. The terms are
    triangular, so their sum is definite. The result is the mean over the order and its reverse.
    """
    rows, columns, _ = problem.pattern
    r = jnp.where(local.lone, problem.target, 0)
    precision = 1 / (1 - r**2)
    weight, zero = jnp.where(local.lone, precision**2, 0), jnp.zeros_like(r)
    ends = jnp.where(local.lone[None], jnp.stack([rows, columns]), -1)
    # The totals of the reversed order follow those of the order itself.
    shift = np.array([[0], [len(r)]], np.int32)
    totals = add_at(
        jnp.tile(zero, 2), _shifted(ends, shift), jnp.stack([owned(problem.share, weight)] * 2)
    )

    fits = []
    for a, members in zip(local.inverses, local.members, strict=True):
        t = regressions(jnp.concatenate([a, a[:, ::-1, ::-1]]))
        owners = jnp.concatenate([members, _shifted(members[:, ::-1], len(r))])
        fits.append((t, owners, jnp.where(owners >= 0, diagonal(t) ** 4, 0)))
        totals = add_at(totals, owners, fits[-1][2])
    if problem.share is not None:
        totals = joined(problem.share, totals.reshape(2, -1).T).T.ravel()

    first, second = jnp.where(ends >= 0, (weight * precision)[None] / take(totals, ends + shift), 0)
    result = _onto_vertices(problem, first + r**2 * second, second + r**2 * first)
    bare = problem.identity * (totals.reshape(2, -1) == 0).sum(axis=0, dtype=r.dtype)
    result += owned(problem.share, bare - r * (first + second))
    for positions, (t, owners, weights) in zip(cover, fits, strict=True):
        share = jnp.where(owners >= 0, weights / take(totals, owners), 0)
        forward, backward = jnp.split(times(t.mT, share[..., None] * t), 2)
        result = _add_blocks(result, positions, forward + backward[:, ::-1, ::-1])
    return joined(problem.share, result) / 2


def forest_start(problem: Problem) -> Array:
    """The sum of the edges' inverse 2 x 2 blocks, less the vertices' own.

    It is the estimate itself on a forest, and close to it wherever the cycles are long.
    """
    r = problem.target - problem.identity
    excess = r**2 / (1 - r**2)
    return (
        problem.identity
        + joined(problem.share, _onto_vertices(problem, excess, excess))
        - r / (1 - r**2)
    )


def _onto_vertices(problem: Problem, at_rows: Array, at_columns: Array) -> Array:
    """Sum values at the two ends of the edges onto the diagonal: this device's term of that."""
    rows, columns, weights = problem.pattern
    ends = jnp.where(owned(problem.share, weights)[None] == 2, jnp.stack([rows, columns]), -1)
    return add_at(jnp.zeros_like(at_rows), ends, jnp.stack([at_rows, at_columns]))


def _at(vector: Array, places: Array) -> Array:
    return jnp.where(places >= 0, take(vector, places), 0)


def _shifted(places: Array, shift: np.ndarray | int) -> Array:
    return jnp.where(places >= 0, places + shift, -1)


def _add_blocks(vector: Array, positions: Array, blocks: Array) -> Array:
    upper = np.triu(np.ones(blocks.shape[1:], bool))[None]
    return add_at(vector, jnp.where(upper, positions, -1), blocks)
