"""`solve`, and its derivative by the likelihood equations, which serves every method."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxggm.arrays.driver import run
from jaxggm.arrays.factored import LOG_DET_GRADIENT
from jaxggm.arrays.legs import request_for, traced_fit
from jaxggm.arrays.plan import Plan, compiled
from jaxggm.arrays.vectors import as_vector
from jaxggm.engine import passes
from jaxggm.engine.derivatives import derivative
from jaxggm.engine.information import conjugate_gradients, directly
from jaxggm.engine.iteration import Problem, Program, Request, epsilon, units
from jaxggm.engine.preconditioner import precondition, prepared, refreshed
from jaxggm.engine.sharing import SAME, VECTOR, across, largest
from jaxggm.engine.solution import Solution
from jaxggm.kernels.fused import in_any_member
from jaxggm.kernels.indexing import any_of
from jaxggm.kernels.meshes import on_any_mesh, on_one_device, sealed, traced_once, varying_alike
from jaxggm.schedule.choice import ALL

# The most steps of conjugate gradients, and the most where a factorization can take over.
_MOST_CG_STEPS, _FEW_CG_STEPS = 5000, 200


def solve(
    plan: Plan, s: Any, *, tol: Any = None, max_iter: Any = None, init: Any = None
) -> Solution:
    """Find the precision that is zero off the graph and whose inverse matches `s` on it.

    It works under `jit` and `vmap`, and `precision` and `log_det` are differentiable in `s`. It
    never raises on values: read `converged` or `status`. A fit that has not converged has NaN
    derivatives, unless its cotangent is zero, so that `jnp.where` can mask it out of a batch.

    Parameters
    ----------
    s
        The pattern vector of the sample covariance. Its dtype, float64 or float32, is the fit's.
    tol
        The largest residual allowed. The default is 1e-8 in float64, and 1e-4 in float32.
    max_iter
        The most iterations: by default 2000 sweeps or steps, over all the methods that run.
    init
        A precision to start from, as a pattern vector. It need not be positive definite.
    """
    s = as_vector(plan, s, "s")
    if isinstance(init, Solution):
        init = init.precision
    arguments = (s, tol, max_iter, init, compiled(plan).pattern.rows)
    if not any(isinstance(each, jax.core.Tracer) for each in arguments):
        return _at_once(plan, s, tol, max_iter, init)
    if init is not None:
        init = as_vector(plan, init, "init")
    if not isinstance(max_iter, jax.Array | None):
        max_iter = min(max_iter, ALL)
    return _solve(plan, s, tol, max_iter, init)


def _at_once(plan: Plan, s: Any, tol: Any, max_iter: Any, init: Any) -> Solution:
    """The fit of values that are at hand, on the device of `s`, and placed where `s` is."""
    where = s.sharding if isinstance(s, jax.Array) and s.committed else None
    with jax.core.eval_context():
        with on_one_device(where):
            solution, _ = run(plan, s, tol=tol, max_iter=max_iter, init=init)
        if where is None or not where.is_fully_addressable:
            return solution._replace(precision=jax.device_put(solution.precision))
        scalars = (
            NamedSharding(where.mesh, PartitionSpec())
            if isinstance(where, NamedSharding)
            else where
        )
        return Solution(
            jax.device_put(solution.precision, where), *jax.device_put(solution[1:], scalars)
        )


@jax.jit
@on_any_mesh
def _solve(plan: Plan, s: Array, tol: Any, max_iter: Any, init: Any) -> Solution:
    solution = _padded(plan, varying_alike(request_for(plan, s, tol, max_iter, init)))
    return solution._replace(precision=solution.precision[: len(s)])


@jax.custom_jvp
def _padded(plan: Plan, request: Request) -> Solution:
    fit, programs = traced_fit(plan)
    return sealed(fit)(programs, request)


@_padded.defjvp
def _padded_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """`inv(K) = S` on the pattern gives `inv(K) dK inv(K) = -dS` and `d log det = -trace(K dS)`."""
    plan, request = primals
    solution, pattern = _padded(plan, request), compiled(plan).pattern
    weights, good = pattern.weights.astype(request.s.dtype), solution.converged
    right = weights * tangents[1].s

    # Any constant scale gives the same derivative. A failed fit solves a trivial system instead.
    identity = (weights == 1).astype(weights.dtype)
    s = lax.stop_gradient(jnp.where(good, request.s, identity))
    scale = units(pattern, s)
    precision = jnp.where(good, solution.precision, identity) * scale
    tol = jnp.clip(lax.stop_gradient(request.tol), epsilon(s) ** 0.75, 1e-4)
    known = compiled(plan).traced("newton"), s / scale, tol, lax.stop_gradient(precision)
    change = lax.custom_linear_solve(
        partial(derivative, LOG_DET_GRADIENT, (compiled(plan).levels, pattern.weights), precision),
        right / scale,
        lambda _, b: _poisoned(good, _inverse_hessian(*known, b)),
        symmetric=True,
    )
    # As a linear solve, the poison is its own transpose, and so sees the cotangent itself.
    log_det = -jnp.sum(right * (precision / scale))
    log_det = lax.custom_linear_solve(
        lambda x: x, log_det, lambda _, b: _poisoned(good, b), symmetric=True
    )
    zeros = jax.custom_derivatives.zero_from_primal(solution, symbolic_zeros=False)
    return solution, zeros._replace(precision=change / scale, log_det=log_det)


def _poisoned(good: Array, change: Array) -> Array:
    return jnp.where(good | ~any_of(change != 0), change, np.nan)


@sealed
@traced_once
@across((VECTOR, SAME, VECTOR, VECTOR), VECTOR)
def _inverse_hessian(
    program: Program, s: Array, tol: Array, precision: Array, right: Array
) -> Array:
    """Solve with the Hessian of log det K. The result is NaN if no way of solving succeeds."""
    information, weights = program.schedule, program.pattern.weights
    problem = Problem(program.pattern, s, tol, None, program.share)
    levels, side = information.levels, information.side
    sigma, factored = passes.covariances(levels, passes.factor(levels, precision), len(right), True)
    parts = prepared(information, problem)
    parts, factored = refreshed(information, parts, problem, precision, factored, True)
    right = problem.masked(right / weights.astype(right.dtype))
    # The iteration squares its vectors, which could overflow or vanish at their given size.
    size = jnp.maximum(largest(program.share, jnp.abs(right)), jnp.finfo(right.dtype).tiny)
    x, solved = conjugate_gradients(
        problem,
        partial(passes.hessian_product, levels, factored, sigma),
        partial(precondition, information, parts, problem),
        right / size,
        problem.tol,
        _FEW_CG_STEPS if side else _MOST_CG_STEPS,
    )
    if not side:
        return jnp.where(solved, -size * x, np.nan)

    def mended() -> Array:
        return jnp.where(solved, x, directly(side, problem, precision, right / size))

    return -size * lax.cond(in_any_member(~solved), mended, lambda: x)
