"""Standard errors of the edges' precisions and partial correlations, from the information.

With `C[(ij), (kl)] = Sigma_ik Sigma_jl + Sigma_il Sigma_jk` over the pattern, which is `n` times
the covariance of the sample moments, an edge entry of `K` has variance `inverse(C)[e, e] / n`.
The same number is `-dK_e / dS_e / n`, which the solver's derivative gives at any size. A diagonal
entry counts twice in both. With missing values, `C` is the observed information.
"""

from typing import Any

import jax
import numpy as np

from jaxggm.arrays.plan import Plan
from jaxggm.arrays.solve import solve
from jaxggm.arrays.workers import placed
from jaxggm.errors import InputError
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing import changes, observed_information
from jaxggm.gaussian.missing.estimation import start_from
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import dense_inverse, entries, scales
from jaxggm.report.progress import progress

MAX_DENSE_PARAMETERS = 6000
# A fit of incomplete rows is stored with its standard errors if their cost stays below this.
MAX_STORED_COST = 1e9
PURPOSE = "a standard error"


def standard_errors(fit: Fitted, chosen: np.ndarray | None, partial: bool = False) -> np.ndarray:
    """Of the precision or the `partial` correlation of each edge, or of those numbered `chosen`."""
    graph, gaps = fit.graph, fit.data.gaps
    edges = np.arange(graph.m) if chosen is None else chosen
    if len(edges) == 0 or not fit.has_errors:
        return np.full(len(edges), np.nan)
    if fit.recipe.ties is not None:
        return _of_ties(fit, *_slopes(fit, edges, partial))
    if gaps is not None and gaps.errors is not None:
        errors = gaps.errors[int(partial), edges]
    elif len(fit.k) <= MAX_DENSE_PARAMETERS:
        errors = _all_errors(fit)[int(partial), edges]
    elif chosen is not None:
        errors = _one_by_one(fit, *_slopes(fit, edges, partial))
    else:
        raise InputError(
            f"standard errors for every edge are computed up to {MAX_DENSE_PARAMETERS} "
            f"parameters, and this model has {len(fit.k):,}; choose some with "
            f"edge_table(..., edges=[...]), or use bootstrap"
        )
    if not (errors > 0).all():
        cause = "some variables are nearly collinear"
        raise InputError(
            f"the Fisher information is singular to rounding, because {cause}"
            f"{'' if gaps is None else ' or are seldom observed together'}; "
            f"use test_edges, which does not invert it"
        )
    return errors


def keep_errors(fit: Fitted) -> None:
    """Before a fit loses its incomplete rows, compute what needs them, if that is quick."""
    gaps = fit.data.gaps
    if gaps is None or gaps.sample is None or gaps.errors is not None or not fit.graph.m:
        return
    size = len(fit.k)
    if fit.has_errors and size**2 * (size + len(gaps.sample.shares)) <= MAX_STORED_COST:
        _all_errors(fit)


def _units(fit: Fitted) -> np.ndarray:
    """What `K` is multiplied by to be free of the data's units."""
    return scales(fit.graph, fit.s if fit.data.gaps is None else fit.data.gaps.variances)


