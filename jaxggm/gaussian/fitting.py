"""`fit` and `fit_covariance`: from checked input, through the solver, to a `Fit`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian import existence, lineage
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.fitted import Fitted, Options
from jaxggm.gaussian.intake import Asked, marked, read_rows
from jaxggm.gaussian.missing.estimation import fit_incomplete
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.result import Fit, record_of, source_of
from jaxggm.gaussian.sufficient import Sufficient, of_covariance, summarise
from jaxggm.gaussian.tied.estimation import fit_ties
from jaxggm.gaussian.verdict import checked_solution
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, renumbering, scales
from jaxggm.inputs.maps import grid_of
from jaxggm.inputs.observations import Observations
from jaxggm.inputs.scalars import number, whole_number


def fit(
    data: Any,
    graph: Any,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    weights: Any = None,
    missing: str = "drop",
    ridge: float = 0.0,
    init: Fit | None = None,
    survey_weights: Any = None,
    correlation: str = "pearson",
    devices: Any = None,
) -> Fit:
    """Fit a Gaussian graphical model with a known graph by maximum likelihood.

    Parameters
    ----------
    data
        A pandas or Polars frame, a mapping of columns, or an `(n, p)` array of any library.
        With named columns the model is over the graph's vertices, and other columns are ignored.
        With a `Grid` they may be maps, `(n, *shape)`: an array, a masked array or a DataArray.
    graph
        A `networkx.Graph`, edges or cliques, a string such as `"a:b:c + c:d"`, an `(m, 2)` array
        of positions, an adjacency matrix, a `Grid`, libpysal's weights, a `Plan`, or an earlier
        `Fit`. If that one found its graph in these same rows, the new fit remembers the
        search.
    method
        The algorithm. `"auto"` takes the one predicted to be fastest.
    tol
        The largest error allowed in the fitted variances and edge covariances, on the scale of
        correlations.
    max_iter
        The most iterations to run. The default depends on the method.
    weights
        A frequency for each row. The sample size is their sum.
    missing
        `"drop"` leaves out incomplete rows, with a warning. `"ml"` maximises the likelihood of
        all the observed values by the EM algorithm, whose iterations `max_iter` then counts.
        `"pairwise"` takes each covariance from the rows that have both values, which spoils the
        tests. `"raise"` refuses missing values.
    ridge
        The variances are multiplied by `1 + ridge` before fitting.
    init
        An earlier fit of the same variables, on any graph, to start from.
    survey_weights
        How much of a population each row stands for: a column's name, or a number for each row.
        Their scale means nothing, and the sample size is their effective one.
    correlation
        `"pearson"`, `"spearman"`, or `"polychoric"`, which takes each pair by its kinds: ordered
        categoricals and whole numbers with at most 7 values are ordinal. With either of the last
        two, `precision` is on the scale of correlations, and there are no p-values.
    devices
        JAX devices, such as `jax.devices()`, to split the fit over, as in `compile_graph`.

    Returns
    -------
    Fit
        The estimate, computed in float64, in the order of the data's columns.

    Raises
    ------
    InputError
        If the data, the graph or an argument cannot be used.
    NoMLEError
        If the estimate does not exist.

    Warns
    -----
    ConvergenceWarning
        If the iterations end above `tol`. The result then has `converged=False`.
    """
    options, ridge = checked_options(method, tol, max_iter, init), number("ridge", ridge, zero=True)
    asked = Asked.afresh(weights, survey_weights, missing, correlation)
    rows, recipe = read_rows(data, required(graph), asked)
    given = graph if devices is None else plan_for(rows.graph, method, devices=devices)
    found = fit_observations(rows, replace(recipe, ridge=ridge), options, given)
    found.recipe = marked(lineage.inherited(found, source_of(graph), rows), rows)
    return Fit(found)


def fit_covariance(
    covariance: Any,
    n: float,
    graph: Any,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    ridge: float = 0.0,
    init: Fit | None = None,
    mean: Any = None,
) -> Fit:
    """Fit a Gaussian graphical model to a covariance or correlation matrix.

    Parameters
    ----------
    covariance
        A dense, SciPy sparse or labelled matrix. It is used as given, so for the
        maximum-likelihood estimate its divisor is `n`. The estimate depends only on the diagonal
        and the edges; the other entries serve for the deviance, and may be absent or NaN.
    n
        The sample size.
    graph, method, tol, max_iter, ridge, init
        As in `fit`.
    mean
        The variables' means, by name or in the order of the matrix. `impute` and `score` need them.

    Returns
    -------
    Fit
        The estimate. Without a `mean`, its own is zero.
    """
    options = checked_options(method, tol, max_iter, init)
    recipe = Recipe(
        "matrix" if mean is None else "moments", ridge=number("ridge", ridge, zero=True)
    )
    size = number("n", n)
    data = of_covariance(
        covariance, int(size) if size.is_integer() else size, required(graph), mean
    )
    found = fit_sufficient(data, recipe, options, graph)
    recipe = lineage.inherited(found, source_of(graph), None)
    found.recipe = replace(recipe, grid=lineage.in_order(grid_of(graph), graph, found.graph))
    return Fit(found)


def checked_options(method: str, tol: Any, max_iter: Any = None, init: Any = None) -> Options:
    """Check the arguments before any long work is done."""
    if init is not None and not isinstance(init, Fit):
        raise InputError(f"init must be an earlier Fit, not {type(init).__name__}")
    if max_iter is not None:
        max_iter = whole_number("max_iter", max_iter, least=0)
    return Options(method, number("tol", tol), max_iter, record_of(init))


def fit_observations(
    data: Observations, recipe: Recipe, options: Options, given: Any = None
) -> Fitted:
    """Fit `data.graph` as `recipe` says. `given` is as below."""
    if recipe.ties is not None:
        return fit_ties(data, recipe, options.tol, given)
    if not (data.incomplete and recipe.missing == "ml"):
        return fit_sufficient(summarise(data, recipe), recipe, options, given)
    return fit_incomplete(data, recipe, plan_for(data.graph, options.method, given), options)


def fit_sufficient(data: Sufficient, recipe: Recipe, options: Options, given: Any = None) -> Fitted:
    """Fit `data.graph`. `given` is the caller's form of it, which may be a plan already."""
    graph, s = data.graph, data.ridged(recipe.ridge)
    existence.check_variances(graph, s, data.rows)
    start = None if options.init is None else _start(options.init, graph, s)
    rows = None if recipe.ridge else data.rows
    existence.check_edges(graph, s, rows)
    plan = plan_for(graph, options.method, given)
    solution, method = checked_solution(plan, graph, s, rows, options, start)
    return Fitted(data, Estimate.of(solution, method, options.tol), recipe, plan)


def required(graph: Any) -> Any:
    """Refuse `None` for a graph, which `observations` would take for the empty one."""
    if graph is None:
        raise InputError("graph is None; give the edges of the model, or search with select(data)")
    return graph


def _start(init: Fitted, graph: Graph, s: np.ndarray) -> np.ndarray:
    """The precision of `init` on `graph`, in the units of `s`."""
    standard, rank = init.k * scales(init.graph, init.s), renumbering(init.graph, graph, "init")
    return carried_over(init.graph, standard, graph, rank) / scales(graph, s)
