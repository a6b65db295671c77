"""The greatest log-likelihood of many graphical models of one data set.

It is the sum over the graph's prime parts, less that over their separators. A complete set has a
closed form, and any other part is carried over from the last graph. So a change costs a fit of the
one part that it touches, or none.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.generating_class import GeneratingClass, full_size
from jaxggm.discrete.plans import Model
from jaxggm.discrete.scaling.layout import Layout, lay_out
from jaxggm.discrete.scaling.tour import plan_tour
from jaxggm.errors import InputError
from jaxggm.graph.clique_search import maximal_cliques
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph
from jaxggm.graph.primes import prime_parts
from jaxggm.graph.ragged import Ragged
from jaxggm.inputs.tables.cells import Cells, cell_keys, sizes_of
from jaxggm.memory import MOST_ENTRIES

# The neighbours of each variable.
Near = list[set[int]]
Variables = tuple[int, ...]

# Only a fit that drives cells towards zero needs more, and its likelihood has settled by then.
MAX_SWEEPS = 1000

# What planning costs for each variable, in visits to a cell.
PLANNING = 100_000


class PartFit(NamedTuple):
    """A prime part. `fit` is None for a clique, and numbers the variables from 0 otherwise."""

    variables: Variables
    likelihood: float
    fit: Distribution | None

    def nodes(self) -> list[Variables]:
        """The variables of each table of its junction tree."""
        if self.fit is None:
            return [self.variables]
        return [tuple(sorted(self.variables[k] for k in axes)) for axes in self.fit.layout.axes]


class GraphFit(NamedTuple):
    """A graph's log-likelihood, its parts by their variables and edges, and their trees' cells."""

    likelihood: float
    parts: dict[tuple[Variables, bytes], PartFit]
    length: int


class Likelihoods:
    """Log-likelihoods for one search. `work` counts the visits to cells that they have cost."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.sizes, self.n = cells, sizes_of(cells.levels), float(cells.counts.sum())
        self.work = 0
        # The error of a log-likelihood is about n times the squared residual.
        self._tol = min(1e-5, 1e-3 / math.sqrt(self.n))
        self._saturated: dict[Variables, float] = {}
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

    def of_graph(self, near: Near, most: int, last: GraphFit | None = None) -> GraphFit | None:
        """Fit the parts that `last` lacks; None if one needs a tree of more than `most` cells."""
        whole = subgraph(near, range(len(near)))
        primes = prime_parts(whole, junction_tree(whole))
        self.work += PLANNING * len(near) // 2
        parts, known = {}, {} if last is None else last.parts
        for members, complete in zip(primes.members, primes.complete, strict=True):
            variables = tuple(members.tolist())
            if complete:
                parts[variables, b""] = PartFit(variables, self.saturated(variables), None)
                continue
            graph = subgraph(near, variables)
            key = variables, graph.edges.tobytes()
            if (part := known.get(key) or self._part(graph, most, known.values())) is None:
                return None
            parts[key] = part
        shared = sum(self.saturated(each.tolist()) for each in primes.separators)
        length = sum(
            full_size(self.sizes[list(part.variables)])
            if part.fit is None
            else len(part.fit.tables)
            for part in parts.values()
        )
        return GraphFit(sum(part.likelihood for part in parts.values()) - shared, parts, length)

    def joined(self, fit: GraphFit) -> Distribution:
        """The distribution of all the variables. The parts' tables make a decomposable model."""
        margins, targets = [], []
        for part in fit.parts.values():
            margins += part.nodes()
            if part.fit is None:
                targets.append(self.target(part.variables))
                continue
            for node, axes in enumerate(part.fit.layout.axes):
                table = part.fit.layout.table(part.fit.tables, node)
                targets.append(table.transpose(np.argsort(axes)).ravel())
        generators = GeneratingClass(self.sizes, margins)
        layout = lay_out(self.sizes, generators.variables)
        return self._scale(generators, layout, targets, sweeps=1)

    def target(self, margin: Variables) -> np.ndarray:
        """The observed shares on some variables, flattened."""
        if margin not in self._targets:
            self._targets[margin] = self.cells.tally(self.sizes, margin) / self.n
        return self._targets[margin]

    def _part(self, graph: Graph, most: int, known: Iterable[PartFit]) -> PartFit | None:
        variables = np.array(graph.nodes)
        margins = GeneratingClass(self.sizes[variables], cliques_of(graph))
        self.work += PLANNING * graph.p // 2
        try:
            layout = lay_out(margins.sizes, margins.variables, most)
        except InputError:
            # Triangulation is a matter of luck, and the last tree may hold this graph too.
            nodes = [np.flatnonzero(np.isin(variables, n)) for part in known for n in part.nodes()]
            cover = GeneratingClass(margins.sizes, [tuple(node) for node in nodes]).variables
            try:
                layout = lay_out(
                    margins.sizes, Ragged.concatenate([margins.variables, cover]), most
                )
            except InputError:
                return None
        targets = [self.target(tuple(variables[margin].tolist())) for margin in margins.variables]
        fit = self._scale(margins, layout, targets, MAX_SWEEPS)
        logs = fit.log_probabilities(self.cells.codes[variables])
        return PartFit(tuple(variables.tolist()), float(self.cells.counts @ logs), fit)

    def _scale(
        self, margins: GeneratingClass, layout: Layout, targets: list[np.ndarray], sweeps: int
    ) -> Distribution:
        model = Model(margins, layout, plan_tour(layout, margins.variables, few_shapes=True))
        distribution, state = model.scale(np.concatenate(targets), self._tol, sweeps)
        self.work += int(model.tour.work[-1]) * int(state.iterations)
        return distribution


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
