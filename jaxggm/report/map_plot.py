"""A fit on its map: colour for the conditional standard deviation, ellipses for the dependence.

An ellipse is a contour of `exp(-d' A d)`, fitted to the model's correlations of a cell with its
neighbours at the steps `d`. Partial correlations would show the stencil and the shape of the cells
more than the field. Where cells are small, an ellipse stands for a block of them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxggm.report.canvas import GREY, INK, NEGATIVE, Axes, inches_of, mpl, pyplot

# The least distance between ellipses, and the size of a new figure's map, in inches.
_APART, _WIDTH, _HEIGHT = 0.19, 7.5, 6.0
# A map that is wider than this times its height is cut into strips, one below another.
_WIDEST = 9
_MOST_DRAWN_EDGES = 3000
# The least correlation that an edge counts for, and the most that an ellipse is longer than wide.
_WEAKEST, _FLATTEST = 0.01, 6
_LAND = "#D9D9D9"


class Raster(NamedTuple):
    """A plane grid: its `(rows, columns)` mask, its cells' centres, and the names of its axes."""

    mask: np.ndarray
    x: np.ndarray
    y: np.ndarray
    names: tuple[str, str]
    downwards: bool


class Places(NamedTuple):
    """Where the variables lie, `(p, 2)`, and the step `(m, 2)` along each of the `edges`."""

    xy: np.ndarray
    edges: np.ndarray
    steps: np.ndarray
    raster: Raster | None = None


