"""Node-wise regression on the whole covariance matrix (Hastie et al. 2009, Algorithm 17.1).

Each vertex in turn gets the column of Sigma that matches S on its edges and leaves it independent
of the rest given its neighbours. The textbook starts at the whole of S, which may be singular or
unknown. This starts at the identity, and lets a variance exceed its target for as long as
Sigma needs that to stay positive definite. Over-relaxation shortens the tail.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine.iteration import Problem, Progress, judge, select, singular, stopped
from jaxggm.engine.matrices import inverted
from jaxggm.engine.solution import Status
from jaxggm.graph.model import Graph
from jaxggm.kernels.fused import LARGEST_SUM, batch_last, in_any_member, plainly
from jaxggm.kernels.indexing import add_at, loop, read, take, trailing, write
from jaxggm.kernels.regression import regress
from jaxggm.schedule.neighbours import Neighbours, neighbours_of, side_for

_MOST_SWEEPS_UNCHECKED = 16
_MOST_RELAXATION = 1.9


class Regressions(NamedTuple):
    """Sigma, and for each vertex, its last regression.

    Attributes
    ----------
    coefficients, variances
        `(side, room)` and `(side,)`: beta, and the variance that it leaves unexplained.
    floors
        `(side,)` the least variance that the next regression may leave. It halves when reached.
    """

    sigma: Array
    coefficients: Array
    variances: Array
    floors: Array


class Pace(NamedTuple):
    """How the sweeps are going.

    Attributes
    ----------
    change, steady
        The size of the last sweep, and the number in a row that inflated no variance.
    trust
        The ratio of residual to size at the last check.
    """

    sweeps: Array
    change: Array
    steady: Array
    relaxation: Array
    trust: Array
    wants_check: Array


class Memory(NamedTuple):
    """`covariances` is `(side, room)`: the targets on each vertex's edges."""

    covariances: Array
    init: Array
    regressions: Regressions
    pace: Pace


def schedule(graph: Graph, tree: object, length: int) -> Neighbours:
    """The table of neighbours."""
    return neighbours_of(graph, side_for(graph.p))


def narrow(graph: Neighbours) -> bool:
    """Whether a group of matrices stays in the cache."""
    return graph.degrees.shape[-1] <= 96


def start(graph: Neighbours, problem: Problem, init: Array) -> tuple[Memory, bool]:
    """Start at the identity. With an `init`, the first round measures and inverts it."""
    covariances = problem.target[graph.entries]
    one, zero = jnp.ones((), init.dtype), jnp.zeros((), np.int32)
    floors = 0.3 * (1 - jnp.max(covariances**2, axis=1))
    identity = jnp.eye(len(floors), dtype=init.dtype)
    regressions = Regressions(identity, 0 * covariances, jnp.ones_like(floors), floors)
    pace = Pace(zero, one, zero, one, one / 2, (init[0] > 0) | (problem.max_iter <= 0))
    return Memory(covariances, init, regressions, pace), False


