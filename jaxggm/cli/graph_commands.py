"""The command that needs a graph and no data: `inspect`."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.arrays.describe import describe
from jaxggm.cli.output import Report
from jaxggm.inputs.files.graph_files import read_graph
from jaxggm.inputs.files.source import Dialect
from jaxggm.memory import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = {"p": "variables", "m": "edges", "memory_bytes": "memory"}


def inspect(args: Namespace, dialect: Dialect) -> Report:
    """The junction tree of a graph, and what a fit would take."""
    graph, _ = read_graph(args.graph, dialect.encoding, None)
    figures = describe(graph, args.method, args.triangulation, args.devices)

    def text() -> str:
        lines = {_FIGURES.get(k, k.replace("_", " ")): _figure(k, v) for k, v in figures.items()}
        width = max(map(len, lines))
        return "\n".join(f"{name:<{width}}  {value}" for name, value in lines.items())

    def picture() -> Axes:
        from jaxggm.report.plots import draw_junction_tree

        chosen = "auto" if figures["triangulation"] == "mcs" else figures["triangulation"]
        return draw_junction_tree(graph, triangulation=chosen)

    return Report(text, lambda: figures, picture=picture)


def _figure(name: str, value: Any) -> str:
    if "bytes" in name:
        return readable(value)
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
