"""`Bootstrap`, the fits of many resamples, and the intervals that they give."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.stored import Draws, checked_level
from jaxggm.gaussian.uses import OPTIMISM
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import partial_correlations
from jaxggm.report.messages import check_choice
from jaxggm.report.summary import Page

if TYPE_CHECKING:
    import pandas as pd

FIXED_GRAPH = f"{OPTIMISM} Use reselect=True."
_SEARCH_NOTES = {
    "": "",
    "fixed": FIXED_GRAPH,
    "repeated": "Every resample repeated the search. An edge counts as 0 where it was not chosen.",
}
_RANGES = {
    "strength": (0, None),
    "expected_influence": (-np.inf, None),
    "closeness": (0, None),
    "betweenness": (0, None),
    "predictability": (0, 1),
}


class Resampled(NamedTuple):
    """What was resampled and what came of it.

    `dropped` counts the rows that a resample without replacement leaves out, and is otherwise
    zero. `estimate` is the precision of the whole data. `search` is `"repeated"`, or `"fixed"` for
    a searched graph that was held so, or else empty. `cases` is how many cases each resample of a
    jackknife stands for, if the rows had frequencies. `scale` is that of replicate weights.
    Format 1 lacks the last three, and format 2 the last.
    """

    kind: str
    n: int | float
    dropped: int
    estimate: np.ndarray
    precision: np.ndarray
    status: np.ndarray
    search: str = ""
    cases: np.ndarray | None = None
    scale: float | None = None


class Bootstrap(Draws):
    """The fits of many resamples, as `bootstrap` returns them.

    A pickle of it holds no rows of data, and opens in every later release.

    Attributes
    ----------
    nodes
        The variables, in the order of the data's columns.
    edges
        `(m, 2)` positions in `nodes`, `i < j`, sorted. With `reselect=True` they are all the pairs
        that were ever chosen, and each is 0 in the resamples that did not choose it.
    precision
        `(resamples, p + m)`: the diagonal, then the edges. NaN where a resample has no fit.
    partial_correlations
        `(resamples, m)`: `-K_ij / sqrt(K_ii K_jj)`, and NaN there too.
    converged
        `(resamples,)`: whether each has a fit.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"
    _VERSION, _NAME, _RECORD = 3, "bootstrap", Resampled

    def __init__(self, graph: Graph, resampled: Resampled) -> None:
        super().__init__(graph, resampled)
        self.converged: np.ndarray = resampled.status == Status.CONVERGED

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """A row per edge: `source, target, estimate, lower, upper`, of its partial correlation.

        They are percentile intervals over the resamples that have a fit. Subsets of the rows vary
        by another amount than new samples do, so case-drop percentiles are rescaled, and the
        jackknife and replicate weights give a normal interval, all on Fisher's `atanh` scale. With
        `reselect=True` there is also `inclusion`, the share of those resamples that chose the edge.
        """
        return self._intervals(level)

    def centrality(self, level: float = 0.95) -> pd.DataFrame:
        """For each measure of `Fit.centrality`, rows of `node, measure, estimate, lower, upper`.

        The intervals are made as in `intervals`, on the measure's own scale. Noise adds to sums of
        absolute values, so those of strength, closeness and betweenness show the spread of the
        estimate, and need not cover the population's value.
        """
        import pandas as pd

        from jaxggm.gaussian.resampling.measures import measures

        level, resampled, tables = checked_level(level), self._record, []
        precision = np.vstack([resampled.estimate, self.precision[self.converged]])
        for name, values in measures(self._graph, precision).items():
            limits = _limits(resampled, values[0], values[1:].T, level)
            lower, upper = np.clip(limits, *_RANGES[name])
            figures = {"estimate": values[0], "lower": lower, "upper": upper}
            tables.append(pd.DataFrame({"node": list(self.nodes), "measure": name} | figures))
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def plot(self, ax: Any = None, *, level: float = 0.95, kind: str = "edges") -> Any:
        """Draw the intervals of the `"edges"`, or those of each variable's `"centrality"`.

        The first returns the Matplotlib axes, which are `ax` if it is given. More than 130 edges
        run on through further panels of its figure. The second returns an array of axes, one a
        measure, and `ax` may give the first few.
        """
        from jaxggm.report.interval_plots import draw_centralities, draw_intervals

        check_choice("kind", kind, ("edges", "centrality"))
        if kind == "centrality":
            return draw_centralities(self.centrality(level), ax, level)
        table, fitted = self.intervals(level), self.converged
        if fitted.any() and not (self._record.dropped or self._record.scale):
            table["mean"] = self.partial_correlations.mean(axis=0, where=fitted[:, None])
        return draw_intervals(table, ax)

    def _figures(self, level: float, edges: np.ndarray) -> dict[str, np.ndarray]:
        resampled, fitted = self._record, np.flatnonzero(self.converged)
        estimate = partial_correlations(self._graph, resampled.estimate)[edges] + 0.0
        limits, inclusion = np.full((2, len(edges)), np.nan), np.full(len(edges), np.nan)
        for some in chunks(len(edges) if len(fitted) else 0, len(self.converged)):
            values = self.partial_correlations.T[edges[some]][:, fitted]
            inclusion[some] = (values != 0).mean(axis=1)
            if resampled.dropped or resampled.scale:
                on_scale = _limits(resampled, np.arctanh(estimate[some]), np.arctanh(values), level)
                limits[:, some] = np.tanh(on_scale)
            else:
                limits[:, some] = _limits(resampled, estimate[some], values, level)
        figures = {"estimate": estimate, "lower": limits[0], "upper": limits[1]}
        return figures | ({"inclusion": inclusion} if resampled.search == "repeated" else {})

    def _page(self) -> Page:
        kind, _, dropped, estimate, _, status, search, *_ = self._record
        labels = {
            "weights": "given weights",
            "replicates": "replicate weights",
            "case-drop": f"case-drop, {dropped:,} rows left out",
        }
        figures = [
            ("Resampling", labels.get(kind, kind)),
            ("Resamples", f"{len(self.converged):,}, of which {self.converged.sum():,} have a fit"),
        ]
        title = "Resampled Gaussian graphical model"
        values = partial_correlations(self._graph, estimate)
        return self._edge_page(title, values, figures, failures(status), _SEARCH_NOTES[search])

    def __repr__(self) -> str:
        return (
            f"Bootstrap(p={self._graph.p}, m={self._graph.m}, kind={self._record.kind!r}, "
            f"resamples={len(self.converged)}, converged={self.converged.sum()})"
        )


