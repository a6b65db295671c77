"""What every picture shares: Matplotlib, the colours, the axes and the legend.

Matplotlib is optional, so the other modules take it from here, and are imported only to draw.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

try:
    import matplotlib as mpl  # noqa: F401
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. Run `pip install ".[plot]"` in a clone of jaxggm, or '
        "`pip install matplotlib`."
    ) from error
# Blue and vermilion of Okabe and Ito's palette, which every kind of colour blindness tells apart.
POSITIVE, NEGATIVE = "#0072B2", "#D55E00"
INK, GREY, PAPER = "#222222", "#8A8A8A", "#F4F4F4"


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    """`ax`, or the axes of a new figure of so many inches."""
    return ax or pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def inches_of(ax: Axes) -> np.ndarray:
    """The width and the height of the slot that some axes have."""
    return np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi


def short(name: Hashable, limit: int = 28) -> str:
    """A long name loses its middle, since names often differ only at their ends."""
    text = str(name)
    return text if len(text) <= limit else f"{text[: limit - 9]}\u2026{text[-8:]}"


def legend_below(ax: Axes, handles: list[Any], title: str | None = None) -> None:
    """Put a legend of one row under the axes."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 4}
    place |= {"columnspacing": 1.4, "borderaxespad": 0.2}
    ax.legend(handles=handles, title=title, frameon=False, fontsize=9, title_fontsize=9, **place)


def bare_axes(ax: Axes | None, xy: np.ndarray) -> tuple[Axes, float]:
    """Bare axes around the points, and the length in printer's points of one unit on them."""
    extent = np.ptp(xy, axis=0).max() or 1.0
    margin = extent * (0.005 + 0.25 / np.sqrt(len(xy)))
    low, high = xy.min(axis=0) - margin, xy.max(axis=0) + margin
    span = high - low
    if ax is None:
        inches = min(4 + 0.55 * np.sqrt(len(xy)), 12) * span / span.max()
        ax = axes_or_new(None, max(inches[0], 4), inches[1] + 0.7)
        # The layout engine finds room for legends only if the axes fill their whole slot.
        ax.set_adjustable("datalim")
    else:
        inches = inches_of(ax)
    ax.update_datalim([low, high])
    ax.margins(0)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax, float(72 * (inches / span).min())


def resize(ax: Axes, unit: float, beside: float) -> None:
    """Size the figure to what was drawn, with a legend below and `beside` inches on the right."""
    # In keeping the aspect, Matplotlib adds up to a twentieth to the limits.
    width, height = 1.06 * np.array(ax.dataLim.size) * unit / 72
    figure: Any = ax.figure
    figure.set_size_inches(max(width, 4) + beside + 0.1, max(height, 2) + 0.65)
