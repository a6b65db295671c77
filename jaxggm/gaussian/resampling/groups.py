"""`compare_groups`: permutation tests that groups of rows share one network."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError, NoMLEError
from jaxggm.gaussian import lineage
from jaxggm.gaussian.fitted import Fitted, Options
from jaxggm.gaussian.fitting import fit_observations
from jaxggm.gaussian.intake import Asked, marked, read_rows, subset
from jaxggm.gaussian.missing.checks import observed_moments
from jaxggm.gaussian.ordinal.levels import Levels
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.resampling import repetition, schemes
from jaxggm.gaussian.resampling.estimators import Estimator
from jaxggm.gaussian.resampling.group_labels import Grouped, grouped
from jaxggm.gaussian.resampling.groups_result import (
    GroupComparison,
    Permuted,
    measures,
    networks,
    union_of,
)
from jaxggm.gaussian.resampling.rounds import Job, Results, check_processes_agree, in_rounds
from jaxggm.gaussian.result import Fit, record_of, source_of
from jaxggm.gaussian.reweighting import Source
from jaxggm.gaussian.search.searching import searched
from jaxggm.gaussian.uses import check_use
from jaxggm.graph.patterns import complete_graph, partial_correlations
from jaxggm.inputs.observations import Observations
from jaxggm.inputs.scalars import whole_number
from jaxggm.inputs.suspects import warn_of_row_numbers
from jaxggm.report.messages import warn

# Statistics that differ by less than this are tied, as when a permutation gives the same groups.
_TIE = 1e-6
# A permutation only has to be ranked, and a lasso's path costs in proportion to its digits.
_LASSO_TOL = 1e-5
# A row of statistics has the likelihood ratio, the two measures, and then one for each edge.
_EDGES = 3


def compare_groups(
    data: Any,
    groups: Any,
    graph: Any = None,
    *,
    permutations: int = 1000,
    seed: int = 0,
    reselect: bool = False,
    pairs: Any = None,
    frequencies: Any = None,
    survey_weights: Any = None,
    missing: str | None = None,
    correlation: str | None = None,
) -> GroupComparison:
    """Test whether groups of rows have the same network. Their means may differ.

    The likelihood ratio tests the whole precision, spreads included. The tests of the edges and of
    `network_table` are about partial correlations alone, so for them each group is also scaled.

    Parameters
    ----------
    data
        As in `fit`.
    groups
        The name of a column of `data`, or a label for each row. There may be two groups or more.
    graph
        As in `fit`; by default, every pair of the other columns. Each group is fitted as a `Fit`
        was: with its weights, its ridge, its correlations and its treatment of missing values.
    permutations
        How often to shuffle the labels among the rows, each centred in its own group.
    seed
        Each permutation depends on this and on its own number.
    reselect
        Repeat the search that found `graph`, a `Fit` from `select` or `lasso`, in each group of
        each permutation. That is the network comparison test of van Borkulo and others (2022).
    pairs
        For people who were measured in more than one group: the name of a column, or a label for
        each row, that says who the person is. Labels are then shuffled within a person.
    frequencies, survey_weights, missing, correlation
        As in `bootstrap`.

    Returns
    -------
    GroupComparison
        The tests of the whole network, each group's fit, and a test of each edge.

    Raises
    ------
    InputError
        If the data, the groups, the graph or an argument cannot be used.
    NoMLEError
        If a group has no estimate.
    """
    count = whole_number("permutations", permutations, least=1)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    given = record_of(graph)
    repetition.check_reselect(reselect, given)
    asked = Asked(frequencies, survey_weights, missing, correlation)
    rows, recipe = read_rows(data, graph, asked, given, aside={"groups": groups, "pairs": pairs})
    check_use("compare_groups", recipe.parts(rows.incomplete))
    if graph is None:
        warn_of_row_numbers(rows.x, rows.graph.nodes, len(rows.kept))
        rows = rows._replace(graph=complete_graph(rows.graph.nodes))
    search = "repeated" if reselect else "" if recipe.search is None else "fixed"
    sample = grouped(data, rows, groups, pairs, expand=not recipe.is_survey)
    recipe = recipe if reselect else recipe.on_given_graph()
    recipe = recipe if recipe.is_survey else replace(recipe, weighting=None)

    with repetition.working_on(rows):
        parts = [subset(sample.rows, recipe, sample.group == g) for g in range(len(sample.labels))]
        if not reselect and (source := source_of(graph)) and source.recipe.search:
            _warn_of_search_in_one(source, sample.labels, parts)
        fits = [
            _fit(part, recipe, graph, f"group {label!r}")
            for label, part in zip(sample.labels, parts, strict=True)
        ]
        test = _Test(sample, fits, recipe, graph)
        check_processes_agree(
            [count, seed, len(sample.group), len(parts)], fits[0].s[: rows.graph.p]
        )
        permuted = test.counted(count, seed)._replace(paired=pairs is not None, search=search)
    return GroupComparison(dict(zip(sample.labels, map(Fit, fits), strict=True)), permuted)


def _warn_of_search_in_one(given: Fitted, labels: list[Any], parts: list[Observations]) -> None:
    for label, part in zip(labels, parts, strict=True):
        if lineage.saw(given, part) or (
            given.recipe.fingerprint is None and lineage.has_correlations_of(given, part)
        ):
            warn(
                f"the graph was found by a search in group {label!r} alone. Its edges are those "
                f"that chance made strong there, so equal groups will often seem to differ; use "
                f"reselect=True, or no graph"
            )


def _fit(rows: Observations, recipe: Recipe, graph: Any, whose: str) -> Fitted:
    if recipe.weighting is not None:
        recipe = replace(recipe, weighting=recipe.weighting._replace(values=rows.weights))
    try:
        if recipe.search is not None:
            return searched(rows, recipe, Options().tol)
        return fit_observations(rows, marked(recipe, rows), Options(), graph)
    except (InputError, NoMLEError) as error:
        # There is no argument here for the ridge that these errors advise.
        cause = re.sub(r",? or (use )?a [^.]*ridge.*$", "", str(error))
        raise type(error)(f"in {whose}, {cause}") from None


class _Test:
    """The statistics of the groups that were observed, and of any other assignment of the rows."""

    def __init__(self, sample: Grouped, fits: list[Fitted], recipe: Recipe, graph: Any) -> None:
        self._sample, self._fits = sample, fits

        def estimator(scaled: bool) -> Estimator:
            rows = _aligned(sample, fits, recipe, scaled)
            if recipe.search is not None:
                options = Options(tol=_LASSO_TOL) if recipe.penalised else Options()
                return repetition.estimator_for(rows, recipe, options, graph)
            return repetition.refitting(rows, _fit(rows, recipe, graph, "the pooled groups"))

        self._of_edges = estimator(scaled=True)
        spreads = recipe.search is None and recipe.correlation == "pearson"
        self._of_ratio = estimator(scaled=False) if spreads else self._of_edges

    def counted(self, count: int, seed: int) -> Permuted:
        """A group with no estimate has no bound on its likelihood, and so counts as large."""
        group, groups, pattern = self._sample.group, len(self._fits), self._of_edges.pattern
        actual, ratio = 1.0 * (group == np.arange(groups)[:, None]), np.nan
        if self._of_ratio.recipe.search is None:
            ratio = self._of_ratio.of_groups(lambda start, stop: actual, groups).run(0, 1)[0][0, 0]
        sizes = np.array([[fit.n for fit in self._fits]])
        observed = np.append(ratio, _statistics(networks(pattern, self._fits)[None], sizes))
        job = self._job(schemes.shuffled(group, groups, seed, self._sample.person))

        own, most = np.zeros((2, len(observed)), np.int64)
        tie = 10 * _LASSO_TOL if self._of_edges.recipe.penalised else _TIE
        status, bar = np.empty(count, np.int8), observed - tie * (1 + observed)
        for rows, values, ends in in_rounds(job, count, "permutations"):
            status[rows], values[ends != Status.CONVERGED] = ends, np.inf
            own += (values >= bar).sum(axis=0)
            most += (values[:, _EDGES:].max(axis=1, initial=0, keepdims=True) >= bar).sum(axis=0)
        self._of_edges.warn_of_doubts()
        effect = "They count as large, so the p-values may be too high."
        repetition.warn_of_failures(status, unit="permutations", effect=effect)
        shown = _EDGES + pattern.positions(*union_of(self._fits).edges.T) - pattern.p
        as_large = int(own[int(np.isnan(ratio))])
        return Permuted(float(ratio), count, as_large, own[shown], most[shown], own[1:_EDGES])

    def _job(self, members: Source) -> Job:
        groups, pattern = len(self._fits), self._of_edges.pattern
        of_edges, sizes = self._of_edges.of_groups(members, groups), self._of_edges.sizes(members)
        of_ratio = self._of_ratio.of_groups(members, groups)

        def run(start: int, stop: int) -> Results:
            values, status = of_edges.run(start, stop)
            if self._of_ratio is not self._of_edges:
                others, ends = of_ratio.run(start, stop)
                values[:, 0], status = others[:, 0], np.maximum(status, ends)
            k = values[:, 1:].reshape(stop - start, groups, -1)
            n = sizes(start * groups, stop * groups).reshape(-1, groups)
            found = _statistics(partial_correlations(pattern, k), n)
            return np.column_stack([values[:, 0], found]), status

        return of_edges._replace(run=run, width=_EDGES + pattern.m)


def _statistics(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The two measures, then a statistic for each edge, from `(batch, groups, m)` networks.

    An edge's statistic is the sum of squares between groups of its partial correlation, on
    Fisher's scale, where every edge varies about equally.
    """
    z, sizes = np.arctanh(values), sizes[..., None]
    z -= (sizes * z).sum(axis=1, keepdims=True) / sizes.sum(axis=1, keepdims=True)
    return np.column_stack([measures(values), (sizes * z**2).sum(axis=1)])


