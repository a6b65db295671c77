"""The cells that a fit leaves possible: how many they are, and the rank of the design on them.

Cut the tree at each separator that lies within a margin. Given a cell of such a separator, the
support is a product of its two sides, so the two designs share only the functions of that cell:

    rank = sum over parts of their rank - sum over cut separators of their possible cells.

A part that is itself a margin has as much rank as possible cells, so a decomposable model needs
no linear algebra.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.generating_class import GeneratingClass, full_size, within_a_margin
from jaxggm.discrete.scaling.layout import Layout
from jaxggm.graph.elimination import components
from jaxggm.graph.ragged import Ragged
from jaxggm.inputs.tables.cells import Cells, cell_numbers

# Each limit keeps one step to a few seconds: the cells of a part, the columns of its design, the
# products that make their Gram matrix, and the cells in a linear program.
MOST_CELLS = 1 << 22
MOST_COLUMNS = 4000
MOST_PRODUCTS = 10**9
MOST_PROGRAM_CELLS = 20_000

# A cell that the fit drives to zero has a share of the order of the residual.
DOUBT = 1e4


class Part(NamedTuple):
    """Nodes of the tree, the first of them the highest, with their variables and margins."""

    nodes: list[int]
    variables: list[int]
    margins: list[tuple[int, ...]]


def support_size(support: Distribution) -> int:
    """The number of cells of the full table that have a positive probability."""
    layout, total = support.layout, 1
    dtype = np.int64 if full_size(layout.sizes) < 2**63 else object
    below: defaultdict[int, list[tuple[list[int], np.ndarray]]] = defaultdict(list)
    for node in reversed(range(len(layout.parent))):
        axes, shared = layout.axes[node].tolist(), layout.separators[node].tolist()
        ways = (layout.table(support.tables, node) > 0).astype(np.int64).astype(dtype)
        for variables, factor in below.pop(node, ()):
            places = [axes.index(v) for v in variables]
            absent = tuple(k for k in range(len(axes)) if k not in places)
            ways *= np.expand_dims(factor.transpose(np.argsort(places)), absent)
        if shared:
            summed = ways.sum(tuple(range(len(shared), len(axes))))
            below[int(layout.parent[node])].append((shared, summed))
        else:
            total *= int(ways.sum())
    return total


def design_rank(support: Distribution, margins: Ragged) -> int | None:
    """The rank of the margins' design on the support; None where a part is too large."""
    layout, rank = support.layout, 1
    possible = np.add.reduceat(support.tables > 0, layout.offsets[:-1], dtype=np.int64)
    used = np.array([mask.sum() for mask in used_levels(support)])
    for part in _parts(layout, margins):
        top = part.nodes[0]
        if tuple(part.variables) in part.margins:
            rank += int(possible[top])
        elif all(possible[node] == used[layout.axes[node]].prod() for node in part.nodes):
            rank += GeneratingClass(used, part.margins).terms
        else:
            codes = _possible_cells(support, part)
            own = None if codes is None else _rank(codes, layout.sizes, part)
            if own is None:
                return None
            rank += own
        rank -= int(np.count_nonzero(support.marginal(layout.separators[top].tolist())))
    return rank


def used_levels(distribution: Distribution) -> list[np.ndarray]:
    """For each variable, a mask of the levels that have a positive probability."""
    layout, masks = distribution.layout, []
    for variable, node in enumerate(layout.home.tolist()):
        others = tuple(np.flatnonzero(layout.axes[node] != variable).tolist())
        masks.append(layout.table(distribution.tables, node).sum(others) > 0)
    return masks


def limiting_support(
    fit: Distribution, margins: Ragged, cells: Cells, residual: float
) -> Distribution | None:
    """The fit without the cells that more sweeps would drive to zero; None if that is unknown.

    Empty cells can do so while every target is positive. The result is good for its zeros only.
    """
    layout = fit.layout
    small = (fit.tables > 0) & (fit.tables <= DOUBT * residual)
    if not small.any():
        return fit
    tables = (fit.tables > 0).astype(np.float64)

    def in_doubt(node: int) -> bool:
        tiny = layout.table(small, node).ravel()
        return bool(tiny.any()) and not cells.tally(layout.sizes, layout.axes[node])[tiny].all()

    for part in _parts(layout, margins):
        if tuple(part.variables) in part.margins or not any(map(in_doubt, part.nodes)):
            continue
        # Occupied cells that fix every term leave no direction in which the fit could run off.
        stride = 1 + len(cells.counts) * len(part.margins) ** 2 // MOST_PRODUCTS
        some = cells.codes[part.variables, ::stride]
        if _rank(some, layout.sizes, part) == GeneratingClass(layout.sizes, part.margins).terms:
            continue
        codes = _possible_cells(fit, part)
        kept = None if codes is None else _lasting_cells(codes, cells, layout.sizes, part)
        if codes is None or kept is None:
            return None
        for node in part.nodes:
            table = layout.table(tables, node)
            table[...] = 0
            table[tuple(codes[part.variables.index(v), kept] for v in layout.axes[node])] = 1
    return Distribution(layout, tables)


