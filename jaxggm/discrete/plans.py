"""A model planned for fitting, and one fit of it."""

from collections.abc import Hashable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.generating_class import GeneratingClass, numbered
from jaxggm.discrete.scaling import ipf
from jaxggm.discrete.scaling.layout import Layout, lay_out
from jaxggm.discrete.scaling.tour import Tour, plan_tour
from jaxggm.discrete.start_tables import on_tree
from jaxggm.graph.ragged import Ragged
from jaxggm.inputs.tables.cells import Cells, sizes_of
from jaxggm.inputs.tables.names import Levels
from jaxggm.inputs.tables.starts import StartTable


class Model(NamedTuple):
    """All that depends on the margins and the numbers of levels, but not on the counts."""

    margins: GeneratingClass
    layout: Layout
    tour: Tour

    def targets(self, cells: Cells) -> np.ndarray:
        """The observed tables on the margins, end to end."""
        return np.concatenate([cells.tally(self.layout.sizes, m) for m in self.margins.variables])

    def scale(
        self, shares: np.ndarray, tol: float, sweeps: int, start: StartTable | None = None
    ) -> tuple[Distribution, ipf.Scaling]:
        """Fit to targets that are given as shares of the total."""
        first = ipf.uniform(self.tour)
        if start is not None:
            _fill(first, on_tree(start, self.layout))
        state = ipf.run(self.tour, self.tour.pad_targets(shares), tol, sweeps, first)
        return Distribution(self.layout, state.tables[: self.layout.offsets[-1]]), state


def compile_model(
    levels: Levels, margins: Iterable[Iterable[Hashable]], start: StartTable | None = None
) -> Model:
    """Plan the fit. Each margin's axes take the order of `levels`."""
    joined = () if start is None else start.variables
    return _compile(tuple(sizes_of(levels).tolist()), numbered(levels, margins), joined)


@lru_cache(maxsize=4)
def _compile(
    sizes: tuple[int, ...], variables: tuple[tuple[int, ...], ...], joined: tuple[int, ...]
) -> Model:
    margins = GeneratingClass(np.array(sizes, dtype=np.int64), variables)
    # A start table needs a node that holds it, as a margin does, but is never adjusted.
    extra = [Ragged.from_sizes([len(joined)], joined)] if joined else []
    layout = lay_out(margins.sizes, Ragged.concatenate([margins.variables, *extra]))
    return Model(margins, layout, plan_tour(layout, margins.variables))


def _fill(state: ipf.Scaling, distribution: Distribution) -> None:
    """Write a distribution into the buffers of a state."""
    layout, place = distribution.layout, 0
    state.tables[: layout.offsets[-1]] = distribution.tables
    for node in np.flatnonzero(layout.parent >= 0).tolist():
        length = int(layout.sizes[layout.separators[node]].prod())
        table = layout.table(distribution.tables, node)
        state.separators[place : place + length] = table.reshape(length, -1).sum(1)
        place += length
