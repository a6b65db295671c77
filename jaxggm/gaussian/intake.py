"""From a caller's data and arguments, and any fit that came with them, to rows and a recipe."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian import lineage
from jaxggm.gaussian.fingerprint import fingerprint_of
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.recipe import CORRELATIONS, MISSING, Recipe, Weighting
from jaxggm.inputs import ordinal, per_row
from jaxggm.inputs.frames import Table, as_table, real_array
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

    @property
    def name(self) -> str:
        """What an error calls the frequencies."""
        return self.frequencies_name or "frequencies"

    def over(self, recipe: Recipe, table: Table) -> "Asked":
        """With what is left open filled in from `recipe`, whose weights may be a column."""
        if self.frequencies is not None and self.survey_weights is not None:
            raise InputError(
                f"{self.name} count cases, and survey_weights say what a row stands for; give one "
                f"of them"
            )
        earlier: dict = {"missing": recipe.missing, "correlation": recipe.correlation}
        if self.frequencies is None and recipe.weighting:
            column = recipe.weighting.column
            earlier["survey_weights"] = column if column in (table.labels or ()) else None
        return self._replace(**{k: v for k, v in earlier.items() if getattr(self, k) is None})


def read_rows(
    data: Any,
    graph: Any,
    asked: Asked,
    given: Fitted | None = None,
    *,
    aside: Mapping[str, Any] | None = None,
    choices: Sequence[str] = MISSING,
    within: Any = None,
) -> tuple[Observations, Recipe]:
    """The checked rows, and the recipe of any `given` fit, overruled by what is `asked`.

    The weights of the rows sum to the sample size. `aside` has the arguments that may name
    columns which are no variables. `choices` are as in `observations`. Data may be maps if `graph`,
    or the graph that a search stays `within`, has a grid.
    """
    recipe = Recipe() if given is None else given.recipe
    owner = graph if grid_of(graph) else within
    data, grid = rows_to_fit(data, grid_of(owner), graph)
    table = as_table(data) if recipe.ties is None else as_rows(data)
    asked = frequencies, survey, missing, correlation, _ = asked.over(recipe, table)
    per_row.check_order(frequencies, data, asked.name)
    per_row.check_order(survey, data, "survey_weights")
    arguments = {**(aside or {}), "survey_weights": survey}
    aside = {argument: name for argument, name in arguments.items() if per_row.is_name(name)}
    choices = _choices_under(correlation, missing, choices)
    categories = ordinal.categorical_columns(data)
    variables = per_row.without(table, aside)
    try:
        rows = observations(
            ordinal.with_categories(variables, categories, correlation != "pearson"),
            graph,
            weights=frequencies,
            missing=missing,
            choices=choices,
            weights_name=asked.name,
            unseen=recipe.ties is not None,
        )
    except InputError as error:
        for argument, column in aside.items():
            if f"vertex {column!r} " in str(error):
                role = f"{column!r} gives the {argument.replace('_', ' ')}"
                raise InputError(f"{role}, so take it out of the graph") from None
        raise

    if (weighting := _weighting(asked, table, rows, given)) and weighting.values is not None:
        rows = rows._replace(weights=weighting.values[rows.kept])
    kinds, grid = None, lineage.in_order(grid, owner, rows.graph)
    if correlation == "polychoric":
        kinds = ordinal.ordinal_columns(rows.x, rows.graph.nodes, categories)
    if given is not None:
        search, ties = lineage.search_of(given, rows.graph), lineage.ties_of(given, rows.graph)
        recipe = replace(recipe, search=search, ties=ties)
    recipe = replace(recipe, source="rows", fingerprint=None, missing=missing, weighting=weighting)
    recipe = replace(recipe, correlation=correlation, ordinal=kinds, grid=grid)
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


def _weighting(asked: Asked, table: Table, rows: Observations, given: Fitted | None) -> Any:
    """The `Weighting` that is asked for, or else that of an earlier fit, or `None`."""
    if rows.weights is not None:
        per_row.warn_of_survey_weights(rows.weights)
        values = np.array(real_array(asked.frequencies, asked.name), np.float64)
        return Weighting("frequencies", None, values)
    column, survey = None, asked.survey_weights
    if survey is None:
        return given and _weighting_of(given, rows, asked.frequencies_name is not None)
    if per_row.is_name(survey):
        column = survey.item() if isinstance(survey, np.generic) else survey
        survey = table.take(np.array([per_row.place_of(table, column, "survey_weights")]))[:, 0]
    return Weighting("survey", column, per_row.checked_survey_weights(survey, rows.kept))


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
