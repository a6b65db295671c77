"""The loop, the scale and the stopping rule that every method shares.

A method sees only padded pattern vectors on the correlation scale. It is a module with:

    schedule(graph, tree, length) -> index arrays, made on the host
    narrow(schedule) -> whether a batch gains from running side by side on a CPU
    start(schedule, problem, init) -> (memory, whether it is plain that no estimate exists)
    step(schedule, problem, progress, memory) -> (progress, memory)

A step is one round of work. Whenever it has measured a precision, it passes it to `judge`.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.engine.sharing import (
    OWN,
    SAME,
    VECTOR,
    across,
    joined,
    largest,
    owned,
    shapes_on,
    summed,
)
from jaxggm.engine.solution import Solution, Status
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import add_at, take
from jaxggm.schedule.pattern import Pattern
from jaxggm.schedule.shares import Share

RUNNING = len(Status)
# Measurements in a row without a new lowest residual that count as having met rounding error: where
# the residual is near the bound on that error, and where it is merely small.
_PATIENCE, _LONG_PATIENCE = 6, 30


class Request(NamedTuple):
    """The arguments of a fit, padded and in the units of the data. A zero `init` means none."""

    s: Any
    init: Any
    tol: Any
    max_iter: Any


class Problem(NamedTuple):
    """A fit on the correlation scale. `target` is zero in the padding, as every vector must be.

    If the fit is split, vectors are one device's `share`, and sums go through the methods here.
    """

    pattern: Any
    target: Array
    tol: Array
    max_iter: Any
    share: Share | None = None

    @property
    def identity(self) -> Array:
        """The identity matrix as a pattern vector."""
        return (self.pattern.weights == 1).astype(self.target.dtype)

    def trace(self, a: Array, b: Array) -> Array:
        """The trace of the product of two symmetric matrices, one of them zero off the pattern."""
        return self.total(self.pattern.weights.astype(a.dtype) * a * b)

    def traces(self, stack: Array, b: Array) -> Array:
        """`trace(a, b)` for each row `a` of `stack`."""
        weighted = owned(self.share, self.pattern.weights.astype(b.dtype) * b)
        return summed(self.share, jnp.matmul(stack, weighted, precision="highest"))

    def total(self, vector: Array) -> Array:
        """The sum of a vector."""
        return summed(self.share, jnp.sum(owned(self.share, vector)))

    def anywhere(self, flags: Array) -> Array:
        """Whether any flag is set."""
        return summed(self.share, flags.astype(np.float32).sum()) > 0

    def strength(self) -> Array:
        """The mean squared correlation on the edges."""
        edges = (self.pattern.weights == 2).astype(self.target.dtype)
        return self.total(edges * self.target**2) / self.total(edges)

    def product(self, matrix: Array, x: Array) -> Array:
        """A symmetric matrix on the pattern times `x`, which is a vector on the vertices."""
        rows, columns, weights = self.pattern
        half = owned(self.share, matrix * weights.astype(x.dtype) / 2)
        ends = jnp.where(weights[None] > 0, jnp.stack([rows, columns]), -1)
        terms = half[None] * jnp.stack([take(x, columns), take(x, rows)])
        return joined(self.share, add_at(jnp.zeros_like(x), ends, terms))

    def masked(self, vector: Array) -> Array:
        """`vector` with zeros in the padding."""
        return jnp.where(self.pattern.weights > 0, vector, 0)

    def refuted_by(self, definite: Array) -> Array:
        """Whether a positive definite matrix on the pattern proves that no estimate exists.

        Every completion `W` of `S` has `trace(K W) = trace(K S)`, and so an eigenvalue of at most
        `trace(K S) / trace(K)`. The proof is that this bound is zero or less, to rounding.
        """
        size = self.total(self.identity * definite)
        return (size > 0) & (self.trace(definite, self.target) <= resolution(definite) * size)

    def objective(self, precision: Array, log_det: Array) -> tuple[Array, Array]:
        """`trace(K S) - log det K`, which the fit minimises, and a bound on its rounding error."""
        size = self.trace(jnp.abs(precision), jnp.abs(self.target))
        return self.trace(precision, self.target) - log_det, 32 * epsilon(precision) * size


class Progress(NamedTuple):
    """The last precision that was measured, and the state of the stopping rule."""

    precision: Array
    log_det: Array
    residual: Array
    iterations: Array
    status: Array
    lowest: Array
    idle: Array

    @property
    def running(self) -> Array:
        """Whether the fit goes on."""
        return self.status == RUNNING


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """A method's module, with the index arrays of one graph."""

    pattern: Pattern
    schedule: Any
    method: Any = field(metadata={"static": True})
    share: Share | None = None


