"""Fit a junction tree to the few block widths that the DFA loop is compiled for.

A node that is wider than all of them becomes a relay (see `schedule.relays`).
"""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from jaxggm.graph.cliques import Cliques
from jaxggm.schedule.capacity import round_up
from jaxggm.schedule.coarsen import Nodes, Outline, merge
from jaxggm.schedule.helpers import with_helpers
from jaxggm.schedule.relays import exchange_seconds, packed_size

# Up to this width a pivot is a written-out update; beyond it, pivots go in blocks.
NARROW = 64
MOST_CLASSES = 5
# In a tree wider than that, relays take over from this width, unless a clique needs more.
_BESIDE_RELAYS = 24
# A class must cut the time of a sweep by this factor to be worth its compilation.
_CLASS_PENALTY = 1.15


class WidthClass(NamedTuple):
    """Nodes padded to `width`, which take `block` pivots at a time."""

    width: int
    block: int


class Arranged(NamedTuple):
    """The tree that a tour walks, its cliques in order, and which of its nodes are relays."""

    nodes: Nodes
    cliques: Cliques
    classes: tuple[WidthClass, ...]
    relay: np.ndarray


def pivot_seconds(width: np.ndarray | int) -> np.ndarray:
    """The measured cost of one pivot in a narrow node, on a CPU."""
    return 20e-9 + 0.12e-9 * np.square(width)


def sweep_seconds(tree: Outline) -> float:
    """The time of one sweep on a CPU, with the loading of the tree. A check takes a little less."""
    if tree.width.max() <= NARROW:
        width = np.maximum(1.2 * tree.width, 4)
        return float((pivot_seconds(width) * (5 * tree.residual + 2 * tree.separator + 5)).sum())
    width, residual, share, helped = _relays_expected(tree)
    relays = 6 * share * exchange_seconds(width, 0.7 * width) + 0.11e-9 * residual * width**2
    # Small trees this wide are dense with cliques, which an outline does not show.
    return float(1e-3 + 1.8e-6 * tree.residual.sum() + relays.sum() + 40e-9 * helped)


def tour_bytes(tree: Outline) -> int:
    """The peak memory of a float64 tour, apart from what grows with the pattern alone."""
    if tree.width.max() <= NARROW:
        return int(16 * (tree.width.astype(float) ** 2).sum())
    width, _, share, helped = _relays_expected(tree)
    entries = (share * packed_size(width)).sum() + width.max() ** 2 + 3 * helped
    return int(10 * entries + 1600 * tree.residual.sum())


def _relays_expected(tree: Outline) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The wide nodes' widths and residuals, and the share of a merged relay that each makes up.

    Last comes a measure of the helpers that their small children will need.
    """
    width = tree.width.astype(float)
    wide, above = width > _BESIDE_RELAYS, width[tree.parent] * (tree.parent >= 0)
    small = (above > _BESIDE_RELAYS) & (2 * tree.separator < above)
    width, residual = width[wide], tree.residual[wide]
    helped = float((tree.separator * above)[small].sum())
    return width, residual, np.minimum(1, 5 * residual / width), helped


def choose_widths(tree: Outline, clique: int) -> tuple[int, ...]:
    """The widths that make a sweep of `tree` cheapest, if its largest clique has this size."""
    widest = int(tree.width.max())
    if widest > NARROW:
        return (_BESIDE_RELAYS,) if clique <= _BESIDE_RELAYS else (_BESIDE_RELAYS, NARROW)
    top = max(4, round_up(widest, steps=1 if widest <= 16 else 2))
    # LLVM unrolls a row of 16 into scalar code, which takes as long as a row of 24.
    ladder = [width for width in (4, 8, 24, 32, 48) if width < top]
    cost = _Costs(tree)
    options = (
        (*lower, top) for count in range(MOST_CLASSES) for lower in combinations(ladder, count)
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


def arrange(tree: Nodes, cliques: Cliques) -> Arranged:
    """Merge nodes to fill their widths, and hang helper nodes under the relays.

    Cliques keep an order in which a chordal graph needs one sweep.
    """
    sizes = cliques.members.sizes
    widths = np.array(choose_widths(tree.outline, int(sizes.max())))
    limit = int(widths[-1])

    def wanted(r: np.ndarray, s: np.ndarray, up_r: np.ndarray, up_s: np.ndarray) -> np.ndarray:
        own = widths[np.searchsorted(widths[:-1], r + s)]
        above = widths[np.searchsorted(widths[:-1], up_r + up_s)]
        fits = ((own >= above) | (r <= 2)) & (r + up_r + up_s <= np.maximum(own, above))
        relays = np.flatnonzero((r + s > limit) & (up_r + up_s > limit))
        fits[relays] = _better_as_one(r[relays], s[relays], up_r[relays], up_s[relays])
        return fits

    top, outline, group = merge(tree.outline, wanted)
    merged = tree.merged(top, outline, group)
    nodes, home = with_helpers(merged, cliques.members, group[cliques.node], limit)
    relay = nodes.outline.width > limit
    relay[home] = False
    order = np.argsort(home, kind="stable")
    cliques = Cliques(cliques.members.take(order), home[order], cliques.maximal)
    classes = [WidthClass(width, 1) for width in widths.tolist()]
    classes += [WidthClass(w, 32 if w <= 256 else 64) for w in _clique_widths(sizes[sizes > limit])]
    return Arranged(nodes, cliques, tuple(classes), relay)


def _better_as_one(r: np.ndarray, s: np.ndarray, up_r: np.ndarray, up_s: np.ndarray) -> np.ndarray:
    """Whether a relay and its parent cost less merged, supposing that each has two children."""
    own, above = r + s, up_r + up_s

    def others(own_width: np.ndarray, width_above: np.ndarray) -> np.ndarray:
        below = 2 * exchange_seconds(own_width, 0.65 * own)
        beside = exchange_seconds(width_above, 0.65 * above)
        return below + beside + 2 * exchange_seconds(width_above, up_s)

    between = 2 * exchange_seconds(own, s) + exchange_seconds(above, s)
    return others(above + r, above + r) < others(own, above) + between


def _clique_widths(sizes: np.ndarray) -> list[int]:
    """Widths for the cliques that are too large for a narrow node."""
    if not len(sizes):
        return []
    largest = int(sizes.max())
    top = round_up(largest, steps=2 if largest <= 128 else 8)
    return sorted({min(top, 1 << (size - 1).bit_length()) for size in np.unique(sizes).tolist()})
