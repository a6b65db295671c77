"""The figures that `jaxggm inspect` shows."""

from typing import Any

from jaxggm.arrays.plan import analyse
from jaxggm.graph.forest import depths
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.primes import prime_parts
from jaxggm.kernels.compiling import on_accelerator
from jaxggm.schedule.choice import bytes_needed, choose, outline_of
from jaxggm.schedule.closed_form import core_of
from jaxggm.schedule.footprint import footprint


def describe(
    graph: Any, method: str = "auto", triangulation: Any = "auto", devices: int | None = None
) -> dict[str, Any]:
    """The junction tree of a graph, the method that would fit it, and the memory needed."""
    graph, triangulation, choice = analyse(graph, None, method, triangulation, devices or 1)
    tree = choice.tree or junction_tree(graph, triangulation)
    parts = choice.parts or prime_parts(graph, tree)
    name = choice.method
    if choice.parts is not None and not parts.complete.all():
        name = choose(core_of(graph, parts)[0], "auto", "auto", on_accelerator(), cut=False).method
    split = {}
    if devices is not None:
        needed = footprint(graph, tree, on_accelerator(), devices)
        split = {"bytes_per_device": needed.per_device, "bytes_exchanged": needed.exchanged}
    return {
        "p": graph.p,
        "m": graph.m,
        "triangulation": tree.triangulation,
        "tree_nodes": len(tree.parent),
        "tree_depth": int(depths(tree.parent).max()) + 1,
        "width": tree.width,
        "fill": tree.fill,
        "parts": len(parts.complete),
        "incomplete_parts": int((~parts.complete).sum()),
        "method": name,
        "memory_bytes": bytes_needed(graph, choice.method, outline_of(tree)),
        **split,
    }
