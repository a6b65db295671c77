"""A result in words and figures, for a terminal and for a notebook."""

from html import escape
from textwrap import fill
from typing import NamedTuple

import numpy as np

SHOWN_EDGES = 20


class Page(NamedTuple):
    """A summary: named figures, any edges, whose first two columns are names, and notes."""

    title: str
    figures: list[tuple[str, str]]
    caption: str
    header: tuple[str, ...]
    edges: list[tuple[str, ...]]
    notes: list[str]


def as_text(page: Page, width: int | None = None) -> str:
    """The summary in aligned columns, with its figures and notes wrapped if `width` is given."""

    def line(label: str, text: str) -> str:
        if width is None:
            return label + text
        return fill(text, width, initial_indent=label, subsequent_indent=" " * len(label))

    lines = [page.title, *(line(f"  {name:<16}", value) for name, value in page.figures)]
    if page.edges:
        rows = [page.header, *page.edges]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        formats = [f"{'<' if k < 2 else '>'}{width}" for k, width in enumerate(widths)]
        lines += ["", page.caption, *("  " + "  ".join(map(format, row, formats)) for row in rows)]
    if page.notes:
        lines += ["", *(line("", note) for note in page.notes)]
    return "\n".join(lines)


def as_html(page: Page) -> str:
    """The summary as tables. Names come from data files, so all text is escaped."""

    def table(caption: str, rows: list[str]) -> str:
        return f"<table><caption>{escape(caption)}</caption>{''.join(rows)}</table>"

    def row(cells: tuple[str, ...], tag: str = "td") -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = [table(page.title, [row(pair) for pair in page.figures])]
    if page.edges:
        parts.append(table(page.caption, [row(page.header, "th"), *map(row, page.edges)]))
    parts += [f"<p>{escape(note)}</p>" for note in page.notes]
    return f"<div>{''.join(parts)}</div>"


def strongest(values: np.ndarray) -> tuple[np.ndarray, str]:
    """The edges to show, given their partial correlations, and a caption for them."""
    shown = np.argsort(-np.abs(values), kind="stable")[:SHOWN_EDGES]
    if len(values) <= SHOWN_EDGES:
        return shown, "Edges, strongest first"
    return shown, f"The {SHOWN_EDGES} strongest of {len(values):,} edges"