def step(
    graph: Neighbours, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """A sweep, then a check if it is due. In a batch, the check waits until all members want it."""
    covariances, init, before, pace = memory
    # A cold first sweep uses only the neighbours already placed, like a Bayesian network.
    counts = jnp.where(
        in_any_member((pace.sweeps > 0) | (init[0] > 0)), graph.degrees, graph.earlier
    )
    sweeps = progress.running & ~pace.wants_check
    indices = (graph.vertices, counts, jnp.where(in_any_member(sweeps), graph.count, 0))
    values = (covariances, jnp.where(sweeps, pace.relaxation, 0), before)
    after, change, inflated = batch_last(_sweep, indices, values)
    # With no relaxation, the Sigma of a member that waits has stayed as it was.
    regressions = Regressions(after.sigma, *select(sweeps, after[1:], before[1:]))
    pace = select(sweeps, _after_sweep(problem, pace, change, inflated), pace)

    def check(progress: Progress, sigma: Array) -> tuple[Progress, Array]:
        warm = (pace.sweeps == 0) & (init[0] > 0)
        precision = jnp.where(warm, init, _precision(graph, problem, regressions))
        log_det, marginals, inverse = inverted(problem.pattern, precision, len(sigma))
        judged = judge(problem, progress, precision, log_det, marginals, pace.sweeps)
        # Until the sweeps settle, the regressions need not make a positive definite K.
        sound = pace.wants_check & jnp.isfinite(log_det)
        sound &= ~warm | (problem.objective(init, log_det)[0] <= problem.identity.sum())
        return select(sound, judged, progress), jnp.where(sound & warm, inverse, sigma)

    due = ~in_any_member(~pace.wants_check & progress.running)
    progress, sigma = lax.cond(due, check, lambda *same: same, progress, regressions.sigma)

    # A floor that has shrunk to nothing shows that these sweeps cannot reach a completion.
    stuck = singular(regressions.floors).any() | ~jnp.isfinite(pace.change)
    progress = stopped(
        progress._replace(iterations=jnp.where(progress.running, pace.sweeps, progress.iterations)),
        stuck,
        Status.STALLED,
    )
    progress = stopped(progress, due & (pace.sweeps >= problem.max_iter), Status.MAX_ITER)
    measured = due & (pace.steady > 1)
    trust = jnp.where(measured, jnp.minimum(progress.residual / pace.change, 1e6), pace.trust)
    pace = pace._replace(trust=trust, wants_check=pace.wants_check & ~due)
    return progress, Memory(covariances, init, regressions._replace(sigma=sigma), pace)


def _after_sweep(problem: Problem, pace: Pace, change: Array, inflated: Array) -> Pace:
    """Tune the relaxation by Young's formula, and decide whether to measure the residual."""
    sweeps, steady = pace.sweeps + 1, jnp.where(inflated, 0, pace.steady + 1)
    rate, omega = change / pace.change, pace.relaxation
    plain_rate = jnp.minimum((rate + omega - 1) ** 2 / (omega**2 * rate), 1)
    best = jnp.clip(2 / (1 + jnp.sqrt(1 - plain_rate)), omega, _MOST_RELAXATION)
    informative = (steady > 1) & (steady % 3 == 1) & (rate < 1) & (rate > (omega - 1) ** 0.7)
    omega = jnp.where(inflated, 1, jnp.where(informative, best, omega))
    wants_check = (pace.trust * change <= problem.tol) | (sweeps >= problem.max_iter)
    wants_check |= sweeps % _MOST_SWEEPS_UNCHECKED == 0
    return Pace(sweeps, change, steady, omega, pace.trust, wants_check)


def _precision(graph: Neighbours, problem: Problem, regressions: Regressions) -> Array:
    """`K_vv = 1 / variance` and `K_vN = -beta / variance`, averaged over each edge's two ends."""
    diagonal = 1 / regressions.variances
    halves = -0.5 * regressions.coefficients * diagonal[:, None]
    precision = problem.identity * take(diagonal, problem.pattern.rows)
    return add_at(precision, graph.entries, halves)


def _sweep(indices: Any, values: Any, call: Any) -> tuple[Regressions, Array, Array]:
    """Regress each vertex. Also returns the largest change, and whether a variance is inflated."""
    small = values[0][0].size <= LARGEST_SUM
    after, changes = (call if small else plainly)(_vertices, *indices, *values)
    inflated = (after.floors < values[-1].floors).any(axis=0)
    return after, jnp.abs(changes).max(axis=0), inflated


def _vertices(
    neighbours: Array, counts: Array, count: Array, covariances: Array, relaxation: Array, fits: Any
) -> tuple[Regressions, Array]:
    side, room = neighbours.shape
    vertices = trailing(lax.iota(np.int32, side), covariances.ndim - 1)

    def vertex(v: Array, state: Any) -> Any:
        (sigma, coefficients, variances, floors), changes, rows = state
        near, degree, wanted = read(neighbours, v), read(counts, v), read(covariances, v)
        beta, rows = regress(sigma, near, degree, wanted, rows)
        explained, floor = (beta * wanted).sum(axis=0), read(floors, v)
        variance = jnp.maximum(1 - explained, floor)
        floor = jnp.where(variance > 1 - explained, floor / 2, floor)

        def add_row(j: Array, pair: Array) -> Array:
            row = read(beta, j)[None] * read(sigma, read(near, j))
            return write(pair, read(pair, 1) + row, 1)

        # The old column rides through the loop. Read after it, it would make XLA copy Sigma.
        old = read(sigma, v)
        old, new = loop(0, degree, add_row, jnp.stack([old, jnp.zeros_like(old)]))
        change = jnp.where(vertices == v, (explained + variance)[None], new) - old
        column = old + relaxation[None] * change
        sigma = write(sigma, column, v)
        sigma = lax.dynamic_update_index_in_dim(sigma, column, v, 1, allow_negative_indices=False)
        put = partial(lambda array, value: write(array, value, v))
        fits = Regressions(
            sigma, put(coefficients, beta), put(variances, variance), put(floors, floor)
        )
        return fits, jnp.maximum(changes, jnp.abs(change)), rows

    rows = jnp.zeros((room, *covariances.shape[1:]), covariances.dtype)
    return loop(0, count, vertex, (fits, jnp.zeros_like(fits.floors), rows))[:2]
