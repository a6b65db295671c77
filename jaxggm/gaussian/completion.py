"""Theorem 1 of Speed and Kiiveri (1986), and the divergence that its matrix minimises."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxggm.arrays.host_newton import EPSILON, Iterate, Linear, PatternNewton
from jaxggm.engine.solution import Status
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian.existence import SINGULAR
from jaxggm.gaussian.fitting import fit_covariance
from jaxggm.gaussian.sufficient import of_covariance
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, complete_graph, entries
from jaxggm.inputs.frames import as_table, is_instance
from jaxggm.inputs.observations import match_table
from jaxggm.report.messages import listed, warn

_TOL, _GROWTH = 1e-8, 4


def complete(L: Any, graph: Any, M: Any = None) -> Any:
    """Find the covariance that equals `L` on the graph, and whose inverse equals `M` off it.

    There is exactly one such positive definite matrix, if there is any that agrees with `L`
    (Speed and Kiiveri 1986, Theorem 1). Of all that agree with `L`, it has the least
    `i_divergence` from `inverse(M)`.

    Parameters
    ----------
    L
        A dense, SciPy sparse or labelled matrix. Only its diagonal and its entries on the edges
        are read, so the others may be NaN.
    graph
        A graph in any form that `fit` takes. With a labelled `L`, its vertices are the variables.
    M
        A positive definite matrix, matched to `L` by name if both have labels, and otherwise by
        position. The default is the identity, which gives the completion of largest determinant.

    Returns
    -------
    numpy.ndarray or pandas.DataFrame
        The covariance, labelled if `L` is a pandas frame. It matches `L` to 1e-8 on the scale of
        correlations.

    Raises
    ------
    InputError
        If a matrix or the graph cannot be used.
    NoMLEError
        If no positive definite matrix agrees with `L` on the graph.

    Warns
    -----
    ConvergenceWarning
        If rounding error or the limit on iterations leaves the match short of 1e-8.
    """
    given = _read("L", L, graph)
    wanted = None if M is None else _aligned(M, given.graph, L)
    # Whether a completion exists does not depend on M, so the plain fit settles that for every M.
    fit = fit_covariance(L, 1, graph, tol=_TOL)
    if wanted is None:
        sigma = fit.covariance()
    else:
        sigma = _with_offset(given.graph, given.s, fit.precision.toarray(), wanted)
    if not is_instance(L, "pandas", "DataFrame"):
        return sigma
    import pandas as pd

    names = L.columns[L.columns.get_indexer_for(list(given.graph.nodes))]
    return pd.DataFrame(sigma, index=names, columns=names)


def i_divergence(P: Any, R: Any) -> float:
    """The Kullback-Leibler divergence of `N(0, P)` from `N(0, R)`.

    It is `(trace(P inverse(R)) - log det(P inverse(R)) - p) / 2`.

    Parameters
    ----------
    P, R
        Positive definite covariances, matched by name if both have labels, and otherwise by
        position.

    Raises
    ------
    InputError
        If one is not positive definite, or they are not over the same variables.
    """
    from scipy.linalg import solve_triangular

    first, second = _definite("P", P), _definite("R", R)
    _check_sizes("P", len(first), "R", len(second))
    if (names := _labels(P)) is not None and _labels(R) is not None:
        second = second[_by_name(R, "R", names, "P")]
    roots = np.linalg.cholesky(second), np.linalg.cholesky(first)
    ratio = solve_triangular(*roots, lower=True)
    # A sum of terms that are each at least zero keeps a small divergence from cancelling away.
    logs = 2 * np.log(np.diagonal(ratio))
    return float((np.expm1(logs) - logs).sum() + (np.tril(ratio, -1) ** 2).sum()) / 2


def _labels(matrix: Any) -> Sequence[Hashable] | None:
    return as_table(matrix).labels if hasattr(matrix, "columns") else None


def _read(name: str, matrix: Any, graph: Any) -> Any:
    """`read_covariance`, with errors that say which argument is at fault."""
    try:
        return of_covariance(matrix, 1, graph)
    except InputError as error:
        if str(error).startswith("covariance "):
            raise InputError(name + str(error).removeprefix("covariance")) from None
        raise


def _definite(name: str, matrix: Any) -> np.ndarray:
    whole = complete_graph(_read(name, matrix, None).graph.nodes)
    values = as_dense(whole, _read(name, matrix, whole).s)
    sd = np.sqrt(np.diagonal(values))
    if not sd.all():
        cause = f"its diagonal is zero at {listed(whole.nodes, np.flatnonzero(sd == 0))}"
    elif (lowest := np.linalg.eigvalsh(values / sd / sd[:, None])[0]) <= whole.p * SINGULAR:
        cause = f"scaled to a unit diagonal, it has the eigenvalue {lowest:.3g}"
    else:
        return values
    raise InputError(f"{name} must be positive definite, but {cause}; try adding to its diagonal")


def _check_sizes(name: str, size: int, other_name: str, other_size: int) -> None:
    if size != other_size:
        raise InputError(
            f"{name} has {size} variables and {other_name} has {other_size}; "
            f"give both the same variables"
        )


def _by_name(matrix: Any, name: str, nodes: Sequence[Hashable], source: str) -> tuple:
    place = {label: k for k, label in enumerate(_labels(matrix) or ())}
    if absent := [k for k, label in enumerate(nodes) if label not in place]:
        raise InputError(
            f"{name} lacks {listed(nodes, absent)}, which {source} has; give both the same names"
        )
    order = [place[label] for label in nodes]
    return np.ix_(order, order)


def _aligned(wanted: Any, graph: Graph, known: Any) -> np.ndarray:
    """The part of M on the vertices of `graph`, where `known` is L."""
    values, labels = _definite("M", wanted), _labels(known)
    if labels is not None and _labels(wanted) is not None:
        return values[_by_name(wanted, "M", graph.nodes, "L")]
    _check_sizes("M", len(values), "L", np.shape(known)[1])
    columns = match_table(graph, labels, len(values))[1]
    return values[np.ix_(columns, columns)]


def _with_offset(graph: Graph, s: np.ndarray, k: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Move the precision `k` to `wanted` off the pattern, and refit the rest by Newton's method.

    The paper's second algorithm reaches the same matrix, but crawls where it is nearly singular.
    """
    sd, on = np.sqrt(s[: graph.p]), entries(graph)
    units = np.outer(sd, sd)
    plain, offset = np.linalg.inv(k * units), wanted * units
    plain[on], offset[on], offset.T[on] = s / units[on], 0, 0
    k = k * units + offset - np.linalg.eigvalsh(offset)[0] * np.eye(graph.p)
    # A large offset presses K against the boundary, where Newton's steps are short. So L is
    # scaled down to suit the start, and grows back whenever K is near the answer for it.
    share, free = 2 * graph.p / np.sum(k * plain), k[on]
    while share < 1:
        free = _Offset(graph, share * plain, offset, 0.1).fitted(free, 0.1 * share * _TOL).k
        share *= _GROWTH
    at = _Offset(graph, plain, offset, -np.inf).fitted(free, _TOL)
    if not (error := np.abs(at.misfit).max()) <= _TOL:
        warn(
            f"complete matches L only to {error:.2g} on the scale of correlations, short of "
            f"{_TOL:g}. The completion is nearly singular; check that M is in the units of the "
            "inverse of L.",
            ConvergenceWarning,
        )
    return at.measured * units


