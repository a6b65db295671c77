"""The parameters of a G-Wishart prior, checked."""

from typing import Any

import numpy as np

from jaxggm.arrays.solve import solve
from jaxggm.arrays.workers import placed
from jaxggm.errors import InputError
from jaxggm.gaussian.plans import plan_for
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, renumbering, scales
from jaxggm.inputs.covariances import read_covariance
from jaxggm.inputs.frames import is_instance, real_array
from jaxggm.inputs.scalars import number
from jaxggm.report.messages import listed


def checked_df(prior_df: Any) -> float:
    """The degrees of freedom."""
    if (df := number("prior_df", prior_df)) <= 2:
        raise InputError(
            f"prior_df must be above 2, so that the prior is proper on any graph, not {prior_df!r}"
        )
    return df


def checked_scale(prior_scale: Any, graph: Graph, s: np.ndarray) -> np.ndarray:
    """`D` as a pattern vector. `s` is the covariance of the data."""
    if prior_scale is None:
        if (constant := np.flatnonzero(s[: graph.p] <= 0)).size:
            raise InputError(
                f"the default prior_scale is the variances, and that of "
                f"{listed(graph.nodes, constant)} is zero; leave constant variables out of the "
                f"model, or give a prior_scale"
            )
        return np.append(s[: graph.p], np.zeros(graph.m))
    labelled = hasattr(prior_scale, "columns")
    if labelled or hasattr(prior_scale, "tocsr"):
        d = _from_matrix(prior_scale, graph, labelled)
    elif (values := real_array(_in_order(prior_scale, graph), "prior_scale")).ndim == 2:
        d = _from_matrix(values, graph, labelled)
    elif values.shape in ((), (graph.p,)):
        d = np.append(np.broadcast_to(values, graph.p), np.zeros(graph.m))
    else:
        raise _wrong_shape(values.shape, graph)
    if (bad := np.flatnonzero(~(np.isfinite(d) & (d > 0))[: graph.p])).size:
        raise InputError(
            f"the diagonal of prior_scale must be positive and finite, but is {d[bad[0]]:g} for "
            f"{listed(graph.nodes, bad[0])}"
        )
    _check_definite(graph, d / scales(graph, d))
    return d


def _in_order(values: Any, graph: Graph) -> Any:
    """A Series is matched by its labels, unless those are just positions."""
    if not is_instance(values, "pandas", "Series"):
        return values
    absent = [place for place, label in enumerate(graph.nodes) if label not in values.index]
    if not absent:
        return values.loc[list(graph.nodes)]
    if values.index.tolist() != list(range(len(values))):
        raise InputError(f"prior_scale has no value for {listed(graph.nodes, absent)}")
    return values


def _wrong_shape(shape: tuple[int, ...], graph: Graph) -> InputError:
    return InputError(
        f"prior_scale must be a number, a diagonal of {graph.p} values or a {graph.p} x {graph.p} "
        f"matrix, but its shape is {shape}"
    )


def _from_matrix(matrix: Any, graph: Graph, labelled: bool) -> np.ndarray:
    labelled = labelled and list(matrix.columns) != list(range(matrix.shape[1]))
    labelled = labelled and not isinstance(graph.nodes, range)
    side = matrix.shape[0] if labelled else graph.p
    if matrix.shape != (side, side):
        raise _wrong_shape(matrix.shape, graph)
    try:
        if not labelled:
            return read_covariance(matrix, graph.edges, 0).s
        model, d, *_ = read_covariance(matrix, graph, 0)
    except InputError as error:
        raise InputError(f"prior_scale cannot be read as a covariance matrix: {error}") from None
    return carried_over(model, d, graph, renumbering(model, graph, "prior_scale"))


def _check_definite(graph: Graph, d: np.ndarray) -> None:
    """Some positive definite matrix must have these values on the pattern. Their diagonal is 1."""
    if np.bincount(graph.edges.ravel(), np.abs(d[graph.p :]).repeat(2), 1).max() < 1:
        return
    with placed():
        converged = bool(solve(plan_for(graph, "auto"), d).converged)
    if not converged:
        raise InputError(
            "prior_scale must be positive definite, and no such matrix was found with its values "
            "on the diagonal and the edges; enlarge its diagonal"
        )