def failures(
    status: np.ndarray,
    unit: str = "resamples",
    effect: str = "They are NaN and left out of the intervals, which may therefore be too narrow.",
) -> str:
    """Sentences that count the resamples with no fit, if there are any."""
    failed, impossible = np.count_nonzero(status), np.count_nonzero(status >= Status.NO_MLE)
    causes = {"no estimate exists": impossible, "not converged": failed - impossible}
    counts = "; ".join(f"{cause}: {count:,}" for cause, count in causes.items() if count)
    return counts and f"{failed:,} of {len(status):,} {unit} have no fit ({counts}). {effect}"


def _limits(
    resampled: Resampled, estimate: np.ndarray, values: np.ndarray, level: float
) -> np.ndarray:
    """The lower and upper limits, from `(quantities, fits)` values of the resamples with a fit."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    if not values.shape[1]:
        return np.full((2, len(values)), np.nan)
    quantiles = NormalDist().inv_cdf(tails[0]) * np.array([[1], [-1]])
    if resampled.scale:
        # The replicates with a fit stand in for any that have none.
        squares = np.square(values - estimate[:, None]).mean(axis=1) * len(resampled.status)
        return estimate + quantiles * np.sqrt(resampled.scale * squares)
    if not resampled.dropped:
        return np.quantile(values, tails, axis=1)
    # Leaving out d of n rows gives d / (n - d) times the variance of a new sample.
    inflation = np.sqrt((resampled.n - resampled.dropped) / resampled.dropped)
    deviations = values - estimate[:, None]
    if resampled.kind != "jackknife":
        return estimate + inflation * np.quantile(deviations, tails, axis=1)
    fitted = resampled.status == Status.CONVERGED
    cases = np.ones(values.shape[1]) if resampled.cases is None else resampled.cases[fitted]
    deviations -= (deviations @ cases / cases.sum())[:, None]
    spread = np.sqrt(deviations**2 @ cases / cases.sum())
    return estimate + inflation * quantiles * spread