class State(NamedTuple):
    """A fit under way. Its problem has no pattern, which stays with the program."""

    problem: Problem
    progress: Progress
    memory: Any


def epsilon(like: Array) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def resolution(like: Array) -> float:
    """The eigenvalue below which a matrix of correlations counts as singular."""
    return epsilon(like) * (64 if like.dtype == np.float64 else 1)


def singular(pivots: Array) -> Array:
    """Whether each pivot of a block of correlations is zero or less, as far as rounding shows."""
    return ~(pivots > 4 * resolution(pivots))


def select(flag: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)


def stopped(progress: Progress, flag: Any, status: Any) -> Progress:
    """`progress`, ended with `status` where `flag` is true and it is still running."""
    ends = progress.running & flag
    return progress._replace(status=jnp.where(ends, jnp.asarray(status, np.int32), progress.status))


def judge(
    problem: Problem,
    progress: Progress,
    precision: Array,
    log_det: Array,
    marginals: Array,
    iterations: Array,
) -> Progress:
    """The stopping rule, for a positive definite `precision` and its inverse on the pattern."""
    gap = problem.masked(marginals - problem.target)
    # On a CPU, JAX 0.10 takes the maximum of a long vector as if its NaNs were not there.
    measured = largest(problem.share, jnp.where(jnp.isnan(gap), np.inf, jnp.abs(gap)))
    peak = largest(problem.share, precision)
    rounding = _rounding(problem, precision, peak)
    residual = measured + rounding
    idle = jnp.where(measured < progress.lowest, 0, progress.idle + 1)
    lowest = jnp.minimum(measured, progress.lowest)
    progress = Progress(precision, log_det, residual, iterations, progress.status, lowest, idle)

    # trace(K S) is p at the estimate. If the only completions of S are singular, the residual falls
    # to zero while K grows without bound, and the trace stays short of p by the number of
    # dimensions lost. So a small residual alone is not enough to stop on.
    unsettled = (jnp.abs(problem.trace(precision, gap)) > 0.25) & (peak * residual > 1e-3)
    progress = stopped(progress, problem.refuted_by(precision), Status.NO_MLE)
    progress = stopped(progress, (residual <= problem.tol) & ~unsettled, Status.CONVERGED)
    progress = stopped(progress, iterations >= problem.max_iter, Status.MAX_ITER)
    floored = (measured <= rounding) & (rounding >= problem.tol) & ~unsettled
    floored |= (idle >= _PATIENCE) & (lowest < 100 * rounding)
    floored |= (idle >= _LONG_PATIENCE) & (lowest < epsilon(precision) ** (1 / 3))
    return stopped(progress, floored, Status.STALLED)


def _rounding(problem: Problem, precision: Array, peak: Array) -> Array:
    """How far rounding may have moved the inverse that was measured.

    It is the exact inverse of a `K` whose entries are off by their last digit. An entry of the
    inverse gathers those errors from all the variables that it is correlated with, and there can
    be more of them the larger `K` is.
    """
    diagonal = problem.identity * precision
    gathered = jnp.minimum(jnp.sqrt(problem.total(diagonal**2)), 2 * peak**1.5)
    return 3 * epsilon(precision) * gathered


