"""What the classical forms of iterative proportional scaling share.

Each adjusts one clique at a time by `K_cc += inv(S_cc) - inv(Sigma_cc)`, without acceleration.
They differ only in how they come by the last term. A round measures K afresh and then sweeps, so
rounding error cannot build up in anything that a method derives from K.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine.clique_inverses import inverse_blocks
from jaxggm.engine.iteration import Problem, Progress, judge, select, stopped
from jaxggm.engine.matrices import Inverted
from jaxggm.engine.solution import Status
from jaxggm.graph.model import Graph
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import add_at, read, read_run, take
from jaxggm.schedule.sets import CliqueList, Sets, clique_list, cliques_in_order

jax.tree_util.register_dataclass(Sets)

# `trace(K S)` is p at the estimate. From a start this many times larger, the sweeps crawl.
_OVERSIZED = 1e3


class Memory(NamedTuple):
    """The cliques' `inv(S_cc)`, the precision, and whether that descends from `init`."""

    targets: Array
    precision: Array
    sweeps: Array
    warm: Array


class Clique(NamedTuple):
    """One clique's `(room,)` members, and `(room, room)` mask, positions and `inv(S_cc)`."""

    members: Array
    size: Array
    live: Array
    positions: Array
    target: Array


def schedule(graph: Graph, tree: object, length: int) -> CliqueList:
    """The cliques, in the order of DFA."""
    return clique_list(graph, cliques_in_order(graph))


def set_at(sets: Sets, number: Array) -> tuple[Array, Array, Array]:
    """A set's padded members, its size, and the mask of its block."""
    first = read(sets.starts, number)
    size = read(sets.starts, number + 1) - first
    real = lax.iota(np.int32, sets.room) < size
    return read_run(sets.members, first, sets.room), size, real[:, None] & real[None]


def clique_at(cliques: CliqueList, targets: Array, number: Array) -> Clique:
    """The clique that comes `number` in a sweep."""
    members, size, live = set_at(cliques.sets, number)
    slots = lax.iota(np.int32, len(members))
    entries = jnp.where(
        live, read(cliques.first_entry, number) + slots[:, None] * size + slots[None], 0
    )
    return Clique(members, size, live, take(cliques.positions, entries), take(targets, entries))


def adjust(precision: Array, clique: Clique, marginal: Array) -> Array:
    """`K_cc += inv(S_cc) - marginal`, where `marginal` is `inv(Sigma_cc)`."""
    places = jnp.where(jnp.triu(clique.live), clique.positions, -1)
    return add_at(precision, places, clique.target - marginal)


def start(cliques: CliqueList, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Invert the cliques, and start at `init` or the identity."""
    targets, impossible = inverse_blocks(cliques.gathers, cliques.inverse_at, problem.target)
    oversized = problem.trace(init, problem.target) > _OVERSIZED * problem.identity.sum()
    warm = (init[0] > 0) & ~oversized
    precision = jnp.where(warm, init, problem.identity)
    return Memory(targets, precision, jnp.zeros((), np.int32), warm), impossible


def judge_and_sweep(
    problem: Problem,
    progress: Progress,
    memory: Memory,
    measured: Inverted,
    sweep: Callable[[Array], Array],
    count: Array,
) -> tuple[Progress, Memory]:
    """Judge the precision, and go on to `sweep(count)`, which adjusts that many cliques.

    A precision that came of `init` and is not positive definite gives way to the identity.
    """
    targets, precision, sweeps, warm = memory
    sound = jnp.isfinite(measured.log_det)
    judged = judge(problem, progress, precision, measured.log_det, measured.marginals, sweeps)
    progress = select(sound, judged, stopped(progress, ~warm, Status.STALLED))
    swept = sweep(jnp.where(in_any_member(sound & progress.running), count, 0))
    precision = jnp.where(sound, swept, problem.identity)
    return progress, Memory(targets, precision, jnp.where(sound, sweeps + 1, sweeps), warm & sound)
