"""Choose a method and a junction tree by predicted time, and refuse what cannot fit in memory.

The constants are measured on one CPU with ordinary data. Only their ratios matter.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.forest import depths
from jaxggm.graph.junction import JunctionTree, junction_tree
from jaxggm.graph.model import Graph
from jaxggm.graph.primes import PrimeParts, prime_parts
from jaxggm.memory import require
from jaxggm.schedule.coarsen import Outline
from jaxggm.schedule.front_shapes import node_seconds
from jaxggm.schedule.widths import pivot_seconds

# Up to this many vertices, one front serves the level pass as well as a tree does.
TINY = 32
# A decomposition pays when the parts that iterate hold at most this share of the vertices.
_CORE_SHARE = 0.5


class Choice(NamedTuple):
    """A method, the tree that it runs on if any, and the parts if the graph is to be cut."""

    method: str
    tree: JunctionTree | None = None
    parts: PrimeParts | None = None


def outline_of(tree: JunctionTree) -> Outline:
    """The sizes of a tree's nodes."""
    return Outline(tree.parent, tree.residuals.sizes, tree.separators.sizes)


def sweep_seconds(tree: Outline) -> float:
    """One DFA sweep."""
    width = np.maximum(1.2 * tree.width, 4)
    return float((pivot_seconds(width) * (5 * tree.residual + 2 * tree.separator + 5)).sum())


def pass_seconds(tree: Outline, accelerator: bool) -> float:
    """The level pass, up and down."""
    work = 2 * float(node_seconds(tree.residual, tree.separator).sum())
    levels = int(depths(tree.parent).max()) + 1
    return work / 50 + 1e-4 * levels if accelerator else work + 2e-6 * levels


def dense_seconds(graph: Graph) -> float:
    """A whole fit by the dense method: some thirty sweeps and two inverses."""
    p, degrees = graph.p, graph.degrees.astype(float)
    room = max(16.0, degrees.max())
    sweep = 0.3e-9 * p * (degrees.sum() + 8 * p) + 0.2e-9 * room * (degrees**2).sum()
    return float(30 * sweep + 2e-10 * p**3)


def fit_seconds(graph: Graph, tree: Outline, accelerator: bool) -> dict[str, float]:
    """A whole fit by each method that suits the device."""
    # The formula for a forest starts Newton's method at the estimate when cycles are few and long.
    # Its preconditioner sees single edges, and is weak where they form triangles.
    passes = 3 if graph.has_few_cycles else 48 + 200 * graph.share_in_triangles
    seconds = {"newton": passes * pass_seconds(tree, accelerator)}
    if not accelerator:
        seconds |= {"dfa": 28 * sweep_seconds(tree), "dense": dense_seconds(graph)}
    return seconds


def bytes_needed(graph: Graph, method: str, tree: Outline | None) -> int:
    """The peak memory of a float64 fit, with its plan."""
    vectors = 400 * (graph.p + graph.m)
    if tree is None or method not in ("dfa", "newton"):
        return 48 * graph.p**2 + vectors
    squares = tree.width.astype(float) ** 2
    return int((16 if method == "dfa" else 56) * squares.sum() + 48 * squares.max()) + vectors


def level_tree(
    graph: Graph, known: JunctionTree | None, triangulation: Any, accelerator: bool
) -> JunctionTree:
    """A tree for the level pass: `known`, unless that was chosen for DFA and is too deep."""
    if known is not None:
        outline = outline_of(known)
        shallow = outline._replace(parent=np.full(1, -1))
        settled = known.triangulation == "given" or triangulation != "auto"
        if settled or pass_seconds(outline, accelerator) < 1.3 * pass_seconds(shallow, accelerator):
            _admit(graph, "newton", outline)
            return known
    return _tree(graph, ("newton",), triangulation, accelerator)


def choose(
    graph: Graph, method: str, triangulation: Any, accelerator: bool, cut: bool = True
) -> Choice:
    """Settle `method`, which may be `"auto"`. Only then, and with `cut`, is the graph cut."""
    if method in ("dfa", "newton"):
        return Choice(method, _tree(graph, (method,), triangulation, accelerator))
    if method == "localized":
        return Choice(method, _tree(graph, ("dfa",), triangulation, accelerator=False))
    if method != "auto":
        _admit(graph, method, None)
        return Choice(method)

    tree = _tree(graph, ("dfa", "newton", "dense"), triangulation, accelerator)
    if cut and tree.width <= 2 and tree.fill == 0:
        return Choice("newton", tree)
    seconds = fit_seconds(graph, outline_of(tree), accelerator)
    best = "dense" if graph.p <= TINY and not accelerator else min(seconds, key=seconds.__getitem__)
    if cut and (tree.fill == 0 or graph.p > 200):
        parts = prime_parts(graph, tree)
        core = parts.members.sizes[~parts.complete].sum()
        if core <= _CORE_SHARE * graph.p:
            return Choice("newton", tree, parts)
    if best == "newton":
        tree = level_tree(graph, tree, triangulation, accelerator)
    return Choice(best, tree)


def _tree(
    graph: Graph, methods: tuple[str, ...], triangulation: Any, accelerator: bool
) -> JunctionTree:
    """The tree on which the best of `methods` is fastest."""

    def seconds(shape: tuple[np.ndarray, ...]) -> dict[str, float]:
        every = fit_seconds(graph, Outline(*shape), accelerator and methods != ("dfa",))
        return {name: every[name] for name in methods if name in every}

    def cost(*shape: np.ndarray) -> float:
        _, r, s = shape
        fill = int((r * (r - 1) // 2 + r * s).sum()) - graph.m
        # A nearly chordal graph is going to be cut, and the least fill gives the smallest parts.
        if len(methods) > 1 and fill <= _CORE_SHARE * graph.p:
            return -1 / (1 + fill)
        return min(each for name, each in seconds(shape).items() if name != "dense")

    def admit(*shape: np.ndarray) -> None:
        times = seconds(shape)
        _admit(graph, min(times, key=times.__getitem__), Outline(*shape))

    return junction_tree(graph, triangulation, cost=cost, admit=admit)


def _admit(graph: Graph, method: str, tree: Outline | None) -> None:
    width = "" if tree is None else f" whose junction tree has width {tree.width.max():,}"
    what = f"A fit by {method!r} of a graph of {graph.p:,} vertices{width}"
    require(bytes_needed(graph, method, tree), what)
