"""How a fit was made: how rows become `S`, how the graph is had, and how `K` is had."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxggm.gaussian.fingerprint import Fingerprint
from jaxggm.gaussian.search.criteria import Criterion
from jaxggm.gaussian.tied.ties import Ties
from jaxggm.graph.model import Graph
from jaxggm.inputs.grid import Grid

MISSING = ("drop", "ml", "pairwise", "raise")
CORRELATIONS = ("pearson", "spearman", "polychoric")


class Lasso(NamedTuple):
    """The settings of `lasso`. `within` is `(m, 2)` positions, and no `penalty` means a path."""

    criterion: Criterion
    within: np.ndarray | None
    penalty: float | None
    refit: bool

    @property
    def shrinks(self) -> bool:
        """Whether the estimate that it ends with is penalised."""
        return not self.refit and self.penalty != 0

    def __str__(self) -> str:
        how = f", with the penalty chosen by {self.criterion.name.upper()}"
        return f"the graphical lasso{how if self.penalty is None else ''}"


class Stepwise(NamedTuple):
    """The settings of `select`. `before` is the search that found `start`, if one did."""

    criterion: Criterion
    within: np.ndarray | None
    direction: str
    start: np.ndarray
    keep: np.ndarray
    before: Lasso | Stepwise | None

    @property
    def shrinks(self) -> bool:
        """Whether the estimate that it ends with is penalised."""
        return False

    def __str__(self) -> str:
        return f"a stepwise search by {self.criterion.name.upper()}"


SearchSettings = Lasso | Stepwise


class Weighting(NamedTuple):
    """What the rows' weights mean, and where to find them again.

    They are in the `column` of the data, or else they are `values`, which a pickle leaves out.
    """

    kind: Literal["frequencies", "survey"]
    column: Hashable | None = None
    values: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that it takes to make a fit again from other rows. `uses.py` says who obeys which part.

    Attributes
    ----------
    source
        `"rows"`, a `"matrix"` alone, or a matrix with its mean, which is `"moments"`.
    fingerprint
        That of the rows, where a search, weights or the kind of correlation belong to them.
    missing, weighting, correlation
        How rows become `S`.
    ordinal
        Under `"polychoric"`, which variables are taken for ordinal.
    search
        The search that found the graph in these same data, or `None` for a graph that was given.
    screened
        Whether its `within` or `keep` came from another search of them, which is not repeated.
    ridge, penalised
        How `K` is had: with a ridge, as the lasso leaves it, or else by maximum likelihood.
    ties
        The terms of `K` and the covariates of the mean, where those are not free.
    grid
        The grid on which maps become rows. It makes no difference to the estimate.
    """

    source: Literal["rows", "matrix", "moments"] = "rows"
    fingerprint: Fingerprint | None = None
    missing: str = "drop"
    weighting: Weighting | None = None
    correlation: str = "pearson"
    ordinal: np.ndarray | None = None
    search: SearchSettings | None = None
    screened: bool = False
    ridge: float = 0.0
    penalised: bool = False
    ties: Ties | None = None
    grid: Grid | None = None

    @property
    def is_survey(self) -> bool:
        """Whether the rows have survey weights."""
        return self.weighting is not None and self.weighting.kind == "survey"

    @property
    def refits(self) -> bool:
        """Whether a search gives only the graph, and `K` is then had in another way."""
        return self.search is not None and (self.ridge > 0 or self.search.shrinks != self.penalised)

    def parts(self, incomplete: bool) -> dict[str, str]:
        """What sets this apart from a plain fit, in words. `incomplete` rows were kept."""
        kind = None if self.weighting is None else self.weighting.kind
        gaps = self.missing if incomplete else None
        every = [
            ("no mean", self.source == "matrix", "a matrix and no mean"),
            ("ml", gaps == "ml", 'missing="ml"'),
            ("pairwise", gaps == "pairwise", 'missing="pairwise"'),
            ("frequencies", kind == "frequencies", "weights"),
            ("survey", kind == "survey", "survey_weights"),
            ("correlation", self.correlation != "pearson", f'correlation="{self.correlation}"'),
            ("search", self.search is not None, str(self.search)),
            ("screen", self.screened, "a within or keep that another search found"),
            ("ridge", self.ridge > 0, f"ridge={self.ridge:g}"),
            ("penalty", self.penalised, "the lasso's penalty"),
            ("ties", self.ties is not None, "tied parameters"),
        ]
        return {part: words for part, applies, words in every if applies}

    def on_given_graph(self) -> Recipe:
        """The same, for a graph that is held fixed."""
        return replace(self, search=None, screened=False, penalised=False)

    def state(self) -> dict[str, Any]:
        """The recipe as built-in values and arrays, without the weights of the rows."""
        return vars(self) | {
            "fingerprint": self.fingerprint and tuple(self.fingerprint),
            "weighting": self.weighting and (self.weighting.kind, self.weighting.column),
            "search": _search_state(self.search),
            "ties": self.ties and self.ties.state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Recipe:
        """The inverse of `state`. A field that is newer than the state gets its default."""
        nested: dict[str, Any] = {
            "fingerprint": state["fingerprint"] and Fingerprint(*state["fingerprint"]),
            "weighting": state["weighting"] and Weighting(*state["weighting"]),
            "search": _search_from(state["search"]),
            "ties": state.get("ties") and Ties.from_state(state["ties"]),
        }
        return cls(**(state | nested))


def renumbered(search: SearchSettings, rank: np.ndarray) -> SearchSettings:
    """The same search, where variable `v` has the position `rank[v]`."""

    def moved(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return Graph.from_pairs(range(len(rank)), *rank[value].T).edges
        return renumbered(value, rank) if isinstance(value, SearchSettings) else value

    return type(search)(*map(moved, search))


def _search_state(search: SearchSettings | None) -> dict[str, Any] | None:
    if search is None:
        return None
    state = search._asdict() | {"criterion": search.criterion.name, "gamma": search.criterion.gamma}
    if isinstance(search, Lasso):
        return state | {"kind": "lasso"}
    del state["before"]
    return state | {"kind": "select", "start_search": _search_state(search.before)}


def _search_from(state: dict[str, Any] | None) -> SearchSettings | None:
    if state is None:
        return None
    criterion, within = Criterion(state["criterion"], state["gamma"]), state["within"]
    if state["kind"] == "lasso":
        return Lasso(criterion, within, state["penalty"], state["refit"])
    before = _search_from(state["start_search"])
    return Stepwise(criterion, within, state["direction"], state["start"], state["keep"], before)
