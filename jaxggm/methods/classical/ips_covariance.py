"""Iterative proportional scaling of the whole covariance matrix (IPS1).

This is the second cyclic algorithm of Speed and Kiiveri (1986). An update reads `Sigma_cc` off the
matrix and corrects all of it by a term of rank `|c|`, which takes time `|c| p^2`.
"""

import jax.numpy as jnp
from jax import Array

from jaxggm.engine.iteration import Problem, Progress
from jaxggm.engine.matrices import inverted
from jaxggm.kernels.indexing import loop, take
from jaxggm.kernels.rescaling import block_of, rescale
from jaxggm.methods.classical import scaling
from jaxggm.methods.classical.scaling import Memory, adjust, clique_at, judge_and_sweep
from jaxggm.schedule.sets import CliqueList

schedule, start = scaling.schedule, scaling.start


def narrow(cliques: CliqueList) -> bool:
    """Whether a group of matrices stays in the cache."""
    return cliques.sets.side <= 32


def step(
    cliques: CliqueList, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """Invert K, and sweep from that Sigma."""
    measured = inverted(problem.pattern, memory.precision, cliques.sets.side)

    def update(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (precision, sigma), clique = state, clique_at(cliques, memory.targets, number)
        rows, block, marginal = block_of(sigma, clique.members, clique.live)
        change = jnp.where(clique.live, take(problem.target, clique.positions) - block, 0)
        sigma = rescale(sigma, rows, marginal, change, clique.size)
        return adjust(precision, clique, marginal), sigma

    def sweep(count: Array) -> Array:
        assert measured.sigma is not None
        return loop(0, count, update, (memory.precision, measured.sigma))[0]

    return judge_and_sweep(problem, progress, memory, measured, sweep, cliques.sets.count)
