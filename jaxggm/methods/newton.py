"""Newton's method on the level pass, with conjugate gradients for each direction."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxggm.engine import line_search, passes
from jaxggm.engine.information import conjugate_gradients
from jaxggm.engine.iteration import Problem, Progress
from jaxggm.engine.line_search import Point, Search
from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.schedule.levels import Levels, levels_of

_MOST_CG_STEPS = 250


def schedule(graph: Graph, tree: JunctionTree, length: int) -> Levels:
    """The level pass."""
    return levels_of(graph, tree, length, on_accelerator())


def narrow(levels: Levels) -> bool:
    """Only small passes leave the vector unit idle."""
    return levels.buffer_length <= 1 << 12


def start(levels: Levels, problem: Problem, init: Array) -> tuple[Search, bool]:
    """Begin a line search."""
    return line_search.start(problem, init), False


def step(
    levels: Levels, problem: Problem, progress: Progress, search: Search
) -> tuple[Progress, Search]:
    """Try one point, and from one that will do, solve `inv(K) X inv(K) = inv(K) - S`."""

    def direct(at: Point) -> tuple[Array, None]:
        # Solve loosely while far away, and never more tightly than the tolerance asks.
        tol = jnp.minimum(jnp.maximum(jnp.sqrt(at.residual), 0.3 * problem.tol / at.residual), 0.4)
        product = partial(passes.hessian_product, levels, at.factored, at.sigma)
        most = jnp.where(at.wanted, _MOST_CG_STEPS, 0)
        return conjugate_gradients(problem, product, at.gap, tol, most)[0], None

    return line_search.step(levels, problem, progress, search, direct)
