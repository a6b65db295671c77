"""Pictures of a fitted network, a junction tree and bootstrap intervals."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.report.positions import layout, off_the_edges

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from jaxggm.graph.junction import JunctionTree
    from jaxggm.graph.model import Graph

# Blue and vermilion of Okabe and Ito's palette, which every kind of colour blindness tells apart.
POSITIVE, NEGATIVE = "#0072B2", "#D55E00"
INK, GREY, PAPER = "#222222", "#8A8A8A", "#F4F4F4"

_MAX_LABELS = 80
_MAX_OUTLINE_NODES = 40
_MAX_NAMED_INTERVALS = 130


def require_matplotlib() -> Any:
    """Import pyplot, or say how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib. Run `pip install ".[plot]"` in a clone of jaxggm, or '
            "`pip install matplotlib`."
        ) from error
    return pyplot


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    return require_matplotlib().subplots(figsize=(width, height), layout="constrained")[1]


def _short(name: Hashable, limit: int = 28) -> str:
    """A long name loses its middle, since names often differ only at their ends."""
    text = str(name)
    return text if len(text) <= limit else f"{text[: limit - 9]}\u2026{text[-8:]}"


def draw_network(
    nodes: Sequence[Hashable],
    edges: np.ndarray,
    partial_correlations: np.ndarray,
    ax: Axes | None = None,
) -> Axes:
    """Draw a graph whose edges show the sign and size of their partial correlations.

    Parameters
    ----------
    nodes : sequence of p labels
        They are shown when there are at most 80.
    edges : (m, 2) array of positions
    partial_correlations : (m,) array
    ax : matplotlib Axes, optional
        By default a new figure is made.
    """
    p, edges = len(nodes), np.asarray(edges, dtype=np.int64).reshape(-1, 2)
    values = np.nan_to_num(np.asarray(partial_correlations, dtype=float))
    largest = np.abs(values).max(initial=0.0) or 1.0
    strength = np.abs(values) / largest
    named = p <= _MAX_LABELS
    # Strong edges pull harder in a small graph; in a large one that would only bend a lattice.
    rank = np.searchsorted(np.sort(strength), strength) / max(len(edges), 1)
    pull = min(len(edges) / (3 * p), 1.2) if named else 0
    xy = layout(p, edges, 1 + pull * (0.5 - rank))
    if named:
        xy = off_the_edges(xy, edges)
    ax, unit = _canvas(ax, xy)
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    thickest = float(np.clip(unit / 4, 1.5, 5.0 if named else 3.0))

    def style(share: np.ndarray, negative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        colours = to_rgba_array([POSITIVE, NEGATIVE])[negative.astype(int)]
        colours[:, 3] = 0.3 + 0.7 * share
        return colours, thickest * (0.12 + 0.88 * share)

    order = np.argsort(strength, kind="stable")
    colours, widths = style(strength[order], values[order] < 0)
    lines: Any = xy[edges[order]]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=widths, zorder=1))
    if named:
        _draw_named_vertices(ax, xy, edges, [_short(node) for node in nodes], unit)
    else:
        x, y = xy.T
        ax.scatter(x, y, s=np.clip(unit / 6, 0.5, 4) ** 2, c=INK, linewidths=0, zorder=2)
    if len(edges):
        top = float(f"{largest:.1g}")
        keys = np.array([top, top / 2, -top / 2, -top])
        handles = [
            ax.plot([], [], color=colour, linewidth=width, label=f"{key:+.2g}")[0]
            for key, colour, width in zip(
                keys, *style(np.minimum(np.abs(keys) / largest, 1), keys < 0), strict=True
            )
        ]
        _legend_below(ax, handles, "partial correlation")
    return ax


def _legend_below(ax: Axes, handles: list[Any], title: str | None = None) -> None:
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 4}
    ax.legend(handles=handles, title=title, frameon=False, fontsize=9, title_fontsize=9, **place)


