"""Choose a method and a junction tree by predicted time, and refuse what cannot fit in memory.

The constants are measured on one CPU with ordinary data. Only their ratios matter.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.forest import depths
from jaxggm.graph.junction import JunctionTree, junction_tree
from jaxggm.graph.model import Graph
from jaxggm.graph.primes import PrimeParts, prime_parts
from jaxggm.memory import available, require
from jaxggm.schedule.coarsen import Outline
from jaxggm.schedule.front_shapes import node_seconds
from jaxggm.schedule.patches import STRONG, VERY_STRONG
from jaxggm.schedule.widths import NARROW, sweep_seconds, tour_bytes

# Up to this many vertices, one front serves the level pass as well as a tree does.
TINY = 32
# A decomposition pays when the parts that iterate hold at most this share of the vertices.
_CORE_SHARE = 0.5


# An iteration limit that is none.
ALL = 2**31 - 1
# DFA follows another method at once if it is predicted to be at most this many times slower, and
# is a last resort up to the second ratio, or up to a second.
_RIVAL, _RESORT = 4, 30
# Up to this many vertices times parameters, factoring Newton's equations is a last resort too.
_DIRECT_RESORT = 1 << 17
# Up to this many vertices, DFA ends any fit sooner than patches compile.
_FIELD = 1000
# From this many vertices, the cores share a fit.
_SHARED = 5000


class Leg(NamedTuple):
    """One method's turn in a fit, which lasts `budget` iterations unless it ends sooner.

    Attributes
    ----------
    skips
        The leg is skipped if the mean squared correlation on the edges is between these bounds.
    resort
        The leg is compiled only when a fit has come to it, so a traced fit goes without.
    """

    name: str
    budget: int = ALL
    skips: tuple[float, ...] = ()
    resort: bool = False


class Choice(NamedTuple):
    """A method, the tree that it runs on if any, and the parts if the graph is to be cut.

    `dfa_ratio` is the predicted time of DFA over that of the method, or infinite to leave DFA out.
    """

    method: str
    tree: JunctionTree | None = None
    parts: PrimeParts | None = None
    dfa_ratio: float = np.inf


def legs_of(
    graph: Graph, choice: Choice, automatic: bool, direct: bool, accelerator: bool
) -> tuple[Leg, ...]:
    """The methods of a fit in order. `direct` says that Newton's equations can be factored.

    The time of DFA depends least on the data. That of the others grows with the correlations.
    """
    name, newton = choice.method, Leg("newton", 150)
    opening = Leg("quasi-newton", 100 if direct else 1000)
    # Newton's own steps begin at the formula for a forest, which leaves them little to do.
    forest = name == "newton" and graph.m <= 1.02 * np.count_nonzero(graph.degrees)
    if not automatic:
        return (opening, Leg(name)) if name == "newton" and not forest else (Leg(name),)
    # A real field may need more sweeps than would elsewhere mean that the estimate barely exists.
    dfa = Leg("dfa", 96 if graph.p > _FIELD else 48)
    first = {"newton": opening, "dense": Leg("dense", 96), "dfa": dfa}[name]
    resort: tuple[Leg, ...] = (Leg("dfa", 256, resort=True),) if choice.dfa_ratio <= _RESORT else ()
    if not direct and graph.p * (graph.p + graph.m) <= _DIRECT_RESORT:
        resort = (Leg("direct-newton", 150, resort=True), *resort)
    if choice.parts is not None:
        return Leg("parts", 100), newton, *resort
    if forest:
        return newton, *resort
    if accelerator or direct:
        return first, newton, *resort
    # Where the only short cycles are squares, DFA needs dozens of sweeps on the smoothest fields.
    squares = graph.p > _FIELD and not graph.share_in_triangles and graph.degrees.max() <= 8
    until = VERY_STRONG if squares else np.inf
    if name != "dfa" and choice.dfa_ratio <= _RIVAL:
        skips = STRONG, until if name == "newton" else np.inf
        return Leg(first.name, min(first.budget, 64), skips), dfa, newton, *resort
    if name == "dfa" and squares:
        return Leg("quasi-newton", 64, (-1, until), resort=True), first, newton, *resort
    return first, newton, *resort


def outline_of(tree: JunctionTree) -> Outline:
    """The sizes of a tree's nodes."""
    return Outline(tree.parent, tree.residuals.sizes, tree.separators.sizes)


def dfa_seconds(tree: Outline) -> float:
    """A whole fit by DFA. The time of a sweep is an underestimate on a narrow tree."""
    return (30 if tree.width.max() <= NARROW else 16) * sweep_seconds(tree)


def pass_seconds(tree: Outline, accelerator: bool) -> float:
    """The level pass, up and down."""
    work = 2 * float(node_seconds(tree.residual, tree.separator).sum())
    levels = int(depths(tree.parent).max()) + 1
    return work / 50 + 1e-4 * levels if accelerator else work + 2e-6 * levels


def gains_from_cores(graph: Graph, tree: JunctionTree) -> bool:
    """Whether a pass is long enough to repay the waiting and compiling that a split brings."""
    return graph.p >= _SHARED and not graph.has_few_cycles and tree.width <= graph.p / 16


def dense_seconds(graph: Graph) -> float:
    """A whole fit by the dense method: some thirty sweeps and two inverses."""
    p, degrees = graph.p, graph.degrees.astype(float)
    room = max(16.0, degrees.max())
    sweep = 0.3e-9 * p * (degrees.sum() + 8 * p) + 0.2e-9 * room * (degrees**2).sum()
    return float(30 * sweep + 2e-10 * p**3)


