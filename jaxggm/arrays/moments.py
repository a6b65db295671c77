"""The sample covariance on the pattern, a chunk at a time and never as a `p x p` matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxggm.arrays.plan import Plan
from jaxggm.arrays.vectors import as_real, check_plan, entries
from jaxggm.errors import InputError
from jaxggm.kernels.meshes import on_any_mesh

# The most values that are gathered at once, and that are copied from the data at once.
_GATHERED, _COPIED = 1 << 17, 1 << 23


def moments(plan: Plan, x: Any, weights: Any = None) -> Array:
    """The pattern vector of the sample covariance `S`, with divisor `n`.

    Parameters
    ----------
    x
        `(n, p)` observations. They are centred here.
    weights
        `(n,)` frequencies, whose sum is the divisor.
    """
    check_plan(plan)
    plain = isinstance(x, np.ndarray) and not isinstance(x, np.ma.MaskedArray)
    x = x if plain and x.dtype.kind in "fiub" else as_real(x, "x")
    if x.ndim != 2 or x.shape[1] != plan.p:
        raise InputError(f"x must have shape (n, {plan.p}), one column a variable, not {x.shape}.")
    if weights is not None:
        weights = as_real(weights, "weights")
        if weights.shape != x.shape[:1]:
            raise InputError(f"weights must have shape ({len(x)},), not {weights.shape}.")
    if all(isinstance(each, np.ndarray | None) for each in (x, weights, plan.edges)):
        with np.errstate(all="ignore"):
            s = host_moments(plan.edges, x, weights)[1]
        return jax.device_put(s.astype(as_real(x[:0], "x").dtype))
    return _moments(*entries(plan)[:2], as_real(x, "x"), weights)


def is_dense(p: int, length: int) -> bool:
    """Whether one matrix product gives a pattern vector sooner than gathers of columns do."""
    return p * p <= 16 * length


@jax.jit
@on_any_mesh
def _moments(rows: Array, columns: Array, x: Array, weights: Array | None) -> Array:
    n, p = x.shape
    share = jnp.ones(n, x.dtype) if weights is None else weights.astype(x.dtype)
    share = share / share.sum()
    # Measured from a row that counts, a constant column is exactly zero.
    x = x - lax.stop_gradient(x[jnp.argmax(share)] if n else x.sum(axis=0))[None]
    centred = x.T - jnp.matmul(share, x, precision="highest")[:, None]
    if is_dense(p, len(rows)):
        return jnp.matmul(centred * share[None], centred.T, precision="highest")[rows, columns]

    @jax.checkpoint
    def covariance(pair: tuple[Array, Array]) -> Array:
        return jnp.sum(centred[pair[0]] * centred[pair[1]] * share)

    return lax.map(covariance, (rows, columns), batch_size=max(1, 8 * _GATHERED // max(n, 1)))


def host_moments(
    edges: np.ndarray, x: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the pattern vector of `S` in float64, by NumPy. `x` may be memory-mapped."""
    n, p = x.shape
    share = np.ones(n) if weights is None else np.asarray(weights, dtype=np.float64)
    share = share / share.sum()
    step = max(16, _COPIED // max(p, 1))
    blocks = [slice(start, start + step) for start in range(0, n, step)]
    origin = x[share.argmax()].astype(np.float64) if n else np.full(p, np.nan)
    # One buffer serves every block, since fresh memory costs more than the arithmetic on it.
    room = np.empty(min(step, n) * p)

    def from_origin(block: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return np.subtract(block, origin, out=room[: block.size].reshape(block.shape))

    shift = sum((share[rows] @ from_origin(x[rows], origin) for rows in blocks), start=0 * origin)
    i, j = (np.concatenate([np.arange(p), ends]) for ends in edges.T)

    s = 0 * origin[i]
    for rows in blocks:
        centred = from_origin(x[rows].T, origin[:, None])
        centred -= shift[:, None]
        centred *= np.sqrt(share[rows])
        if is_dense(p, len(s)):
            s += (centred @ centred.T)[i, j]
            continue
        count = max(1, _GATHERED // centred.shape[1])
        for start in range(0, len(s), count):
            some = slice(start, start + count)
            s[some] += np.einsum("en,en->e", centred.take(i[some], 0), centred.take(j[some], 0))
    return origin + shift, s
