"""Pictures of a network's stability, and of the networks of several groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph
from jaxggm.report.canvas import GREY, INK, NEGATIVE, POSITIVE, Axes, axes_or_new, mpl, pyplot
from jaxggm.report.network_plot import draw_network
from jaxggm.report.positions import network_layout

# Okabe and Ito's colours, each with a marker of its own for print in grey.
_COLOURS = (INK, POSITIVE, "#009E73", "#E69F00", NEGATIVE, "#CC79A7")
_MARKERS = "os^Dvp"
_MOST_COLUMNS = 3


def draw_stability(
    shares: np.ndarray,
    correlations: Mapping[str, np.ndarray],
    coefficients: Mapping[str, float],
    threshold: float,
    ax: Axes | None = None,
) -> Axes:
    """Draw each measure's median correlation at each share, with a bar down to its 5th percentile.

    A share is borne where the whole bar is above `threshold`.
    """
    ax, steps, lowest = axes_or_new(ax, 8.5, 4.5), np.unique(shares), threshold
    ax.axhline(threshold, color=GREY, linewidth=0.9, linestyle="--")
    known = [name for name, values in correlations.items() if not np.isnan(values).any()]
    for number, name in enumerate(known):
        low, middle = np.transpose(
            [np.quantile(correlations[name][shares == step], [0.05, 0.5]) for step in steps]
        )
        x, colour = steps + 0.006 * (number - (len(known) - 1) / 2), _COLOURS[number]
        label = f"{name.replace('_', ' ')} ({coefficients[name]:.2f})"
        ax.vlines(x, low, middle, colour, linewidth=1, alpha=0.6)
        ax.plot(x, middle, color=colour, marker=_MARKERS[number], markersize=4, label=label)
        lowest = min(lowest, low.min())
    ax.set(xlim=(0, 0.8), ylim=(lowest - 0.05, 1.02), xlabel="rows dropped")
    ax.set_ylabel("correlation with the whole sample\n(median, down to the 5th percentile)")
    ax.xaxis.set_major_formatter(mpl.ticker.PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    ax.legend(title="measure (coefficient)", frameon=False, fontsize=9, title_fontsize=9, **place)
    return ax


def draw_groups(graph: Graph, titles: Sequence[str], values: np.ndarray, axes: Any = None) -> Any:
    """Draw `(groups, m)` partial correlations side by side, with one layout and one scale."""
    xy = network_layout(graph.nodes, graph.edges, np.abs(values).mean(axis=0))
    axes = _grid(len(titles), xy) if axes is None else np.ravel(np.array(axes, dtype=object))
    if len(axes) != len(titles):
        raise InputError(f"ax must hold axes for each of the {len(titles)} groups, not {len(axes)}")
    maximum = float(np.abs(values).max(initial=0)) or None
    for ax, title, each in zip(axes, titles, values, strict=True):
        draw_network(graph.nodes, graph.edges, each, ax, layout=xy, maximum=maximum)
        ax.set_title(title, fontsize=11, parse_math=False)
    for ax in axes[1:]:
        if legend := ax.get_legend():
            legend.remove()
    return axes


def _grid(count: int, xy: np.ndarray) -> np.ndarray:
    """New axes in rows, each shaped like the layout."""
    rows = -(-count // _MOST_COLUMNS)
    columns, span = -(-count // rows), np.ptp(xy, axis=0) + 1e-9
    width, height = min(3.5 + 0.4 * len(xy) ** 0.5, 8) * np.maximum(span / span.max(), 0.6)
    size = (columns * width, rows * (height + 0.9))
    figure = pyplot.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, 1 + number) for number in range(count)])
