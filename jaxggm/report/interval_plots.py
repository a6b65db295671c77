"""Estimates with their intervals, a row each: of the edges, and of the variables' centralities."""

from typing import Any

import numpy as np
import pandas as pd

from jaxggm.errors import InputError
from jaxggm.report.canvas import GREY, INK, NEGATIVE, PAPER, POSITIVE, Axes, pyplot, short

# One panel takes up to the first count of edges. More are shared out, so many to a panel.
_ONE_PANEL, _EACH_PANEL, _MOST_PANELS = 130, 100, 6
_MOST_VARIABLES = 120
# The least size of a name, in printer's points, and the height of a row for each point of it.
_SMALLEST, _LEADING = 4.5, 1.25
_INTERVAL = "#9CC3DE"


def draw_intervals(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw a named interval for each edge, from the largest estimate down.

    `table` has the columns `source, target, estimate, lower, upper`, and perhaps the `mean` of the
    resamples. Without `ax`, many edges run on through panels side by side, and the first is
    returned. Names are left out where they would not fit: beyond 600 edges, or on a small `ax`.
    """
    order = [name for name in ("estimate", "mean") if name in table]
    table, count = table.sort_values(order, ascending=False, kind="stable"), len(table)
    panels = -(-count // _EACH_PANEL) if _ONE_PANEL < count <= _EACH_PANEL * _MOST_PANELS else 1
    if ax is not None:
        room = _points_a_row(ax, count) / _LEADING
        axes, size = [ax], min(8.0, max(room, _SMALLEST * (count <= _ONE_PANEL)))
    elif panels > 1:
        letters = max(map(len, _edge_names(table)))
        width, height = panels * (2.4 + 0.05 * letters), 1.1 + 0.115 * count / panels
        axes, size = list(_panels(panels, width, height, sharex=True)), 6.5
    else:
        size = 8.0 if count <= _ONE_PANEL else 0.0
        axes = list(_panels(1, 7.5, 1.6 + 0.19 * count if size else 7))
    rows = -(-count // len(axes))
    keys: dict[str, Any] = {}
    for number, panel in enumerate(axes):
        keys |= _draw_edges(panel, table[number * rows : (number + 1) * rows], rows, size)
    handles = [keys[name] for name in sorted(keys, key=lambda name: name.startswith("interval"))]
    above: dict[str, Any] = {"handles": handles, "fontsize": 9, "frameon": False}
    if len(axes) > 1:
        axes[0].figure.legend(**above | {"loc": "outside upper center", "ncols": len(keys)})
    elif keys:
        axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, **above)
    return axes[0]


def _draw_edges(ax: Axes, table: pd.DataFrame, rows: int, size: float) -> dict[str, Any]:
    """Fill a panel of so many `rows` from the top, and return its keys for a legend."""
    table, named = table[::-1], size >= _SMALLEST
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(dtype=float).T
    y = np.arange(rows - len(table), rows)
    kinds = (
        (lower > 0, POSITIVE, "interval above 0"),
        (upper < 0, NEGATIVE, "interval below 0"),
        (~((lower > 0) | (upper < 0)), GREY, "interval covers 0"),
    )
    ax.axvline(0, color=INK, linewidth=0.7)
    thickness = 1.8 if named else float(np.clip(300 / max(rows, 1), 0.3, 1.8))
    keys: dict[str, Any] = {}
    for chosen, colour, label in kinds:
        if chosen.any():
            ax.hlines(y[chosen], lower[chosen], upper[chosen], colour, linewidth=thickness)
            keys[label] = ax.plot([], [], color=colour, label=label)[0]
    area = size**2 / 4.5 if named else 1
    if len(table):
        keys["estimate"] = ax.scatter(
            estimate, y, area, INK, linewidths=0, zorder=4, label="estimate"
        )
    if "mean" in table and named and len(table):
        style: dict[str, Any] = {"marker": "|", "linewidths": 0.8, "label": "mean of the resamples"}
        keys["mean"] = ax.scatter(table["mean"], y, 2.5 * area, INK, zorder=3, **style)
    if named:
        ax.set_yticks(y, _edge_names(table), fontsize=size, parse_math=False)
    else:
        ax.set(yticks=[], ylabel=f"{rows:,} edges, in order of their estimates")
    _finish(ax, "partial correlation", rows)
    return keys


def draw_centralities(table: pd.DataFrame, axes: Any = None, level: float | None = None) -> Any:
    """Draw each measure in a panel of its own, with the variables in order of their strength.

    `table` has the columns `node, measure, estimate`, and with a `level` also `lower, upper`.
    Returns an array of axes. If `axes` are given, they get as many of the measures as they are.
    """
    measures = dict(iter(table.groupby("measure", sort=False)))
    first = next(iter(measures.values()))
    order = np.argsort(-first["estimate"].to_numpy(), kind="stable")[:_MOST_VARIABLES][::-1]
    names, y = [short(node) for node in first["node"].iloc[order]], np.arange(len(order))
    if axes is None:
        width = 1.9 * len(measures) + 0.4 + 0.07 * max(map(len, names))
        axes = _panels(len(measures), width, 1.2 + 0.2 * len(order))
    elif not 0 < len(axes := np.ravel(np.array(axes, dtype=object))) <= len(measures):
        raise InputError(
            f"ax must hold from 1 to {len(measures)} axes, one a measure, not {len(axes)}"
        )
    size = float(np.clip(_points_a_row(axes[0], len(order)) / _LEADING, _SMALLEST, 9))
    for ax, (name, rows) in zip(axes, measures.items(), strict=False):
        rows = rows.iloc[order]
        if level is not None:
            ax.hlines(y, rows["lower"], rows["upper"], _INTERVAL, linewidth=0.4 * size)
        ax.scatter(rows["estimate"], y, size**2 / 4, INK, linewidths=0, zorder=3)
        ax.axvline(0, color=INK, linewidth=0.7)
        ax.set_yticks(y, names if ax is axes[0] else [], fontsize=size, parse_math=False)
        ax.locator_params(axis="x", nbins=3)
        _finish(ax, name.replace("_", " "), len(order))
        if name == "closeness" and not rows["estimate"].any():
            ax.set(xlabel="closeness: 0, as the\nnetwork falls apart", xlim=(0, None))
    notes = [] if level is None else [f"Estimates with {100 * level:g}% intervals"]
    notes += [f"The {len(order)} strongest of {len(first):,} variables"] * (len(order) < len(first))
    axes[0].set_title(". ".join(notes), fontsize=9, loc="left")
    return axes


def _edge_names(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["source"], table["target"], strict=True)
    return [f"{short(source)} \u2013 {short(target)}" for source, target in pairs]


def _panels(count: int, width: float, height: float, sharex: bool = False) -> np.ndarray:
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    return figure.subplots(1, count, sharex=sharex, squeeze=False)[0]


def _points_a_row(ax: Axes, rows: int) -> float:
    return float(72 * ax.bbox.height / ax.figure.dpi / (rows + 1))


def _finish(ax: Axes, label: str, rows: int) -> None:
    ax.set(xlabel=label, ylim=(-1, rows), axisbelow=True)
    ax.grid(color=PAPER)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
