"""The memory of Newton's method on each device, and what the devices exchange, before it is run."""

from typing import NamedTuple

from jaxggm.graph.junction import JunctionTree
from jaxggm.graph.model import Graph
from jaxggm.schedule.placement import placement_of
from jaxggm.schedule.shares import Sharing


class Footprint(NamedTuple):
    """Bytes: on each device; of those, for the top, whole vectors and the pool; and exchanged."""

    per_device: int
    top: int
    whole: int
    pool: int
    exchanged: int


def secant_depth(length: int, patched: bool) -> int:
    """How many steps to remember. A long history saves passes, but weighs on a large fit."""
    if patched and length <= 1 << 17:
        return 24
    return 16 if length <= 1 << 15 else 8 if length <= 1 << 20 else 5


def footprint(graph: Graph, tree: JunctionTree, accelerator: bool, devices: int) -> Footprint:
    """The figures for a float64 fit of a strongly correlated field, which needs most."""
    at, length = placement_of(tree, accelerator, devices), graph.p + graph.m
    common_vertices, _, common_edges, own = Sharing(graph, at).extents
    # The factors of K and of the preconditioner, room to make one in, and the links.
    residuals, pieces = at.room
    by_class = residuals * at.r * (3 * 8 * at.r + 4) + pieces * at.s * (3 * 8 * at.r + 20)
    # The pool is there twice. The widest front is taken apart in some five copies.
    fronts = 2 * 8 * at.pool_length + 5 * 8 * int((at.sizes * (at.r + at.s) ** 2).max())
    # For each value: the history, other vectors, and a patch's row.
    patches = 30 if not graph.share_in_triangles else 200
    vectors = 8 * own * (2 * secant_depth(length, True) + 20 + patches)
    return Footprint(
        per_device=int(by_class.sum() + fronts + vectors + 28 * length),
        top=int(by_class[at.below :].sum() + 2 * 8 * at.joint),
        whole=28 * length,
        pool=8 * at.pool_length,
        exchanged=8 * (at.joint + common_vertices + common_edges) * (devices > 1),
    )
