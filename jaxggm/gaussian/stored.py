"""The bases of the results that are made from many fits."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from jaxggm import memory
from jaxggm.errors import InputError
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.estimate import check_version, graph_from_state, graph_to_state
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import labelled_ends, partial_correlations
from jaxggm.inputs.observations import CHUNK_CELLS
from jaxggm.inputs.scalars import number
from jaxggm.report.summary import Page, as_html, as_text, strongest


class Result:
    """Prints itself from one page, and pickles as a version, built-in values and arrays.

    Every later release must read every earlier `_VERSION`, so a change of meaning needs a new one.
    """

    _VERSION: ClassVar[int]
    _NAME: ClassVar[str]

    def summary(self) -> str:
        """How the result was made, and its main figures, as text to print."""
        return as_text(self._page())

    def _page(self) -> Page:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _arguments(self, state: dict[str, Any]) -> tuple[Any, ...]:
        """Those of `__init__`, from the state of this version or of an earlier one."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return as_html(self._page())

    def __getstate__(self) -> dict[str, Any]:
        return {"version": self._VERSION, **self._state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, self._VERSION, self._NAME)
        type(self).__init__(self, *self._arguments(state))


class Draws(Result):
    """Many precisions on one graph. They come in a `_RECORD`, with their sample size `n`."""

    _RECORD: ClassVar[type]

    def __init__(self, graph: Graph, record: Any) -> None:
        self._graph, self._record = graph, record
        self.nodes: Sequence[Hashable] = graph.nodes
        self.edges = graph.edges.view()
        self.edges.flags.writeable = False
        self.precision: np.ndarray = record.precision

    @cached_property
    def partial_correlations(self) -> np.ndarray:
        """`-K_ij / sqrt(K_ii K_jj)` on the edges, for each row of `precision`."""
        values = np.empty((len(self.precision), self._graph.m))
        for rows in chunks(*self.precision.shape):
            # The sum turns the -0.0 of an absent edge into 0.0.
            values[rows] = partial_correlations(self._graph, self.precision[rows]) + 0.0
        return values

    def _figures(self, level: float, edges: np.ndarray) -> dict[str, np.ndarray]:
        """The numeric columns of `intervals`, for `edges`."""
        raise NotImplementedError

    def _intervals(self, level: Any) -> Any:
        import pandas as pd

        figures = self._figures(checked_level(level), np.arange(self._graph.m))
        return pd.DataFrame(labelled_ends(self._graph, self._graph.edges) | figures)

    def _edge_page(self, title: str, estimates: np.ndarray, figures: list, *notes: str) -> Page:
        """The sizes, then `figures`, and the intervals of the edges with the largest estimates."""
        graph, (shown, caption) = self._graph, strongest(estimates)
        sizes = {"Variables": graph.p, "Edges": graph.m, "Observations": self._record.n}
        figures = [*((name, f"{size:,}") for name, size in sizes.items()), *figures]
        columns = self._figures(0.95, shown)
        header = ("source", "target", "partial correlation", "2.5%", "97.5%", *list(columns)[3:])
        rows = edge_rows(graph, shown, columns.values(), 4)
        return Page(title, figures, caption, header, rows, list(filter(None, notes)))

    def _state(self) -> dict[str, Any]:
        return graph_to_state(self._graph) | self._record._asdict()

    def _arguments(self, state: dict[str, Any]) -> tuple[Any, ...]:
        return graph_from_state(state), record_from(self._RECORD, state)


def edge_rows(graph: Graph, shown: np.ndarray, columns: Iterable, digits: int) -> list[tuple]:
    """The names of each edge that is `shown`, and then its figures."""
    return [
        (*(str(graph.nodes[v]) for v in ends), *(f"{value:.{digits}f}" for value in values))
        for ends, *values in zip(graph.edges[shown], *columns, strict=True)
    ]


def checked_level(level: Any) -> float:
    """The level of an interval."""
    if (level := number("level", level)) >= 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    return level


def check_room(count: int, length: int, fewer: str = "resamples") -> None:
    """Refuse draws whose precisions and partial correlations would not fit in memory."""
    needed = 2 * 8 * count * length
    if needed > 8 * CHUNK_CELLS and needed > memory.available():
        raise InputError(
            f"{count:,} precisions of {length:,} parameters need {memory.readable(needed)} of "
            f"memory, and {memory.readable(memory.available())} can be used here; "
            f"take fewer {fewer}"
        )


def record_from(kind: Any, state: dict[str, Any]) -> Any:
    """A named tuple from a state. Fields that an earlier version lacks get their defaults."""
    return kind(**{name: state[name] for name in kind._fields if name in state})
