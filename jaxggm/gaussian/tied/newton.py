"""Newton's steps in `theta`.

A Hessian product is the change in the slope over a tiny step. That is one more run of the pass
that is compiled already, where the pass's own tangent would more than double both the compiling
and the memory. Between such measurements BFGS keeps the curvature up to date.

The curvature is held as a `basis` in which it is the identity. Differences are then as accurate
along a flat direction as along a steep one, though near the edge of the cone of definite matrices
the two differ by many powers of ten.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxggm.arrays.host_newton import HostNewton
from jaxggm.engine.solution import Status
from jaxggm.gaussian.tied.likelihood import Objective, Point
from jaxggm.graph.patterns import entries, scales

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


class Climb(HostNewton):
    """The steps from `start` to the maximum, or until `stop` says so.

    `basis` is the curvature of a like problem. Without one, the curvature is measured at the end.
    """

    _MOST_ROUNDS, _PATIENCE = 300, 3

    def __init__(self, objective: Objective, start: Point, basis: Any, stop: Callable) -> None:
        terms, self._objective, self._stop = objective.terms, objective, stop
        (self.point, factor), self._exact = _best_multiple(objective, start), basis is None
        variances = self.point.variances
        self._basis = _whitening(terms.gram(variances)) if self._exact else factor * basis
        # The guess at a diagonal K is its exact information.
        self._trusted = not (self._exact and terms.combined(start.theta)[terms.graph.p :].any())
        self._cuts = [_cut(objective, np.ones(terms.graph.p)), start.data]
        self._known: Curvature | None = None
        self._due = 0

    def run(self, tol: float, report: Callable[[float], object] = float) -> "Climb":
        """Take the steps, and keep where they end. `distance` is Newton's decrement there."""
        self.point, _, self.iterations, self.status = self.solve(self.point, tol, report)
        # An end that rests on a guess at the curvature is judged again, once that is measured.
        doubtful = (Status.STALLED, Status.CONVERGED) if self._exact else (Status.STALLED,)
        if self.status in doubtful and self._known is None:
            self._measure(self.point)
            return self.run(tol, report)
        self.curvature = self._known or Curvature(self._basis, np.full(len(self._basis), np.nan))
        self.residual, self.distance = self._errors(self.point, np.inf)
        return self

    def _measure(self, point: Point) -> None:
        """Replace the guess. That takes a pass a term, so it is not due again for a while."""
        self._known = _measured(self._objective, point, self._basis)
        self._basis, self._due = self._known.for_steps, 3 * self._rounds + len(point.theta)

    def _errors(self, point: Point, tol: float) -> tuple[float, float]:
        """The residual, and Newton's decrement.

        The residual is the larger of two errors. One is the root mean square of the relative change
        that is left to make in `K`. The other is that of the likelihood equations, on the scale of
        correlations, and is worked out only if the first is within `tol`.
        """
        graph = self._objective.terms.graph
        distance = float(np.linalg.norm(point.slope @ self._basis))
        if (residual := distance / np.sqrt(graph.p)) <= tol:
            sizes = self._objective.magnitudes.traces(scales(graph, point.variances))
            residual = max(residual, np.abs(point.slope / sizes).max())
        return float(residual), distance

    def _judged(self, at: Point, tol: float) -> tuple[float, bool, Status | None]:
        if self._stop(at):
            return np.inf, False, Status.NO_MLE
        residual, distance = self._errors(at, tol)
        # A decrement below 1 proves that a concave likelihood has a maximum.
        done = residual <= tol and distance < 0.1
        if not (done or self._trusted or 3 * self._rounds < self._due):
            self._measure(at)
            return self._judged(at, tol)
        return residual, distance < 100 * at.noise, Status.CONVERGED if done else None

    def _improved(self, at: Point, residual: float, tol: float) -> Point | None:
        objective, slope = self._objective, at.slope @ self._basis
        distance = float(np.linalg.norm(slope))
        if (found := _search(objective, at, self._basis @ slope, distance, self._cuts)) is None:
            return None
        new, length = found
        change = _steepening(at, new) * (at.slope - new.slope) @ self._basis
        basis, ratio = _updated(self._basis, length * slope, change)
        new, factor = _best_multiple(objective, new)
        # Near the edge, the variances grow as the square of the mode that is about to fail.
        self._cuts.append(_cut(objective, np.sqrt(np.abs(factor * new.variances - at.variances))))
        self._basis, self._known = factor * basis, None
        # With the multiple known, two terms leave one direction, which the step has just measured.
        self._trusted = 1 / 3 < ratio < 3 or (len(slope) == 2 and ratio > 0)
        return new


def _best_multiple(objective: Objective, point: Point) -> tuple[Point, float]:
    factor = objective.observed / float(point.theta @ point.data)
    return point.scaled(factor, objective.observed), factor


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
