"""`Posterior`, the draws of a precision, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.bayes.diagnostics import doubts
from jaxggm.gaussian.estimate import graph_from_state, graph_to_state
from jaxggm.gaussian.stored import Result, record_from
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import labelled_ends, partial_correlations
from jaxggm.inputs.observations import CHUNK_CELLS
from jaxggm.inputs.scalars import number
from jaxggm.report.summary import Page, strongest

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


class Posterior(Result):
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
    r_hat
        `(p + m,)` the rank-normalised R-hat of split chains, which is near 1 when they agree.
    effective_size
        `(p + m,)` how many independent draws would locate each value as well.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"
    _VERSION, _NAME = 1, "posterior"

    def __init__(self, graph: Graph, sampled: Sampled) -> None:
        self._graph, self._sampled = graph, sampled
        self.nodes: Sequence[Hashable] = graph.nodes
        self.edges = graph.edges.view()
        self.edges.flags.writeable = False
        self.precision = sampled.precision
        self.r_hat, self.effective_size = sampled.r_hat, sampled.effective_size

    @cached_property
    def partial_correlations(self) -> np.ndarray:
        """`(chains * draws, m)`: `-K_ij / sqrt(K_ii K_jj)`."""
        values = np.empty((len(self.precision), self._graph.m))
        for rows in _slices(*self.precision.shape):
            values[rows] = partial_correlations(self._graph, self.precision[rows])
        return values

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """A row per edge: `source, target, estimate, lower, upper`, of its partial correlation.

        `estimate` is the posterior mean, and the limits leave equal probability in each tail.
        """
        import pandas as pd

        if (level := number("level", level)) >= 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
        values, tails = self.partial_correlations, [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.empty((2, self._graph.m))
        for some in _slices(*values.T.shape):
            lower[some], upper[some] = np.quantile(values[:, some], tails, axis=0)
        columns = {"estimate": values.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(labelled_ends(self._graph, self._graph.edges) | columns)

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the intervals. Returns the Matplotlib axes, which are `ax` if it is given."""
        from jaxggm.report import plots

        return plots.draw_intervals(self.intervals(level), ax=ax)

    def _page(self) -> Page:
        graph, (n, prior_df, chains, warm_up, *_) = self._graph, self._sampled
        means = self.partial_correlations.mean(axis=0)
        shown, caption = strongest(means)
        limits = np.quantile(self.partial_correlations[:, shown], [0.025, 0.975], axis=0)
        draws = len(self.precision) // chains
        figures = [
            ("Variables", f"{graph.p:,}"),
            ("Edges", f"{graph.m:,}"),
            ("Observations", f"{n:,}"),
            ("Prior", f"G-Wishart, {prior_df:g} degrees of freedom"),
            ("Chains", f"{chains:,} of {draws:,} draws, after {warm_up:,} of warm-up"),
            ("R-hat", f"at most {self.r_hat.max():.3f}"),
            ("Effective size", f"at least {int(self.effective_size.min()):,}"),
        ]
        rows = [
            (*(str(self.nodes[v]) for v in ends), *(f"{value:.4f}" for value in values))
            for ends, *values in zip(graph.edges[shown], means[shown], *limits, strict=True)
        ]
        header = ("source", "target", "partial correlation", "2.5%", "97.5%")
        title, note = (
            "Posterior of a Gaussian graphical model",
            doubts(self.r_hat, self.effective_size),
        )
        return Page(title, figures, caption, header, rows, [note] if note else [])

    def __repr__(self) -> str:
        chains = self._sampled.chains
        return (
            f"Posterior(p={self._graph.p}, m={self._graph.m}, chains={chains}, "
            f"draws={len(self.precision) // chains}, r_hat={self.r_hat.max():.3f})"
        )

    def _state(self) -> dict[str, Any]:
        return graph_to_state(self._graph) | self._sampled._asdict()

    @staticmethod
    def _arguments(state: dict[str, Any]) -> tuple[Any, ...]:
        return graph_from_state(state), record_from(Sampled, state)


def _slices(count: int, length: int) -> list[slice]:
    """Cut `count` rows of `length` values into pieces of bounded size."""
    step = max(1, CHUNK_CELLS // length)
    return [slice(start, start + step) for start in range(0, count, step)]