def draw_map(
    places: Places, deviations: np.ndarray, correlations: np.ndarray, ax: Axes | None
) -> Axes:
    """Draw the map, and return its axes: the first, if it was cut into strips."""
    low, high = _limits(places)
    span = high - low
    panels, unit = _panels(ax, span)
    colours = _colours(deviations)
    block, pitch = _blocks(places, unit)
    outlines, negative = _outlines(places, correlations, block, pitch)
    inks = np.where(negative, NEGATIVE, INK).tolist()
    for number, panel in enumerate(panels):
        painted = _paint(panel, places, deviations, colours, pitch * unit)
        panel.add_collection(
            mpl.collections.PolyCollection(
                list(outlines), facecolors="none", edgecolors=inks, lw=0.6
            )
        )
        panel.set_xlim(*(low[0] + span[0] * np.array([number, number + 1]) / len(panels)))
        downwards = places.raster is not None and places.raster.downwards
        panel.set_ylim(*((high[1], low[1]) if downwards else (low[1], high[1])))
        panel.set_aspect("equal")
        panel.tick_params(labelsize=8, length=2.5)
    if places.raster is not None:
        panels[-1].set_xlabel(places.raster.names[0], fontsize=9, parse_math=False)
        panels[len(panels) // 2].set_ylabel(places.raster.names[1], fontsize=9, parse_math=False)
    _explain(panels, painted, deviations, bool(negative.any()))
    return panels[0]


def _limits(places: Places) -> tuple[np.ndarray, np.ndarray]:
    if (raster := places.raster) is not None:
        borders = [_borders(raster.x), _borders(raster.y)]
        return np.array([b.min() for b in borders]), np.array([b.max() for b in borders])
    margin = (np.ptp(places.xy, axis=0).max() or 1.0) * (0.01 + 0.4 / np.sqrt(len(places.xy)))
    return places.xy.min(axis=0) - margin, places.xy.max(axis=0) + margin


def _borders(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


def _panels(ax: Axes | None, span: np.ndarray) -> tuple[list[Axes], float]:
    """The axes, and the inches that one unit takes on them."""
    if ax is not None:
        return [ax], float((inches_of(ax) * (0.85, 1) / span).min())
    count = min(int(np.ceil(span[0] / span[1] / _WIDEST)), 6)
    unit = min(_WIDTH * count / span[0], _HEIGHT / span[1])
    size = max(unit * span[0] / count, 4.5) + 1.6, max(count * (unit * span[1] + 0.25) + 0.7, 3)
    panels = pyplot.subplots(count, figsize=size, layout="compressed", squeeze=False)[1]
    return list(panels[:, 0]), float(unit)


def _colours(deviations: np.ndarray) -> dict[str, Any]:
    """Light enough for ink to show on, and not stretched by a few odd cells."""
    low, high = np.quantile(deviations, [0.01, 0.99] if len(deviations) > 200 else [0, 1])
    if high < 1.001 * low:
        low, high = 0.9 * low, 1.1 * high
    scale = mpl.colors.LogNorm if high > 8 * low else mpl.colors.Normalize
    shades = mpl.colors.ListedColormap(mpl.colormaps["YlGnBu"](np.linspace(0.03, 0.68, 256)))
    return {"cmap": shades, "norm": scale(low, high)}


def contours(
    places: Places, correlations: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each block of cells: the radii and axes of `d' A d = 1`, and the sum of its correlations.

    The longer radius is first. A block with no edge of any length has radii of 0.
    """
    squares, count = (places.steps**2).sum(axis=1), int(block.max()) + 1
    apart = squares > 0
    squares, (x, y) = squares[apart], places.steps[apart].T
    decay = -np.log(np.clip(np.abs(correlations[apart]), _WEAKEST, 1 - 1e-15)) / squares
    # Least squares for `A = [[a + b, c], [c, a - b]]`. The weights keep a very near neighbour,
    # whose correlation says little about the reach, from deciding it.
    features = np.ones_like(x), (x * x - y * y) / squares, 2 * x * y / squares
    ends = block[places.edges[apart]].T

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(ends[0], values, count) + np.bincount(ends[1], values, count)

    normal = np.array([[total(f * g * squares) for g in features] for f in features]).T
    lone, right = normal[:, 0, 0] == 0, np.array([total(f * decay * squares) for f in features]).T
    # A direction in which there is no neighbour is taken to be like the others.
    normal = (
        normal + 1e-3 * normal[:, :1, :1] * np.diag([0, 1, 1]) + lone[:, None, None] * np.eye(3)
    )
    a, b, c = np.linalg.solve(normal, right[..., None])[..., 0].T
    values, axes = np.linalg.eigh(np.array([[a + b, c], [c, a - b]]).T)
    values = np.where(lone[:, None], np.inf, np.maximum(values, values[:, 1:] / _FLATTEST**2))
    return values**-0.5, axes, total(correlations[apart])


def _blocks(places: Places, unit: float) -> tuple[np.ndarray, float]:
    """The block of each cell, and the distance between blocks."""
    least, corner = _APART / unit, places.xy.min(axis=0)
    if (raster := places.raster) is not None:
        cell = np.array([np.abs(np.diff(_borders(each))).mean() for each in (raster.x, raster.y)])
        sides = np.maximum(np.round(max(least, cell.max()) / cell), 1)
        keys, pitch = ((places.xy - corner) / cell + 0.5) // sides, float((sides * cell).min())
    else:
        gaps = KDTree(places.xy).query(places.xy, 2)[0][:, 1]
        if len(gaps) == 1 or np.median(gaps) > 0.7 * least:
            return np.arange(len(gaps)), float(min(np.median(gaps), 2.5 * least))
        keys, pitch = (places.xy - corner) // least, least
    return np.unique(keys @ (keys[:, 1].max() + 1, 1), return_inverse=True)[1], pitch


def _outlines(
    places: Places, correlations: np.ndarray, block: np.ndarray, pitch: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ellipses as polygons, and which of them are of negative dependence."""
    radii, axes, sums = contours(places, correlations, block)
    sizes = np.bincount(block)
    centres = np.column_stack([np.bincount(block, each) / sizes for each in places.xy.T])
    # A sliver of a block, on a coast, would crowd its neighbour.
    kept = (2 * sizes >= np.median(sizes)) & (radii[:, 0] > 0)
    scale = 0.5 * pitch / np.quantile(radii[kept, 0], 0.95) if kept.any() else 1.0
    radii = scale * radii[kept]
    radii /= np.maximum(radii[:, :1] / (0.52 * pitch), 1)
    angles = np.linspace(0, 2 * np.pi, 28, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    outlines = centres[kept, None] + (circle * radii[:, None]) @ axes[kept].mT
    return outlines, sums[kept] < 0


def _paint(
    ax: Axes, places: Places, deviations: np.ndarray, colours: dict[str, Any], inches: float
) -> Any:
    if (raster := places.raster) is not None:
        image = np.full(raster.mask.shape, np.nan)
        image[raster.mask] = deviations
        ax.set_facecolor(_LAND)
        borders = _borders(raster.x), _borders(raster.y)
        return ax.pcolormesh(*borders, image, rasterized=True, **colours)
    if len(places.edges) <= _MOST_DRAWN_EDGES:
        ax.add_collection(
            mpl.collections.LineCollection(
                list(places.xy[places.edges]), colors=_LAND, lw=0.6, zorder=0
            )
        )
    crowd = min(1.0, 40 / np.sqrt(len(deviations)))
    area = (72 * 1.1 * inches * crowd) ** 2
    x, y = places.xy.T
    return ax.scatter(x, y, area, deviations, linewidths=0, rasterized=crowd < 1, **colours)


def _explain(panels: list[Axes], painted: Any, deviations: np.ndarray, negative: bool) -> None:
    beyond = int(deviations.min() < painted.norm.vmin), int(deviations.max() > painted.norm.vmax)
    extend = (("neither", "max"), ("min", "both"))[beyond[0]][beyond[1]]
    bar = panels[0].figure.colorbar(painted, ax=panels, extend=extend, pad=0.02, aspect=28)
    bar.set_label("Conditional standard deviation", fontsize=9)
    bar.ax.tick_params(labelsize=8, length=2.5)
    bar.outline.set(edgecolor=GREY, linewidth=0.5)
    if bar.ax.get_yscale() == "log":
        few = painted.norm.vmax < 300 * painted.norm.vmin
        bar.ax.yaxis.set_major_locator(mpl.ticker.LogLocator(subs=(1, 2, 5) if few else (1,)))
        bar.ax.yaxis.set_major_formatter(mpl.ticker.FormatStrFormatter("%g"))
        bar.ax.yaxis.set_minor_formatter(mpl.ticker.NullFormatter())
    caption = "Ellipses: the relative reach of correlation in each direction"
    caption += ", negative where red" if negative else ""
    panels[0].set_title(caption, loc="left", fontsize=9, color=INK)