def _canvas(ax: Axes | None, xy: np.ndarray) -> tuple[Axes, float]:
    """Bare axes around the points, and the length in printer's points of one unit on them."""
    margin = 0.5 + 0.02 * np.ptp(xy, axis=0).max()
    low, high = xy.min(axis=0) - margin, xy.max(axis=0) + margin
    span = high - low
    inches = float(np.clip(3 + 1.1 * np.sqrt(len(xy)), 4, 11))
    ax = _axes(ax, inches, inches * min(span[1] / span[0], 1.2) + 0.7)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    box = ax.get_window_extent()
    return ax, float((np.array([box.width, box.height]) / span).min() * 72 / ax.figure.dpi)


def _draw_named_vertices(
    ax: Axes, xy: np.ndarray, edges: np.ndarray, labels: list[str], unit: float
) -> None:
    """Short names go inside their vertices, and long ones beside them where there is most room."""
    size = 9 if len(labels) <= 40 else 7
    longest = max(map(len, labels))
    inside = longest <= 4
    diameter = size * (1.2 + 0.5 * max(longest, 2)) if inside else 9.0
    x, y = xy.T
    ax.scatter(x, y, s=diameter**2, c=PAPER, edgecolors=INK, linewidths=0.9, zorder=2)
    halves = np.array([[0.29 * size * len(label), 0.65 * size] for label in labels])
    offsets = np.zeros_like(xy) if inside else _label_offsets(xy * unit, edges, halves)
    # A white stroke around the letters would turn them into outlines in an SVG file.
    backing = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.7}
    for label, point, offset in zip(labels, xy, offsets, strict=True):
        ax.annotate(
            label,
            tuple(point),
            tuple(offset),
            textcoords="offset points",
            ha="center",
            va="center_baseline",
            color=INK,
            fontsize=size,
            parse_math=False,
            bbox=None if inside else backing,
        )


def _label_offsets(xy: np.ndarray, edges: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """For each label, the one of eight places around its vertex that covers least. In points."""
    sides = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
    gaps = 7 * sides / np.linalg.norm(sides, axis=1, keepdims=True)
    along = np.linspace(0, 1, 25)[:, None, None]
    ink = (along * xy[edges[:, 0]] + (1 - along) * xy[edges[:, 1]]).reshape(-1, 2)
    offsets = np.zeros_like(xy)
    for _ in range(3):
        for k, half in enumerate(halves):
            choices = sides * half + gaps
            centres = (xy[k] + choices)[:, None]
            others = np.arange(len(xy)) != k
            labels = np.abs(centres - (xy + offsets)[others]) < half + halves[others]
            vertices = np.abs(centres - xy[others]) < half + 8
            lines = np.abs(centres - ink) < half + 1
            cover = [hits.all(axis=2).sum(axis=1) for hits in (labels, vertices, lines)]
            offsets[k] = choices[np.argmin(1000 * (cover[0] + cover[1]) + cover[2])]
    return offsets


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
        return ", ".join(_short(nodes[v]) for v in vertices[: 5 if more else 6]) + more

    count, depth = len(tree.parent), depths(tree.parent)
    texts = [(names(tree.residuals[k]), names(tree.separators[k])) for k in range(count)]
    letters = np.array([len(new + shared) for new, shared in texts])
    width = max(5, 1 + (0.25 * depth + 0.075 * letters).max())
    ax = _axes(ax, width, 0.3 * count + 1)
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
    _legend_below(ax, [ax.plot([], [], "s", color=c, label=text)[0] for c, text in keys.items()])
    return ax


def _draw_dots(tree: JunctionTree, ax: Axes | None) -> Axes:
    children = np.flatnonzero(tree.parent >= 0)
    edges = np.column_stack([tree.parent[children], children])
    xy = layout(len(tree.parent), edges, np.ones(len(edges)))
    ax, unit = _canvas(ax, xy)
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
    ax = _axes(ax, 7.5, 1.6 + 0.19 * len(table) if named else 7)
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
        labels = [f"{_short(source)} \u2013 {_short(target)}" for source, target in pairs]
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
