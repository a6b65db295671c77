"""The picture of a junction tree, and the way in to those of a network and of intervals."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxggm.graph.forest import depths
from jaxggm.graph.junction import JunctionTree, junction_tree
from jaxggm.graph.model import Graph
from jaxggm.report.canvas import (
    GREY,
    INK,
    POSITIVE,
    Axes,
    axes_or_new,
    bare_axes,
    legend_below,
    mpl,
    short,
)
from jaxggm.report.interval_plots import draw_intervals
from jaxggm.report.network_plot import draw_network
from jaxggm.report.positions import layout

__all__ = ["draw_intervals", "draw_junction_tree", "draw_network"]

_MAX_OUTLINE_NODES = 40


def draw_junction_tree(graph: Graph, ax: Axes | None = None, triangulation: str = "auto") -> Axes:
    """Draw the junction tree of a graph.

    A tree of up to 40 nodes is an outline that lists the variables of each node. A larger one is a
    network whose nodes are coloured by their number of variables.
    """
    tree = junction_tree(graph, triangulation)
    count = len(tree.parent)
    listed = count <= _MAX_OUTLINE_NODES
    ax = _draw_outline(tree, graph.nodes, ax) if listed else _draw_dots(tree, ax)
    title = f"Junction tree (nodes: {count:,}, width: {tree.width:,})"
    ax.set_title(title, fontsize=10, loc="left")
    return ax


def _draw_outline(tree: JunctionTree, nodes: Sequence[Hashable], ax: Axes | None) -> Axes:
    def names(vertices: np.ndarray) -> str:
        more = f" and {len(vertices) - 5} more" if len(vertices) > 6 else ""
        return ", ".join(short(nodes[v]) for v in vertices[: 5 if more else 6]) + more

    count, depth = len(tree.parent), depths(tree.parent)
    texts = [(names(tree.residuals[k]), names(tree.separators[k])) for k in range(count)]
    letters = np.array([len(new + shared) for new, shared in texts])
    width = max(5, 1 + (0.25 * depth + 0.075 * letters).max())
    ax = axes_or_new(ax, width, 0.3 * count + 1)
    for k, (parent, (new, shared)) in enumerate(zip(tree.parent, texts, strict=True)):
        if parent >= 0:
            elbow = [depth[parent], depth[parent], depth[k]], [parent, k, k]
            ax.plot(*elbow, color=GREY, linewidth=1, zorder=1)
        place: dict[str, Any] = {"xytext": (8, 0), "textcoords": "offset points", "va": "center"}
        place |= {"fontsize": 9, "parse_math": False}
        text = ax.annotate(new, (depth[k], k), color=POSITIVE, weight="bold", **place)
        ax.annotate(shared, (1, 0.5), xycoords=text, color=INK, **place)
    ax.scatter(depth, np.arange(count), s=30, c=POSITIVE, zorder=2)
    ax.set(xlim=(-0.5, 4 * width), ylim=(count - 0.5, -0.7))
    ax.set_axis_off()
    keys = {POSITIVE: "new in this node", INK: "shared with its parent"}
    legend_below(ax, [ax.plot([], [], "s", color=c, label=text)[0] for c, text in keys.items()])
    return ax


def _draw_dots(tree: JunctionTree, ax: Axes | None) -> Axes:
    children = np.flatnonzero(tree.parent >= 0)
    edges = np.column_stack([tree.parent[children], children])
    xy = layout(len(tree.parent), edges, np.ones(len(edges)))
    ax, unit = bare_axes(ax, xy)
    lines: Any = xy[edges]
    ax.add_collection(mpl.collections.LineCollection(lines, colors=GREY, linewidths=0.6, zorder=1))
    order = np.argsort(tree.widths, kind="stable")
    widths = tree.widths[order]
    areas = np.clip(unit, 4, 12) ** 2 * (0.2 + 1.3 * widths / tree.width)
    x, y = xy[order].T
    dots = ax.scatter(x, y, s=areas, c=widths, cmap="viridis_r", vmin=0, linewidths=0)
    ticks = mpl.ticker.MaxNLocator(integer=True)
    ax.figure.colorbar(dots, ax=ax, shrink=0.5, ticks=ticks, label="variables in the node")
    return ax
