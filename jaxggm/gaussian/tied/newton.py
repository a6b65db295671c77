"""Newton's method in `theta`, on the host.

A Hessian product is the change in the slope over a tiny step. That is one more run of the pass
that is compiled already, where the pass's own tangent would more than double both the compiling
and the memory. Between such measurements BFGS keeps the curvature up to date.

The curvature is held as a `basis` in which it is the identity. Differences are then as accurate
along a flat direction as along a steep one, though near the edge of the cone of definite matrices
the two differ by many powers of ten.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.gaussian.tied.likelihood import Objective, Point
from jaxggm.graph.patterns import entries, scales

MAX_ITERATIONS = 300
# A step goes at most this share of the way to the edge of the cone.
_TOWARDS_EDGE = 0.9
# Steps treat an observed information below this share of the complete one as this much.
_FLATTEST = 1e-4


class Curvature(NamedTuple):
    """In `basis` the information of a complete row is the identity, and minus the objective's own
    Hessian is the diagonal `observed`.
    """

    basis: np.ndarray
    observed: np.ndarray

    @property
    def for_steps(self) -> np.ndarray:
        """A basis whose Newton step climbs, even where the objective is not concave."""
        return self.basis / np.sqrt(np.maximum(np.abs(self.observed), _FLATTEST))


class Outcome(NamedTuple):
    """Where the steps ended. `distance` is Newton's decrement there."""

    point: Point
    curvature: Curvature
    status: Status
    iterations: int
    residual: float
    distance: float


def maximise(
    objective: Objective,
    point: Point,
    tol: float,
    basis: np.ndarray | None = None,
    stop: Callable[[Point, float], bool] = lambda point, residual: False,
) -> Outcome:
    """Climb from `point` until done, or until `stop` says so.

    `basis` is the curvature of a like problem. Without one, the curvature is measured at the end.
    """
    point, factor = _best_multiple(objective, point)
    graph, count = objective.terms.graph, len(point.theta)
    # The guess at a diagonal K is its exact information.
    exact = basis is None
    trusted = not exact or not objective.terms.combined(point.theta)[graph.p :].any()
    basis = _whitening(objective.terms.gram(point.variances)) if basis is None else factor * basis
    cuts = [_cut(objective, np.ones(graph.p)), point.data]
    curvature, stuck, since, least, idle = None, False, count, np.inf, 0
    status, iterations = Status.MAX_ITER, 0
    while iterations < MAX_ITERATIONS:
        slope = point.slope @ basis
        distance = float(np.linalg.norm(slope))
        residual = _residual(objective, point, distance, tol)
        # A decrement below 1 proves that a concave likelihood has a maximum.
        done = residual <= tol and distance < 0.1
        stuck |= idle >= 3
        if stop(point, residual):
            status = Status.NO_MLE
            break
        if curvature is None and (exact if done else stuck or (not trusted and 3 * since >= count)):
            curvature, since = _measured(objective, point, basis), 0
            basis, stuck = curvature.for_steps, idle >= 3
            continue
        if done or stuck:
            status = Status.CONVERGED if done else Status.STALLED
            break
        if (found := _search(objective, point, basis @ slope, distance, cuts)) is None:
            stuck = True
            continue
        (new, length), iterations, since = found, iterations + 1, since + 1
        change = _steepening(point, new) * (point.slope - new.slope) @ basis
        basis, ratio = _updated(basis, length * slope, change)
        new, factor = _best_multiple(objective, new)
        # Near the edge, the variances grow as the square of the mode that is about to fail.
        cuts.append(_cut(objective, np.sqrt(np.abs(factor * new.variances - point.variances))))
        point, basis, curvature = new, factor * basis, None
        # With the multiple known, two terms leave one direction, which the step has just measured.
        trusted = 1 / 3 < ratio < 3 or (count == 2 and ratio > 0)
        idle = idle + 1 if least / 2 < distance < 100 * point.noise else 0
        least = min(least, distance)
    curvature = curvature or Curvature(basis, np.full(count, np.nan))
    residual = _residual(objective, point, distance, np.inf)
    return Outcome(point, curvature, status, iterations, residual, distance)


def _best_multiple(objective: Objective, point: Point) -> tuple[Point, float]:
    factor = objective.observed / float(point.theta @ point.data)
    return point.scaled(factor, objective.observed), factor