def _slopes(fit: Fitted, edges: np.ndarray, partial: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each edge, the places in `K` that its precision or partial correlation depends on.

    With them come its derivatives there, in `K` free of units.
    """
    own, units = fit.graph.p + edges, _units(fit)
    if not partial:
        return own[:, None], 1 / units[own, None]
    k, (i, j) = fit.k * units, fit.graph.edges[edges].T
    values = np.column_stack([k[own] / k[i] / 2, k[own] / k[j] / 2, -np.ones(len(own))])
    return np.column_stack([i, j, own]), values / np.sqrt(k[i] * k[j])[:, None]


def _of_ties(fit: Fitted, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the delta method, from the covariance of the coefficients."""
    assert fit.recipe.ties is not None and fit.estimate.coefficients is not None
    terms, root = fit.recipe.ties.terms.vectors.T.tocsr(), fit.estimate.coefficients.root
    values, errors = values * _units(fit)[places], np.empty(len(places))
    for some in chunks(len(places), len(root)):
        columns = zip(places[some].T, values[some].T, strict=True)
        changes = sum(slope[:, None] * (terms[place] @ root) for place, slope in columns)
        errors[some] = np.linalg.norm(changes, axis=1)
    return errors


def _all_errors(fit: Fitted) -> np.ndarray:
    """`(2, m)`: of the precisions, and of the partial correlations."""
    graph, gaps, k = fit.graph, fit.data.gaps, fit.k * _units(fit)
    sample = None if gaps is None else gaps.rows_for(PURPOSE)
    sigma = dense_inverse(graph, k)
    c = of_complete_rows(graph, sigma)
    if sample is not None:
        observed_information.take_off_missing(c, sigma, sample, *start_from(fit, sample.rows))
    root = _root_of_inverse(c)
    root[: graph.p] *= 2
    errors = np.empty((2, graph.m))
    for edges in (np.arange(graph.m)[some] for some in chunks(graph.m, len(k))):
        for partial in False, True:
            places, values = _slopes(fit, edges, partial)
            largest = np.abs(values).max(axis=1)
            rows = np.einsum("ea,eab->eb", values / largest[:, None], root[places])
            errors[int(partial), edges] = largest * np.linalg.norm(rows, axis=1) / np.sqrt(fit.n)
    if gaps is not None:
        gaps.errors = errors
    return errors


def of_complete_rows(graph: Graph, sigma: np.ndarray) -> np.ndarray:
    """`C`, for the dense covariance `sigma`."""
    i, j = entries(graph)
    c = np.empty((len(i), len(i)))
    for rows in chunks(*c.shape):
        c[rows] = moment_covariances(sigma, i[rows], j[rows], i, j)
    return c


def moment_covariances(sigma: np.ndarray, a: Any, b: Any, c: Any, d: Any) -> np.ndarray:
    """`n` times the covariance of each sample moment `(a, b)` with each `(c, d)`."""
    first, second = sigma[a], sigma[b]
    return first.take(c, 1) * second.take(d, 1) + first.take(d, 1) * second.take(c, 1)


def _root_of_inverse(c: np.ndarray) -> np.ndarray:
    """`R` with `R R' = inverse(c)`, in its place; NaN if it would have fewer than three digits."""
    from scipy.linalg.lapack import dlange, dpocon, dpotrf, dtrtri

    norm = dlange("1", c.T)
    factor, failed = dpotrf(c.T, overwrite_a=True)
    if failed or dpocon(factor, norm)[0] < 1e-14:
        c[:] = np.nan
        return c
    return dtrtri(factor, overwrite_c=True)[0]


def _one_by_one(fit: Fitted, every: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    units, gaps = _units(fit), fit.data.gaps
    tol, largest = max(fit.estimate.tol, fit.estimate.residual), np.abs(slopes).max(axis=1)
    variances = []
    with placed(), progress(len(largest), "edges") as bar:
        for places, values in zip(every, slopes / largest[:, None], strict=True):
            if gaps is None:
                change = np.zeros(len(units))
                change[places] = np.where(places < fit.graph.p, 2, 1) * values
                moved = _derivative(fit.plan, fit.s / units, fit.k * units, change, tol)
                variances.append(-values @ np.asarray(moved)[places])
            else:
                sample = gaps.rows_for(PURPOSE)
                variances.append(changes.variance_by_tilting(fit, sample, places, values))
            bar.update()
    return largest * np.sqrt(np.maximum(variances, 0) / fit.n)


@jax.jit
def _derivative(plan: Plan, s: jax.Array, k: jax.Array, change: jax.Array, tol: float) -> jax.Array:
    return jax.jvp(lambda s: solve(plan, s, tol=tol, init=k).precision, (s,), (change,))[1]
