"""Fit a junction tree to the few front shapes that the level pass is compiled for."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.forest import subtree_sums
from jaxggm.graph.ragged import Ragged, ranges
from jaxggm.schedule.capacity import burden, round_up
from jaxggm.schedule.coarsen import Nodes, Outline, merge

MOST_SHAPES = 13
TILE = 64


class Shape(NamedTuple):
    """The padded sizes of a node's residual and separator."""

    residual: int
    separator: int


class Layout(NamedTuple):
    """Shapes that grow in separator and width, and then a class for the widest nodes, or none.

    That has either the side of the largest roots, or the side of a `tile`.
    """

    shapes: tuple[Shape, ...]
    root: int = 0
    tile: int = 0

    @property
    def classes(self) -> tuple[Shape, ...]:
        """Every shape, in the order of the pass up."""
        last = Shape(self.root or self.tile, self.tile)
        return (*self.shapes, last) if last.residual else self.shapes


def node_seconds(residual: np.ndarray | int, separator: np.ndarray | int) -> np.ndarray:
    """The measured cost of one node in one pass up and down on a CPU."""
    r, s = np.asarray(residual, dtype=float), np.asarray(separator, dtype=float)
    products = r * (r * r + 2 * r * s + 2 * s * s)
    rate = np.clip(0.25e9 * (r + s), 2e9, 20e9)
    return 3e-8 + 5e-9 * s * s + 1.5e-9 * (r + s) ** 2 + products / rate


