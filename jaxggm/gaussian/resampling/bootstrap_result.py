"""`Bootstrap`, the fits of many resamples, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian.estimate import check_version, graph_from_state, graph_to_state
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import labelled_ends, partial_correlations
from jaxggm.inputs.observations import CHUNK_CELLS
from jaxggm.inputs.scalars import number
from jaxggm.report.summary import Page, as_html, as_text, strongest

if TYPE_CHECKING:
    import pandas as pd

# Every later release must read every earlier version, so a change of meaning needs a new number.
VERSION = 1


class Resampled(NamedTuple):
    """What was resampled and what came of it.

    `dropped` counts the rows that a resample without replacement leaves out, and is otherwise
    zero. `estimate` is the precision of the whole data.
    """

    kind: str
    n: int
    dropped: int
    estimate: np.ndarray
    precision: np.ndarray
    status: np.ndarray


class Bootstrap:
    """The fits of many resamples, as `bootstrap` returns them.

    A pickle of it holds no rows of data, and opens in every later release.

    Attributes
    ----------
    nodes
        The variables, in the order of the data's columns.
    edges
        `(m, 2)` positions in `nodes`, `i < j`, sorted.
    precision
        `(resamples, p + m)`: the diagonal, then the edges. NaN where a resample has no fit.
    converged
        `(resamples,)`: whether each has a fit.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"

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
            values[rows] = partial_correlations(self._graph, self.precision[rows])
        return values

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """A row per edge: `source, target, estimate, lower, upper`, of its partial correlation.

        They are percentile intervals over the resamples that have a fit. Subsets of the rows vary
        by another amount than new samples do, so case-drop percentiles are rescaled, and the
        jackknife gives a normal interval, both on Fisher's `atanh` scale.
        """
        import pandas as pd

        if (level := number("level", level)) >= 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
        estimate, lower, upper = self._intervals(level, np.arange(self._graph.m))
        columns = labelled_ends(self._graph, self._graph.edges)
        return pd.DataFrame(columns | {"estimate": estimate, "lower": lower, "upper": upper})

    def summary(self) -> str:
        """The resampling, and 95% intervals of the strongest edges, as text to print."""
        return as_text(self._page())

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the intervals. Returns the Matplotlib axes, which are `ax` if it is given."""
        from jaxggm.report import plots

        return plots.draw_intervals(self.intervals(level), ax=ax)

    def _intervals(self, level: float, edges: np.ndarray) -> np.ndarray:
        """The estimate, the lower and the upper limit of each of `edges`, as three rows."""
        result = np.full((3, len(edges)), np.nan)
        result[0] = partial_correlations(self._graph, self._resampled.estimate)[edges]
        fitted, step = np.flatnonzero(self.converged), max(1, CHUNK_CELLS // len(self.converged))
        for start in range(0, len(edges) if len(fitted) else 0, step):
            some = slice(start, start + step)
            values = self.partial_correlations.T[edges[some]][:, fitted]
            result[1:, some] = _limits(self._resampled, result[0, some], values, level)
        return result

    def _failures(self) -> str:
        """A sentence that counts the resamples with no fit, if there are any."""
        status = self._resampled.status
        failed, impossible = np.count_nonzero(status), np.count_nonzero(status >= Status.NO_MLE)
        causes = {"no estimate exists": impossible, "not converged": failed - impossible}
        counts = "; ".join(f"{cause}: {count:,}" for cause, count in causes.items() if count)
        return counts and (
            f"{failed:,} of {len(status):,} resamples have no fit ({counts}). They are NaN and "
            f"left out of the intervals, which may therefore be too narrow."
        )

    def _page(self) -> Page:
        graph, (kind, n, dropped, estimate, *_) = self._graph, self._resampled
        shown, caption = strongest(partial_correlations(graph, estimate))
        labels = {"weights": "given weights", "case-drop": f"case-drop, {dropped:,} rows left out"}
        figures = [
            ("Variables", f"{graph.p:,}"),
            ("Edges", f"{graph.m:,}"),
            ("Observations", f"{n:,}"),
            ("Resampling", labels.get(kind, kind)),
            ("Resamples", f"{len(self.converged):,}, of which {self.converged.sum():,} have a fit"),
        ]
        rows = [
            (*(str(self.nodes[v]) for v in ends), *(f"{value:.4f}" for value in values))
            for ends, values in zip(graph.edges[shown], self._intervals(0.95, shown).T, strict=True)
        ]
        header = ("source", "target", "partial correlation", "2.5%", "97.5%")
        title, note = "Resampled Gaussian graphical model", self._failures()
        return Page(title, figures, caption, header, rows, [note] if note else [])

    def __repr__(self) -> str:
        return (
            f"Bootstrap(p={self._graph.p}, m={self._graph.m}, kind={self._resampled.kind!r}, "
            f"resamples={len(self.converged)}, converged={self.converged.sum()})"
        )

    def _repr_html_(self) -> str:
        return as_html(self._page())

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, **graph_to_state(self._graph), **self._resampled._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, VERSION, "bootstrap")
        resampled = Resampled._make(state[name] for name in Resampled._fields)
        Bootstrap.__init__(self, graph_from_state(state), resampled)


def _limits(
    resampled: Resampled, estimate: np.ndarray, values: np.ndarray, level: float
) -> np.ndarray:
    """The lower and upper limits from `(edges, fits)` partial correlations."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    if not resampled.dropped:
        return np.quantile(values, tails, axis=1)
    # Leaving out d of n rows gives d / (n - d) times the variance of a new sample.
    inflation = np.sqrt((resampled.n - resampled.dropped) / resampled.dropped)
    deviations = np.arctanh(values) - np.arctanh(estimate)[:, None]
    if resampled.kind == "jackknife":
        limits = np.outer([-1, 1], -NormalDist().inv_cdf(tails[0]) * deviations.std(axis=1))
    else:
        limits = np.quantile(deviations, tails, axis=1)
    return np.tanh(np.arctanh(estimate) + inflation * limits)
