"""The likelihood of incomplete rows on any graph, by which a search judges what it finds.

Precisions are pattern vectors of the complete graph, in the units that standardise the observed
values, and log-likelihoods are per row.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian.missing import checks, em, unrestricted
from jaxggm.gaussian.missing.changes import within_larger
from jaxggm.gaussian.missing.estimation import ridge_penalty
from jaxggm.gaussian.missing.expectation import Sample
from jaxggm.gaussian.plans import plan_for
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, carried_over, complete_graph
from jaxggm.inputs.observations import Observations

# Where the saturated model has no estimate, the least of these ridges that gives one is taken.
_RIDGES = (0.0, 0.01, 0.1, 1.0)


class Model(NamedTuple):
    """A mean and a precision on the pairs that are `present`, and how EM came to them."""

    present: np.ndarray
    mean: np.ndarray
    k: np.ndarray
    log_det: float
    log_likelihood: float
    residual: float = 0.0
    iterations: int = 0
    status: Status = Status.CONVERGED


class Likelihood:
    """That of the observed values of `data`.

    Attributes
    ----------
    sample
        The rows, arranged for the complete graph `whole`.
    possible
        Which pairs are observed together often enough to be edges.
    shares
        For each pair, the share of the rows that have both values.
    """

    def __init__(self, data: Observations) -> None:
        lone = Graph(data.graph.nodes, data.graph.edges[:0])
        rows, weights = checks.standardised(data._replace(graph=lone))
        if unrestricted.is_too_large(rows):
            raise InputError(
                'a search with missing="ml" fills in the full covariance matrix, and here that is '
                'too large; leave out variables with many gaps, or use missing="pairwise"'
            )
        self.whole = complete_graph(lone.nodes)
        self.sample = Sample(rows.on(self.whole), weights)
        together = checks.rows_together(self.sample.rows)
        self.possible = together >= checks.LEAST_TOGETHER
        self.shares = together / len(rows.has_holes)
        self._plan = plan_for(complete_graph(range(lone.p)), "dense")

    def on(self, present: np.ndarray) -> tuple[Sample, np.ndarray]:
        """The rows arranged for a subgraph, and which places of a pattern vector it has."""
        graph = Graph(self.whole.nodes, self.whole.edges[present])
        rows = self.sample.rows.on(graph, self._plan, self.whole)
        return Sample(rows, self.sample.weights), np.append(np.ones(graph.p, bool), present)

    def expect(self, mean: np.ndarray, k: np.ndarray, log_det: float) -> tuple[Any, Any, float]:
        """The mean and all the covariances that a model expects, and its log-likelihood."""
        (shift, products, value), (i, j) = self.sample.expect(mean, k, log_det), self.sample.entries
        return mean + shift, products - shift[i] * shift[j], value

    def fit(
        self, present: np.ndarray, start: Model | None, tol: float, ridge: float = 0.0
    ) -> Model:
        """The maximum on a subgraph. Nothing is raised: the status says if there is none."""
        sample, places = self.on(present)
        graph, first = sample.graph, em.independence(sample.graph)
        if start is not None:
            own = np.append(np.ones(graph.p, bool), start.present)
            old = Graph(graph.nodes, self.whole.edges[start.present])
            first = start.mean, carried_over(old, start.k[own], graph, np.arange(graph.p))
        point, residual, iterations, status = em.maximise(
            sample,
            unrestricted.inverting(sample.rows)
            if present.all()
            else within_larger(self.whole, self._plan, graph, present),
            first,
            tol,
            max_iter=unrestricted.MAX_ITER if self.possible[present].all() else 0,
            penalty=ridge_penalty(sample.rows, ridge),
        )
        k, status = np.zeros(len(places)), status if self.possible[present].all() else Status.NO_MLE
        k[places] = point.k
        figures = point.log_det, point.log_likelihood, residual, iterations, status
        return Model(present, point.mean, k, *figures)

    @cached_property
    def fullest(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean and the covariance matrix with every possible edge, and the ridge that it took.

        The matrix is NaN at the other pairs.
        """
        few = len(self.sample.rows.has_holes) <= self.whole.p
        for ridge in _RIDGES[few:]:
            model = self.fit(self.possible, None, unrestricted.TOL, ridge)
            if model.status == Status.CONVERGED:
                break
        mean, s, _ = self.expect(model.mean, model.k, model.log_det)
        s[self.whole.p :][~self.possible] = np.nan
        return mean, as_dense(self.whole, s), ridge
