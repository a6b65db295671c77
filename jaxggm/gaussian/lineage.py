"""Whether the data at hand are those of an earlier fit, and what follows if they are."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxggm.arrays.moments import host_moments
from jaxggm.gaussian.fingerprint import Fingerprint, fingerprint_of
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.checks import observed_moments
from jaxggm.gaussian.recipe import Recipe, SearchSettings, renumbered
from jaxggm.gaussian.sufficient import summarise
from jaxggm.gaussian.tied.ties import Ties
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, scales
from jaxggm.inputs.grid import Grid
from jaxggm.inputs.observations import Observations
from jaxggm.report.messages import warn

# Correlations agree to this after rounding to float32, and to this in a published matrix.
_SAME, _PUBLISHED = 1e-5, 0.006


def rank_in(given: Fitted, graph: Graph) -> np.ndarray | None:
    """The position in `graph` of each variable of `given`, or `None` if they differ in number."""
    if given.graph.p != graph.p:
        return None
    if isinstance(given.nodes, range) or isinstance(graph.nodes, range):
        return np.arange(graph.p)
    place = {label: v for v, label in enumerate(graph.nodes)}
    by_name = all(label in place for label in given.nodes)
    return np.array([place[label] for label in given.nodes]) if by_name else np.arange(graph.p)


def fingerprint_for(given: Fitted, rows: Observations) -> Fingerprint:
    """The fingerprint of `rows`, taken as that of `given` was."""
    return fingerprint_of(rows, rank_in(given, rows.graph))


def search_of(given: Fitted, graph: Graph) -> SearchSettings | None:
    """The search of `given`, with the variables in the order of `graph`."""
    search, rank = given.recipe.search, rank_in(given, graph)
    return None if search is None or rank is None else renumbered(search, rank)


def ties_of(given: Fitted, graph: Graph) -> Ties | None:
    """The same for its ties."""
    ties, rank = given.recipe.ties, rank_in(given, graph)
    return ties if ties is None or rank is None else ties.on(graph, rank)


def in_order(grid: Grid | None, owner: Any, graph: Graph) -> Grid | None:
    """The `grid` of `owner`, unless the variables of `graph` are not in the order of its cells."""
    nodes = getattr(owner, "nodes", range(0))
    return grid if isinstance(nodes, range) or nodes == graph.nodes else None


def saw(given: Fitted, rows: Observations | None) -> bool | None:
    """Whether `given` was made from these cases; `None` if either side has no rows to show it."""
    if rows is None or given.recipe.fingerprint is None:
        return None
    return fingerprint_for(given, rows).cases == given.recipe.fingerprint.cases


def has_correlations(given: Fitted, pattern: Graph, s: np.ndarray, of_rows: bool = True) -> bool:
    """Whether `s`, on a `pattern` that holds the graph of `given`, has that fit's correlations.

    Under `missing="ml"` they are those of the rows with means in their gaps.
    """
    if (rank := rank_in(given, pattern)) is None:
        return False
    own = given.data.signature
    places = pattern.positions(*(rank[ends] for ends in entries(given.graph)))
    gap = np.abs((s / scales(pattern, s))[places] - own / scales(given.graph, own)).max()
    return bool(gap <= (_SAME if of_rows == (given.recipe.source == "rows") else _PUBLISHED))


def has_correlations_of(given: Fitted, rows: Observations) -> bool:
    """Whether rows on a graph that holds that of `given` have its correlations, by its recipe."""
    if given.data.gaps is None:
        return has_correlations(given, rows.graph, summarise(rows, given.recipe).s)
    weights = np.ones(len(rows.x)) if rows.weights is None else rows.weights
    means = observed_moments(rows.x, weights)[0]
    filled = np.where(np.isnan(rows.x), means, rows.x)
    return has_correlations(given, rows.graph, host_moments(rows.graph.edges, filled, weights)[1])


def inherited(fit: Fitted, given: Fitted | None, rows: Observations | None) -> Recipe:
    """The recipe of a `fit` of the graph of `given`. In the same data it keeps the search."""
    recipe = fit.recipe
    if given is None:
        return recipe
    same = saw(given, rows)
    if same:
        _warn_of_parts_left(given.recipe, recipe)
    if given.recipe.search is None:
        return recipe
    if not same and fit.graph.m and np.isclose(fit.n, given.n):
        same = has_correlations(given, fit.graph, fit.data.signature, rows is not None)
    search, screened = search_of(given, fit.graph), given.recipe.screened
    return replace(recipe, search=search, screened=screened) if same else recipe


def searched_in(given: Fitted | None, rows: Observations | None) -> bool:
    """Whether `given` found its graph in these rows. Two matrices are taken to be the same."""
    if given is None or given.recipe.search is None:
        return False
    return saw(given, rows) is not False


def _warn_of_parts_left(old: Recipe, new: Recipe) -> None:
    parts = old.parts(False)
    left = [parts.get("frequencies") or parts.get("survey")] * (new.weighting is None)
    left += [parts.get("correlation")] * (new.correlation == "pearson")
    if words := " and ".join(filter(None, left)):
        warn(
            f"the graph is that of a fit of these rows with {words}, which this fit leaves out; "
            f"pass the same again, or if that is meant, give the graph as its to_networkx()"
        )
