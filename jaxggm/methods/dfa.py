"""Iterative proportional scaling on the junction tree: Algorithm 2 of Xu, Guo and He (2011).

Each round loads the tree afresh from K, so rounding error cannot build up in the potentials, and
then either sweeps or measures the residual. Anderson acceleration chooses where a sweep starts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.engine import anderson
from jaxggm.engine.clique_inverses import inverse_blocks
from jaxggm.engine.iteration import Problem, Progress, judge, select, stopped, units
from jaxggm.engine.solution import Status
from jaxggm.engine.walk import walk
from jaxggm.graph.cliques import find_cliques
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import add_at
from jaxggm.schedule.coarsen import Nodes
from jaxggm.schedule.tour import ADJUST, CHECK, Tour, tour_of

_MOST_SWEEPS_UNCHECKED = 16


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


class Memory(NamedTuple):
    """The cliques' `inv(S_cc)`, and what changes from round to round."""

    targets: Array
    iterate: Iterate
    history: anderson.History


def schedule(graph: Graph, tree: JunctionTree, length: int) -> Tour:
    """The tour of the tree."""
    return tour_of(graph, Nodes.of(tree), find_cliques(graph, tree), length)


def narrow(tour: Tour) -> bool:
    """Whether the blocks are too small to fill the vector unit."""
    return tour.classes[-1].width <= 24 and tour.buffer_length <= 1 << 21


def start(tour: Tour, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Invert the cliques, and start at `init` or the identity."""
    targets, impossible = inverse_blocks(tour.cliques, tour.inverse_at, problem.target)
    identity, warm, one = problem.identity, init[0] > 0, jnp.ones((), init.dtype)
    iterate = Iterate(
        point=jnp.where(warm, init, identity),
        fallback=identity,
        guessed=warm,
        value=identity.sum(),
        sweeps=jnp.zeros((), np.int32),
        change=0 * one,
        forecast=0 * one,
        trust=one / 4,
        wants_check=problem.max_iter <= 0,
    )
    return Memory(targets, iterate, anderson.empty(init)), impossible


def step(
    tour: Tour, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """One sweep, or one check. In a batch, a member that wants the other kind of round waits."""
    targets, now, history = memory
    checking = in_any_member(now.wants_check & progress.running)
    walked = walk(tour, jnp.where(checking, np.int32(CHECK), np.int32(ADJUST)), now.point, targets)

    log_det = walked.log_det(problem.pattern.weights)
    value, noise = problem.objective(now.point, log_det)
    sound = jnp.isfinite(value) & (~now.guessed | (value <= now.value + noise))
    acts = checking == now.wants_check
    checks, sweeps = acts & sound & checking, acts & sound & ~checking

    marginals = walked.marginals(tour)
    judged = judge(problem, progress, now.point, log_det, marginals, now.sweeps)
    # A plain sweep keeps K positive definite, unless rounding error prevents it.
    broken = stopped(progress, acts & ~sound & ~now.guessed, Status.STALLED)
    progress = select(checks, judged, broken)
    trust = jnp.where(now.sweeps > 1, judged.residual / now.forecast, now.trust)
    checked = now._replace(trust=trust, wants_check=jnp.zeros((), bool))

    change = add_at(jnp.zeros_like(now.point), tour.entry_in_pattern, targets - walked.replaced)
    image = now.point + change
    error = change / units(problem.pattern, image)
    history, mixed = anderson.mix(history, image, error, sweeps)
    swept = _after_sweep(problem, now, image, mixed, value, jnp.max(jnp.abs(error)))
    swept = swept._replace(wants_check=swept.wants_check | (tour.one_sweep & (now.sweeps == 0)))

    rejected = acts & ~sound
    history = history._replace(stored=jnp.where(rejected, 0, history.stored))
    retreated = now._replace(point=now.fallback, guessed=jnp.zeros((), bool))
    now = select(sweeps, swept, select(checks, checked, select(rejected, retreated, now)))
    return progress, Memory(targets, now, history)


def _after_sweep(
    problem: Problem, before: Iterate, image: Array, mixed: Array, value: Array, change: Array
) -> Iterate:
    """Move on, and decide whether the residual is worth the cost of measuring it."""
    sweeps = before.sweeps + 1
    forecast = change * jnp.minimum(change / before.change, 1)
    wants_check = ~(before.trust * forecast > problem.tol)
    wants_check |= (sweeps >= problem.max_iter) | (sweeps % _MOST_SWEEPS_UNCHECKED == 0)
    guessed = sweeps > 1
    point = jnp.where(guessed, mixed, image)
    return Iterate(
        point, image, guessed, value, sweeps, change, forecast, before.trust, wants_check
    )
