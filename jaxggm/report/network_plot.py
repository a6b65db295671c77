"""The picture of a network of partial correlations."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxggm.report import lettering
from jaxggm.report.canvas import (
    INK,
    NEGATIVE,
    PAPER,
    POSITIVE,
    Axes,
    bare_axes,
    legend_below,
    mpl,
    resize,
    short,
)
from jaxggm.report.plot_options import read_groups, read_labels, read_layout
from jaxggm.report.positions import network_layout

# Tints of Okabe and Ito's colours, light enough to write on.
_FILLS = ("#F2C35E", "#9AD2F2", "#66C5AB", "#F6EE8E", "#E0AFCA", "#B3B3B3", "#E69E66", "#7C9FE0")
_MOST_GROUPS_LISTED = 30
# Up to this many variables are all named, however crowded that is.
_ALWAYS_NAMED = 80
_LANDMARKS = 40
_SMALLEST_TYPE = 4.0
# A vector file with more lines than this is too heavy for a viewer, so they become an image.
_MOST_VECTOR_LINES = 50_000


def draw_network(
    nodes: Sequence[Hashable],
    edges: np.ndarray,
    partial_correlations: np.ndarray,
    ax: Axes | None = None,
    *,
    groups: Any = None,
    layout: Any = None,
    labels: Any = None,
    minimum: float = 0.0,
    maximum: float | None = None,
) -> Axes:
    """Draw a graph whose edges show the sign and size of their partial correlations.

    `edges` are `(m, 2)` positions in `nodes`, and the options are those of `Fit.plot`.
    """
    edges = np.asarray(edges, dtype=np.int64).reshape(-1, 2)
    values = np.nan_to_num(np.asarray(partial_correlations, dtype=float))
    names, codes = read_groups(nodes, groups)
    asked = read_labels(nodes, labels)
    xy = network_layout(nodes, edges, values) if layout is None else read_layout(nodes, layout)

    names = [short(name) for name in names]
    listed = 0 < len(names) <= _MOST_GROUPS_LISTED
    given = ax
    ax, unit = bare_axes(ax, xy)
    colours = _group_colours(len(names))
    if listed:
        _group_legend(ax, names, colours)
    shown = (np.abs(values) >= minimum) & (values != 0)
    largest = maximum or np.abs(values).max(initial=0.0)
    # The width of a line does not depend on the layout, so that `maximum` fixes the scale.
    thickest = float(np.clip(75 / np.sqrt(len(nodes)), 0.6, 6))
    _draw_edges(ax, xy[edges[shown]], values[shown], largest, thickest)
    if shown.any() or maximum:
        _edge_legend(ax, largest, thickest, minimum, bool(maximum or (values[shown] < 0).any()))
    strength = np.bincount(edges.ravel(), np.repeat(np.abs(values), 2), len(nodes))
    fills = colours[codes] if names else None
    _draw_vertices(ax, xy, unit, edges[shown], strength, fills, nodes, asked)
    if given is None:
        resize(ax, unit, 0.4 + lettering.text_widths(names).max() / 8 if listed else 0)
    return ax


def _line_styles(values: np.ndarray, largest: float, thickest: float) -> tuple[Any, np.ndarray]:
    """The colour and the width of each line. Weak ones fade, but none vanishes."""
    share = np.minimum(np.abs(values) / largest, 1)
    colours = mpl.colors.to_rgba_array([POSITIVE, NEGATIVE])[(values < 0).astype(int)]
    colours[:, 3] = np.minimum(0.2 + share**0.7, 1)
    return colours, 0.25 + thickest * share


def _draw_edges(
    ax: Axes, segments: Any, values: np.ndarray, largest: float, thickest: float
) -> None:
    order = np.argsort(np.abs(values), kind="stable")
    colours, widths = _line_styles(values[order], largest, thickest)
    lines = mpl.collections.LineCollection(
        segments[order], colors=colours, linewidths=widths, zorder=1
    )
    lines.set_rasterized(len(values) > _MOST_VECTOR_LINES)
    ax.add_collection(lines, autolim=False)


def _edge_legend(ax: Axes, largest: float, thickest: float, minimum: float, both: bool) -> None:
    # The largest value of one significant digit that the scale holds.
    digit = 10 ** np.floor(np.log10(largest) + 1e-9)
    top = digit * np.floor(largest / digit + 1e-9)
    keys = top * np.array([1, 0.5, -0.5, -1] if both else [1, 0.5, 0.1])
    keys = keys[np.abs(keys) >= min(minimum, top)]
    handles = [
        mpl.lines.Line2D([], [], color=colour, linewidth=width, solid_capstyle="butt", label=text)
        for colour, width, text in zip(
            *_line_styles(keys, largest, thickest),
            (f"{key:+.2g}".replace("-", "\u2212") for key in keys),
            strict=True,
        )
    ]
    hidden = f" (none below {minimum:g} in size is drawn)" if minimum else ""
    legend_below(ax, handles, f"partial correlation{hidden}")


def _group_colours(count: int) -> np.ndarray:
    """A colour for each group, and last that of the variables in none."""
    if count <= len(_FILLS):
        return mpl.colors.to_rgba_array([*_FILLS[:count], "white"])
    if count <= 20:
        colours = mpl.colormaps["tab20"](np.r_[0:20:2, 1:20:2][:count])
    else:
        colours = mpl.colormaps["turbo"](np.linspace(0.05, 0.95, count))
    return np.vstack([0.3 + 0.7 * colours, np.ones(4)])


def _group_legend(ax: Axes, names: list[str], colours: np.ndarray) -> None:
    dot: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 9, "markeredgewidth": 0.6}
    handles = [mpl.lines.Line2D([], [], color=c, markeredgecolor=INK, **dot) for c in colours[:-1]]
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "borderpad": 0}
    # Before Matplotlib 3.10 a legend drops a name that begins with an underscore.
    blanks = [" "] * len(names)
    legend = mpl.legend.Legend(
        ax, handles, blanks, frameon=False, fontsize=9, handletextpad=0.2, **place
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    ax.add_artist(legend).set_clip_on(False)


def _draw_vertices(
    ax: Axes,
    xy: np.ndarray,
    unit: float,
    edges: np.ndarray,
    strength: np.ndarray,
    fills: np.ndarray | None,
    nodes: Sequence[Hashable],
    asked: dict[int, str],
) -> None:
    """Short names go inside their vertices, and long ones beside them where there is most room."""
    p, room = len(xy), _room(xy * unit, strength > 0)
    names = _candidates(nodes, strength, asked)
    widths = lettering.text_widths(list(names.values()))
    diameters = np.minimum(room, 30)
    # Most names are in one size of type, and the few longest in less.
    usual = max(np.quantile(widths, 0.8), 1.7) if names else np.inf
    size = min(0.84 * diameters.max() / usual, 10)
    everyone = p in (len(names), len(asked)) or p <= _ALWAYS_NAMED
    least = 6.5 if p <= _ALWAYS_NAMED else _SMALLEST_TYPE
    inside = everyone and size >= least and widths.max() <= 4
    if not inside:
        diameters = np.clip(0.6 * room, 0.7, 12 if p <= _ALWAYS_NAMED else 7)
    _draw_discs(ax, xy, diameters, fills)
    if not names:
        return
    named, texts = np.array(list(names)), list(names.values())
    required = np.isin(named, list(asked)) | (p <= _ALWAYS_NAMED)
    if inside:
        sizes = np.minimum(size, 0.88 * diameters[named] / np.maximum(widths, 1.7))
        kept = np.flatnonzero(required | (diameters[named] >= 0.6 * diameters.max()))
        lettering.write(ax, xy[named[kept]], [texts[k] for k in kept], sizes[kept])
        return
    size = 9 if p <= 40 else 7 if required.sum() <= _ALWAYS_NAMED else 5
    halves = lettering.half_boxes(texts, size)
    kept = _with_landmarks(required, xy[named] * unit, halves, strength[named])
    offsets = lettering.offsets_beside(
        xy * unit, edges, named[kept], halves[kept], diameters.max() / 2
    )
    lettering.write(ax, xy[named[kept]], [texts[k] for k in kept], size, offsets)
    for corner in (offsets - halves[kept], offsets + halves[kept]):
        ax.update_datalim(xy[named[kept]] + corner / unit)


def _draw_discs(ax: Axes, xy: np.ndarray, diameters: np.ndarray, fills: np.ndarray | None) -> None:
    large = diameters.max() > 4
    ax.scatter(
        xy[:, 0],
        xy[:, 1],
        s=diameters**2,
        c=fills if fills is not None else PAPER if large else INK,
        edgecolors=INK,
        linewidths=np.minimum(diameters / 16, 0.9 if len(xy) <= _ALWAYS_NAMED else 0.4) * large,
        zorder=2,
        rasterized=len(xy) > _MOST_VECTOR_LINES,
    )


def _with_landmarks(
    required: np.ndarray, points: np.ndarray, halves: np.ndarray, strength: np.ndarray
) -> np.ndarray:
    """The names that are required, and the strongest of the others that have room."""
    order = np.lexsort((-strength, ~required))
    order = order[(required | (strength > 0))[order]]
    free = order[lettering.with_room(points[order], halves[order], _LANDMARKS)]
    return np.union1d(np.flatnonzero(required), free)


def _candidates(
    nodes: Sequence[Hashable], strength: np.ndarray, asked: dict[int, str]
) -> dict[int, str]:
    """The names that may be written. Of thousands, those are the strongest."""
    chosen = range(len(nodes)) if len(nodes) <= 1000 else np.argsort(-strength)[:400].tolist()
    if len(nodes) > _ALWAYS_NAMED and isinstance(nodes, range):
        chosen = []
    return {v: name for v, name in ({v: short(nodes[v]) for v in chosen} | asked).items() if name}


def _room(points: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """The diameter that each vertex can have: one for all, and perhaps less for isolated ones."""
    nearest = KDTree(points).query(points, k=[2])[0][:, 0]
    nearest = np.minimum(nearest, 1000)
    common = 0.72 * np.quantile(nearest[joined] if joined.any() else nearest, 0.1)
    # In coordinates that were given, some vertices may all but coincide.
    common = max(common, 9 if len(points) <= _ALWAYS_NAMED else 0)
    alone = common if joined.all() else 0.9 * np.median(nearest[~joined])
    return np.where(joined, common, min(common, alone) or common)
