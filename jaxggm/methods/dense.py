"""Node-wise regression on the whole covariance matrix (Hastie et al. 2009, Algorithm 17.1).

Each vertex in turn gets the column of Sigma that matches S on its edges and leaves it independent
of the rest given its neighbours. The book's W is Sigma here, and its steps are:

    2(b)  solve W11* beta* = s12*     `regress`
    2(c)  w12 = W11 beta              `_predict`, then `replace_column`
    3     theta from beta             `_precision`

The book starts at the whole of S, which may be singular or unknown. This starts at the identity,
and lets a variance exceed its target for as long as Sigma needs that to stay positive definite.
Over-relaxation shortens the tail.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxggm.engine.iteration import Problem, Progress, judge, select, singular, stopped
from jaxggm.engine.matrices import inverted
from jaxggm.engine.solution import Status
from jaxggm.graph.model import Graph
from jaxggm.kernels.fused import LARGEST_SUM, batch_last, in_any_member, plainly
from jaxggm.kernels.indexing import add_at, loop, read, take, write
from jaxggm.kernels.regression import Regressions, regress, replace_column
from jaxggm.methods.pace import Pace, after_check, after_sweep, first_pace
from jaxggm.schedule.neighbours import Neighbours, neighbours_of, side_for


class Memory(NamedTuple):
    """`covariances` is `(side, room)`: the targets on each vertex's edges."""

    covariances: Array
    init: Array
    regressions: Regressions
    pace: Pace

    @property
    def has_init(self) -> Array:
        """Whether the caller gave a precision to start from."""
        return self.init[0] > 0


def schedule(graph: Graph, tree: object, length: int) -> Neighbours:
    """The table of neighbours."""
    return neighbours_of(graph, side_for(graph.p))


def narrow(graph: Neighbours) -> bool:
    """Whether a group of matrices stays in the cache."""
    return graph.degrees.shape[-1] <= 96


def start(graph: Neighbours, problem: Problem, init: Array) -> tuple[Memory, bool]:
    """Start at the identity. With an `init`, the first round measures and inverts it."""
    covariances = problem.target[graph.entries]
    floors = 0.3 * (1 - jnp.max(covariances**2, axis=1))
    identity = jnp.eye(len(floors), dtype=init.dtype)
    regressions = Regressions(identity, 0 * covariances, jnp.ones_like(floors), floors)
    pace = first_pace(init.dtype, wants_check=(init[0] > 0) | (problem.max_iter <= 0))
    return Memory(covariances, init, regressions, pace), False


