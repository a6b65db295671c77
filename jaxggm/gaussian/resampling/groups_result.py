"""`GroupComparison`, the tests that groups of rows share one network."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.gaussian.saturated import chi_square_tail
from jaxggm.gaussian.stored import Result, edge_rows, record_from
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import labelled_ends, partial_correlations
from jaxggm.report.summary import SHOWN_EDGES, Page

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("largest_difference", "global_strength")


class Permuted(NamedTuple):
    """The observed statistic, and how many of the permutations were as large.

    `as_large` counts for `statistic`, `measures_as_large` for each of `MEASURES`, and
    `edges_as_large` for each edge. `any_as_large` counts, for each edge, the permutations whose
    most different edge was as different as it is. `search` is as in a bootstrap. Format 1 has only
    the first five fields.
    """

    statistic: float
    permutations: int
    as_large: int
    edges_as_large: np.ndarray
    any_as_large: np.ndarray
    measures_as_large: np.ndarray | None = None
    paired: bool = False
    search: str = ""


class GroupComparison(Result):
    """The tests that groups share one network, as `compare_groups` returns them.

    A pickle of it holds no rows of data, and opens in every later release.

    Attributes
    ----------
    statistic
        Twice the log of the likelihood ratio of a precision for each group against one for all.
        It is NaN with `reselect=True`, where the groups have no graph in common.
    df
        Its degrees of freedom, `(groups - 1) (p + m)`.
    p_value
        Its chi-square tail, which needs Gaussian rows and large groups. It is NaN where that law
        does not apply: with pairs, survey weights, a ridge, pairwise gaps or other correlations.
    permutation_p_value
        `(1 + permutations with a statistic as large) / (1 + permutations)`, which needs neither.
        With `reselect=True` it is that of the largest difference of an edge.
    fits
        The `Fit` of each group, by its label.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"
    _VERSION, _NAME = 2, "comparison of groups"

    def __init__(self, fits: dict[Hashable, Fit], permuted: Permuted) -> None:
        self._permuted, self.fits = permuted, fits
        records = [fitted_of(fit) for fit in fits.values()]
        self._graph = graph = union_of(records)
        self._values = networks(graph, records)
        self.statistic = permuted.statistic
        self.df = (len(fits) - 1) * (graph.p + graph.m)
        parts = {part: words for fit in records for part, words in fit.parts.items()}
        unfit = [words for part, words in parts.items() if part != "ml"]
        self._no_chi_square = next(iter(["pairs"] * permuted.paired + unfit), None)
        self.p_value = float(
            np.nan if self._no_chi_square else chi_square_tail(self.statistic, self.df)
        )
        self.permutation_p_value: float = self._p_value(permuted.as_large)

    def network_table(self) -> pd.DataFrame:
        """By measure, the `statistic` and the permutation `p_value` of the network comparison test.

        `"largest_difference"` is that of any edge. `"global_strength"` is the difference in the
        sum of the absolute partial correlations. With more groups, a difference is a range.
        """
        import pandas as pd

        if (counts := self._permuted.measures_as_large) is None:
            raise InputError(
                "this comparison was stored by a release that did not test these measures; "
                "call compare_groups again"
            )
        columns = {"statistic": measures(self._values), "p_value": self._p_value(counts)}
        return pd.DataFrame(columns, index=pd.Index(MEASURES, name="measure"))

    def edge_table(self) -> pd.DataFrame:
        """A row per edge: `source, target`, `partial_correlation_<label>` for each group, then:

        `difference`, the largest of those less the smallest; `p_value`, by the permutations; and
        `adjusted_p_value`, which allows for testing every edge (Westfall and Young's maximum).
        With `reselect=True` the edges are those of any group, and are 0 where they were not chosen.
        """
        import pandas as pd

        columns = labelled_ends(self._graph, self._graph.edges)
        for label, values in zip(self.fits, self._values, strict=True):
            columns[f"partial_correlation_{label}"] = values
        return pd.DataFrame(columns | self._tests())

    def plot(self, ax: Any = None) -> Any:
        """Draw the groups' networks with one layout and one scale.

        Returns an array of Matplotlib axes, one a group. `ax` may give as many to draw on.
        """
        from jaxggm.report.resampling_plots import draw_groups

        return draw_groups(self._graph, self._titles(), self._values, ax)

    def _titles(self) -> list[str]:
        return [f"{label} (n = {round(fit.n):,})" for label, fit in self.fits.items()]

    def _p_value(self, as_large: Any) -> Any:
        return (1 + as_large) / (1 + self._permuted.permutations)

    def _tests(self) -> dict[str, np.ndarray]:
        return {
            "difference": np.ptp(self._values, axis=0),
            "p_value": self._p_value(self._permuted.edges_as_large),
            "adjusted_p_value": self._p_value(self._permuted.any_as_large),
        }

    def _page(self) -> Page:
        graph, permuted, tests = self._graph, self._permuted, self._tests()
        figures = [
            ("Groups", ", ".join(self._titles())),
            ("Variables", f"{graph.p:,}"),
            ("Edges", f"{graph.m:,}"),
            ("Permutations", f"{permuted.permutations:,}{', within pairs' * permuted.paired}"),
        ]
        if not np.isnan(self.statistic):
            line = f"likelihood ratio {self.statistic:.2f}, p = {self.permutation_p_value:.3g}"
            figures.append(("Precision", line))
        if permuted.measures_as_large is not None:
            pairs = zip(
                measures(self._values), self._p_value(permuted.measures_as_large), strict=True
            )
            for name, (size, p_value) in zip(("Largest gap", "Strength gap"), pairs, strict=True):
                figures.append((name, f"{size:.3f}, p = {p_value:.3g}"))
        shown = np.lexsort((-tests["difference"], tests["adjusted_p_value"]))[:SHOWN_EDGES]
        rows = edge_rows(graph, shown, np.vstack([self._values, *tests.values()])[:, shown], 3)
        header = ("source", "target", *map(str, self.fits), "difference", "p", "adjusted p")
        notes = [_SEARCH_NOTES[permuted.search]] if permuted.search else []
        if self._no_chi_square and permuted.search != "repeated":
            notes.append(f"The chi-square p_value does not hold with {self._no_chi_square}.")
        caption = "The edges that differ most, by their partial correlations"
        return Page("Permutation tests between groups", figures, caption, header, rows, notes)

    def __repr__(self) -> str:
        return (
            f"GroupComparison(groups={list(self.fits)}, statistic={self.statistic:.2f}, "
            f"df={self.df}, p_value={self.p_value:.3g}, "
            f"permutation_p_value={self.permutation_p_value:.3g})"
        )

    def _state(self) -> dict[str, Any]:
        return {"fits": self.fits, **self._permuted._asdict()}

    def _arguments(self, state: dict[str, Any]) -> tuple[Any, ...]:
        return state["fits"], record_from(Permuted, state)


