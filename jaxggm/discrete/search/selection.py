"""Choose a graphical model of a table by an information criterion."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxggm.discrete.fitting import fit_cells
from jaxggm.discrete.generating_class import full_size, numbered
from jaxggm.discrete.result import TableFit, estimate_of
from jaxggm.discrete.search.likelihoods import MAX_SWEEPS, Likelihoods, Near, cliques_of, subgraph
from jaxggm.discrete.search.stepwise import Descent
from jaxggm.errors import InputError
from jaxggm.inputs.frames import is_instance
from jaxggm.inputs.graph_forms import as_graph
from jaxggm.inputs.tables.cases import read_cells
from jaxggm.inputs.tables.cells import Cells, sizes_of
from jaxggm.inputs.tables.names import number_text
from jaxggm.inputs.tables.starts import beside_cells
from jaxggm.report.messages import check_choice, listed, warn
from jaxggm.report.progress import progress

MAX_VARIABLES = 200

# A variable with more levels than this, and than half the cases, names or measures them.
MANY_LEVELS = 20


def select_table(
    data: Any,
    start: Any = None,
    *,
    counts: Hashable | None = None,
    criterion: str = "bic",
    direction: str = "both",
) -> TableFit:
    """Search for a graphical model, decomposable or not, by adding and deleting one edge at a time.

    The model's margins are the graph's cliques, and the full table is never formed. Every step is
    judged by its exact likelihood, and the search ends at a local optimum. In a large search,
    changes whose score or Wald statistic is far from paying are refitted only as a fixed amount of
    work allows. Changes that need very large tables are skipped, with a warning.

    Parameters
    ----------
    data, counts
        As in `fit_table`, with at most 200 variables.
    start
        The first model: margins as in `fit_table`, a `TableFit` or a NetworkX graph. Variables
        that share a margin are joined, and columns that it does not name are summed out. By
        default every column is a variable, and the search starts with no edges, or with all of
        them if `direction` is `"backward"`. A `TableFit`'s own start table, with its structural
        zeros, is kept in every model, and each change then costs a whole fit.
    criterion
        `"bic"` or `"aic"`.
    direction
        `"both"`; `"forward"` only adds edges, and `"backward"` only deletes them.

    Returns
    -------
    TableFit
        The fit of the model that was found, which its `margins` give.
    """
    check_choice("criterion", criterion, ("aic", "bic"))
    check_choice("direction", direction, ("both", "forward", "backward"))
    cells, margins = read_cells(data, _as_margins(start), counts)
    table = None
    if isinstance(start, TableFit) and (labelled := _start_table(start)) is not None:
        cells, table = beside_cells(labelled, cells, counts)
    names, used = list(cells.levels), _without_unused_levels(cells)
    _check_variables(used)
    likelihoods = Likelihoods(used)
    saturated = start is None and direction == "backward"
    near: Near = [set() for _ in names]
    for margin in numbered(used.levels, [names] if saturated else margins):
        for v in margin:
            near[v].update(set(margin) - {v})

    price = 2.0 if criterion == "aic" else math.log(likelihoods.n)

    def fitted(near: Near, **options: Any) -> TableFit:
        cliques = cliques_of(subgraph(near, range(len(names))))
        margins = [tuple(names[v] for v in clique) for clique in cliques]
        return fit_cells(cells, margins, start=table, **options)

    def value(near: Near) -> float | None:
        return getattr(fitted(near, sweeps=MAX_SWEEPS, quiet=True), criterion)

    search = Descent(likelihoods, near, price, direction, None if table is None else value)
    if saturated and (length := full_size(likelihoods.sizes)) > search.most_cells:
        raise InputError(
            f"A backward search starts from the full table, whose {number_text(length)} cells are "
            'too many. Give a sparser start, or use direction="both".'
        )
    with progress(None, "steps") as bar:
        search.run(bar)
    if search.too_wide:
        warn(
            f"{len(search.too_wide):,} promising changes were skipped, such as "
            f"the edge ({listed(names, min(search.too_wide))}): the search reached its limit, a "
            f"junction tree of {search.most_cells:,} cells. Use fewer variables, or merge levels."
        )
    return fitted(search.near)


def _start_table(fit: TableFit) -> Any:
    """The table that a fit scaled, if any, with labels by which to match it to other data."""
    import pandas as pd

    if (start := estimate_of(fit).start) is None or not start.variables:
        return None
    names = [list(fit.levels)[v] for v in start.variables]
    cells = pd.MultiIndex.from_product([fit.levels[name] for name in names], names=names)
    return pd.Series(start.shares.ravel(), cells)


def _as_margins(start: Any) -> Any:
    if isinstance(start, TableFit):
        table = _start_table(start)
        return start.margins + ([] if table is None else [(name,) for name in table.index.names])
    if is_instance(start, "networkx", "Graph"):
        graph = as_graph(start, list(start.nodes))
        edges = [(graph.nodes[i], graph.nodes[j]) for i, j in graph.edges.tolist()]
        return [(node,) for node in graph.nodes] + edges
    return ... if start is None else start


def _without_unused_levels(cells: Cells) -> Cells:
    """Levels that never occur add no parameters, so they must not add to an edge's price."""
    levels, codes = {}, np.empty_like(cells.codes)
    for v, (name, labels) in enumerate(cells.levels.items()):
        used, codes[v] = np.unique(cells.codes[v], return_inverse=True)
        levels[name] = [labels[k] for k in used]
    return Cells(levels, codes, cells.counts)


def _check_variables(cells: Cells) -> None:
    sizes, n = sizes_of(cells.levels), cells.counts.sum()
    if len(sizes) > MAX_VARIABLES:
        raise InputError(
            f"select_table searches among at most {MAX_VARIABLES} variables, and there are "
            f"{len(sizes):,}; choose fewer."
        )
    if n < 2:
        raise InputError(
            f"The counts add up to {n:g}, and the criteria need numbers of cases. "
            "If they are shares, multiply them by the sample's size."
        )
    if len(many := np.flatnonzero(sizes > max(MANY_LEVELS, n / 2))):
        warn(
            f"Nearly every case has its own level of {listed(list(cells.levels), many)}. "
            "Leave out identifiers, and cut measurements into a few classes."
        )
