"""Pattern vectors: checking them, padding them, and converting to and from matrices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxggm.arrays.plan import Plan, compiled
from jaxggm.errors import InputError
from jaxggm.graph import patterns
from jaxggm.kernels.meshes import on_any_mesh


def as_real(values: Any, name: str) -> Any:
    """A float32 or float64 array, still NumPy's if it was not JAX's. What is masked is NaN."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_real(values.data, name))
    array = values if isinstance(values, jax.Array) else np.asarray(values)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)
    return array if array.dtype == dtype else array.astype(dtype)


def check_plan(plan: Any) -> None:
    """Raise `InputError` unless `plan` is a `Plan`."""
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from compile_graph, but is a {type(plan).__name__}.")


def as_vector(plan: Plan, values: Any, name: str) -> Any:
    """`as_real`, for one pattern vector of `plan`."""
    check_plan(plan)
    vector = as_real(values, name)
    if vector.shape != (plan.p + plan.m,):
        raise InputError(
            f"{name} must be a pattern vector of length p + m = {plan.p + plan.m}, but has shape "
            f"{vector.shape}. Use from_dense for a matrix, and jax.vmap for a batch."
        )
    return vector


def pad(plan: Plan, vector: Any) -> Any:
    """A pattern vector, or a batch of them, with zeros up to the length that programs take."""
    length = compiled(plan).pattern.rows.shape[-1]
    if isinstance(vector, np.ndarray):
        result = np.zeros((*vector.shape[:-1], length), vector.dtype)
        result[..., : vector.shape[-1]] = vector
        return result
    return jnp.pad(vector, [(0, 0)] * (vector.ndim - 1) + [(0, length - vector.shape[-1])])


def entries(plan: Plan) -> tuple[Array, Array, Array]:
    """The row, the column and the multiplicity of each value of a pattern vector."""
    rows, columns, weights = (each[: plan.p + plan.m] for each in compiled(plan).pattern)
    return rows, columns, weights


def to_dense(plan: Plan, vector: Any) -> Array:
    """The symmetric `(p, p)` matrix of a pattern vector, zero off the pattern.

    Leading axes of `vector` are kept.
    """
    check_plan(plan)
    vector = jnp.asarray(as_real(vector, "vector"))
    if vector.shape[-1:] != (plan.p + plan.m,):
        raise InputError(f"vector must have length {plan.p + plan.m}, not shape {vector.shape}.")
    return _to_dense(*entries(plan)[:2], vector, p=plan.p)


@partial(jax.jit, static_argnames="p")
@partial(on_any_mesh, row_axes=2)
def _to_dense(rows: Array, columns: Array, vector: Array, p: int) -> Array:
    matrix = jnp.zeros((*vector.shape[:-1], p, p), vector.dtype)
    return matrix.at[..., rows, columns].set(vector).at[..., columns, rows].set(vector)


def from_dense(plan: Plan, matrix: Any) -> Array:
    """The pattern vector of a symmetric `(p, p)` matrix, read from its upper triangle.

    Leading axes of `matrix` are kept. It may also be one of SciPy's sparse matrices.
    """
    check_plan(plan)
    if hasattr(matrix, "tocsr"):
        if matrix.shape == (plan.p, plan.p) and isinstance(plan.edges, np.ndarray):
            values = matrix.tocsr()[patterns.entries(compiled(plan).graph)]
            return jnp.asarray(as_real(values, "matrix").ravel())
        matrix = matrix.toarray()
    matrix = jnp.asarray(as_real(matrix, "matrix"))
    if matrix.shape[-2:] != (plan.p, plan.p):
        raise InputError(f"matrix must be {plan.p} x {plan.p}, not of shape {matrix.shape}.")
    rows, columns, _ = entries(plan)
    return matrix[..., rows, columns]
