"""The correlations that a recipe names, in place of a covariance."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxggm.arrays.latent import LIMIT
from jaxggm.gaussian.ordinal.polychoric import Polychoric, varies
from jaxggm.gaussian.ordinal.spearman import spearman
from jaxggm.gaussian.recipe import Recipe
from jaxggm.graph.model import Graph
from jaxggm.report.messages import listed, warn


def correlations(graph: Graph, x: np.ndarray, recipe: Recipe) -> Callable[[np.ndarray], np.ndarray]:
    """From `(batch, n)` weights to pattern vectors, with a diagonal of 1, or 0 where constant."""
    of_edges = (
        spearman(graph, x) if recipe.ordinal is None else Polychoric(graph, x, recipe.ordinal)
    )

    def vectors(weights: np.ndarray) -> np.ndarray:
        weights = np.asarray(weights, np.float64)
        diagonal = [varies(x[:, v], weights) for v in range(graph.p)]
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.column_stack([*diagonal, of_edges(weights)])

    return vectors


def warn_of_limits(nodes: Sequence[Hashable], pairs: np.ndarray, values: np.ndarray) -> None:
    """Name the pairs whose polychoric or polyserial correlation has no estimate short of 1."""
    if (extreme := np.flatnonzero(np.abs(np.abs(values) - LIMIT) < 1e-12)).size:
        others = f", as for {len(extreme) - 1:,} other pairs" if len(extreme) > 1 else ""
        warn(
            f"no two rows contradict the order of ({listed(nodes, pairs[extreme[0]])}), or hardly "
            f"any, so their latent correlation is at its limit, and is taken as "
            f'{values[extreme[0]]:.3f}{others}; leave one out, or use correlation="spearman"'
        )
