"""A whole recipe, applied to one set of rows."""

from dataclasses import replace

from jaxggm.gaussian.fitted import Fitted, Options
from jaxggm.gaussian.fitting import fit_observations
from jaxggm.gaussian.recipe import Lasso, Recipe, SearchSettings
from jaxggm.gaussian.search.evidence import Evidence
from jaxggm.gaussian.search.lasso import run_lasso
from jaxggm.gaussian.search.selection import run_stepwise
from jaxggm.inputs.observations import Observations


def searched(rows: Observations, recipe: Recipe, tol: float) -> Fitted:
    """The fit that a recipe with a search gives these rows."""
    assert recipe.search is not None
    found = _found(Evidence(replace(recipe, ridge=0.0), rows), recipe.search, tol)
    if not recipe.refits:
        return found
    return fit_observations(rows._replace(graph=found.graph), recipe, Options(tol=tol))


def _found(evidence: Evidence, search: SearchSettings, tol: float) -> Fitted:
    if isinstance(search, Lasso):
        return run_lasso(evidence, search, tol)
    if search.before is not None:
        search = search._replace(start=_found(evidence, search.before, tol).graph.edges)
    return run_stepwise(evidence, search)
