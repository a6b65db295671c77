"""A fit as a weighted network."""

from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.graph import patterns
from jaxggm.graph.model import Graph
from jaxggm.inputs.scalars import number
from jaxggm.report.messages import check_choice, warn
from jaxggm.report.progress import progress

MEASURES = ("strength", "expected_influence", "closeness", "betweenness", "predictability")

# The vertices and edges that the search for shortest paths may visit: a few minutes' work.
MOST_PATH_WORK = 2 * 10**9


def centralities(graph: Graph, weights: np.ndarray, inflation: np.ndarray) -> dict[str, np.ndarray]:
    """Each of `MEASURES`, `(..., p)`, for one network or a batch.

    `weights`, `(..., m)`, are the partial correlations, and `inflation`, `(..., p)`, is
    `K_ii W_ii`. Where the paths would take too long, their measures are NaN, with a warning.
    """
    from jaxggm.graph import centrality

    strength = centrality.vertex_sums(graph, np.abs(weights))
    count = strength.size // graph.p
    if count * centrality.path_work(graph) <= MOST_PATH_WORK:
        with progress(strength.size, "searches") as bar:
            closeness, betweenness = centrality.path_measures(graph, weights, bar.update)
    else:
        networks = "a network" if count == 1 else f"{count:,} networks"
        warn(
            f"closeness and betweenness are NaN: all the shortest paths in {networks} of "
            f"{graph.p:,} variables and {graph.m:,} edges would take too long to find. "
            + (
                "networkx.betweenness_centrality estimates them from a sample of k sources."
                if count == 1
                else "Fewer resamples may be within reach."
            )
        )
        closeness, betweenness = np.full((2, *strength.shape), np.nan)
    influence = centrality.vertex_sums(graph, weights)
    # Rounding must not make an isolated variable worse than unpredictable.
    predictability = np.maximum(1 - 1 / inflation, 0)
    values = strength, influence, closeness, betweenness, predictability
    return dict(zip(MEASURES, values, strict=True))


def centrality_table(fit: Fitted) -> Any:
    """The table of `Fit.centrality`."""
    p = fit.graph.p
    # A fit reproduces the variances, so W_ii needs no inverse; but not those that a lasso expects.
    variances = fit.s[:p]
    if fit.recipe.penalised and fit.data.gaps is not None:
        variances = np.diagonal(patterns.dense_inverse(fit.graph, fit.k))
    return _by_node(fit, centralities(fit.graph, _weights(fit), fit.k[:p] * variances))


def layout_table(fit: Fitted) -> Any:
    """The table of `Fit.layout`."""
    from jaxggm.report.positions import network_layout

    x, y = network_layout(fit.nodes, fit.graph.edges, _weights(fit)).T
    return _by_node(fit, {"x": x, "y": y})


def draw(fit: Fitted, ax: Any, kind: str, minimum: Any, maximum: Any, **style: Any) -> Any:
    """The picture of `Fit.plot`."""
    from jaxggm.report import plots

    check_choice("kind", kind, ("network", "centrality", "map", "tree"))
    minimum = number("minimum", minimum, zero=True)
    maximum = None if maximum is None else number("maximum", maximum)
    if maximum is not None and minimum > maximum:
        raise InputError(f"minimum ({minimum:g}) must not exceed maximum ({maximum:g})")
    style["maximum"] = maximum
    if kind == "network":
        edges, weights = fit.graph.edges, _weights(fit)
        return plots.draw_network(fit.nodes, edges, weights, ax, minimum=minimum, **style)
    for name, value in (*style.items(), ("minimum", minimum or None)):
        if value is not None and (name, kind) != ("layout", "map"):
            raise InputError(f'{name} is an option of kind="network"; leave it out for the {kind}')
    if kind == "centrality":
        from jaxggm.report.interval_plots import draw_centralities

        table = centrality_table(fit).melt(
            var_name="measure", value_name="estimate", ignore_index=False
        )
        return draw_centralities(table.reset_index(), ax)
    if kind == "map":
        from jaxggm.gaussian import on_map

        return on_map.draw(fit, style["layout"], ax)
    return plots.draw_junction_tree(fit.graph, ax=ax)


def _weights(fit: Fitted) -> np.ndarray:
    return patterns.partial_correlations(fit.graph, fit.k)


def _by_node(fit: Fitted, columns: dict[str, np.ndarray]) -> Any:
    import pandas as pd

    return pd.DataFrame(columns, index=pd.Index(fit.nodes, name="node", tupleize_cols=False))
