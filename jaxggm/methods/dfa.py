"""Iterative proportional scaling on the junction tree: Algorithm 2 of Xu, Guo and He (2011).

| In the paper | Here |
|---|---|
| Lines 4 and 5: the tree, and a node for each clique | `schedule` |
| Line 6: load the tree with potentials | the route COLLECT, with which every `walk` begins |
| Line 7: test convergence | the route CHECK, and `judge` |
| Line 9: call DFA, which is Algorithm 1 | the route ADJUST |
| Line 10: combine the potentials | `_adjustments`, which keeps K and not its inverse |
| Section 2.4: the operations on potentials | `kernels.potentials`, `kernels.strips` |

There are three departures from it. Each round loads the tree afresh from K, so rounding error
cannot build up in the potentials. Convergence is tested only when it looks near. And a sweep
starts from Anderson's mixture of the last few results, unless that lowers the likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.engine import anderson
from jaxggm.engine.clique_inverses import inverse_blocks
from jaxggm.engine.clique_terms import definite_start, local_of
from jaxggm.engine.iteration import Problem, Progress, judge, select, stopped, units
from jaxggm.engine.solution import Status
from jaxggm.engine.walk import Walked, walk
from jaxggm.graph.cliques import find_cliques
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import add_at
from jaxggm.schedule.coarsen import Nodes
from jaxggm.schedule.tour import ADJUST, CHECK, Tour, tour_of

_MOST_SWEEPS_UNCHECKED = 16
_LARGE = 1 << 14


class Iterate(NamedTuple):
    """Where the next round starts.

    Attributes
    ----------
    point, fallback
        A precision, and what replaces it if it is a guess that turns out no better than `value`.
    sweeps, change
        The sweeps so far, and the size of the last one.
    forecast, trust
        The size expected of the next sweep, and the ratio of residual to size at the last check.
    warm
        Whether the sweeps began at `init`, and none has been checked yet.
    """

    point: Array
    fallback: Array
    guessed: Array
    value: Array
    sweeps: Array
    change: Array
    forecast: Array
    trust: Array
    wants_check: Array
    warm: Array


class Round(NamedTuple):
    """What came of a round, as flags. None is set in a member of a batch that had to wait.

    Attributes
    ----------
    swept, checked
        The two kinds of round that the paper has.
    rejected
        The point gives way: to the result of the last sweep if it was a poor guess, and to the
        identity if rounding error spoiled it after a nearly singular `init`.
    broken
        Rounding error has kept a plain sweep from leaving K positive definite.
    """

    swept: Array
    checked: Array
    rejected: Array
    broken: Array


class Memory(NamedTuple):
    """The cliques' `inv(S_cc)`, and what changes from round to round.

    `space` is a large tour's spent buffer, which is then not faulted in again for each slice.
    """

    targets: Array
    iterate: Iterate
    history: anderson.History
    space: Array | None


def schedule(graph: Graph, tree: JunctionTree, length: int) -> Tour:
    """The tour of the tree."""
    return tour_of(graph, Nodes.of(tree), find_cliques(graph, tree), length)


def narrow(tour: Tour) -> bool:
    """Whether the blocks are too small to fill the vector unit."""
    small = tour.departures is None and tour.classes[-1].width <= 24
    return small and tour.buffer_length <= 1 << 21


def start(tour: Tour, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Invert the cliques, and start at `init` if there is one."""
    targets, impossible = inverse_blocks(tour.cliques, tour.inverse_at, problem.target)
    cold, warm, one = _cold_start(tour, problem), init[0] > 0, jnp.ones((), init.dtype)
    iterate = Iterate(
        point=jnp.where(warm, init, cold),
        fallback=cold,
        guessed=warm,
        value=problem.identity.sum(),
        sweeps=jnp.zeros((), np.int32),
        change=0 * one,
        forecast=0 * one,
        trust=one / 4,
        wants_check=problem.max_iter <= 0,
        warm=warm,
    )
    space = jnp.zeros(tour.buffer_length, init.dtype) if _is_large(tour, problem) else None
    return Memory(targets, iterate, anderson.empty(init), space), impossible


