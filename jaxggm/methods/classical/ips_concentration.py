"""Iterative proportional scaling of the concentration matrix (IPS2).

With `a` the variables outside the clique, an update sets
`K_cc = inv(S_cc) + K_ca inv(K_aa) K_ac`. It factors `K_aa` anew, which takes time `p^3 / 3`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine.iteration import Problem, Progress
from jaxggm.engine.matrices import inverted, matrix_of
from jaxggm.kernels.fronts import product
from jaxggm.kernels.indexing import loop, take
from jaxggm.methods.classical import scaling
from jaxggm.methods.classical.scaling import Clique, Memory, adjust, clique_at, judge_and_sweep
from jaxggm.schedule.sets import CliqueList

schedule, start = scaling.schedule, scaling.start


def narrow(cliques: CliqueList) -> bool:
    """Never: a batch of factorizations is one library call for each."""
    return False


def step(
    cliques: CliqueList, problem: Problem, progress: Progress, memory: Memory
) -> tuple[Progress, Memory]:
    """Measure K, and sweep."""
    side = cliques.sets.side

    def update(number: Array, precision: Array) -> Array:
        clique = clique_at(cliques, memory.targets, number)
        marginal = _schur_complement(matrix_of(problem.pattern, precision, side), clique)
        return adjust(precision, clique, marginal)

    def sweep(count: Array) -> Array:
        return loop(0, count, update, memory.precision)

    measured = inverted(problem.pattern, memory.precision, side)
    return judge_and_sweep(problem, progress, memory, measured, sweep, cliques.sets.count)


def _schur_complement(matrix: Array, clique: Clique) -> Array:
    """`K_cc - K_ca inv(K_aa) K_ac`. The identity takes the clique's place in what is factored."""
    members = jnp.where(clique.live[0], clique.members, -1)
    outside = (members[:, None] != lax.iota(np.int32, len(matrix))[None]).all(axis=0)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    rest = jnp.where(outside[:, None] & outside[None], matrix, identity)
    root = lax.linalg.cholesky(rest, symmetrize_input=False)
    columns = take(matrix, clique.members).T
    cross = jnp.where(outside[:, None], columns, 0)
    half = lax.linalg.triangular_solve(root, cross, left_side=True, lower=True)
    return take(columns, clique.members) - product(half.T, half)
