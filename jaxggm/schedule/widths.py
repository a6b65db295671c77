"""Fit a junction tree to the few block widths that the DFA loop is compiled for."""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from jaxggm.graph.cliques import Cliques
from jaxggm.graph.forest import preorder
from jaxggm.graph.ragged import Ragged, run_starts
from jaxggm.schedule.capacity import round_up
from jaxggm.schedule.coarsen import Nodes, Outline, merge

# Up to this width a pivot is a written-out update; beyond it, pivots go in blocks.
NARROW = 64
MOST_CLASSES = 5
# A class must cut the time of a sweep by this factor to be worth its compilation.
_CLASS_PENALTY = 1.15
# A helper node takes sets of at most this many variables.
_HELPED = 16


class WidthClass(NamedTuple):
    """Nodes padded to `width`, which take `block` pivots at a time."""

    width: int
    block: int


def pivot_seconds(width: np.ndarray | int) -> np.ndarray:
    """The measured cost of one pivot on a CPU."""
    return np.where(width <= NARROW, 15e-9 + 0.2e-9 * width**2, 0.5e-6 + 0.08e-9 * width**2)


def sweep_seconds(tree: Outline) -> float:
    """The time of one sweep on a CPU, with the loading of the tree. A check takes about as long."""
    width = np.maximum(1.2 * tree.width, 4)
    return float((pivot_seconds(width) * (5 * tree.residual + 2 * tree.separator + 5)).sum())


def tour_bytes(tree: Outline) -> int:
    """The peak memory of a float64 tour, apart from what grows with the pattern alone."""
    squares = tree.width.astype(float) ** 2
    return int(16 * squares.sum() + 48 * squares.max())


def choose_widths(tree: Outline) -> tuple[int, ...]:
    """The widths that make a sweep of `tree` cheapest."""
    widest = int(tree.width.max())
    top = max(4, round_up(widest, steps=1 if widest <= 16 else 2 if widest <= 128 else 8))
    ladder = [4, 8, 16, 24, 32, 48, 64, *(128 << k for k in range(8))]
    ladder = [width for width in ladder if width < top] + [top]
    cost = _Costs(tree)
    options = (
        (*lower, top)
        for count in range(MOST_CLASSES)
        for lower in combinations(ladder[:-1], count)
        # Helper nodes need a narrow class to live in.
        if top <= NARROW or NARROW in lower
    )
    return min(options, key=lambda each: (cost(each) + 3e-5) * _CLASS_PENALTY ** len(each))


class _Costs:
    """The seconds that a sweep takes with given widths, allowing for the merges to come."""

    def __init__(self, tree: Outline) -> None:
        self.tree = tree
        self.below: dict[int, np.ndarray] = {}

    def __call__(self, widths: tuple[int, ...]) -> float:
        return float(self.by_class(widths).sum())

    def by_class(self, widths: tuple[int, ...]) -> np.ndarray:
        """The part of the cost that falls to each width."""
        return np.array([self._up_to(w)[w] - self._up_to(w)[v] for v, w in pairwise((0, *widths))])

    def _up_to(self, width: int) -> np.ndarray:
        """The cost of the nodes up to each width, were they all padded to `width`."""
        if width not in self.below:
            tree = self.tree
            fits = tree.width <= width
            residual, separator = tree.residual[fits], tree.separator[fits]
            merges = (tree.parent[fits] >= 0) & fits[tree.parent[fits]]
            share = np.where(merges, np.minimum(1, 1.4 * residual / (width - separator)), 1)
            pivots = 5 * residual + share * (3 * separator + 15)
            totals = np.bincount(residual + separator, pivots, minlength=width + 1)
            self.below[width] = np.cumsum(totals) * pivot_seconds(width)
        return self.below[width]


def arrange(tree: Nodes, cliques: Cliques) -> tuple[Nodes, Cliques, tuple[WidthClass, ...]]:
    """Merge nodes to fill their widths, and hang helper nodes under the wide ones.

    Cliques keep an order in which a chordal graph needs one sweep.
    """
    widths = np.array(choose_widths(tree.outline))

    def wanted(r: np.ndarray, s: np.ndarray, up_r: np.ndarray, up_s: np.ndarray) -> np.ndarray:
        own = widths[np.searchsorted(widths, r + s)]
        above = widths[np.minimum(np.searchsorted(widths, up_r + up_s), len(widths) - 1)]
        gains = (own >= above) | (r <= 2)
        alike = (own <= NARROW) == (above <= NARROW)
        return gains & alike & (r + up_r + up_s <= np.maximum(own, above))

    top, outline, group = merge(tree.outline, wanted)
    nodes, home = _with_helpers(
        tree.merged(top, outline, group), cliques.members, group[cliques.node]
    )
    order = np.argsort(home, kind="stable")
    cliques = Cliques(cliques.members.take(order), home[order], cliques.maximal)
    classes = (WidthClass(w, 1 if w <= NARROW else 32 if w <= 256 else 64) for w in widths.tolist())
    return nodes, cliques, tuple(classes)


def _with_helpers(nodes: Nodes, cliques: Ragged, home: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """Move the small cliques and children of wide nodes to helpers, in groups.

    A helper has no residual. Its separator is the union of its group, so that all of the group's
    adjustments reach the wide node as one matrix product.
    """
    count = len(nodes.parent)
    sets = Ragged.concatenate([cliques, nodes.separators])
    host = np.concatenate([home, nodes.parent])
    wide = nodes.outline.width > NARROW
    moved = np.flatnonzero((host >= 0) & wide[host] & (sets.sizes <= _HELPED))
    if not len(moved):
        return nodes, home
    moved = moved[np.argsort(host[moved], kind="stable")]
    first = _packed(host[moved], sets.sizes[moved])
    helper, added = np.cumsum(first) - 1, int(first.sum())
    helped = sets.take(moved)
    unions = Ragged.from_sets(helper[helped.rows], helped.values, added)

    helper_parent = host[moved][first]
    host[moved] = count + helper
    parent = np.concatenate([host[len(home) :], helper_parent])
    number = preorder(parent)
    order = np.argsort(number)
    residuals = Ragged.concatenate([nodes.residuals, Ragged.from_sizes(np.zeros(added), [])])
    separators = Ragged.concatenate([nodes.separators, unions])
    parent = np.where(parent < 0, -1, number[parent])[order]
    return Nodes(parent, residuals.take(order), separators.take(order)), number[host[: len(home)]]


def _packed(host: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Flag the first set of each group, where a group has one host and fits a narrow node."""
    ends = np.cumsum(sizes)
    following = np.searchsorted(ends, ends - sizes + NARROW, side="right")
    first = np.append(run_starts(host), True)
    limits = np.flatnonzero(first)
    at, limit = limits[:-1], limits[1:]
    while len(at):
        more = following[at] < limit
        at, limit = following[at][more], limit[more]
        first[at] = True
    return first[:-1]