def _is_large(tour: Tour, problem: Problem) -> bool:
    return tour.departures is not None and len(problem.target) > _LARGE


def _cold_start(tour: Tour, problem: Problem) -> Array:
    """The identity, as in the paper, unless the graph is large and wide.

    On a large, smooth field a sweep from the identity can inflate variances along the tour until K
    is nearly singular. A start from the edges' own regressions does not.
    """
    if not _is_large(tour, problem):
        return problem.identity
    return definite_start((), local_of((), problem), problem)


def step(
    tour: Tour, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """One round: load the tree (line 6), then call DFA (line 9) or test convergence (line 7)."""
    targets, now, history, space = memory
    checking = in_any_member(now.wants_check & progress.running)
    walked = walk(tour, jnp.where(checking, np.int32(CHECK), np.int32(ADJUST)), now.point, targets)
    log_det = walked.log_det(problem.pattern.weights)
    value, noise = problem.objective(now.point, log_det)
    outcome = _outcome(now, checking, value, noise)

    # Every outcome is computed and one is kept, so that the members of a batch may differ.
    change = _adjustments(tour, targets, walked, now.point)
    image = now.point + change
    error = change / units(problem.pattern, image)
    history, mixed = anderson.mix(history, image, error, outcome.swept)
    swept = _after_sweep(tour, problem, now, image, mixed, value, jnp.max(jnp.abs(error)))

    judged = judge(problem, progress, now.point, log_det, walked.marginals(tour), now.sweeps)
    checked = _after_check(now, judged.residual)

    history = anderson.forget(history, outcome.rejected)
    retreated = now._replace(
        point=jnp.where(now.guessed, now.fallback, problem.identity),
        guessed=jnp.zeros((), bool),
        warm=now.warm & now.guessed & (now.sweeps > 0),
    )

    now = select(outcome.rejected, retreated, now)
    now = select(outcome.swept, swept, select(outcome.checked, checked, now))
    progress = select(outcome.checked, judged, stopped(progress, outcome.broken, Status.STALLED))
    return progress, Memory(targets, now, history, None if space is None else walked.buffer)


def _outcome(now: Iterate, checking: Array, value: Array, noise: Array) -> Round:
    """What came of a round. A guess must be positive definite, and no worse than the last point."""
    acts = checking == now.wants_check
    sound = jnp.isfinite(value) & (~now.guessed | (value <= now.value + noise))
    return Round(
        swept=acts & sound & ~checking,
        checked=acts & sound & checking,
        rejected=acts & ~sound & (now.guessed | now.warm),
        broken=acts & ~sound & ~(now.guessed | now.warm),
    )


def _adjustments(tour: Tour, targets: Array, walked: Walked, like: Array) -> Array:
    """The change in K: `inv(S_cc) - inv(Sigma_cc)` for each clique, as the tour found it."""
    return add_at(jnp.zeros_like(like), tour.entry_in_pattern, targets - walked.replaced)


def _after_sweep(
    tour: Tour,
    problem: Problem,
    before: Iterate,
    image: Array,
    mixed: Array,
    value: Array,
    change: Array,
) -> Iterate:
    """Move on, and decide whether the residual is worth the cost of measuring it."""
    sweeps = before.sweeps + 1
    forecast = change * jnp.minimum(change / before.change, 1)
    wants_check = ~(before.trust * forecast > problem.tol) | (tour.one_sweep & (sweeps == 1))
    wants_check |= (sweeps >= problem.max_iter) | (sweeps % _MOST_SWEEPS_UNCHECKED == 0)
    guessed = sweeps > 1
    point = jnp.where(guessed, mixed, image)
    return Iterate(
        point,
        image,
        guessed,
        value,
        sweeps,
        change,
        forecast,
        before.trust,
        wants_check,
        before.warm,
    )


def _after_check(before: Iterate, residual: Array) -> Iterate:
    """Stay at the point, and learn how the residual compares with the forecast."""
    trust = jnp.where(before.sweeps > 1, residual / before.forecast, before.trust)
    return before._replace(trust=trust, wants_check=jnp.zeros((), bool), warm=jnp.zeros((), bool))