def _aligned(sample: Grouped, fits: list[Fitted], recipe: Recipe, scaled: bool) -> Observations:
    """The rows without the groups' means, and perhaps spreads, so that they can be mixed."""
    x, weights = np.empty(sample.rows.x.shape), np.ones(len(sample.group))
    for g, fit in enumerate(fits):
        part = subset(sample.rows, recipe, sample.group == g)
        x[sample.group == g] = _aligned_values(part, fit, scaled)
        if part.weights is not None:
            weights[sample.group == g] = part.weights / part.weights.mean()
    return subset(sample.rows._replace(x=x, weights=weights if recipe.is_survey else None), recipe)


def _aligned_values(rows: Observations, fit: Fitted, scaled: bool) -> np.ndarray:
    """Ranks are taken within the group. Ratings must stay as they are, to keep their categories."""
    if fit.recipe.correlation == "spearman":
        weights = np.ones((1, len(rows.x))) if rows.weights is None else rows.weights[None]
        ranks = np.array([Levels(column).ranks(weights)[0] for column in rows.x.T]).T
        return np.where(np.isnan(rows.x), np.nan, ranks)
    means, variances = observed_moments(rows.x, rows.weights)
    if fit.recipe.ordinal is not None:
        return np.where(fit.recipe.ordinal, rows.x, (rows.x - means) / np.sqrt(variances))
    return (rows.x - fit.mean) / (np.sqrt(variances) if scaled else 1)
