"""What a search is given: rows or a covariance matrix, checked, and graphs that limit it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian import lineage
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.existence import check_variances
from jaxggm.gaussian.fitted import Fitted, Options
from jaxggm.gaussian.fitting import fit_observations, fit_sufficient
from jaxggm.gaussian.intake import Asked, marked, read_rows
from jaxggm.gaussian.missing import em
from jaxggm.gaussian.missing.estimation import in_data_units
from jaxggm.gaussian.missing.expectation import Sample
from jaxggm.gaussian.ordinal.correlations import warn_of_limits
from jaxggm.gaussian.recipe import Recipe, SearchSettings
from jaxggm.gaussian.result import source_of
from jaxggm.gaussian.saturated import MAX_VARIABLES, Saturated
from jaxggm.gaussian.search.correlations import Correlations, of_matrix, standardised
from jaxggm.gaussian.search.dependence import warn_of_dependence
from jaxggm.gaussian.search.likelihood import Likelihood
from jaxggm.gaussian.sufficient import MAX_PRODUCTS, Sufficient, summarise
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import scales
from jaxggm.inputs.covariances import read_covariance
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.inputs.observations import Observations
from jaxggm.inputs.scalars import number
from jaxggm.inputs.suspects import warn_of_row_numbers
from jaxggm.report.messages import listed, warn

# Beyond this many variables, complete rows are never multiplied out to a whole matrix.
MAX_WHOLE = 1500


class Evidence:
    """The data of `select` or `lasso`: `rows`, or else `statistics` and their whole `matrix`.

    Attributes
    ----------
    start
        The graph that came with the data. Its vertices are the variables.
    statistics
        Those of the graph with no edges.
    likelihood
        That of the observed values, which judges graphs if `missing="ml"` kept incomplete rows.
    """

    def __init__(
        self, recipe: Recipe, data: Observations | Sufficient, matrix: np.ndarray | None = None
    ) -> None:
        self.recipe, self.start, self.n, self._matrix = recipe, data.graph, data.n, matrix
        self.nodes, self.p = self.start.nodes, self.start.p
        self.rows = data if isinstance(data, Observations) else None
        self.likelihood: Likelihood | None = None
        lone = Graph(self.nodes, self.start.edges[:0])
        if not isinstance(data, Observations):
            self.statistics = replace(data, graph=lone, s=data.s[: self.p])
        elif data.incomplete and recipe.missing == "ml":
            self.likelihood = Likelihood(data)
            return
        else:
            self.statistics = summarise(data._replace(graph=lone), recipe)
        check_variances(lone, self.statistics.s, self.statistics.rows)

    def graph_of(self, form: Any) -> Graph:
        """A graph in any form, over all the variables."""
        return as_graph(form, self.start.nodes)

    def correlations(self, within: np.ndarray | None) -> Correlations:
        """The correlations, and the pairs allowed."""
        allowed = None if within is None else Graph(self.nodes, within)
        return replace(self._correlations, within=allowed)

    @cached_property
    def _correlations(self) -> Correlations:
        if self.likelihood is not None:
            return of_matrix(self.likelihood.fullest[1])
        rows, statistics = self.rows, self.statistics
        if rows is None:
            assert self._matrix is not None
            return of_matrix(self._matrix)
        held = self.p <= MAX_VARIABLES and len(rows.x) * self.p**2 <= MAX_PRODUCTS
        if self.recipe.correlation != "pearson" and statistics.saturated.is_unheld:
            raise InputError(
                f'correlation="{self.recipe.correlation}" needs a whole matrix here, and that of '
                f"{len(rows.x):,} rows of {self.p:,} variables is too large; choose fewer, or "
                f"search the ranks, data.rank()"
            )
        if rows.incomplete and not held:
            raise InputError(
                f"pairwise covariances need a whole matrix, and that of {len(rows.x):,} rows of "
                f'{self.p:,} variables is too large; fill in the gaps, or use missing="drop"'
            )
        if rows.incomplete or self.recipe.correlation != "pearson":
            return of_matrix(statistics.saturated.matrix("a search"))
        if held and self.p <= MAX_WHOLE:
            matrix = standardised(statistics.saturated.matrix("a search"))
            return Correlations(matrix, None, None, True)
        factor = np.subtract(rows.x.T, statistics.mean[:, None], order="C")
        factor /= np.sqrt(statistics.s * self.n)[:, None]
        if rows.weights is not None:
            factor *= np.sqrt(rows.weights)
        return Correlations(None, factor, None, True)

    @property
    def log_scale(self) -> float:
        """What turns a mean log-likelihood in the units of the search into that of the data."""
        if self.likelihood is not None:
            return -self.likelihood.sample.log_scale
        return -float(np.log(self.statistics.s).sum()) / 2

    def on(self, graph: Graph) -> Sufficient:
        """The statistics of `graph`."""
        graph = Graph(self.nodes, graph.edges)
        s = self._correlations.on(graph) * scales(graph, self.statistics.s)
        if (apart := np.flatnonzero(np.isnan(s[self.p :]))).size:
            raise InputError(
                f"{listed(self.nodes, graph.edges[apart[0]])} are observed together in fewer than "
                f"two rows, so they have no covariance; remove that edge"
            )
        s[: self.p] = self.statistics.s
        return replace(self.statistics, graph=graph, s=s)

    def fit(self, graph: Graph, tol: float) -> Fitted:
        """The ordinary fit of `graph`, which names the cause if there is no estimate."""
        recipe, options = self.recipe.on_given_graph(), Options(tol=tol)
        if self.likelihood is None or self.rows is None:
            return fit_sufficient(self.on(graph), recipe, options)
        rows = self.rows._replace(graph=Graph(self.nodes, graph.edges))
        return fit_observations(rows, recipe, options)

    def recipe_of(self, search: SearchSettings, penalised: bool) -> Recipe:
        """That of a fit that `search` found in these data."""
        recipe = replace(self.recipe, search=search, penalised=penalised)
        return recipe if self.rows is None else marked(recipe, self.rows)

    def result(
        self, search: SearchSettings, graph: Graph, estimate: Estimate, mean: Any = None
    ) -> Fitted:
        """The fit of an estimate in the units of the search. A `likelihood` needs its `mean`."""
        graph = Graph(self.nodes, graph.edges)
        recipe = self.recipe_of(search, search.shrinks and bool(estimate.penalty))
        if self.likelihood is None or self.rows is None:
            k = estimate.k / scales(graph, self.statistics.s)
            log_det = estimate.log_det + 2 * self.log_scale
            return Fitted(self.on(graph), estimate._replace(k=k, log_det=log_det), recipe)
        sample = Sample(self.likelihood.sample.rows.on(graph), self.likelihood.sample.weights)
        point = em.evaluate(sample, mean, estimate.k)
        assert point is not None
        return Fitted(*in_data_units(self.rows, sample, point, estimate), recipe)


def read_evidence(
    data: Any, start: Any, within: Any, n: Any, asked: Asked, keep: Any = None
) -> tuple[Evidence, np.ndarray | None]:
    """The checked arguments of a search: its data, and the edges of `within`."""
    matrix = None
    if n is None:
        rows, recipe = read_rows(data, start, asked, within=within)
        warn_of_row_numbers(rows.x, rows.graph.nodes, len(rows.kept))
        evidence = Evidence(recipe, rows)
        if recipe.correlation != "pearson":
            _warn_of_correlations(evidence)
        if rows.incomplete and recipe.missing == "pairwise":
            cure = "ml" if recipe.correlation == "pearson" else "drop"
            warn(
                "a search of pairwise covariances trusts a pair that shares a few rows as much as "
                f'one that shares them all, and so finds false edges; use missing="{cure}"'
            )
    else:
        statistics, matrix = _read_matrix(data, start, number("n", n), asked)
        evidence = Evidence(Recipe("matrix"), statistics, matrix)
    if any(lineage.searched_in(source_of(graph), evidence.rows) for graph in (within, keep)):
        evidence.recipe = replace(evidence.recipe, screened=True)
    allowed = None if within is None else evidence.graph_of(within)
    if matrix is not None:
        _check_allowed_pairs(data, matrix, evidence.start, allowed)
    if evidence.p <= MAX_WHOLE:
        _check_dependence(evidence, matrix)
    return evidence, None if allowed is None else allowed.edges.copy()


def _warn_of_correlations(evidence: Evidence) -> None:
    found, (i, j) = evidence.correlations(None), np.triu_indices(evidence.p, 1)
    warn_of_limits(evidence.nodes, np.column_stack([i, j]), found.matrix[i, j])
    if not found.semidefinite:
        least = np.linalg.eigvalsh(np.nan_to_num(found.matrix))[0]
        warn(
            f"the {evidence.recipe.correlation} correlations are not positive semidefinite (their "
            f"least eigenvalue is {least:.2g}), as happens with few rows, rare categories or gaps. "
            f"They are used as they are, so dense graphs have no estimate, and a criterion favours "
            f'those that nearly have none; correlation="spearman" of complete rows avoids this'
        )


def _read_matrix(data: Any, start: Any, n: float, asked: Asked) -> tuple[Sufficient, np.ndarray]:
    weighted = asked.frequencies is not None or asked.survey_weights is not None
    if weighted or asked.missing != "drop" or asked.correlation not in (None, "pearson"):
        raise InputError(
            "with n, data is a covariance matrix, which has no rows for weights, missing or "
            "correlation to act on; leave those out, or pass the rows and no n"
        )
    graph, s, matrix, _ = read_covariance(data, start, np.iinfo(np.int32).max)
    if matrix is None:
        raise InputError(
            "a search reads every covariance, and this sparse matrix leaves some out; "
            "pass a dense matrix, or the rows and no n"
        )
    saturated = Saturated(matrix) if graph.p <= MAX_VARIABLES else Saturated(None, "too large")
    size = int(n) if n.is_integer() else n
    return Sufficient(graph, size, np.zeros(graph.p), s, saturated), matrix


def _check_allowed_pairs(data: Any, matrix: np.ndarray, start: Graph, within: Graph | None) -> None:
    """The reader has left NaN for a gap or an asymmetry. It names the cause on an edge."""
    bad = np.argwhere(~np.isfinite(matrix))
    if within is not None:
        bad = bad[within.positions(*bad.T) >= 0]
    if len(bad):
        read_covariance(data, Graph.from_pairs(start.nodes, *bad[:1].T), 0)
        raise InputError(f"covariance is unusable at ({listed(start.nodes, bad[0])})")


def _check_dependence(evidence: Evidence, matrix: np.ndarray | None) -> None:
    """A total is linear in the values of complete rows, whatever correlations are searched."""
    rows, count = evidence.rows, evidence.n
    if rows is not None and len(rows.x) * evidence.p**2 > MAX_PRODUCTS:
        return
    if rows is not None and (rows.incomplete or evidence.recipe.correlation != "pearson"):
        x = rows.x[~np.isnan(rows.x).any(axis=1)]
        matrix, count = np.atleast_2d(np.cov(x.T)) if len(x) > 2 * evidence.p else None, len(x)
    elif rows is not None:
        statistics = evidence.statistics
        matrix, count = statistics.saturated.matrix("a search"), statistics.rows or 0
    if matrix is not None:
        warn_of_dependence(matrix, count, evidence.nodes)
