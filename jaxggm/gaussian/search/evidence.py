"""What a search is given: rows or a covariance matrix, checked, and graphs that limit it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.estimate import Estimate
from jaxggm.gaussian.existence import check_variances
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.fitting import MISSING, checked_options, fit_observations, fit_sufficient
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.gaussian.saturated import MAX_VARIABLES, Saturated
from jaxggm.gaussian.search.correlations import Correlations, of_matrix, standardised
from jaxggm.gaussian.sufficient import MAX_PRODUCTS, Sufficient, summarise
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.inputs.covariances import read_covariance
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.inputs.observations import Observations, observations
from jaxggm.inputs.scalars import number
from jaxggm.inputs.suspects import warn_of_row_numbers
from jaxggm.report.messages import listed, warn

# Beyond this many variables, complete rows are never multiplied out to a whole matrix.
MAX_WHOLE = 1500


class Evidence:
    """The data of `select` or `lasso`. The vertices of `start`, or else all, are the variables.

    Attributes
    ----------
    start, within
        Those arguments as graphs on the variables. Without a `start`, it has no edges.
    statistics
        Those of the graph with no edges.
    """

    def __init__(
        self, data: Any, start: Any, within: Any, n: Any, weights: Any, missing: str
    ) -> None:
        self._rows: Observations | None = None
        self._matrix: np.ndarray | None = None
        if n is None:
            self._read_rows(data, start, weights, missing)
        elif weights is not None or missing != "drop":
            raise InputError(
                "with n, data is a covariance matrix, which has no rows for weights or missing "
                "to act on; leave those out, or pass the rows and no n"
            )
        else:
            self._read_matrix(data, start, number("n", n))
        self.nodes, self.p, self.n = self.start.nodes, self.start.p, self.statistics.n
        self.within = None if within is None else self.graph_of(within)
        check_variances(self.statistics.graph, self.statistics.s, self.statistics.rows)
        if self._matrix is not None:
            self._check_allowed_pairs(data, self._matrix)

    def _read_rows(self, data: Any, start: Any, weights: Any, missing: str) -> None:
        rows = observations(data, start, weights=weights, missing=missing, choices=MISSING)
        warn_of_row_numbers(rows.x, rows.graph.nodes, len(rows.kept))
        self._rows, self.start = rows, rows.graph
        self.statistics = summarise(rows._replace(graph=_without_edges(rows.graph)))
        if self.statistics.pairwise:
            warn(
                "a search of pairwise covariances trusts a pair that shares a few rows as much as "
                'one that shares them all, and so finds false edges; use missing="ml"'
            )

    def _read_matrix(self, data: Any, start: Any, n: float) -> None:
        self.start, s, matrix, _ = read_covariance(data, start, np.iinfo(np.int32).max)
        if matrix is None:
            raise InputError(
                "a search reads every covariance, and this sparse matrix leaves some out; "
                "pass a dense matrix, or the rows and no n"
            )
        p, self._matrix = self.start.p, matrix
        saturated = Saturated(matrix) if p <= MAX_VARIABLES else Saturated(None, "too large")
        size = int(n) if n.is_integer() else n
        self.statistics = Sufficient(
            _without_edges(self.start), size, np.zeros(p), s[:p], saturated
        )

    def _check_allowed_pairs(self, data: Any, matrix: np.ndarray) -> None:
        """The reader has left NaN for a gap or an asymmetry. It names the cause on an edge."""
        bad = np.argwhere(~np.isfinite(matrix))
        if self.within is not None:
            bad = bad[self.within.positions(*bad.T) >= 0]
        if len(bad):
            read_covariance(data, Graph.from_pairs(self.nodes, *bad[:1].T), 0)
            raise InputError(f"covariance is unusable at ({listed(self.nodes, bad[0])})")

    def graph_of(self, form: Any) -> Graph:
        """A graph in any form, over all the variables."""
        return as_graph(form, self.start.nodes)

    @cached_property
    def correlations(self) -> Correlations:
        """The correlations, and the pairs allowed."""
        rows, statistics = self._rows, self.statistics
        if rows is None:
            assert self._matrix is not None
            return of_matrix(self._matrix, self.within)
        held = self.p <= MAX_VARIABLES and len(rows.x) * self.p**2 <= MAX_PRODUCTS
        if rows.incomplete and not (held or statistics.filled):
            raise InputError(
                f"pairwise covariances need a whole matrix, and that of {len(rows.x):,} rows of "
                f'{self.p:,} variables is too large; fill in the gaps, or use missing="drop"'
            )
        if rows.incomplete:
            return of_matrix(statistics.saturated.matrix("a search"), self.within)
        if held and self.p <= MAX_WHOLE:
            matrix = standardised(statistics.saturated.matrix("a search"))
            return Correlations(matrix, None, self.within, True)
        factor = np.subtract(rows.x.T, statistics.mean[:, None], order="C")
        factor /= np.sqrt(statistics.s * self.n)[:, None]
        if rows.weights is not None:
            factor *= np.sqrt(rows.weights)
        return Correlations(None, factor, self.within, True)

    @property
    def log_scale(self) -> float:
        """What turns a mean log-likelihood on the scale of correlations into that of the data."""
        return -float(np.log(self.statistics.s).sum()) / 2

    def on(self, graph: Graph) -> Sufficient:
        """The statistics of `graph`."""
        graph = Graph(self.nodes, graph.edges)
        s = self.correlations.on(graph) * self._units(graph)
        if (apart := np.flatnonzero(np.isnan(s[self.p :]))).size:
            raise InputError(
                f"{listed(self.nodes, graph.edges[apart[0]])} are observed together in fewer than "
                f"two rows, so they have no covariance; remove that edge"
            )
        s[: self.p] = self.statistics.s
        return replace(self.statistics, graph=graph, s=s)

    def fit(self, graph: Graph, tol: float, method: str = "auto") -> Fitted:
        """The maximum-likelihood fit of `graph` to the covariances that the search reads."""
        options = checked_options(method, tol, None, 0.0, None)
        return fitted_of(fit_sufficient(self.on(graph), options))

    def result(self, graph: Graph, estimate: Estimate) -> Fit:
        """The `Fit` of an estimate on the scale of correlations.

        With `missing="ml"`, one that has no penalty gives way to the true maximum for its graph.
        """
        data = self.on(graph)
        if data.filled and not estimate.penalised and self._rows is not None:
            options = checked_options("auto", estimate.tol, None, 0.0, None)
            found = fitted_of(fit_observations(self._rows._replace(graph=data.graph), options))
            record = {name: getattr(estimate, name) for name in ("penalty", "path", "search")}
            return Fit(Fitted(found.data, found.estimate._replace(**record), found.plan))
        k, log_det = estimate.k / self._units(graph), estimate.log_det + 2 * self.log_scale
        return Fit(Fitted(data, estimate._replace(k=k, log_det=log_det)))

    def note(self, how: str) -> str:
        """The summary's words on a graph that was found `how`."""
        filled = " from the saturated EM covariance" if self.statistics.filled else ""
        return (
            f"The graph was found by {how}{filled}. Tests that take it as known overstate the "
            f"evidence; bootstrap(..., reselect=True) repeats the search."
        )

    def _units(self, graph: Graph) -> np.ndarray:
        root, (i, j) = np.sqrt(self.statistics.s), entries(graph)
        return root[i] * root[j]


def _without_edges(graph: Graph) -> Graph:
    return Graph(graph.nodes, graph.edges[:0])
