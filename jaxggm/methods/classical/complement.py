"""The first cyclic algorithm of Speed and Kiiveri (1986), over the cliques of the complement.

Sigma always equals S on the pattern. An update takes a set `a` with no edge inside it, and changes
the covariances within `a` so that `K_aa` becomes diagonal. For a pair this is the update of
Wermuth and Scheidt (1977), which is the whole algorithm where the complement has no triangle.

The paper starts at the whole of S, which here is unknown and may be singular. This starts with
zeros off the pattern, or the covariances that `init` implies. If that is not positive definite,
a ridge is added, and then taken off as fast as the sweeps raise the lowest eigenvalue.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxggm.engine.iteration import Problem, Progress, epsilon, judge, select, singular, stopped
from jaxggm.engine.matrices import inverted, matrix_of, vector_of
from jaxggm.engine.solution import Status
from jaxggm.graph.model import Graph
from jaxggm.kernels.fronts import product
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import add_at, loop
from jaxggm.kernels.rescaling import block_of, rescale
from jaxggm.methods.classical import scaling
from jaxggm.schedule.sets import CliqueList, Sets, complement_cliques, sets_of

# The lowest eigenvalue that the first ridge gives, and the share of it that a later round takes.
_MARGIN, _SHARE = 0.25, 0.7
# The duality gap per variable below which Sigma is near enough the estimate for its ridge.
_CENTRED = 0.1


class Complement(NamedTuple):
    """The sets to cycle through. The graph's own cliques serve only to find a singular one."""

    sets: Sets
    cliques: CliqueList


class Memory(NamedTuple):
    """`sigma + ridge I` is positive definite, and `precision` is its inverse cut to the pattern."""

    precision: Array
    sigma: Array
    ridge: Array
    sweeps: Array
    warm: Array


def schedule(graph: Graph, tree: object, length: int) -> Complement:
    """The cliques of the complement, and of the graph."""
    sets = sets_of(complement_cliques(graph), graph.p)
    return Complement(sets, scaling.schedule(graph, tree, length))


def narrow(plan: Complement) -> bool:
    """Never: a batch of eigenvalue problems is one library call for each."""
    return False


def start(plan: Complement, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Start at `init` or the identity. The first round makes Sigma from its inverse."""
    first, impossible = scaling.start(plan.cliques, problem, init)
    sigma, ridge = jnp.eye(plan.sets.side, dtype=init.dtype), jnp.zeros((), init.dtype)
    return Memory(first.precision, sigma, ridge, first.sweeps, first.warm), impossible


def step(
    plan: Complement, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """Measure the precision, set the ridge, and sweep."""
    precision, sigma, ridge, sweeps, warm = memory
    pattern, side = problem.pattern, plan.sets.side
    log_det, marginals, implied = inverted(pattern, precision, side)
    assert implied is not None
    # Until the sweeps settle, what is left of K on the pattern need not be positive definite.
    sound, first = jnp.isfinite(log_det), sweeps == 0
    refused = warm & ~sound
    progress = select(
        sound, judge(problem, progress, precision, log_det, marginals, sweeps), progress
    )
    progress = progress._replace(iterations=sweeps)
    progress = stopped(progress, (sweeps >= problem.max_iter) & ~refused, Status.MAX_ITER)

    known = matrix_of(pattern, jnp.ones_like(precision), side) > 0
    guess = jnp.where(sound, jnp.clip(implied, -1, 1), 0)
    sigma = jnp.where(
        known, matrix_of(pattern, problem.target, side), jnp.where(first, guess, sigma)
    )
    values, vectors = jnp.linalg.eigh(sigma)
    opening = jnp.where(values.min() > epsilon(sigma) ** 0.5, 0, _MARGIN - values.min())
    ridge = jnp.where(first, opening, _lowered(problem, precision, log_det, values, ridge))
    progress = stopped(progress, singular(values + ridge).any(), Status.STALLED)

    whole = product(vectors / (values + ridge)[None], vectors.T)
    count = jnp.where(in_any_member(progress.running & ~refused), plan.sets.count, 0)
    sigma, whole = loop(0, count, lambda k, pair: update(plan.sets, k, *pair), (sigma, whole))
    precision = jnp.where(refused, problem.identity, vector_of(pattern, whole))
    sweeps = jnp.where(refused, sweeps, sweeps + 1)
    return progress, Memory(precision, sigma, ridge, sweeps, jnp.zeros((), bool))


def update(sets: Sets, number: Array, sigma: Array, precision: Array) -> tuple[Array, Array]:
    """Make `K_aa` diagonal, by taking the covariances given the rest, `inv(K_aa)`, out of Sigma."""
    members, size, live = scaling.set_at(sets, number)
    rows, block, conditional = block_of(precision, members, live)
    change = jnp.where(live, jnp.diag(1 / jnp.diagonal(conditional)) - block, 0)
    places = members[:, None] * sets.side + members[None]
    places = jnp.where(live & ~jnp.eye(sets.room, dtype=bool), places, -1)
    sigma = add_at(sigma.ravel(), places, -(conditional + conditional.T) / 2).reshape(sigma.shape)
    return sigma, rescale(precision, rows, conditional, change, size)


def _lowered(
    problem: Problem, precision: Array, log_det: Array, values: Array, ridge: Array
) -> Array:
    """The next ridge, given the eigenvalues of Sigma.

    It falls only near the estimate for the present ridge. Elsewhere, Sigma could be driven to a
    singular matrix although a completion exists.
    """
    p = problem.identity.sum()
    padding = (len(values) - p) * lax.log1p(ridge)
    fitted = problem.trace(precision, problem.target + ridge * problem.identity)
    gap = fitted - p - log_det - (jnp.log(values + ridge).sum() - padding)
    lower = jnp.maximum(ridge - _SHARE * (values.min() + ridge), 0)
    return jnp.where(gap < _CENTRED * p, lower, ridge)