def tiled_seconds(residual: np.ndarray, separator: np.ndarray, side: int) -> np.ndarray:
    """The same in tiles. With `m` tiles beside it, a panel takes `1.5 m (m + 3)` products."""
    panels, shared = -(-residual // side), -(-separator // side)

    def products(n: np.ndarray) -> np.ndarray:
        return n * (n - 1.0) * (n + 4) / 2

    # These are scaled to `node_seconds`, which leaves out the waits for memory on a large tree.
    each, moved = 2 * side**3 / 45e9, 2.5e-9 * side**2 * shared * (shared + 1)
    return each * (products(panels + shared) - products(shared) + 14 * panels) + moved


def relax(tree: Outline) -> tuple[np.ndarray, Outline, np.ndarray]:
    """Merge wherever one node is cheaper than two, padding aside."""

    def wanted(r: np.ndarray, s: np.ndarray, up_r: np.ndarray, up_s: np.ndarray) -> np.ndarray:
        # A residual much smaller than its separator is padded in the end.
        def seconds(r: np.ndarray, s: np.ndarray) -> np.ndarray:
            return node_seconds(np.maximum(r, s // 4), s)

        return seconds(r + up_r, up_s) < seconds(r, s) + seconds(up_r, up_s)

    return merge(tree, wanted)


def _rung(size: int) -> int:
    return round_up(size, steps=1 if size <= 8 else 2 if size <= 64 else 4)


def _in_root_class(tree: Outline, root: int) -> np.ndarray:
    return (tree.parent < 0) & (3 * tree.residual > root) & (tree.residual <= root)


def _seconds(r: np.ndarray, s: np.ndarray, shape: Shape) -> np.ndarray:
    """The cost of nodes in a shape. One with too large a residual is cut into a chain."""
    fits = (s <= shape.separator) & (r + s <= sum(shape))
    return np.where(fits, -(-r // shape.residual) * node_seconds(*shape), np.inf)


def choose_layout(tree: Outline, accelerator: bool) -> Layout:
    """The layout that makes a pass over `tree` cheapest. Tiles are too small for an accelerator."""
    base = int(tree.width.max()) + 1
    keys, counts = np.unique((tree.residual * base + tree.separator), return_counts=True)
    # Only a root has an empty separator, so the distinct sizes can stand in for the tree.
    r, s = np.divmod(keys, base)
    sizes = Outline(np.where(s == 0, -1, 0), r, s)

    def price(layout: Layout) -> float:
        rooted = np.where(_in_root_class(sizes, layout.root), node_seconds(layout.root, 0), np.inf)
        seconds = counts @ np.minimum.reduce([rooted, *_costs(sizes, layout)])
        return burden(seconds, len(layout.classes))

    largest = int(r[s == 0].max())
    options = []
    for root in (0, round_up(largest + largest // 16, steps=2 if largest <= 32 else 8)):
        rest = ~_in_root_class(sizes, root)
        options.append(Layout(_choose_shapes(r[rest], s[rest], counts[rest], np.inf), root))
    # On a narrower tree tiles gain nothing in the pass, and slow its tangent.
    if not accelerator and base > 6 * TILE:
        options.append(Layout(_choose_shapes(r, s, counts, tiled_seconds(r, s, TILE)), tile=TILE))
    return min(options, key=price)


def _costs(tree: Outline, layout: Layout) -> list[np.ndarray]:
    """The cost of each node in each shape, and last in tiles."""
    costs = [_seconds(tree.residual, tree.separator, shape) for shape in layout.shapes]
    if layout.tile:
        costs.append(tiled_seconds(tree.residual, tree.separator, layout.tile))
    return costs


def _choose_shapes(
    r: np.ndarray, s: np.ndarray, counts: np.ndarray, otherwise: Any
) -> tuple[Shape, ...]:
    """Add the shape that saves most, one at a time, and then revisit each choice.

    `otherwise` is the cost of each size of node if it takes none of them.
    """
    if not len(r):
        return ()
    rungs = [1]
    while rungs[-1] < (r + s).max():
        rungs.append(_rung(rungs[-1] + 1))
    shapes = [Shape(a, b) for b in rungs for a in rungs if b <= 8 * a and a <= 4 * b]
    table = np.stack([np.minimum(_seconds(r, s, shape), otherwise) * counts for shape in shapes])
    separator, width = np.array([(shape.separator, sum(shape)) for shape in shapes]).T

    def extend(chosen: list[int]) -> tuple[list[int], float]:
        totals = np.minimum(table, table[chosen].min(axis=0, initial=np.inf)).sum(axis=1)
        for other in chosen:
            totals[(separator - separator[other]) * (width - width[other]) < 0] = np.inf
        return [*chosen, int(totals.argmin())], float(totals.min())

    chosen, total = extend([])
    while len(chosen) < MOST_SHAPES:
        more, less = extend(chosen)
        for _ in more:
            more, less = extend(more[1:])
        if burden(less, 1) > burden(total, 0):
            break
        chosen, total = more, less
    return tuple(sorted({shapes[k] for k in chosen}, key=lambda s: (s.separator, s.residual)))


def classify(tree: Outline, layout: Layout) -> np.ndarray:
    """The class of each node in `layout.classes`.

    No node has an earlier class than its children, so a pass takes the classes one by one.
    """
    kind = np.zeros(len(tree.parent), dtype=np.int64)
    rooted = _in_root_class(tree, layout.root)
    if len(costs := _costs(tree, layout)) > 1:
        cheapest = np.argmin(costs, axis=0)
        for later in range(1, len(costs)):
            kind += subtree_sums(tree.parent, cheapest >= later) > 0
    return np.where(rooted, len(layout.shapes), kind)


def fill(nodes: Nodes, layout: Layout) -> tuple[Nodes, np.ndarray]:
    """Cut and merge nodes until each residual fits its class snugly. Also returns the classes."""
    kind = classify(nodes.outline, layout)
    room = np.array([shape.residual for shape in layout.classes])[kind]
    if layout.tile:
        room = np.where(kind == len(layout.shapes), -(-nodes.residuals.sizes // room) * room, room)
    nodes, origin = _cut(nodes, room)
    kind = kind[origin]

    # A child can join its parent wherever the parent has room, which stands in for its separator.
    outline = Outline(nodes.parent, nodes.residuals.sizes, room[origin])
    top, outline, group = merge(outline, lambda r, _, up_r, up_room: r + up_r <= up_room)
    return nodes.merged(top, outline, group), kind[top]


def _cut(nodes: Nodes, room: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """Make a chain of each node whose residual exceeds `room`, and say where each link is from."""
    residual = nodes.residuals.sizes
    pieces = -(-residual // room)
    origin = np.repeat(np.arange(len(room)), pieces)
    if len(origin) == len(room):
        return nodes, origin
    index = ranges(np.zeros_like(pieces), pieces)
    # The top link is the short one, which keeps the separators below it small.
    end = residual[origin] - (pieces[origin] - 1 - index) * room[origin]
    start = np.maximum(end - room[origin], 0)
    last = np.cumsum(pieces) - 1
    above = np.where(nodes.parent < 0, -1, last[nodes.parent])
    every = np.arange(len(origin))
    parent = np.where(index == 0, above[origin], every - 1)

    old = nodes.separators.take(origin)
    earlier = nodes.residuals.values[ranges(nodes.residuals.offsets[origin], start)]
    rows = np.concatenate([old.rows, np.repeat(every, start)])
    separators = Ragged.from_sets(rows, np.concatenate([old.values, earlier]), len(origin))
    return Nodes(parent, Ragged.from_sizes(end - start, nodes.residuals.values), separators), origin
