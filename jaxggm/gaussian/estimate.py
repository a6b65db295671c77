"""The solver's answer, and the versioned form in which a fit is stored."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.missing.gaps import Gaps
from jaxggm.gaussian.recipe import Recipe
from jaxggm.gaussian.saturated import Saturated
from jaxggm.gaussian.sufficient import Sufficient
from jaxggm.gaussian.tied.ties import Coefficients
from jaxggm.graph.model import Graph

# Every later release must read every earlier version, so a change of meaning needs a new number.
VERSION = 3


class Estimate(NamedTuple):
    """The fitted precision `k` as a pattern vector, and how it was reached.

    A lasso, refitted or not, has the `penalty` that it ended at, and the columns of `Fit.path`.
    A fit with ties has their `coefficients`.
    """

    k: np.ndarray
    log_det: float
    method: str
    converged: bool
    iterations: int
    residual: float
    tol: float
    penalty: float | None = None
    path: dict[str, np.ndarray] | None = None
    coefficients: Coefficients | None = None

    @classmethod
    def of(cls, found: Any, method: str, tol: float) -> "Estimate":
        """That of a `Solution`."""
        figures = bool(found.converged), int(found.iterations), float(found.residual)
        return cls(found.precision, float(found.log_det), method, *figures, tol)


def to_state(data: Sufficient, estimate: Estimate, recipe: Recipe) -> dict[str, Any]:
    """A fit as built-in values and NumPy arrays, without the rows of data or the plan."""
    saturated_log_det, obstacle = data.saturated.outcome()
    return {
        "version": VERSION,
        **graph_to_state(data.graph),
        "n": data.n,
        "mean": data.mean,
        "s": data.s,
        "whole_s": data.saturated.small_matrix(),
        "saturated_log_det": saturated_log_det,
        "saturated_obstacle": obstacle,
        "rows": data.rows,
        "dropped": data.dropped,
        "incomplete": data.incomplete,
        "gaps": None if data.gaps is None else data.gaps.state(),
        **estimate._asdict(),
        "coefficients": estimate.coefficients and tuple(estimate.coefficients),
        "recipe": recipe.state(),
    }


def from_state(state: dict[str, Any]) -> tuple[Sufficient, Estimate, Recipe]:
    """Read what `to_state` of this or any earlier release wrote."""
    check_version(state, VERSION, "fit")
    if state["version"] == 1:
        state = _from_format_1(state)
    if state["version"] <= 2:
        state = _from_format_2(state)
    data = Sufficient(
        graph_from_state(state),
        state["n"],
        state["mean"],
        state["s"],
        Saturated(state["whole_s"], state["saturated_obstacle"], state["saturated_log_det"]),
        state["rows"],
        state["dropped"],
        state["incomplete"],
        None if state["gaps"] is None else Gaps(**state["gaps"]),
    )
    state = state | {"coefficients": (tied := state.get("coefficients")) and Coefficients(*tied)}
    estimate = Estimate(*(state[name] for name in Estimate._fields))
    return data, estimate, Recipe.from_state(state["recipe"])


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew no searches. It shows weights only where their sum is not the count of rows."""
    return {
        **state,
        **dict.fromkeys(("penalty", "path", "search", "gaps")),
        "penalised": False,
        "missing": "pairwise" if state["pairwise"] else "drop",
        "weighted": state["rows"] is not None and state["rows"] != state["n"],
        "filled": False,
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had the recipe in separate flags, and marked a matrix only by its mean of 0."""
    recipe = {name: state[name] for name in ("missing", "search", "ridge", "penalised")} | {
        "source": "matrix" if state["rows"] is None and not state["mean"].any() else "rows",
        "fingerprint": None,
        "weighting": ("frequencies", None) if state["weighted"] else None,
    }
    incomplete = state["pairwise"] or state["filled"] or state["gaps"] is not None
    return state | {"recipe": recipe, "incomplete": incomplete}


def graph_to_state(graph: Graph) -> dict[str, Any]:
    """A graph as built-in values and NumPy arrays. Unnamed variables are stored as a count."""
    nodes = len(graph.nodes) if isinstance(graph.nodes, range) else tuple(graph.nodes)
    return {"nodes": nodes, "edges": graph.edges}


def graph_from_state(state: dict[str, Any]) -> Graph:
    """The inverse of `graph_to_state`."""
    nodes = state["nodes"]
    return Graph(range(nodes) if isinstance(nodes, int) else nodes, state["edges"])


def check_version(state: dict[str, Any], newest: int, what: str) -> None:
    """Refuse a format that this release does not know."""
    if state["version"] > newest:
        raise InputError(
            f"this {what} was saved in format {state['version']} by a newer jaxggm, and this "
            f"release reads formats up to {newest}; upgrade jaxggm to open it"
        )
