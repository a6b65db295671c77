"""The chord method, for many small problems near one that is already solved.

It is Newton's method with the information of that one problem, which is inverted once for all of
them. So the first step is the first-order change in K, and each later one costs an inverse and a
product. The last secant corrects for the difference between the two informations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.engine.iteration import Problem, Progress, judge, select, stopped
from jaxggm.engine.matrices import Inverted
from jaxggm.engine.solution import Status
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, scales
from jaxggm.kernels.fused import batch_last
from jaxggm.kernels.indexing import take, trailing
from jaxggm.kernels.sweep import sweep
from jaxggm.schedule.pattern import Pattern

# Beyond this many variables an inverse costs more than the sweeps that it saves.
_MOST_VARIABLES = 48
# With fewer rows a variable, the informations of resamples differ too much from the anchor's.
_FEWEST_ROWS = 8
# The information of a K with a larger entry, on the scale of correlations, inverts too inexactly.
_LARGEST = 1e4


class Anchor(NamedTuple):
    """The solved problem, on the scale of correlations.

    Attributes
    ----------
    precision, marginals, log_det
        Its K, the inverse of that on the pattern, and `log det K`.
    response
        `(length, length)`: a change in the marginals, times this, is minus the change in K.
    places
        `(p, p)` the pattern position of each entry of a matrix, or -1.
    """

    precision: Any
    marginals: Any
    log_det: Any
    response: Any
    places: Any


class Descent(NamedTuple):
    """The `point` to try next, and the last one that would do, with its value and its gap.

    `move` is the plain chord step from `base`.
    """

    point: Array
    base: Array
    value: Array
    gap: Array
    move: Array
    steps: Array


def suits(graph: Graph, s: np.ndarray, k: np.ndarray, rows: int) -> bool:
    """Whether resamples of `rows` rows, whose covariance `s` has the fit `k`, are near that fit."""
    p = graph.p
    return p <= _MOST_VARIABLES and rows >= _FEWEST_ROWS * p and (k * s)[:p].max() < _LARGEST


def anchor_at(graph: Graph, s: np.ndarray, k: np.ndarray, length: int) -> Anchor:
    """The anchor at the fit `k` of `s`, for pattern vectors padded to `length`."""
    (i, j), count = entries(graph), len(k)
    matrix = np.zeros((graph.p, graph.p))
    matrix[i, j] = matrix[j, i] = k = k * scales(graph, s)
    sigma = np.linalg.inv(matrix)
    # An edge's value stands for two entries of K.
    jacobian = sigma[i][:, i] * sigma[j][:, j] + sigma[i][:, j] * sigma[j][:, i]
    jacobian[i == j] /= 2
    places = np.full((graph.p, graph.p), -1, np.int32)
    places[i, j] = places[j, i] = np.arange(count)
    spare = (0, length - count)
    return Anchor(
        np.pad(k, spare),
        np.pad(sigma[i, j], spare),
        np.linalg.slogdet(matrix)[1],
        np.pad(np.linalg.inv(jacobian), spare),
        places,
    )


def narrow(anchor: Anchor) -> bool:
    """The matrices are small."""
    return True


def start(anchor: Anchor, problem: Problem, init: Array) -> tuple[Descent, bool]:
    """Take the first step from the anchor, whatever `init` is."""
    gap = anchor.marginals - problem.target
    move, value = _move(anchor, gap), problem.objective(anchor.precision, anchor.log_det)[0]
    steps = jnp.zeros((), np.int32)
    return Descent(anchor.precision + move, anchor.precision, value, gap, move, steps), False


def step(
    anchor: Anchor, problem: Problem, progress: Progress, search: Descent
) -> tuple[Progress, Descent]:
    """Measure the point. Go on from it if the objective fell, and else go halfway back."""
    point, steps = search.point, search.steps + 1
    log_det, marginals, _ = batch_last(_inverted, (anchor.places, problem.pattern), point)
    value, noise = problem.objective(point, log_det)
    sound = jnp.isfinite(value) & (value <= search.value + noise)
    progress = select(sound, judge(problem, progress, point, log_det, marginals, steps), progress)

    gap = problem.masked(marginals - problem.target)
    move = _move(anchor, gap)
    onward = Descent(point + _corrected(problem, search, gap, move), point, value, gap, move, steps)
    back = search._replace(point=(point + search.base) / 2, steps=steps)
    return stopped(progress, steps >= problem.max_iter, Status.MAX_ITER), select(
        sound, onward, back
    )


def _corrected(problem: Problem, search: Descent, gap: Array, move: Array) -> Array:
    """`move` under the BFGS update by the step from `base` to `point`."""
    last, fall = search.point - search.base, search.gap - gap
    curvature = problem.trace(last, fall)
    weight = jnp.where(curvature > 0, 1 / curvature, 0)
    share = weight * problem.trace(last, gap)
    direction = move - share * (search.move - move)
    return direction + (share - weight * problem.trace(fall, direction)) * last


def _move(anchor: Anchor, gap: Array) -> Array:
    return jnp.matmul(gap, anchor.response, precision="highest")


def _inverted(indices: tuple[Array, Pattern], precision: Array, call: Any) -> Inverted:
    """`engine.matrices.inverted` for a small matrix, with any batch on the last axis."""
    places, (rows, columns, _) = indices
    matrix = take(precision, jnp.maximum(places, 0))
    matrix = jnp.where(trailing(places >= 0, matrix.ndim), matrix, 0)

    def swept(matrix: Array) -> tuple[Array, Array]:
        return sweep(matrix, lambda t: t, 0, len(matrix), jnp.ones_like(matrix[0]))

    matrix, pivots = call(swept, matrix)
    flat = matrix.reshape(-1, *matrix.shape[2:])
    return Inverted(jnp.log(pivots).sum(axis=0), -take(flat, rows * len(places) + columns))