_SEARCH_NOTES = {
    "fixed": "The graph was found by a search, and is fitted with no penalty. A search of the "
    "pooled rows misses an edge whose sign differs between the groups; reselect=True, or no graph, "
    "finds it.",
    "repeated": "Each group of each permutation repeated the search, so the groups have no graph "
    "in common, and no likelihood ratio.",
}


def union_of(fits: list[Fitted]) -> Graph:
    """The graph of the edges that any of the fits has."""
    return Graph.from_pairs(fits[0].nodes, *np.concatenate([fit.graph.edges for fit in fits]).T)


def networks(graph: Graph, fits: Iterable[Fitted]) -> np.ndarray:
    """`(fits, m)` partial correlations on a graph that holds those of the fits."""
    values = []
    for fit in fits:
        values.append(np.zeros(graph.m))
        places = graph.positions(*fit.graph.edges.T) - graph.p
        values[-1][places] = partial_correlations(fit.graph, fit.k)
    return np.array(values)


def measures(values: np.ndarray) -> np.ndarray:
    """`MEASURES` on a last axis, from `(..., groups, m)` partial correlations."""
    largest = np.ptp(values, axis=-2).max(axis=-1, initial=0)
    return np.stack([largest, np.ptp(np.abs(values).sum(axis=-1), axis=-1)], axis=-1)
