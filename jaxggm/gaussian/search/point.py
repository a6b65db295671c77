"""One fit on a lasso's path, on the scale of correlations."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.methods.dense_lasso import ROUGH, LassoSolution


class PathPoint(NamedTuple):
    """The support `graph` at `penalty`, a precision `k` on it, and `trace(S K)`.

    With incomplete rows it has a `mean`, and the `observed` values' log-likelihood per row.
    """

    penalty: float
    graph: Graph
    k: np.ndarray
    log_det: float
    trace: float
    residual: float
    iterations: int
    status: Status
    method: str
    mean: Any = None
    observed: float | None = None

    @property
    def is_usable(self) -> bool:
        """Whether it is near enough to its optimum to start from, and to compare with others."""
        near = self.status < Status.NO_MLE and self.residual <= ROUGH
        return self.status == Status.CONVERGED or near

    @property
    def log_likelihood(self) -> float:
        """The mean log-likelihood, or NaN if the fit is not usable."""
        value = (self.log_det - self.trace - self.graph.p * np.log(2 * np.pi)) / 2
        value = value if self.observed is None else self.observed
        return float(value) if self.is_usable else np.nan

    def on(self, larger: Graph) -> np.ndarray:
        """The precision as a pattern vector of a graph that holds the support."""
        k = np.zeros(larger.p + larger.m)
        k[larger.positions(*entries(self.graph))] = self.k
        return k


def of_outcome(penalty: float, outcome: LassoSolution, s: np.ndarray) -> PathPoint:
    """The result of the dense method for the correlation matrix `s`."""
    precision = outcome.precision
    graph = Graph(range(len(s)), np.argwhere(np.triu(precision != 0, 1)))
    return PathPoint(
        penalty,
        graph,
        precision[entries(graph)],
        float(outcome.log_det),
        float((precision * s).sum()),
        float(outcome.residual),
        int(outcome.sweeps),
        Status(int(outcome.status)),
        "dense",
    )
