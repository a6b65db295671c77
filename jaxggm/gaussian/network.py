"""A fit as a weighted network."""

from typing import Any

from jaxggm.gaussian.fitted import Fitted
from jaxggm.graph import patterns
from jaxggm.report.messages import check_choice


def draw(fit: Fitted, ax: Any, kind: str, *style: Any) -> Any:
    """The picture of `Fit.plot`."""
    from jaxggm.report import plots

    check_choice("kind", kind, ("network", "tree"))
    if kind == "tree":
        return plots.draw_junction_tree(fit.graph, ax=ax)
    values = patterns.partial_correlations(fit.graph, fit.k)
    return plots.draw_network(fit.nodes, fit.graph.edges, values, ax=ax)
