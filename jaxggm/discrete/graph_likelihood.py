"""The greatest log-likelihood of many graphical models of one data set.

It is the sum over the graph's prime parts, less that over their separators. A complete set has a
closed form, and any other part is fitted once and remembered. So a change to the graph costs a fit
of the one part that it touches, or none.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxggm.discrete.cases import Cells
from jaxggm.discrete.distribution import Distribution, cell_keys
from jaxggm.discrete.generating_class import GeneratingClass, sizes_of
from jaxggm.discrete.layout import lay_out
from jaxggm.discrete.table_model import Model
from jaxggm.discrete.table_tour import plan_tour
from jaxggm.errors import InputError
from jaxggm.graph.clique_search import maximal_cliques
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph
from jaxggm.graph.primes import prime_parts
from jaxggm.memory import MOST_ENTRIES

# The neighbours of each variable.
Near = list[set[int]]
Variables = tuple[int, ...]

# Only a fit that drives cells towards zero needs more, and its likelihood has settled by then.
MAX_SWEEPS = 1000

# What planning costs for each variable, in visits to a cell.
PLANNING = 100_000


class Likelihoods:
    """Log-likelihoods for one search. `work` counts the visits to cells that they have cost."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.sizes, self.n = cells, sizes_of(cells.levels), float(cells.counts.sum())
        self.work = 0
        # The error of a log-likelihood is about n times the squared residual.
        self._tol = min(1e-6, 1e-4 / math.sqrt(self.n))
        self._saturated: dict[Variables, float] = {}
        self._parts: dict[tuple[Variables, bytes], float] = {}
        self._targets: dict[Variables, np.ndarray] = {}

    def saturated(self, variables: Iterable[int]) -> float:
        """That of a complete set."""
        key = tuple(sorted(variables))
        if key not in self._saturated:
            cell = cell_keys(self.cells.codes[list(key)], self.sizes[list(key)])
            if cell.max() > 4 * len(cell):
                cell = np.unique(cell, return_inverse=True)[1]
            counts = np.bincount(cell, self.cells.counts)
            counts = counts[counts > 0]
            self._saturated[key] = float(counts @ np.log(counts / self.n))
        return self._saturated[key]

    def of_graph(self, near: Near, most: int) -> float | None:
        """That of any graph; None if a part's tree would have more than `most` cells."""
        whole = subgraph(near, range(len(near)))
        parts = prime_parts(whole, junction_tree(whole))
        self.work += PLANNING * len(near) // 2
        total = -sum(self.saturated(shared.tolist()) for shared in parts.separators)
        for members, complete in zip(parts.members, parts.complete, strict=True):
            variables = tuple(members.tolist())
            own = self.saturated(variables) if complete else self._of_part(near, variables, most)
            if own is None:
                return None
            total += own
        return total

    def fit(self, graph: Graph, most: int) -> Distribution | None:
        """The fit on the graph's `nodes`; None if its tree would have more than `most` cells."""
        variables = np.array(graph.nodes)
        margins = GeneratingClass(self.sizes[variables], cliques_of(graph))
        self.work += PLANNING * graph.p // 2
        try:
            layout = lay_out(margins.sizes, margins.variables, most)
        except InputError:
            return None
        model = Model(margins, layout, plan_tour(layout, margins.variables, few_shapes=True))
        targets = [self.target(tuple(variables[margin].tolist())) for margin in margins.variables]
        distribution, state = model.scale(np.concatenate(targets), self._tol, MAX_SWEEPS)
        self.work += int(model.tour.work[-1]) * int(state.iterations)
        return distribution

    def target(self, margin: Variables) -> np.ndarray:
        """The observed shares on some variables, flattened."""
        if margin not in self._targets:
            self._targets[margin] = self.cells.tally(self.sizes, margin) / self.n
        return self._targets[margin]

    def _of_part(self, near: Near, variables: Variables, most: int) -> float | None:
        graph = subgraph(near, variables)
        key = variables, graph.edges.tobytes()
        if key not in self._parts:
            if (fit := self.fit(graph, most)) is None:
                return None
            logs = fit.log_probabilities(self.cells.codes[list(variables)])
            self._parts[key] = float(self.cells.counts @ logs)
        return self._parts[key]


def subgraph(near: Near, variables: Iterable[int]) -> Graph:
    """The graph on some variables, which are its `nodes`."""
    places = {v: place for place, v in enumerate(variables)}
    pairs = [(k, places[u]) for v, k in places.items() for u in near[v] if u > v and u in places]
    return Graph.from_pairs(tuple(places), *np.array(pairs, dtype=np.int64).reshape(-1, 2).T)


def cliques_of(graph: Graph) -> list[Variables]:
    """The margins of a graph's model: all its maximal cliques, as positions, sorted."""
    found = maximal_cliques(graph, MOST_ENTRIES, MOST_ENTRIES)
    if found is None:
        raise InputError("The graph has too many cliques for a model; use a sparser one.")
    return sorted(tuple(clique.tolist()) for clique in found)


def is_complete(near: Near, variables: set[int]) -> bool:
    """Whether every two of the variables are joined."""
    return all(len(variables - near[v]) == 1 for v in variables)


def complete_subsets(near: Near, variables: set[int]) -> Iterator[Variables]:
    """Every complete subset of the variables, sorted, the empty one first."""
    yield ()
    for v in sorted(variables):
        for rest in complete_subsets(near, {u for u in variables & near[v] if u > v}):
            yield (v, *rest)
