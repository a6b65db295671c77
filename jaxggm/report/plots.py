"""Pictures of a junction tree and of intervals, and the way in to that of a network."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.report.canvas import (
    GREY,
    INK,
    NEGATIVE,
    PAPER,
    POSITIVE,
    axes_or_new,
    bare_axes,
    legend_below,
    require_matplotlib,
    short,
)
from jaxggm.report.network_plot import draw_network
from jaxggm.report.positions import layout

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from jaxggm.graph.junction import JunctionTree
    from jaxggm.graph.model import Graph

__all__ = [
    "GREY", "INK", "NEGATIVE", "PAPER", "POSITIVE", "axes_or_new", "draw_intervals",
    "draw_junction_tree", "draw_network", "require_matplotlib",
]  # fmt: skip

_MAX_OUTLINE_NODES = 40
_MAX_NAMED_INTERVALS = 130


def draw_junction_tree(graph: Graph, ax: Axes | None = None, triangulation: str = "auto") -> Axes:
    """Draw the junction tree of a graph.

    A tree of up to 40 nodes is an outline that lists the variables of each node. A larger one is a
    network whose nodes are coloured by their number of variables.
    """
    from jaxggm.graph.junction import junction_tree

    tree = junction_tree(graph, triangulation)
    count = len(tree.parent)
    listed = count <= _MAX_OUTLINE_NODES
    ax = _draw_outline(tree, graph.nodes, ax) if listed else _draw_dots(tree, ax)
    title = f"Junction tree (nodes: {count:,}, width: {tree.width:,})"
    ax.set_title(title, fontsize=10, loc="left")
    return ax


def _draw_outline(tree: JunctionTree, nodes: Sequence[Hashable], ax: Axes | None) -> Axes:
    from jaxggm.graph.forest import depths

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
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    lines: Any = xy[edges]
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.6, zorder=1))
    order = np.argsort(tree.widths, kind="stable")
    widths = tree.widths[order]
    areas = np.clip(unit, 4, 12) ** 2 * (0.2 + 1.3 * widths / tree.width)
    x, y = xy[order].T
    dots = ax.scatter(x, y, s=areas, c=widths, cmap="viridis_r", vmin=0, linewidths=0)
    ticks = MaxNLocator(integer=True)
    ax.figure.colorbar(dots, ax=ax, shrink=0.5, ticks=ticks, label="variables in the node")
    return ax


def draw_intervals(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw an interval for each edge, in order of the estimates.

    Parameters
    ----------
    table : DataFrame
        With the columns source, target, estimate, lower and upper. Up to 130 rows are named.
    ax : matplotlib Axes, optional
        By default a new figure is made.
    """
    table = table.sort_values("estimate", kind="stable")
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(dtype=float).T
    rows = np.arange(len(table))
    named = len(table) <= _MAX_NAMED_INTERVALS
    ax = axes_or_new(ax, 7.5, 1.6 + 0.19 * len(table) if named else 7)
    ax.axvline(0, color=INK, linewidth=0.7)
    kinds = (
        (lower > 0, POSITIVE, "above 0"),
        (upper < 0, NEGATIVE, "below 0"),
        (~((lower > 0) | (upper < 0)), GREY, "interval covers 0"),
    )
    thickness = 1.8 if named else float(np.clip(300 / len(table), 0.3, 1.8))
    handles = []
    for chosen, colour, label in kinds:
        if chosen.any():
            ax.hlines(rows[chosen], lower[chosen], upper[chosen], colour, linewidth=thickness)
            handles += ax.plot([], [], color=colour, label=label)
    ax.scatter(estimate, rows, s=14 if named else 1, c=INK, linewidths=0, zorder=3)
    if named:
        pairs = zip(table["source"], table["target"], strict=True)
        labels = [f"{short(source)} \u2013 {short(target)}" for source, target in pairs]
        ax.set_yticks(rows, labels, fontsize=8, parse_math=False)
        ax.grid(axis="y", color=PAPER)
    else:
        ax.set(yticks=[], ylabel=f"{len(table):,} edges, in order of their estimates")
    ax.set(xlabel="partial correlation", ylim=(-1, len(table)), axisbelow=True)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    if handles:
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        ax.legend(handles=handles, fontsize=9, frameon=False, **above)
    return ax