def _residual(objective: Objective, point: Point, distance: float, tol: float) -> float:
    """The larger of two errors; the second is worked out only if the first is within `tol`.

    One is the root mean square of the relative change that is left to make in `K`. The other is
    that of the likelihood equations, on the scale of correlations.
    """
    terms = objective.terms
    if (relative := distance / np.sqrt(terms.graph.p)) > tol:
        return float(relative)
    sizes = objective.magnitudes.traces(scales(terms.graph, point.variances))
    return float(max(relative, np.abs(point.slope / sizes).max()))


def _cut(objective: Objective, vector: np.ndarray) -> np.ndarray:
    """`u' T_a u` for each term. Its product with `theta` is positive all through the cone."""
    i, j = entries(objective.terms.graph)
    return objective.terms.traces(vector[i] * vector[j])


def _search(
    objective: Objective, point: Point, step: np.ndarray, distance: float, cuts: list[np.ndarray]
) -> tuple[Point, float] | None:
    """A better point along `step`, and the share of the step that leads to it."""
    room, closing = np.array(cuts) @ point.theta, -np.array(cuts) @ step
    pace = (closing[room > 0] / room[room > 0]).max(initial=0)
    length = _TOWARDS_EDGE / max(pace, _TOWARDS_EDGE)
    # So near the maximum, the gain is lost in rounding long before the slope is.
    near = distance < max(0.01, np.sqrt(1e3 * point.noise))
    for failures in range(24):
        new = objective.at(point.theta + length * step, point)
        if new is not None:
            gain = _best_multiple(objective, new)[0].value - point.value
            gentle = new.slope @ step > -0.8 * distance**2 or distance < 100 * point.noise
            if gain >= 1e-4 * length * distance**2 or (near and gentle):
                return new, length
        length /= 2 if failures < 2 else 4
    return None


def _steepening(old: Point, new: Point) -> float:
    """The curvature at the end of a step over its mean, if it grows as it does towards a pole."""
    first, last = (float(each.slope @ (new.theta - old.theta)) for each in (old, new))
    if not first - last > 1e4 * new.noise:
        return 1.0
    share = np.clip((first - (new.value - old.value)) / (first - last), 0.1, 0.9)
    return float((1 / share - 1) ** 1.5)


def _updated(basis: np.ndarray, step: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, float]:
    """BFGS, and the curvature that was met over that which was expected."""
    met, expected = step @ change, step @ step
    if not met > 1e-8 * expected:
        return basis, 0.0
    return basis + np.outer(
        basis @ step, step / np.sqrt(met * expected) - change / met
    ), met / expected


def _whitening(information: np.ndarray) -> np.ndarray:
    """A basis in which `information` is the identity."""
    lengths = np.sqrt(np.abs(np.diagonal(information))) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh((information + information.T) / 2 / lengths / lengths[:, None])
    return vectors / lengths[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-14))


def _measured(objective: Objective, point: Point, basis: np.ndarray) -> Curvature:
    """The curvature, from a pass along each direction of `basis` but one.

    Along `theta` itself it is known, since `inverse(K)` and `C` vary as one over a multiple.
    """
    for _ in range(6):
        # All the directions but the first become orthogonal to `theta`, in the information.
        basis = basis @ np.linalg.qr((point.whole @ basis)[:, None], mode="complete")[0]
        basis[:, 0] = point.theta / (size := np.sqrt(len(point.variances)))
        changes = [(point.whole / size, point.model / size)]
        changes += [_difference(objective, point, direction) for direction in basis.T[1:]]
        whole, observed = np.swapaxes(changes, 0, 1) @ basis
        # The first row has no error of differencing.
        whole[:, 0], observed[:, 0] = whole[0], observed[0]
        turn = _whitening(whole)
        basis, observed = basis @ turn, turn.T @ (observed + observed.T) @ turn / 2
        if np.abs(np.log10(np.linalg.svd(turn, compute_uv=False))).max() < 1.25:
            break
    values, vectors = np.linalg.eigh(observed)
    return Curvature(basis @ vectors, values)


def _difference(
    objective: Objective, point: Point, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The complete and the observed information, times a `direction` of about unit length."""
    # This length balances rounding against the change in the curvature.
    length = np.sqrt(point.noise)
    for _ in range(40):
        if (new := objective.at(point.theta + length * direction, point)) is not None:
            return (point.whole - new.whole) / length, (point.slope - new.slope) / length
        length /= -2
    return np.zeros_like(direction), np.zeros_like(direction)
