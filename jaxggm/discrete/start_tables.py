"""A start table on the junction tree, and what its structural zeros rule out."""

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.generating_class import GeneratingClass
from jaxggm.discrete.scaling.layout import Layout
from jaxggm.errors import InputError
from jaxggm.inputs.tables.cells import Cells
from jaxggm.inputs.tables.names import Levels, cell_text
from jaxggm.inputs.tables.starts import StartTable


def on_tree(start: StartTable, layout: Layout) -> Distribution:
    """The start table times the uniform distribution of the other variables."""
    lengths = np.diff(layout.offsets)
    tables = np.repeat(1 / lengths, lengths)
    for node in np.unique(layout.axes.rows[np.isin(layout.axes.values, start.variables)]).tolist():
        axes = layout.axes[node].tolist()
        kept = [start.variables.index(v) for v in axes if v in start.variables]
        shares = np.einsum(start.shares, list(range(start.shares.ndim)), kept)
        shape = [layout.sizes[v] if v in start.variables else 1 for v in axes]
        layout.table(tables, node)[...] = shares.reshape(shape) * (shares.size / lengths[node])
    return Distribution(layout, tables)


def refuse_observed_zeros(start: StartTable, cells: Cells, sizes: np.ndarray) -> None:
    """Refuse data that have a count in a structural zero."""
    observed = cells.tally(sizes, start.variables).reshape(start.shares.shape)
    for cell in np.argwhere((observed > 0) & (start.shares == 0))[:1]:
        names = list(cells.levels)
        where = cell_text([names[v] for v in start.variables], cell, cells.levels)
        raise InputError(
            f"The data have a count of {observed[tuple(cell)]:g} at {where}, where start is zero "
            "or has no entry, which makes the cell impossible. To leave such cells out of the "
            "model, remove their counts from the data; otherwise make start positive there."
        )


def refuse_unreachable(
    start: StartTable, margins: GeneratingClass, targets: np.ndarray, levels: Levels
) -> None:
    """Refuse a positive target that has only structural zeros under it."""
    if start.shares.all():
        return
    for k, margin in enumerate(margins.variables):
        inside = np.isin(margin, start.variables)
        others = tuple(np.flatnonzero(~np.isin(start.variables, margin)).tolist())
        possible = start.shares.any(others).reshape(np.where(inside, margins.sizes[margin], 1))
        for cell in np.flatnonzero((margins.target(targets, k) > 0) & ~possible)[:1]:
            place = margins.offsets[k] + cell
            raise InputError(
                f"The target for {margins.cell_text(place, levels)} is {targets[place]:g}, but "
                "start is zero or has no entry in every cell there, and no scaling changes a "
                "zero. Make one of those cells positive, or merge the level with another."
            )