def units(pattern: Pattern, s: Array) -> Array:
    """`sqrt(S_ii S_jj)` for each value of a pattern vector."""
    deviations = jnp.sqrt(jnp.abs(s))
    return take(deviations, pattern.rows) * take(deviations, pattern.columns)


# On several devices a request is whole, and of the state only the stopping rule's numbers are.
_REQUEST: Any = Request(VECTOR, VECTOR, SAME, SAME)
_STATE: Any = State(OWN, Progress(OWN, *[SAME] * 6), OWN)  # type: ignore[arg-type]
_SOLUTION = Solution(VECTOR, *[SAME] * 5)


def placed_shapes(program: Program, state: State) -> State:
    """The shapes of a split program's state, with the shardings that it will have."""
    assert program.share is not None
    return shapes_on(program.share.mesh, _STATE, state)


@across((_REQUEST,), _STATE)
def begin(program: Program, request: Request) -> State:
    """Scale the request, and start the method."""
    s, pattern, weights = request.s, program.pattern, program.pattern.weights
    scale = units(pattern, s)
    target = jnp.where(weights == 2, s / scale, (weights == 1).astype(s.dtype))
    problem = Problem(pattern, target, request.tol, request.max_iter, program.share)
    init = problem.masked(request.init * scale)
    init = jnp.where(problem.anywhere(~jnp.isfinite(init)), 0, init)

    nan, zero = jnp.full((), np.nan, s.dtype), jnp.zeros((), np.int32)
    infinity = jnp.full((), np.inf, s.dtype)
    progress = Progress(target * nan, nan, infinity, zero, zero + RUNNING, infinity, zero)
    invalid = ((weights > 0) & ~jnp.isfinite(s)) | ((weights == 1) & (s <= 0))
    progress = stopped(progress, problem.anywhere(invalid), Status.INVALID)
    memory, impossible = program.method.start(program.schedule, problem, init)
    impossible = problem.anywhere(impossible | ((weights == 2) & singular(1 - target**2)))
    progress = stopped(progress, impossible, Status.NO_MLE)
    return State(problem._replace(pattern=None, share=None), progress, memory)


@across((_STATE, SAME), _STATE)
def advance(program: Program, state: State, rounds: Any = None) -> State:
    """Take steps until the fit ends, or for at most `rounds` of them.

    Under `vmap` the loop runs until every member has ended, and each keeps its own result.
    """
    problem = state.problem._replace(pattern=program.pattern, share=program.share)

    def unfinished(carry: tuple[Array, Progress, Any]) -> Array:
        running = in_any_member(carry[1].running)
        return running if rounds is None else running & (carry[0] < rounds)

    def step(carry: tuple[Array, Progress, Any]) -> tuple[Array, Progress, Any]:
        done, before, memory = carry
        after, memory = program.method.step(program.schedule, problem, before, memory)
        return done + 1, select(before.running, after, before), memory

    start = (jnp.zeros((), np.int32), state.progress, state.memory)
    return State(state.problem, *lax.while_loop(unfinished, step, start)[1:])


@across((_STATE, VECTOR), _SOLUTION)
def finish(program: Program, state: State, s: Array) -> Solution:
    """The result, padded and in the units of the data."""
    problem, progress = (
        state.problem._replace(pattern=program.pattern, share=program.share),
        state.progress,
    )
    failed = progress.status >= Status.NO_MLE
    residual = jnp.where(failed, np.inf, progress.residual)
    converged = progress.status == Status.CONVERGED
    precision = problem.masked(progress.precision / units(problem.pattern, s))
    log_scale = problem.total(jnp.log(jnp.where(problem.pattern.weights == 1, s, 1)))
    return Solution(
        precision=jnp.where(failed, np.nan, precision),
        log_det=jnp.where(failed, np.nan, progress.log_det - log_scale),
        residual=residual,
        iterations=progress.iterations,
        status=progress.status,
        converged=converged,
    )


@across((_REQUEST,), _SOLUTION)
def whole(program: Program, request: Request) -> Solution:
    """A fit from beginning to end."""
    return finish(program, advance(program, begin(program, request)), request.s)
