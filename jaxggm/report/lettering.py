"""Where the names of vertices are written. Lengths are in printer's points."""

from typing import Any

import numpy as np

from jaxggm.report.canvas import INK, Axes, mpl

_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
# The search for free places takes time quadratic in the names; more of them all go on top.
_MOST_PLACED = 300


def text_widths(labels: list[str]) -> np.ndarray:
    """The width of each label in type of one point."""
    font = mpl.font_manager.FontProperties(size=1)

    def width(line: str) -> float:
        return mpl.textpath.text_to_path.get_text_width_height_descent(line, font, False)[0]

    return np.array([max(map(width, label.split("\n"))) for label in labels])


def half_boxes(labels: list[str], size: float) -> np.ndarray:
    """Half the width and half the height of each label, with a little air."""
    lines = np.array([label.count("\n") + 1 for label in labels])
    return size * np.column_stack([text_widths(labels) / 2 + 0.15, 0.65 * lines])


def write(
    ax: Axes, xy: np.ndarray, labels: list[str], sizes: Any, offsets: np.ndarray | None = None
) -> None:
    """Write the labels on the points, or at `offsets` from them."""
    # A white stroke around the letters would turn them into outlines in an SVG file.
    backing = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.75}
    for k, size in enumerate(np.broadcast_to(sizes, len(labels))):
        ax.annotate(
            labels[k],
            tuple(xy[k]),
            (0, 0) if offsets is None else tuple(offsets[k]),
            textcoords="offset points",
            ha="center",
            va="center" if "\n" in labels[k] else "center_baseline",
            color=INK,
            fontsize=size,
            parse_math=False,
            bbox=None if offsets is None else backing,
        )


def offsets_beside(
    xy: np.ndarray, edges: np.ndarray, named: np.ndarray, halves: np.ndarray, radius: float
) -> np.ndarray:
    """For the label of each `named` vertex, the place around it that covers least."""
    sides, distances = np.tile(_SIDES, (2, 1)), np.repeat([[radius + 1.5], [radius + 6]], 8, axis=0)
    gaps = distances * sides / np.linalg.norm(sides, axis=1, keepdims=True)
    offsets = _SIDES[0] * halves + gaps[0]
    if len(named) > _MOST_PLACED:
        return offsets
    along, some = np.linspace(0, 1, 25)[:, None, None], edges[:: 1 + len(edges) // 400]
    ink = (along * xy[some[:, 0]] + (1 - along) * xy[some[:, 1]]).reshape(-1, 2)
    at = xy[named]
    for _ in range(3):
        for k, half in enumerate(halves):
            choices = sides * half + gaps
            centres = (at[k] + choices)[:, None]
            others = np.arange(len(at)) != k
            labels = np.abs(centres - (at + offsets)[others]) < half + halves[others]
            vertices = np.abs(centres - at[others]) < half + radius + 2
            lines = np.abs(centres - ink) < half + 2
            cover = [hits.all(axis=2).sum(axis=1) for hits in (labels, vertices, lines)]
            offsets[k] = choices[
                np.argmin(
                    1000 * (2 * cover[0] + cover[1]) + cover[2] + (distances[:, 0] > radius + 2)
                )
            ]
    return offsets


def with_room(xy: np.ndarray, halves: np.ndarray, most: int) -> list[int]:
    """Up to `most` of the points, first come first served, whose labels would lie well apart."""
    kept: list[int] = []
    for k in range(len(xy)):
        close = np.abs(xy[kept] - xy[k]) < (halves[kept] + halves[k]) * (1.2, 2.5)
        if len(kept) < most and not close.all(axis=1).any():
            kept.append(k)
    return kept
