"""Fits of the subgraphs of one graph, such as those one edge away from a fit, in batches."""

from typing import NamedTuple

import numpy as np

from jaxggm.arrays.batches import solve_subgraphs
from jaxggm.arrays.plan import Plan
from jaxggm.engine.solution import Solution, Status
from jaxggm.gaussian.existence import doubt
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import mean_log_likelihood

BATCH = 32
BATCH_PARAMETERS = 1 << 21


class Refits(NamedTuple):
    """For each subgraph: the solver's result, and the mean log-likelihood or else NaN.

    `undecided` marks a NaN that is due to the solver and not to the lack of an estimate.
    """

    solution: Solution
    log_likelihood: np.ndarray
    undecided: np.ndarray

    def some(self, members: slice | int) -> "Refits":
        """The results of some members, or of one."""
        solution = Solution._make(field[members] for field in self.solution)
        return Refits(solution, self.log_likelihood[members], self.undecided[members])


class Family(NamedTuple):
    """The subgraphs of `graph`, which share its plan. `s` is shared too, or has a row for each."""

    graph: Graph
    plan: Plan
    s: np.ndarray
    tol: float

    @property
    def batch(self) -> int:
        """How many are fitted at once. It is fixed, so that one program serves all."""
        return min(BATCH, max(1, BATCH_PARAMETERS // self.s.shape[-1]))

    def fit(self, keep: np.ndarray, init: np.ndarray, exists: np.ndarray, each: int) -> Refits:
        """Fit each row of the mask `keep`, `each` at a time. Where `exists`, an estimate does."""
        solution = solve_subgraphs(self.plan, self.s, keep, tol=self.tol, init=init, each=each)
        k, status = solution.precision, solution.status
        with np.errstate(invalid="ignore", over="ignore"):
            proven = exists | (doubt(self.graph, self.s, k, solution.residual) < 1)
            values = mean_log_likelihood(self.graph.p, k, solution.log_det, self.s)
        values[~proven | (status != Status.CONVERGED)] = np.nan
        return Refits(solution, values, np.isnan(values) & (exists | (status != Status.NO_MLE)))


def toggled(present: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """`(len(changes), m)`: the mask `present`, with one of `changes` switched in each row."""
    keep = np.tile(present, (len(changes), 1))
    keep[np.arange(len(changes)), changes] ^= True
    return keep
