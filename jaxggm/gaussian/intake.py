"""From a caller's data and arguments, and any fit that came with them, to rows and a recipe."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian import lineage
from jaxggm.gaussian.fingerprint import fingerprint_of
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.recipe import CORRELATIONS, MISSING, Recipe, Weighting
from jaxggm.inputs import ordinal, per_row
from jaxggm.inputs.frames import as_table, real_array
from jaxggm.inputs.maps import as_rows, grid_of, rows_to_fit
from jaxggm.inputs.observations import Observations, observations
from jaxggm.report.messages import check_choice, warn


class Asked(NamedTuple):
    """The arguments that say how rows become `S`. `None` leaves one to an earlier fit.

    `frequencies_name` is what the public function calls them, or `None` if it takes no weights.
    """

    frequencies: Any = None
    survey_weights: Any = None
    missing: Any = None
    correlation: Any = None
    frequencies_name: str | None = "frequencies"

    @classmethod
    def afresh(cls, weights: Any, survey_weights: Any, missing: Any, correlation: Any) -> "Asked":
        """Those of `fit` or a search, which leave nothing open."""
        check_choice("missing", missing, MISSING)
        check_choice("correlation", correlation, CORRELATIONS)
        return cls(weights, survey_weights, missing, correlation, "weights")


def read_rows(
    data: Any,
    graph: Any,
    asked: Asked,
    given: Fitted | None = None,
    *,
    aside: Mapping[str, Hashable] | None = None,
    choices: Sequence[str] = MISSING,
    within: Any = None,
) -> tuple[Observations, Recipe]:
    """The checked rows, and the recipe of any `given` fit, overruled by what is `asked`.

    The weights of the rows sum to the sample size. `aside` has the arguments that name columns
    which are no variables. `choices` are as in `observations`. Data may be maps if `graph`, or the
    graph that a search stays `within`, has a grid.
    """
    recipe = Recipe() if given is None else given.recipe
    data, grid = rows_to_fit(data, grid_of(graph) or grid_of(within), graph)
    table = as_table(data) if recipe.ties is None else as_rows(data)
    aside, survey = dict(aside or {}), asked.survey_weights
    name = asked.frequencies_name or "frequencies"
    if asked.frequencies is not None and survey is not None:
        raise InputError(
            f"{name} count cases, and survey_weights say what a row stands for; give one of them"
        )
    if survey is None and asked.frequencies is None and recipe.weighting is not None:
        column = recipe.weighting.column
        survey = column if column in (table.labels or ()) else None
    if per_row.is_name(survey):
        aside["survey_weights"] = survey
    per_row.check_order(asked.frequencies, data, name)
    per_row.check_order(survey, data, "survey_weights")
    missing = recipe.missing if asked.missing is None else asked.missing
    correlation = recipe.correlation if asked.correlation is None else asked.correlation
    choices = _choices_under(correlation, missing, choices)
    categories = ordinal.categorical_columns(data)
    variables = per_row.without(table, aside)
    try:
        rows = observations(
            ordinal.with_categories(variables, categories, correlation != "pearson"),
            graph,
            weights=asked.frequencies,
            missing=missing,
            choices=choices,
            weights_name=name,
            unseen=recipe.ties is not None,
        )
    except InputError as error:
        for argument, column in aside.items():
            if f"vertex {column!r} " in str(error):
                what = argument.replace("_", " ")
                raise InputError(
                    f"{column!r} gives the {what}, so take it out of the graph"
                ) from None
        raise

    weighting: Weighting | None = None
    if rows.weights is not None:
        per_row.warn_of_survey_weights(rows.weights)
        values = np.array(real_array(asked.frequencies, name), np.float64)
        weighting = Weighting("frequencies", None, values)
    elif per_row.is_name(survey):
        values = table.take(np.array([per_row.place_of(table, survey, "survey_weights")]))[:, 0]
        column = survey.item() if isinstance(survey, np.generic) else survey
        weighting = Weighting("survey", column, per_row.checked_survey_weights(values, rows.kept))
    elif survey is not None:
        weighting = Weighting("survey", None, per_row.checked_survey_weights(survey, rows.kept))
    elif given is not None:
        weighting = _weighting_of(given, rows, asked.frequencies_name is not None)
    recipe = replace(recipe, source="rows", fingerprint=None, missing=missing, weighting=weighting)
    kinds = None
    if correlation == "polychoric":
        kinds = ordinal.ordinal_columns(rows.x, rows.graph.nodes, categories)
    recipe = replace(recipe, correlation=correlation, ordinal=kinds)
    recipe = lineage.placed_on(recipe, rows.graph, given, grid, graph if grid_of(graph) else within)
    if weighting is not None and weighting.values is not None:
        rows = rows._replace(weights=weighting.values[rows.kept])
    if given is not None and recipe.search is not None:
        recipe = replace(recipe, search=lineage.search_of(given, rows.graph))
    return subset(rows, recipe), recipe


def _choices_under(correlation: Any, missing: Any, choices: Sequence[str]) -> Sequence[str]:
    """The treatments of missing values that have a meaning for a kind of correlation."""
    check_choice("correlation", correlation, CORRELATIONS)
    if correlation == "pearson":
        return choices
    if missing == "ml":
        raise InputError(
            f'missing="ml" needs the likelihood of Gaussian values, and '
            f'correlation="{correlation}" has none; use missing="pairwise" or missing="drop"'
        )
    return [choice for choice in choices if choice != "ml"]


def subset(rows: Observations, recipe: Recipe, chosen: np.ndarray | None = None) -> Observations:
    """The `chosen` rows, or all, as data of their own: survey weights sum to their Kish's size."""
    if chosen is not None:
        x, weights = rows.x[chosen], None if rows.weights is None else rows.weights[chosen]
        incomplete = rows.incomplete and bool(np.isnan(x).any())
        rows = rows._replace(
            x=x, weights=weights, kept=np.ones(len(x), bool), incomplete=incomplete
        )
    if rows.weights is None or not recipe.is_survey:
        return rows
    return rows._replace(weights=per_row.effective(rows.weights))


def marked(recipe: Recipe, rows: Observations) -> Recipe:
    """The recipe, with the fingerprint of the rows if some part of it belongs to them."""
    plain = recipe.search is None and recipe.weighting is None and recipe.correlation == "pearson"
    return recipe if plain else replace(recipe, fingerprint=fingerprint_of(rows))


def _weighting_of(given: Fitted, rows: Observations, can_be_given: bool) -> Weighting | None:
    """The weights of an earlier fit, if it holds them and these are its rows in their order."""
    weighting, own = given.recipe.weighting, given.recipe.fingerprint
    if weighting is None:
        return None
    found = lineage.fingerprint_for(given, rows)
    if weighting.values is not None and found == own:
        return weighting
    survey = weighting.kind == "survey"
    cause = "a pickle leaves them out" if found == own else "it has none for these rows"
    lost = f"the fit was made with {'survey_weights' if survey else 'weights'}, and {cause}"
    cure = f"pass the same values as {'survey_weights' if survey else 'frequencies'}"
    if not can_be_given:
        cure = "fit these rows with their weights, and pass that fit"
    if survey or (own is not None and found.cases == own.cases):
        raise InputError(f"{lost}; {cure}")
    warn(f"{lost}, so this is about the unweighted estimate; {cure}")
    return None