def step(
    graph: Neighbours, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """A sweep over the vertices, then a check of the result if one is due.

    A fit is either *sweeping* or *waiting* for its check. Alone it never waits long. In a batch
    the check is shared, and is due once no member is sweeping.
    """

    def is_sweeping(memory: Memory) -> Array:
        return progress.running & ~memory.pace.wants_check

    memory = _sweep(graph, problem, memory, is_sweeping(memory))
    due = ~in_any_member(is_sweeping(memory))
    check = partial(_check, graph, problem, memory)
    checked, sigma = lax.cond(due, check, lambda *same: same, progress, memory.regressions.sigma)
    return _with_limits(problem, checked, memory, due), memory._replace(
        regressions=memory.regressions._replace(sigma=sigma),
        pace=after_check(memory.pace, due, checked.residual),
    )


def _sweep(graph: Neighbours, problem: Problem, memory: Memory, sweeping: Array) -> Memory:
    """Step 2, for the members that are `sweeping`."""
    before, pace = memory.regressions, memory.pace
    # A cold first sweep uses only the neighbours already placed, like a Bayesian network.
    cold = ~in_any_member((pace.sweeps > 0) | memory.has_init)
    degrees = jnp.where(cold, graph.earlier, graph.degrees)
    indices = (graph.vertices, degrees, jnp.where(in_any_member(sweeping), graph.count, 0))
    values = (memory.covariances, jnp.where(sweeping, pace.relaxation, 0), before)
    after, change, inflated = batch_last(_as_one_kernel, indices, values)
    swept = after_sweep(pace, change, inflated, problem.tol, problem.max_iter)
    # With no relaxation, the Sigma of a member that waits has stayed as it was.
    regressions = Regressions(after.sigma, *select(sweeping, after[1:], before[1:]))
    return memory._replace(regressions=regressions, pace=select(sweeping, swept, pace))


def _as_one_kernel(indices: Any, values: Any, call: Any) -> tuple[Regressions, Array, Array]:
    """`_each_vertex`, with the largest change, and whether a variance is inflated."""
    small = values[0][0].size <= LARGEST_SUM
    after, changes = (call if small else plainly)(_each_vertex, *indices, *values)
    inflated = (after.floors < values[-1].floors).any(axis=0)
    return after, jnp.abs(changes).max(axis=0), inflated


def _each_vertex(
    neighbours: Array,
    degrees: Array,
    count: Array,
    covariances: Array,
    relaxation: Array,
    fits: Any,
) -> tuple[Regressions, Array]:
    """Steps 2(b) and 2(c) for the first `count` vertices. Also each row's largest change."""

    def vertex(v: Array, state: Any) -> Any:
        fits, changes, space = state
        near, degree, s12 = read(neighbours, v), read(degrees, v), read(covariances, v)
        beta, space = regress(fits.sigma, near, degree, s12, space)
        columns = _predict(fits.sigma, v, near, degree, beta)
        fits, change = replace_column(fits, v, beta, (beta * s12).sum(axis=0), columns, relaxation)
        return fits, jnp.maximum(changes, jnp.abs(change)), space

    space = jnp.zeros((neighbours.shape[1], *covariances.shape[1:]), covariances.dtype)
    return loop(0, count, vertex, (fits, jnp.zeros_like(fits.floors), space))[:2]


def _predict(sigma: Array, v: Array, near: Array, degree: Array, beta: Array) -> Array:
    """`(2, side)`: the column of `v` as it is, and `w12 = W11 beta`."""

    def add_row(j: Array, columns: Array) -> Array:
        row = read(beta, j)[None] * read(sigma, read(near, j))
        return write(columns, read(columns, 1) + row, 1)

    # The old column rides through the loop. Read after it, it would make XLA copy Sigma.
    old = read(sigma, v)
    return loop(0, degree, add_row, jnp.stack([old, jnp.zeros_like(old)]))


def _precision(graph: Neighbours, problem: Problem, regressions: Regressions) -> Array:
    """Step 3: `K_vv = 1 / variance` and `K_vN = -beta / variance`, averaged over an edge's ends."""
    diagonal = 1 / regressions.variances
    halves = -0.5 * regressions.coefficients * diagonal[:, None]
    precision = problem.identity * take(diagonal, problem.pattern.rows)
    return add_at(precision, graph.entries, halves)


def _check(
    graph: Neighbours, problem: Problem, memory: Memory, progress: Progress, sigma: Array
) -> tuple[Progress, Array]:
    """Judge the regressions' precision, or before any sweep `init`, whose inverse becomes Sigma."""
    at_init = (memory.pace.sweeps == 0) & memory.has_init
    precision = jnp.where(at_init, memory.init, _precision(graph, problem, memory.regressions))
    log_det, marginals, inverse = inverted(problem.pattern, precision, len(sigma))
    judged = judge(problem, progress, precision, log_det, marginals, memory.pace.sweeps)
    # Until the sweeps settle, the regressions need not make a positive definite K.
    usable = memory.pace.wants_check & jnp.isfinite(log_det)
    beats_identity = problem.objective(memory.init, log_det)[0] <= problem.identity.sum()
    usable &= ~at_init | beats_identity
    return select(usable, judged, progress), jnp.where(usable & at_init, inverse, sigma)


def _with_limits(problem: Problem, progress: Progress, memory: Memory, checked: Array) -> Progress:
    """Count the sweeps, and end a fit that has used them up or can get no further."""
    pace = memory.pace
    iterations = jnp.where(progress.running, pace.sweeps, progress.iterations)
    # A floor that has shrunk to nothing shows that these sweeps cannot reach a completion.
    stuck = singular(memory.regressions.floors).any() | ~jnp.isfinite(pace.change)
    progress = stopped(progress._replace(iterations=iterations), stuck, Status.STALLED)
    return stopped(progress, checked & (pace.sweeps >= problem.max_iter), Status.MAX_ITER)
