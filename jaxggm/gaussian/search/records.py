"""The record of a search that a fit stores, so that the search can be repeated on other data.

It is a dict of built-in values and `(m, 2)` arrays of edges. Every record has `kind`, `criterion`,
`gamma`, `within` (or `None`) and `note`. A `"lasso"` adds `penalty` (`None` for a path) and
`refit`. A `"select"` adds `direction`, `keep`, `start`, and `start_search`: the record of the
search that found `start`, if one did.
"""

from typing import Any

import numpy as np

from jaxggm.gaussian.search.criteria import Criterion
from jaxggm.gaussian.search.stepwise import Search
from jaxggm.graph.model import Graph


def criterion_of(record: dict[str, Any]) -> Criterion:
    """What the search minimises."""
    return Criterion(record["criterion"], record["gamma"])


def search_from(record: dict[str, Any], whole: Graph, s: np.ndarray, n: float) -> Search:
    """The stepwise search of a `"select"` record, for `n` rows with correlations `s` on `whole`."""
    allowed, kept = mask_of(whole, record["within"]), mask_of(whole, record["keep"])
    return Search(
        whole,
        s,
        price=float(criterion_of(record).edge_price(whole.p, n) / n),
        present=mask_of(whole, record["start"]) & allowed | kept,
        addable=allowed & (record["direction"] != "backward"),
        deletable=~kept & (record["direction"] != "forward"),
    )


def mask_of(whole: Graph, edges: np.ndarray | None) -> np.ndarray:
    """Which pairs of the complete graph are among `edges`. `None` stands for all."""
    mask = np.full(whole.m, edges is None)
    if edges is not None:
        mask[whole.positions(*edges.T) - whole.p] = True
    return mask


def renumbered(record: dict[str, Any], rank: np.ndarray) -> dict[str, Any]:
    """The same search, where variable `v` has the position `rank[v]`."""

    def moved(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return Graph.from_pairs(range(len(rank)), *rank[value].T).edges
        return renumbered(value, rank) if isinstance(value, dict) else value

    return {name: moved(value) for name, value in record.items()}