def fit_seconds(graph: Graph, tree: Outline, accelerator: bool) -> dict[str, float]:
    """A whole fit by each method that suits the device."""
    # The formula for a forest starts Newton's method at the estimate when cycles are few and long.
    # Otherwise triangles and hubs slow it, and it must also earn its longer compilation.
    hubs = int(graph.degrees.max(initial=0)) > 20 * graph.m / graph.p
    passes = 3 if graph.has_few_cycles else 20 + 50 * graph.share_in_triangles + 25 * hubs
    vectors = 0 if accelerator else 2e-4 + 5e-8 * (graph.p + graph.m)
    handicap = 0 if accelerator or graph.has_few_cycles else 0.08
    seconds = {"newton": passes * (pass_seconds(tree, accelerator) + vectors) + handicap}
    if not accelerator:
        seconds |= {"dfa": dfa_seconds(tree), "dense": dense_seconds(graph)}
    return seconds


def bytes_needed(graph: Graph, method: str, tree: Outline | None) -> int:
    """The peak memory of a float64 fit, with its plan."""
    vectors = 400 * (graph.p + graph.m)
    if tree is None or method not in ("dfa", "newton"):
        return 48 * graph.p**2 + vectors
    if method == "dfa":
        return tour_bytes(tree) + vectors
    return _pass_bytes(tree) + 2 * vectors


def _pass_bytes(tree: Outline) -> int:
    """The padded factor and its tangent, the links, and the fronts that are live at once."""
    width = tree.width.astype(float)
    return int(56 * (tree.residual * width).sum() + 64 * width.max() ** 2)


def dfa_ratio(graph: Graph, tree: Outline, seconds: float) -> float:
    """The time of DFA on a CPU over `seconds`, or infinite if it cannot fit in memory."""
    needed, predicted = bytes_needed(graph, "dfa", tree), dfa_seconds(tree)
    if needed > 1 << 26 and needed > available():
        return np.inf
    return min(predicted / seconds, _RESORT) if predicted < 1 else predicted / seconds


def level_tree(
    graph: Graph, known: JunctionTree | None, triangulation: Any, accelerator: bool
) -> JunctionTree:
    """A tree for the level pass: `known`, unless that was chosen for DFA and is too deep."""
    if known is not None:
        outline = outline_of(known)
        shallow = outline._replace(parent=np.full(1, -1))
        settled = known.triangulation == "given" or triangulation != "auto"
        if settled or pass_seconds(outline, accelerator) < 1.3 * pass_seconds(shallow, accelerator):
            admit(graph, "newton", outline)
            return known
    return _tree(graph, ("newton",), triangulation, accelerator)


def choose_split(
    graph: Graph, method: str, triangulation: Any, accelerator: bool, devices: int
) -> Choice:
    """Newton's method, which alone can be split, for so many devices."""
    if method not in ("auto", "newton"):
        raise InputError(
            f"Method {method!r} takes one step after another, and cannot be split over devices. "
            "Use method='newton' or 'auto', or leave out devices."
        )
    tree = _tree(graph, ("newton",), triangulation, accelerator, devices)
    seconds = fit_seconds(graph, outline_of(tree), False)["newton"]
    return Choice("newton", tree, None, dfa_ratio(graph, outline_of(tree), seconds))


def choose(
    graph: Graph, method: str, triangulation: Any, accelerator: bool, cut: bool = True
) -> Choice:
    """Settle `method`, which may be `"auto"`. Only then, and with `cut`, is the graph cut."""
    if method in ("dfa", "newton"):
        return Choice(method, _tree(graph, (method,), triangulation, accelerator))
    if method == "localized":
        return Choice(method, _tree(graph, ("dfa",), triangulation, accelerator=False))
    if method != "auto":
        admit(graph, method, None)
        return Choice(method)

    tree = _tree(graph, ("dfa", "newton", "dense"), triangulation, accelerator)
    if cut and tree.width <= 2 and tree.fill == 0:
        return Choice("newton", tree)
    seconds = fit_seconds(graph, outline_of(tree), accelerator)
    best = "dense" if graph.p <= TINY and not accelerator else min(seconds, key=seconds.__getitem__)
    # On an accelerator DFA is the last resort, and runs on the host.
    on_cpu = fit_seconds(graph, outline_of(tree), False)[best] if accelerator else seconds[best]
    ratio = dfa_ratio(graph, outline_of(tree), on_cpu)
    if cut and (tree.fill == 0 or graph.p > 200):
        parts = prime_parts(graph, tree)
        core = parts.members.sizes[~parts.complete].sum()
        if core <= _CORE_SHARE * graph.p:
            return Choice("newton", tree, parts, ratio)
    if best == "newton":
        tree = level_tree(graph, tree, triangulation, accelerator)
    return Choice(best, tree, None, ratio)


def _tree(
    graph: Graph, methods: tuple[str, ...], triangulation: Any, accelerator: bool, devices: int = 1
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

    def refuse(*shape: np.ndarray) -> None:
        times = seconds(shape)
        admit(
            graph,
            min(times, key=times.__getitem__),
            Outline(*shape),
            devices * available() if devices > 1 else None,
        )

    return junction_tree(graph, triangulation, cost=cost, admit=refuse)


def admit(graph: Graph, method: str, tree: Outline | None, limit: int | None = None) -> None:
    """Refuse a fit that needs more than `limit` bytes, or else than the host's memory."""
    width = "" if tree is None else f" whose junction tree has width {tree.width.max():,}"
    what = f"A fit by {method!r} of a graph of {graph.p:,} vertices{width}"
    require(bytes_needed(graph, method, tree), what, limit)