def _parts(layout: Layout, margins: Ragged) -> list[Part]:
    given = [tuple(margin.tolist()) for margin in margins]
    is_cut = within_a_margin(given)
    parts: list[Part] = []
    owner: list[Part] = []
    for node, above in enumerate(layout.parent.tolist()):
        shared = tuple(layout.separators[node].tolist())
        if is_cut(shared):
            parts.append(Part([], list(shared), [shared]))
            owner.append(parts[-1])
            if above >= 0:
                owner[above].margins.append(shared)
        else:
            owner.append(owner[above])
        owner[node].nodes.append(node)
        owner[node].variables.extend(layout.axes[node][len(shared) :].tolist())
    for each, node in zip(given, layout.hosts(margins).tolist(), strict=True):
        owner[node].margins.append(each)
    return [Part(nodes, sorted(variables), own) for nodes, variables, own in parts]


def _possible_cells(support: Distribution, part: Part) -> np.ndarray | None:
    """The codes of the part's support, with a row for each of its variables."""
    if math.prod(support.layout.sizes[part.variables].tolist()) > MOST_CELLS:
        return None
    return np.array(np.nonzero(support.marginal(part.variables)), dtype=np.int32)


def _maximal(part: Part) -> list[list[int]]:
    """The part's margins that lie in no other, as positions among its variables."""
    kept: list[set[int]] = []
    for margin in sorted(set(part.margins), key=lambda each: (-len(each), each)):
        if not any(other.issuperset(margin) for other in kept):
            kept.append(set(margin))
    return [[part.variables.index(v) for v in sorted(margin)] for margin in kept]


def _design(codes: np.ndarray, sizes: np.ndarray, margins: list[list[int]]) -> Any:
    """A sparse row for each cell, with a one for the cell of each margin that it falls in."""
    from scipy.sparse import csr_array

    columns, width = np.empty((codes.shape[1], len(margins)), dtype=np.int32), 0
    for k, margin in enumerate(margins):
        entries, column = np.unique(cell_numbers(codes, sizes, margin), return_inverse=True)
        columns[:, k], width = width + column, width + len(entries)
    starts = np.arange(0, columns.size + 1, len(margins), dtype=np.int32)
    return csr_array((np.ones(columns.size), columns.ravel(), starts), (len(columns), width))


def _rank(codes: np.ndarray, sizes: np.ndarray, part: Part) -> int | None:
    margins = _maximal(part)
    if codes.shape[1] * len(margins) ** 2 > MOST_PRODUCTS:
        return None
    design = _design(codes, sizes[part.variables], margins)
    if len(margins) == 2:
        # The design is then the incidence matrix of a bipartite graph.
        return design.shape[1] - components(design.shape[1], *design.indices.reshape(-1, 2).T)[0]
    if min(design.shape) > MOST_COLUMNS:
        return None
    return len(_basis(design if design.shape[0] > design.shape[1] else design.T))


def _basis(matrix: Any) -> np.ndarray:
    """Columns that span the others, by a pivoted Cholesky factorization of their Gram matrix."""
    from scipy.linalg.lapack import dpstrf

    gram = (matrix.T @ matrix).toarray()
    scale = np.sqrt(np.maximum(gram.diagonal(), 1))
    _, pivots, rank, _ = dpstrf(gram / scale / scale[:, None], tol=1e-9)
    return np.sort(pivots[:rank] - 1)


def _lasting_cells(
    codes: np.ndarray, cells: Cells, sizes: np.ndarray, part: Part
) -> np.ndarray | None:
    """Mark the cells that some table with the observed margins fills.

    They are the cells that can rise in a change to the counts which keeps every margin and lowers
    no empty cell. Such changes add up, so one linear program finds them all.
    """
    own = sizes[part.variables]
    occupied = cells.tally(sizes, part.variables)[cell_numbers(codes, own, range(len(own)))] > 0
    kept = np.ones(len(occupied), dtype=bool)
    rank = _rank(codes, sizes, part)
    if rank is not None and rank == _rank(codes[:, occupied], sizes, part):
        return kept
    if len(occupied) > MOST_PROGRAM_CELLS:
        return None
    from scipy.optimize import linprog
    from scipy.sparse import hstack

    design = _design(codes, own, _maximal(part))
    if design.shape[1] <= MOST_COLUMNS:
        design = design[:, _basis(design)]
    filled, empty = design[np.flatnonzero(occupied)].T, design[np.flatnonzero(~occupied)].T
    if filled.shape[1] <= MOST_COLUMNS:
        filled = filled[:, _basis(filled)]
    # The rise in an empty cell is split in two, and the first unit of it is what counts.
    free, count = filled.shape[1], empty.shape[1]
    for method in ("highs-ipm", "highs-ds"):
        found = linprog(
            np.repeat([0, 0, -1], [free, count, count]),
            A_eq=hstack([filled, empty, empty]),
            b_eq=np.zeros(design.shape[1]),
            bounds=[(None, None)] * free + [(0, None)] * count + [(0, 1)] * count,
            method=method,
        )
        if found.success:
            kept[~occupied] = found.x[free + count :] > 0.5
            return kept
    return None
