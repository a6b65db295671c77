"""The terms and the covariates of `fit_tied`, checked and matched to the variables."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.graph.terms import Terms, dependent
from jaxggm.inputs.frames import as_table, is_instance, real_array
from jaxggm.inputs.matching import column_labels
from jaxggm.inputs.sketch import refuse_repeats
from jaxggm.inputs.spatial_weights import ids_of, is_weights
from jaxggm.report.messages import listed


def check_mapping(terms: Any) -> None:
    """Refuse anything but names with their matrices."""
    if not isinstance(terms, Mapping) or not terms:
        raise InputError(
            'terms must be a dict of names to matrices, such as {"identity": I, "neighbours": -A}, '
            f"not {'an empty one' if isinstance(terms, Mapping) else type(terms).__name__}"
        )


def labels_of(terms: Mapping[Hashable, Any]) -> Sequence[Hashable] | None:
    """The variables of the first term that names any."""
    return next(filter(None, map(_labels, terms.values())), None)


def _labels(matrix: Any) -> Sequence[Hashable] | None:
    if is_weights(matrix):
        labels = column_labels(ids_of(matrix))
    elif is_instance(matrix, "pandas", "DataFrame"):
        labels = column_labels(matrix.columns)
    else:
        return None
    return None if isinstance(labels, range) else labels


def read_terms(terms: Mapping[Hashable, Any], nodes: Sequence[Hashable]) -> Terms:
    """The matrices on the union of their patterns. One with labels is matched to `nodes`."""
    uppers = [_upper_triangle(name, matrix, nodes) for name, matrix in terms.items()]
    ends = [np.concatenate([each.coords[axis] for each in uppers]) for axis in (0, 1)]
    graph = Graph.from_pairs(nodes, *ends)
    starts = np.cumsum([0, *(each.nnz for each in uppers)])
    values = np.concatenate([each.data for each in uppers])
    shape = len(uppers), graph.p + graph.m
    vectors = sparse.csr_array((values, graph.positions(*ends), starts), shape=shape)
    vectors.sort_indices()
    result = Terms(tuple(terms), graph, vectors)
    if len(culprits := result.dependent()) == 1:
        raise InputError(f"the term {listed(result.names, culprits)} is all zeros; leave it out")
    if len(culprits):
        raise InputError(
            f"the terms {listed(result.names, culprits)} are linearly dependent, so no data can "
            f"tell their coefficients apart; leave one of them out"
        )
    return result


def _upper_triangle(name: Hashable, given: Any, nodes: Sequence[Hashable]) -> sparse.coo_array:
    what, p, labels = f"the term {name!r}", len(nodes), _labels(given)
    if is_weights(given):
        given = given.sparse
    elif is_instance(given, "pandas", "DataFrame"):
        same = set(given.index) == set(given.columns) and given.index.is_unique
        given = as_table(given.loc[given.columns] if same else given)
        given = given.take(np.arange(given.width))
    values = given if sparse.issparse(given) else real_array(given, what)
    if values.shape != (p, p):
        maps = "; a map must be one vector, such as grid.flatten(map) gives"
        square = values.ndim == 2 and values.shape[0] == values.shape[1]
        raise InputError(
            f"{what} has the shape {values.shape}, but data has {p:,} variables"
            + (maps if square and values.shape[0] > p else f", so it must be {p} x {p}")
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {values.dtype}")
    matrix = sparse.csr_array(values, dtype=np.float64)
    if labels is not None and not isinstance(nodes, range):
        order = _order(labels, nodes, what)
        matrix = matrix[order][:, order]
    _check_symmetric(what, matrix, nodes)
    upper = sparse.triu(matrix, format="csr")
    upper.eliminate_zeros()
    return sparse.coo_array(upper)


def _order(labels: Sequence[Hashable], nodes: Sequence[Hashable], what: str) -> np.ndarray:
    """Where each of `nodes` is among `labels`."""
    refuse_repeats(labels, f"rows of {what}")
    place = {label: k for k, label in enumerate(labels)}
    if lost := [v for v, node in enumerate(nodes) if node not in place]:
        raise InputError(
            f"{what} has no row for {listed(nodes, lost, 3)}; label it as the data are labelled, "
            f"or pass a plain matrix to match by position"
        )
    return np.fromiter(map(place.__getitem__, nodes), np.int64, len(nodes))


def _check_symmetric(what: str, matrix: sparse.csr_array, nodes: Sequence[Hashable]) -> None:
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        pair = [end[np.isfinite(entries.data).argmin()] for end in entries.coords]
        raise InputError(f"{what} is not finite at ({listed(nodes, pair)}); write 0 for no entry")
    gaps = abs(matrix - matrix.T).tocoo()
    if gaps.nnz and gaps.data.max() > 1e-12 * np.abs(matrix.data).max():
        i, j = (int(end[gaps.data.argmax()]) for end in gaps.coords)
        raise InputError(
            f"{what} is not symmetric: it has {matrix[i, j]:.15g} at ({listed(nodes, [i, j])}) and "
            f"{matrix[j, i]:.15g} at ({listed(nodes, [j, i])}). For weights whose rows sum to 1, "
            f"use the binary ones, and the diagonal matrix of their row sums as another term"
        )


def read_covariates(
    covariates: Any, nodes: Sequence[Hashable], seen: np.ndarray
) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """Their names and their `(p, q)` values. `seen` marks the variables that have any data."""
    table = as_table(_by_variable(covariates, nodes))
    names = tuple(range(table.width) if table.labels is None else table.labels)
    values = np.array(table.take(np.arange(table.width)), dtype=np.float64)
    if values.shape != (len(nodes), len(names)):
        raise InputError(
            f"covariates must have a row for each of the {len(nodes):,} variables, which are the "
            f"cells or regions, but their shape is {values.shape}"
        )
    for v, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"the covariate {names[column]!r} is {values[v, column]} for {nodes[v]!r}; every "
            f"variable needs all its covariates, even where its own value is missing"
        )
    if len(culprits := dependent(values[seen].T @ values[seen])):
        fault = "is zero" if len(culprits) == 1 else "are linearly dependent"
        raise InputError(
            f"among the covariates, {listed(names, culprits)} {fault}"
            f"{'' if seen.all() else ' wherever there are data'}; leave one out, or if they differ "
            f"only in their last digits, centre them"
        )
    return names, values


def _by_variable(covariates: Any, nodes: Sequence[Hashable]) -> Any:
    """The covariates as columns, with any labelled rows in the order of `nodes`."""
    if is_instance(covariates, "pandas", "Series"):
        covariates = covariates.to_frame()
    if is_instance(covariates, "pandas", "DataFrame") and not isinstance(nodes, range):
        index = column_labels(covariates.index)
        if not isinstance(index, range):
            covariates = covariates.iloc[_order(index, nodes, "the table of covariates")]
    elif not isinstance(covariates, Mapping) and not hasattr(type(covariates), "columns"):
        covariates = real_array(covariates, "covariates")
        covariates = covariates[:, None] if covariates.ndim == 1 else covariates
        if covariates.ndim != 2:
            raise InputError(f"covariates must have the shape (p, q), not {covariates.shape}")
    return covariates
