"""`Posterior`, the draws of a precision, and the intervals that they give."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.gaussian.bayes.diagnostics import doubts
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.stored import Draws
from jaxggm.graph.model import Graph
from jaxggm.report.summary import Page

if TYPE_CHECKING:
    import pandas as pd


class Sampled(NamedTuple):
    """What was sampled and what came of it."""

    n: int | float
    prior_df: float
    chains: int
    warm_up: int
    precision: np.ndarray
    r_hat: np.ndarray
    effective_size: np.ndarray


class Posterior(Draws):
    """Draws of the precision from its G-Wishart posterior, as `posterior` returns them.

    A pickle of it holds no rows of data, and opens in every later release.

    Attributes
    ----------
    nodes
        The variables, in the order of the data's columns.
    edges
        `(m, 2)` positions in `nodes`, `i < j`, sorted.
    precision
        `(chains * draws, p + m)`: the diagonal, then the edges. One chain follows another.
    partial_correlations
        `(chains * draws, m)`: `-K_ij / sqrt(K_ii K_jj)`.
    r_hat
        `(p + m,)` the rank-normalised R-hat of split chains, which is near 1 when they agree.
    effective_size
        `(p + m,)` how many independent draws would locate each value as well.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"
    _VERSION, _NAME, _RECORD = 1, "posterior", Sampled

    def __init__(self, graph: Graph, sampled: Sampled) -> None:
        super().__init__(graph, sampled)
        self.r_hat, self.effective_size = sampled.r_hat, sampled.effective_size

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """A row per edge: `source, target, estimate, lower, upper`, of its partial correlation.

        `estimate` is the posterior mean, and the limits leave equal probability in each tail.
        """
        return self._intervals(level)

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the intervals. Returns the Matplotlib axes, which are `ax` if it is given."""
        from jaxggm.report import plots

        return plots.draw_intervals(self.intervals(level), ax=ax)

    def _figures(self, level: float, edges: np.ndarray) -> dict[str, np.ndarray]:
        values, tails = self.partial_correlations, [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.empty((2, len(edges)))
        for some in chunks(len(edges), len(values)):
            lower[some], upper[some] = np.quantile(values[:, edges[some]], tails, axis=0)
        return {"estimate": values.mean(axis=0)[edges], "lower": lower, "upper": upper}

    def _page(self) -> Page:
        _, prior_df, chains, warm_up, *_ = self._record
        means, draws = self.partial_correlations.mean(axis=0), len(self.precision) // chains
        figures = [
            ("Prior", f"G-Wishart, {prior_df:g} degrees of freedom"),
            ("Chains", f"{chains:,} of {draws:,} draws, after {warm_up:,} of warm-up"),
            ("R-hat", f"at most {self.r_hat.max():.3f}"),
            ("Effective size", f"at least {int(self.effective_size.min()):,}"),
        ]
        note = doubts(self.r_hat, self.effective_size)
        return self._edge_page("Posterior of a Gaussian graphical model", means, figures, note)

    def __repr__(self) -> str:
        chains = self._record.chains
        return (
            f"Posterior(p={self._graph.p}, m={self._graph.m}, chains={chains}, "
            f"draws={len(self.precision) // chains}, r_hat={self.r_hat.max():.3f})"
        )
