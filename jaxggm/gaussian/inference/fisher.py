"""Standard errors of the precision's edge entries, from the Fisher information.

With `C[(ij), (kl)] = Sigma_ik Sigma_jl + Sigma_il Sigma_jk` over the pattern, which is `n` times
the covariance of the sample moments, an edge entry of `K` has variance `inverse(C)[e, e] / n`.
The same number is `-dK_e / dS_e / n`, which the solver's derivative gives at any size.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxggm.arrays.solve import solve
from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import dense_inverse, entries, scales
from jaxggm.inputs.observations import CHUNK_CELLS
from jaxggm.report.progress import progress

if TYPE_CHECKING:
    from jaxggm.arrays.plan import Plan
    from jaxggm.gaussian.fitted import Fitted

MAX_DENSE_PARAMETERS = 6000


def standard_errors(fit: Fitted, chosen: np.ndarray | None) -> np.ndarray:
    """The standard error of each edge, or of those whose numbers are `chosen`."""
    graph, scale = fit.graph, scales(fit.graph, fit.s)
    places = graph.p + (np.arange(graph.m) if chosen is None else chosen)
    k = fit.k * scale
    if len(places) == 0 or fit.estimate.penalised:
        return np.full(len(places), np.nan)
    if len(k) <= MAX_DENSE_PARAMETERS:
        variances = _by_inversion(graph, k)[places]
    elif chosen is not None:
        tol = max(fit.estimate.tol, fit.estimate.residual)
        variances = _by_derivative(fit.plan, fit.s / scale, k, places, tol)
    else:
        raise InputError(
            f"standard errors for every edge are computed up to {MAX_DENSE_PARAMETERS} "
            f"parameters, and this model has {len(k):,}; choose some with "
            f"edge_table(standard_errors=True, edges=[...]), or use bootstrap"
        )
    if not (variances > 0).all():
        raise InputError(
            "the Fisher information is singular to rounding, because some variables are nearly "
            "collinear; use test_edges, which does not invert it"
        )
    return np.sqrt(variances / fit.n) / scale[places]


def _by_inversion(graph: Graph, k: np.ndarray) -> np.ndarray:
    """The diagonal of `inverse(C)`; NaN if rounding would leave it fewer than three digits."""
    from scipy.linalg.lapack import dpocon, dpotrf, dtrtri

    sigma, (i, j) = dense_inverse(graph, k), entries(graph)
    c, step, norm = np.empty((len(k), len(k))), max(1, CHUNK_CELLS // len(k)), 0.0
    for start in range(0, len(k), step):
        rows = slice(start, start + step)
        first, second = sigma[i[rows]], sigma[j[rows]]
        c[rows] = first[:, i] * second[:, j] + first[:, j] * second[:, i]
        norm = max(norm, np.abs(c[rows]).sum(1).max())
    factor, failed = dpotrf(c.T, overwrite_a=True)
    if failed or dpocon(factor, norm)[0] < 1e-14:
        return np.full(len(k), np.nan)
    inverse, _ = dtrtri(factor, overwrite_c=True)
    return np.einsum("ab,ab->a", inverse, inverse)


def _by_derivative(
    plan: Plan, s: np.ndarray, k: np.ndarray, places: np.ndarray, tol: float
) -> np.ndarray:
    variances = np.empty(len(places))
    with jax.enable_x64(), progress(len(places), "edges") as bar:
        for number, place in enumerate(places):
            variances[number] = -_own_derivative(plan, s, k, place, tol)
            bar.update()
    return variances


@jax.jit
def _own_derivative(plan: Plan, s: jax.Array, k: jax.Array, place: int, tol: float) -> jax.Array:
    def entry(s: jax.Array) -> jax.Array:
        return solve(plan, s, tol=tol, init=k).precision[place]

    return jax.jvp(entry, (s,), (jax.nn.one_hot(place, len(s), dtype=s.dtype),))[1]
