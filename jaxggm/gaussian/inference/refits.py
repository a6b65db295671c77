"""Fits of the graphs that differ from one graph by a single edge, a batch at a time."""

from typing import NamedTuple

import jax
import numpy as np

from jaxggm.arrays.plan import Plan
from jaxggm.arrays.subgraphs import solve_subgraphs
from jaxggm.engine.solution import Status
from jaxggm.gaussian.existence import doubt
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import mean_log_likelihood

BATCH = 32
BATCH_PARAMETERS = 1 << 21


class Refits(NamedTuple):
    """For each change: the precision, and the mean log-likelihood or else NaN.

    `undecided` marks a NaN that is due to the solver and not to the lack of an estimate.
    """

    precision: np.ndarray
    log_likelihood: np.ndarray
    undecided: np.ndarray


class Family(NamedTuple):
    """The subgraphs of `graph`, which share its plan and its pattern vector `s`."""

    graph: Graph
    plan: Plan
    s: np.ndarray
    tol: float

    @property
    def batch(self) -> int:
        """How many changes are fitted at once. It is fixed, so that one program serves all."""
        return min(BATCH, max(1, BATCH_PARAMETERS // len(self.s)))

    def toggle(self, present: np.ndarray, k: np.ndarray, changes: np.ndarray) -> Refits:
        """Switch each edge of `changes`, at most `batch`, in the subgraph whose fit is `k`."""
        count = len(changes)
        keep = np.tile(present, (self.batch, 1))
        keep[np.arange(count), changes] ^= True
        with jax.enable_x64():
            solution = solve_subgraphs(self.plan, self.s, keep, tol=self.tol, init=k)
        precision, log_det, residual, status = (
            np.asarray(field)[:count]
            for field in (solution.precision, solution.log_det, solution.residual, solution.status)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            # A subgraph of a graph that has an estimate has one too.
            exists = present[changes] | (doubt(self.graph, self.s, precision, residual) < 1)
            values = mean_log_likelihood(self.graph.p, precision, log_det, self.s)
        values[~exists | (status != Status.CONVERGED)] = np.nan
        undecided = np.isnan(values) & (present[changes] | (status != Status.NO_MLE))
        return Refits(precision, values, undecided)
