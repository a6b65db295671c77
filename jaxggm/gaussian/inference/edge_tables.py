"""The edges of a fit as pandas tables and as a networkx graph."""

from numbers import Real
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.inference import fisher
from jaxggm.gaussian.inference.likelihood_ratio import edge_statistics, warn_if_inexact
from jaxggm.gaussian.saturated import chi_square_tail
from jaxggm.graph import patterns
from jaxggm.graph.model import Graph
from jaxggm.inputs.provenance import table_attrs
from jaxggm.report.messages import listed

MAX_TESTS = 100_000


def edge_table(fit: Fitted, standard_errors: bool, edges: Any, level: Any = None) -> Any:
    """The estimate on each edge, or on those in `edges`."""
    import pandas as pd
    from scipy.special import ndtri

    if level is not None and not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    graph = fit.graph
    pairs = graph.edges if edges is None else _chosen(graph, edges, present=True)
    chosen = None if edges is None else graph.positions(*pairs.T) - graph.p
    rows = slice(None) if chosen is None else chosen
    columns = patterns.labelled_ends(graph, pairs)
    columns["precision"] = fit.k[graph.p :][rows]
    columns["partial_correlation"] = patterns.partial_correlations(graph, fit.k)[rows]
    if standard_errors or level is not None:
        warn_if_inexact(fit, "standard errors" if standard_errors else "intervals")
    if standard_errors:
        columns["std_error"] = fisher.standard_errors(fit, chosen)
        columns["z"] = columns["precision"] / columns["std_error"]
        columns["p_value"] = chi_square_tail(columns["z"] ** 2, 1)
    if level is not None:
        reach = ndtri((1 + float(level)) / 2) * fisher.standard_errors(fit, chosen, partial=True)
        columns["lower"] = np.maximum(columns["partial_correlation"] - reach, -1.0)
        columns["upper"] = np.minimum(columns["partial_correlation"] + reach, 1.0)
    table = pd.DataFrame(columns)
    table.attrs = table_attrs(graph)
    return table


def test_table(fit: Fitted, add: bool, edges: Any) -> Any:
    """The likelihood-ratio test of each deletion or addition, or of those in `edges`."""
    import pandas as pd

    graph = fit.graph
    count = graph.p * (graph.p - 1) // 2 - graph.m if add else graph.m
    if edges is not None:
        pairs = _chosen(graph, edges, present=not add)
    elif count > MAX_TESTS:
        raise InputError(
            f"testing every edge takes {count:,} fits, and the limit is {MAX_TESTS:,}; "
            f"choose some with test_edges(edges=[...])"
        )
    elif add:
        pairs = patterns.complete_graph(graph.nodes).edges
        pairs = pairs[graph.positions(*pairs.T) < 0]
    else:
        pairs = graph.edges
    warn_if_inexact(fit, "tests")
    statistic = edge_statistics(fit, pairs, add)
    tests = {"statistic": statistic, "df": 1, "p_value": chi_square_tail(statistic, 1)}
    table = pd.DataFrame(patterns.labelled_ends(graph, pairs) | tests)
    table.attrs = table_attrs(graph)
    return table


def as_networkx(fit: Fitted) -> Any:
    """The graph with every variable as a vertex and the estimate on its edges."""
    import networkx as nx

    model, graph = fit.graph, nx.Graph()
    graph.add_nodes_from(model.nodes)
    precision = fit.k[model.p :].tolist()
    values = patterns.partial_correlations(model, fit.k).tolist()
    graph.add_edges_from(
        (model.nodes[i], model.nodes[j], {"precision": k, "partial_correlation": r, "weight": r})
        for (i, j), k, r in zip(model.edges.tolist(), precision, values, strict=True)
    )
    return graph


def _chosen(graph: Graph, edges: Any, present: bool) -> np.ndarray:
    pairs = patterns.pair_positions(graph, edges)
    if (wrong := np.flatnonzero((graph.positions(*pairs.T) >= 0) != present)).size:
        state = "not an edge of the graph; test it with test_edges(add=True)"
        if not present:
            state = "an edge of the graph already; test it with test_edges(add=False)"
        raise InputError(f"({listed(graph.nodes, pairs[wrong[0]])}) is {state}")
    return pairs
