"""`Bootstrap`, the fits of many resamples, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian.estimate import graph_from_state, graph_to_state
from jaxggm.gaussian.stored import Result, record_from
from jaxggm.gaussian.uses import OPTIMISM
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import labelled_ends, partial_correlations
from jaxggm.inputs.observations import CHUNK_CELLS
from jaxggm.inputs.scalars import number
from jaxggm.report.messages import check_choice
from jaxggm.report.summary import Page, strongest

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


class Bootstrap(Result):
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
    converged
        `(resamples,)`: whether each has a fit.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"
    _VERSION, _NAME = 3, "bootstrap"

    def __init__(self, graph: Graph, resampled: Resampled) -> None:
        self._graph, self._resampled = graph, resampled
        self.nodes: Sequence[Hashable] = graph.nodes
        self.edges = graph.edges.view()
        self.edges.flags.writeable = False
        self.precision = resampled.precision
        self.converged: np.ndarray = resampled.status == Status.CONVERGED

    @cached_property
    def partial_correlations(self) -> np.ndarray:
        """`(resamples, m)`: `-K_ij / sqrt(K_ii K_jj)`, and NaN where a resample has no fit."""
        values = np.empty((len(self.precision), self._graph.m))
        step = max(1, CHUNK_CELLS // self.precision.shape[1])
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            # The sum turns the -0.0 of an absent edge into 0.0.
            values[rows] = partial_correlations(self._graph, self.precision[rows]) + 0.0
        return values

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """A row per edge: `source, target, estimate, lower, upper`, of its partial correlation.

        They are percentile intervals over the resamples that have a fit. Subsets of the rows vary
        by another amount than new samples do, so case-drop percentiles are rescaled, and the
        jackknife and replicate weights give a normal interval, all on Fisher's `atanh` scale. With
        `reselect=True` there is also `inclusion`, the share of those resamples that chose the edge.
        """
        import pandas as pd

        figures = self._figures(_checked(level), np.arange(self._graph.m))
        return pd.DataFrame(labelled_ends(self._graph, self._graph.edges) | figures)

    def centrality(self, level: float = 0.95) -> pd.DataFrame:
        """For each measure of `Fit.centrality`, rows of `node, measure, estimate, lower, upper`.

        The intervals are made as in `intervals`, on the measure's own scale. Noise adds to sums of
        absolute values, so those of strength, closeness and betweenness show the spread of the
        estimate, and need not cover the population's value.
        """
        import pandas as pd

        from jaxggm.gaussian.resampling.measures import measures

        level, resampled, tables = _checked(level), self._resampled, []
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
        if fitted.any() and not (self._resampled.dropped or self._resampled.scale):
            table["mean"] = self.partial_correlations.mean(axis=0, where=fitted[:, None])
        return draw_intervals(table, ax)

    def _figures(self, level: float, edges: np.ndarray) -> dict[str, np.ndarray]:
        """The numeric columns of `intervals`, for `edges`."""
        resampled, fitted = self._resampled, np.flatnonzero(self.converged)
        estimate = partial_correlations(self._graph, resampled.estimate)[edges] + 0.0
        limits, inclusion = np.full((2, len(edges)), np.nan), np.full(len(edges), np.nan)
        step = max(1, CHUNK_CELLS // len(self.converged))
        for start in range(0, len(edges) if len(fitted) else 0, step):
            some = slice(start, start + step)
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
        graph, (kind, n, dropped, estimate, *_) = self._graph, self._resampled
        shown, caption = strongest(partial_correlations(graph, estimate))
        labels = {
            "weights": "given weights",
            "replicates": "replicate weights",
            "case-drop": f"case-drop, {dropped:,} rows left out",
        }
        figures = [
            ("Variables", f"{graph.p:,}"),
            ("Edges", f"{graph.m:,}"),
            ("Observations", f"{n:,}"),
            ("Resampling", labels.get(kind, kind)),
            ("Resamples", f"{len(self.converged):,}, of which {self.converged.sum():,} have a fit"),
        ]
        columns = self._figures(0.95, shown)
        rows = [
            (*(str(self.nodes[v]) for v in ends), *(f"{value:.4f}" for value in values))
            for ends, *values in zip(graph.edges[shown], *columns.values(), strict=True)
        ]
        header = ("source", "target", "partial correlation", "2.5%", "97.5%", *list(columns)[3:])
        notes = [failures(self._resampled.status), _SEARCH_NOTES[self._resampled.search]]
        title = "Resampled Gaussian graphical model"
        return Page(title, figures, caption, header, rows, list(filter(None, notes)))

    def __repr__(self) -> str:
        return (
            f"Bootstrap(p={self._graph.p}, m={self._graph.m}, kind={self._resampled.kind!r}, "
            f"resamples={len(self.converged)}, converged={self.converged.sum()})"
        )

    def _state(self) -> dict[str, Any]:
        return graph_to_state(self._graph) | self._resampled._asdict()

    @staticmethod
    def _arguments(state: dict[str, Any]) -> tuple[Any, ...]:
        return graph_from_state(state), record_from(Resampled, state)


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


def _checked(level: Any) -> float:
    if (level := number("level", level)) >= 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    return level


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
