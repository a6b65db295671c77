"""`fit_tied`: from a user's data, terms and covariates to a `Fit`."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.result import Fit
from jaxggm.gaussian.tied.estimation import fit_ties
from jaxggm.gaussian.tied.ties import Ties
from jaxggm.graph.model import Graph
from jaxggm.inputs.maps import as_rows
from jaxggm.inputs.matching import column_labels
from jaxggm.inputs.observations import Observations, observations
from jaxggm.inputs.scalars import number
from jaxggm.inputs.suspects import warn_of_codes
from jaxggm.inputs.terms import check_mapping, labels_of, read_covariates, read_terms

MISSING = ("drop", "ml", "raise")


def fit_tied(
    data: Any,
    terms: Mapping[Hashable, Any],
    *,
    covariates: Any = None,
    missing: str = "drop",
    tol: float = 1e-8,
    devices: Any = None,
) -> Fit:
    """Fit a precision that is a sum of known matrices, `K = sum(theta[name] * terms[name])`.

    With few terms one map is enough. A conditional autoregression has the terms `I` and `-A`, for
    an adjacency `A`; a Matérn field has `I`, `L` and `L @ L`, for a Laplacian `L`; and a term of
    ones and zeros makes its entries of `K` equal.

    Parameters
    ----------
    data
        Rows as in `fit`, or one map as a vector or Series. `Grid.flatten` makes either from maps.
    terms
        Names with their symmetric `(p, p)` matrices: sparse, dense, or libpysal's weights. Those
        with labels are matched to the data's by name.
    covariates
        `(p, q)`, with a row for each variable: the mean of every row is `covariates @ beta`, with
        no intercept unless it is a column. The default is one mean for each variable, or one for
        all if there is a single row.
    missing
        `"drop"` leaves out incomplete rows, with a warning. `"ml"` maximises the likelihood of the
        observed values, as a map with holes needs. `"raise"` refuses missing values.
    tol
        The largest error allowed in the likelihood equations, on the scale of correlations, and
        the largest relative error in `K`, as a root mean square over its directions.
    devices
        JAX devices to split each factorization over, as in `compile_graph`. Up to 300 variables,
        the host is faster and does it alone.

    Returns
    -------
    Fit
        The maximum-likelihood estimate, with `coefficients` and `mean_coefficients`. Its graph is
        the union of the terms' patterns.

    Raises
    ------
    InputError
        If the input cannot be used, the terms are dependent, or no sum of them is definite.
    NoMLEError
        If the estimate does not exist.

    Warns
    -----
    ConvergenceWarning
        If the steps end above `tol`, or at no strict maximum. The result has `converged=False`.
    """
    tol = number("tol", tol)
    check_mapping(terms)
    rows = _read(data, terms, missing)
    read, nodes = read_terms(terms, rows.graph.nodes), rows.graph.nodes
    if covariates is not None:
        names, values = read_covariates(covariates, nodes, ~np.isnan(rows.x).all(axis=0))
        ties = Ties(read, values, names)
    elif len(rows.x) == 1:
        ties = Ties(read, np.ones((len(nodes), 1)), ("mean",))
    else:
        ties = Ties(read, None, ())
    plan = None if devices is None else plan_for(read.graph, "newton", devices=devices)
    recipe = Recipe(missing=missing, ties=ties)
    return Fit(fit_ties(rows._replace(graph=read.graph), recipe, tol, plan))


def _read(data: Any, terms: Mapping[Hashable, Any], missing: str) -> Observations:
    """Terms with labels choose their columns among named ones, and name the others."""
    if len(shape := getattr(data, "shape", ())) > 2:
        raise InputError(f"data has the shape {shape}; make maps into rows with Grid.flatten")
    table, labels, graph = as_rows(data), labels_of(terms), None
    if table.labels is not None and isinstance(column_labels(table.labels), range):
        table = table._replace(labels=None)
    if labels is not None and table.labels is not None:
        graph = Graph(labels, np.empty((0, 2), np.int64))
    elif labels is not None and len(labels) == table.width:
        table = table._replace(labels=labels)
    rows = observations(table, graph, missing=missing, choices=MISSING, unseen=True)
    if len(rows.x) == 1:
        extremes = np.array([[np.nanmin(rows.x)], [np.nanmax(rows.x)]], dtype=np.float64)
        warn_of_codes(rows.x.T, ("the map",), extremes)
    return rows
