"""The saturated model of incomplete rows: a mean and a covariance with no restriction."""

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.gaussian.missing import em
from jaxggm.gaussian.missing.algebra import small_steps
from jaxggm.gaussian.missing.checks import LEAST_TOGETHER, rows_together
from jaxggm.gaussian.missing.expectation import LOG_2PI, Rows, Sample
from jaxggm.gaussian.saturated import Saturated
from jaxggm.graph.patterns import complete_graph

TOL = 1e-8
MAX_ITER = 500
MAX_VARIABLES = 1000
# Bounds on the work of one E step: in the blocks of the holes, and in products of whole rows.
MAX_BLOCK_ENTRIES, MAX_PRODUCTS = 2e7, 2e10


def is_too_large(rows: Rows) -> bool:
    """Whether the saturated fit, whose every step is dense, is beyond reach."""
    p, counts = rows.graph.p, np.count_nonzero(rows.absent, axis=1)
    return bool(
        p > MAX_VARIABLES
        or len(counts) * p**2 > MAX_PRODUCTS
        or counts @ counts > MAX_BLOCK_ENTRIES
    )


def inverting(rows: Rows) -> em.Maximiser:
    """The M step of rows on the complete graph."""
    return lambda s, start, tol: rows.algebra.marginals(s)[1]


class SaturatedByEM(Saturated):
    """The saturated model of a sample with holes, fitted when it is first needed.

    In place of a log determinant it gives that of complete rows with the same likelihood, so that
    the deviance has one formula.
    """

    def __init__(self, sample: Sample) -> None:
        super().__init__(None)
        self._sample = sample

    @small_steps()
    def _found(self) -> tuple[float | None, str | None]:
        rows = self._sample.rows
        if len(rows.has_holes) <= rows.graph.p:
            return None, "singular"
        if is_too_large(rows):
            return None, "too large"
        rows = rows.on(complete_graph(rows.graph.nodes))
        if (rows_together(rows) < LEAST_TOGETHER).any():
            return None, "unknown, as some pairs are never or hardly ever observed together"
        sample, start = Sample(rows, self._sample.weights), em.independence(rows.graph)
        point, _, _, status = em.maximise(sample, inverting(rows), start, TOL, max_iter=MAX_ITER)
        if status != Status.CONVERGED:
            return None, "singular or nearly so, given the missing values"
        return -2 * (point.log_likelihood - sample.log_scale) - rows.graph.p * (1 + LOG_2PI), None
