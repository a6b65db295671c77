"""The localized IPS of Hara and Takemura (2010).

An update finds `inv(Sigma_cc)` by eliminating every other variable from K, in a perfect order of
the triangulation that ends at the clique. It shares no work with the next update, so on a cycle
an update is linear in `p`, and a sweep is quadratic.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.engine.iteration import Problem, Progress
from jaxggm.engine.matrices import Inverted
from jaxggm.engine.walk import walk
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.kernels.fused import batch_last
from jaxggm.kernels.indexing import loop, read, take, trailing, write
from jaxggm.kernels.potentials import combine, marginal
from jaxggm.kernels.sweep import sweep
from jaxggm.methods import dfa
from jaxggm.methods.classical import scaling
from jaxggm.methods.classical.scaling import Memory, adjust, clique_at, judge_and_sweep
from jaxggm.schedule.rerooting import (
    END,
    FIRST,
    PIVOTS,
    RECEIVER,
    SENDER,
    UPWARD,
    Messages,
    messages_of,
)
from jaxggm.schedule.sets import CliqueList, clique_list, cliques_in_order
from jaxggm.schedule.tour import CHECK, Tour


class Localized(NamedTuple):
    """The cliques and their eliminations. The tour serves only to measure the residual."""

    cliques: CliqueList
    messages: Messages
    tour: Tour


def schedule(graph: Graph, tree: JunctionTree, length: int) -> Localized:
    """The cliques in the order of DFA, and the messages of the tree."""
    cliques = cliques_in_order(graph, tree)
    messages = messages_of(graph, tree, cliques, length)
    return Localized(clique_list(graph, cliques), messages, dfa.schedule(graph, tree, length))


def narrow(plan: Localized) -> bool:
    """Whether the blocks are too small to fill the vector unit."""
    return dfa.narrow(plan.tour)


def start(plan: Localized, problem: Problem, init: Array) -> tuple[Memory, Array]:
    """Invert the cliques, and start at `init` or the identity."""
    return scaling.start(plan.cliques, problem, init)


def step(
    plan: Localized, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """Measure K, and sweep."""
    cliques, messages, tour = plan

    def update(number: Array, precision: Array) -> Array:
        clique = clique_at(cliques, memory.targets, number)
        block = batch_last(_eliminate, (messages, number), precision)
        slots = np.minimum(np.arange(cliques.sets.room), len(block) - 1)
        return adjust(precision, clique, block[np.ix_(slots, slots)])

    def adjust_cliques(count: Array) -> Array:
        return loop(0, count, update, memory.precision)

    measured = _measure(tour, problem, memory.precision)
    return judge_and_sweep(problem, progress, memory, measured, adjust_cliques, cliques.sets.count)


def _measure(tour: Tour, problem: Problem, precision: Array) -> Inverted:
    unused = jnp.zeros(len(tour.inverse_at), precision.dtype)
    walked = walk(tour, jnp.asarray(CHECK, np.int32), precision, unused)
    return Inverted(walked.log_det(problem.pattern.weights), walked.marginals(tour))


def _eliminate(indices: tuple[Messages, Array], precision: Array, call: Any) -> Array:
    """The paper's Algorithm 1: `inv(Sigma_cc)` of one clique, in the first slots of a block."""
    messages, number = indices
    return call(partial(_send_all, messages, number), take(precision, messages.sources))[-1]


def _send_all(messages: Messages, number: Array, blocks: Array) -> Array:
    edges = 2 * messages.count
    goal = read(messages.table, edges + number, SENDER)

    def consider(turn: Array, blocks: Array) -> Array:
        message = jnp.where(turn < edges, turn, edges + number)
        column = partial(read, messages.table, message)
        on_path = (column(FIRST) <= goal) & (goal < column(END))
        wanted = on_path != (column(UPWARD) == 1)
        # A loop that runs once or not at all; a branch would copy the blocks.
        return loop(0, wanted.astype(np.int32), lambda _, b: _send(messages, message, b), blocks)

    return loop(0, edges + 1, consider, blocks)


def _send(messages: Messages, message: Array, blocks: Array) -> Array:
    """Eliminate what the receiver lacks from the sender's block, and add the rest to its own."""
    column, links = partial(read, messages.table, message), read(messages.links, message)
    block, width = read(blocks, column(SENDER)), np.int32(len(links))
    slot_at = partial(read, messages.pivots, message)
    block, _ = sweep(block, slot_at, 0, column(PIVOTS), jnp.ones_like(block[0]))
    sent = marginal(block.reshape(-1, *block.shape[2:]), 0 * message, jnp.asarray(width), links)
    separator = trailing((links[:, None] >= 0) & (links[None] >= 0), block.ndim)
    receiver = column(RECEIVER)
    return write(blocks, combine(read(blocks, receiver), sent, separator), receiver)
