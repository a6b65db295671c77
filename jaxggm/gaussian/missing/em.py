"""The EM algorithm, accelerated by extrapolating its last few steps.

An E step gives the gradient of the log-likelihood as well as its value, since the expected
products less the fitted covariance are the likelihood equations. So the iteration is judged as a
fit of complete rows is, and an extrapolation that lowers the likelihood is thrown away.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxggm.arrays.driver import run
from jaxggm.arrays.host_newton import Ended
from jaxggm.arrays.plan import Plan
from jaxggm.arrays.workers import placed
from jaxggm.engine.solution import Status
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.expectation import Sample
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import scales

MAX_ITER = 1000
DEPTH = 8
# The iterations without progress after which rounding is taken to have ended the fit.
PATIENCE = 20
# The share of the current residual that an M step may leave.
M_STEP_ACCURACY = 0.01
# A diagonal entry of K, in standard units, at which a regression is exact but for rounding.
UNBOUNDED = 1e12

# From the covariance on the pattern, a start and a tolerance, to the precision or NaN.
Maximiser = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


class Iterate(NamedTuple):
    """Parameters in standard units, and what one E step says of them.

    Attributes
    ----------
    shift, products
        The expected mean of the centred rows, and their expected products on the pattern.
    log_likelihood, objective
        Per row, without and with the penalty.
    gradient
        Of `objective`, in the mean and then in `k`.
    residual
        The largest error in the likelihood equations, on the scale of correlations.
    excess
        The largest `|(K S)_ii - 1|`. It stays large where `K` is on its way to infinity, which
        `residual` does not.
    """

    mean: np.ndarray
    k: np.ndarray
    log_det: float
    shift: np.ndarray
    products: np.ndarray
    log_likelihood: float
    objective: float
    gradient: np.ndarray
    residual: float
    excess: float


class Engine:
    """The M step as a warm fit by a plan. `method` is the one that ended the last."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.method = plan, plan.method

    def __call__(self, s: np.ndarray, start: np.ndarray, tol: float) -> np.ndarray:
        with placed():
            solution, self.method = run(self.plan, s, tol=tol, max_iter=None, init=start)
        return solution.precision


def independence(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The estimate of the graph with no edges, in standard units, as a start."""
    return np.zeros(graph.p), np.append(np.ones(graph.p), np.zeros(graph.m))


@small_steps()
def maximise(
    sample: Sample,
    maximiser: Maximiser,
    start: tuple[np.ndarray, np.ndarray],
    tol: float,
    *,
    max_iter: int | None = None,
    penalty: np.ndarray | float = 0.0,
    report: Callable[[float], object] = float,
) -> Ended:
    """Climb the likelihood from the mean and the precision `start`.

    `penalty` is a pattern vector `P`, for which `trace(P K) / 2` is taken off each row's term.
    `NO_MLE` says that the iteration was heading for a singular covariance.
    """
    p, (i, j) = sample.graph.p, sample.entries
    point = evaluate(sample, *start, penalty)
    if point is None:
        point = evaluate(sample, *independence(sample.graph), penalty)
    assert point is not None
    history: deque[tuple[Iterate, np.ndarray]] = deque(maxlen=DEPTH)
    lowest, idle, iterations = np.inf, 0, 0
    while not (point.residual <= tol and point.excess <= min(np.sqrt(tol), 1e-3)):
        if point.k[:p].max() > UNBOUNDED:
            return Ended(point, point.residual, iterations, Status.NO_MLE)
        if idle >= PATIENCE:
            return Ended(point, point.residual, iterations, Status.STALLED)
        if iterations >= (MAX_ITER if max_iter is None else max_iter):
            return Ended(point, point.residual, iterations, Status.MAX_ITER)
        s = point.products + penalty - point.shift[i] * point.shift[j]
        k = maximiser(s, point.k, max(M_STEP_ACCURACY * point.residual, 1e-14))
        history.append((point, np.append(point.mean + point.shift, k)))
        following = _next(sample, history, penalty)
        if following is None:
            return Ended(point, point.residual, iterations, Status.NO_MLE)
        rose = following.objective > point.objective + _rounding(point)
        idle = 0 if rose or following.residual < lowest else idle + 1
        point, lowest, iterations = following, min(lowest, following.residual), iterations + 1
        report(point.residual)
    return Ended(point, point.residual, iterations, Status.CONVERGED)


def evaluate(
    sample: Sample, mean: np.ndarray, k: np.ndarray, penalty: np.ndarray | float = 0.0
) -> Iterate | None:
    """One E step; `None` unless `k` is positive definite."""
    if not np.isfinite(k).all():
        return None
    graph, algebra, (i, j) = sample.graph, sample.rows.algebra, sample.entries
    log_det, sigma = algebra.marginals(k)
    if not np.isfinite(log_det):
        return None
    try:
        shift, products, log_likelihood = sample.expect(mean, k, log_det)
    except np.linalg.LinAlgError:
        return None
    misfit, halves = products + penalty - sigma, np.where(i == j, 0.5, 1.0)
    terms = halves * k * misfit
    errors = np.append(misfit / scales(graph, sigma), shift / np.sqrt(sigma[: graph.p]))
    return Iterate(
        mean,
        k,
        log_det,
        shift,
        products,
        log_likelihood,
        objective=log_likelihood - float(np.sum(halves * k * penalty)),
        gradient=np.append(algebra.matrix(k) @ shift, -halves * misfit),
        residual=float(np.abs(errors).max()),
        excess=np.abs(np.bincount(i, terms) + np.bincount(j, terms)).max(),
    )


def _next(
    sample: Sample, history: deque[tuple[Iterate, np.ndarray]], penalty: np.ndarray | float
) -> Iterate | None:
    """The extrapolation if it climbs, and else the plain step, which always does."""
    p, (point, image) = sample.graph.p, history[-1]
    if len(history) > 1:
        guess = _extrapolated(history)
        following = evaluate(sample, guess[:p], guess[p:], penalty)
        if following is not None and following.objective >= point.objective - _rounding(point):
            return following
        history.clear()
        history.append((point, image))
    return evaluate(sample, image[:p], image[p:], penalty)


def _extrapolated(history: deque[tuple[Iterate, np.ndarray]]) -> np.ndarray:
    """The EM step from the best combination of the recent points, were the objective quadratic.

    Steps are paired with changes of the gradient, so no scale of the parameters is preferred. That
    matters where neighbours are so alike that `K` is nearly singular.
    """
    points = np.array([np.append(point.mean, point.k) for point, _ in history])
    gradients = np.array([point.gradient for point, _ in history])
    images = np.array([image for _, image in history])
    steps = np.diff(points, axis=0)
    curvature = -steps @ np.diff(gradients, axis=0).T
    size = np.sqrt(np.abs(np.diagonal(curvature))) + np.finfo(np.float64).tiny ** 0.5
    mixture = np.linalg.lstsq(
        curvature / size / size[:, None], steps @ gradients[-1] / size, rcond=1e-8
    )[0]
    return images[-1] + (mixture / size) @ np.diff(images, axis=0)


def _rounding(point: Iterate) -> float:
    """The error to expect in `objective`, in which large entries of `K` cancel."""
    return 4 * float(np.finfo(np.float64).eps * np.abs(point.k).sum())