class _Offset(PatternNewton):
    """The fit of `completed` on the graph, by a dense `K` that is `offset` off it.

    It stops before a step that would gain less than `least_gain`.
    """

    # With no price, K can be nearly singular, where a rough step is of little use.
    _ROUGHEST, _MOST_CG_STEPS = 1e-4, 500

    def __init__(
        self, graph: Graph, completed: np.ndarray, offset: np.ndarray, least_gain: float
    ) -> None:
        self._graph, self._on, self._offset = graph, entries(graph), offset
        self._fixed, self._least_gain = float(np.sum(offset * completed)), least_gain
        super().__init__(graph.p, completed[self._on], 0.0)

    def fitted(self, k: np.ndarray, tol: float) -> Iterate:
        return self.solve(self.iterate(k), tol).at

    def _judged(self, at: Iterate, tol: float) -> tuple[float, bool, Status | None]:
        """The result is the very inverse that was measured, so rounding needs no allowance.

        Steps within its error still land within `tol`, unless that error is far larger.
        """
        residual = float(np.abs(at.misfit).max())
        hopeless = 100 * _TOL < residual < EPSILON * at.k.max() * self._s.max() ** 2
        return residual, hopeless, Status.CONVERGED if residual <= tol else None

    def _improved(self, at: Iterate, residual: float, tol: float) -> Iterate | None:
        better = super()._improved(at, residual, tol)
        return better if better and at.objective - better.objective >= self._least_gain else None

    def _linear(self, k: np.ndarray) -> float:
        return super()._linear(k) + self._fixed

    def _measure(self, k: np.ndarray) -> tuple[np.ndarray, float, Any]:
        try:
            root = np.linalg.inv(np.linalg.cholesky(as_dense(self._graph, k) + self._offset))
        except np.linalg.LinAlgError:
            root = np.full(self._offset.shape, np.nan)
        return (sigma := root.T @ root)[self._on], -2 * np.log(root.diagonal()).sum(), sigma

    def _hessian(self, at: Iterate) -> tuple[Linear, Linear]:
        def between(outer: np.ndarray) -> Linear:
            return lambda change: (outer @ as_dense(self._graph, change) @ outer)[self._on]

        return between(at.measured), between(as_dense(self._graph, at.k) + self._offset)
