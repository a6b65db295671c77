"""`stability`: how many of the rows can go before a network's edges and centralities change.

The coefficient is that of Epskamp, Borsboom and Fried (2018), with bootnet's default shares.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian.fitted import Options
from jaxggm.gaussian.intake import Asked, read_rows
from jaxggm.gaussian.resampling import repetition, schemes
from jaxggm.gaussian.resampling.measures import measures
from jaxggm.gaussian.resampling.rounds import check_processes_agree
from jaxggm.gaussian.result import Fit, record_of
from jaxggm.gaussian.stored import Result, check_room
from jaxggm.gaussian.uses import check_use
from jaxggm.graph.patterns import partial_correlations
from jaxggm.inputs.scalars import whole_number
from jaxggm.report.summary import Page

if TYPE_CHECKING:
    import pandas as pd

SHARES = np.linspace(0.05, 0.75, 10)
# A share is borne if more than `CERTAINTY` of its correlations exceed `THRESHOLD`.
THRESHOLD, CERTAINTY = 0.7, 0.95
# Values that differ by less than this share of their size differ only by the fit's tolerance.
_CONSTANT = 1e-7


class Stability(Result):
    """How well subsets of the rows reproduce a network, as `stability` returns it.

    A pickle of it holds no rows of data, and opens in every later release.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"
    _VERSION, _NAME = 1, "stability"

    def __init__(self, shares: np.ndarray, correlations: dict[str, np.ndarray]) -> None:
        self._shares, self._correlations = shares, correlations

    @property
    def coefficients(self) -> pd.Series:
        """By measure, the largest share of the rows that can be dropped, or 0.

        At that share, more than 95% of the subsets correlate above 0.7 with the whole sample.
        """
        import pandas as pd

        values = {name: self._coefficient(each) for name, each in self._correlations.items()}
        return pd.Series(values, name="coefficient").rename_axis("measure")

    def plot(self, ax: Any = None) -> Any:
        """Draw the correlations against the share dropped. Returns the axes, `ax` if given."""
        from jaxggm.report.resampling_plots import draw_stability

        coefficients = self.coefficients.to_dict()
        return draw_stability(self._shares, self._correlations, coefficients, THRESHOLD, ax)

    def _coefficient(self, correlations: np.ndarray) -> float:
        if np.isnan(correlations).any():
            return np.nan
        high = correlations > THRESHOLD
        borne = (s for s in np.unique(self._shares) if high[self._shares == s].mean() > CERTAINTY)
        return float(max(borne, default=0))

    def __repr__(self) -> str:
        pairs = self._correlations.items()
        figures = ", ".join(f"{name}={self._coefficient(each):.2f}" for name, each in pairs)
        return f"Stability({figures})"

    def _page(self) -> Page:
        rows: list[tuple[str, ...]] = []
        for name, each in self._correlations.items():
            value = self._coefficient(each)
            reading = "stable" if value >= 0.5 else "weak" if value >= 0.25 else "unstable"
            rows.append((name, "not computed" if np.isnan(value) else reading, f"{value:.2f}"))
        figures = [
            ("Resamples", f"{len(self._shares):,}"),
            ("Rows dropped", f"from {self._shares.min():.0%} to {self._shares.max():.0%}"),
        ]
        note = (
            f"A coefficient is the largest share of the rows that can be dropped with more than "
            f"{CERTAINTY:.0%} of the subsets correlating above {THRESHOLD} with the whole sample. "
            f"Below 0.25, do not interpret the measure's order."
        )
        header = ("measure", "order", "coefficient")
        return Page("Stability of a network", figures, "By measure", header, rows, [note])

    def _state(self) -> dict[str, Any]:
        return {"shares": self._shares, "correlations": self._correlations}

    def _arguments(self, state: dict[str, Any]) -> tuple[Any, ...]:
        return state["shares"], state["correlations"]


def stability(
    data: Any,
    fit: Fit,
    resamples: int = 1000,
    *,
    seed: int = 0,
    frequencies: Any = None,
    survey_weights: Any = None,
) -> Stability:
    """Find how many rows can be dropped before the edges and the centralities change.

    Each resample drops one of ten shares of the rows, from 5% to 75%, and repeats `fit`: its
    search if it had one, and all its options. The resample's edges and
    centralities are then correlated with those of the whole data.

    Parameters
    ----------
    data
        The rows that `fit` was made from.
    fit
        The result of `fit`, `select` or `lasso`.
    resamples
        How many in all, a tenth of them at each share.
    seed
        Each resample depends on this and on its own number.
    frequencies, survey_weights
        As in `bootstrap`.

    Returns
    -------
    Stability
        Its `coefficients` are by measure: `"edges"`, and those of `Fit.centrality`.
    """
    if (given := record_of(fit)) is None:
        raise InputError(
            f"fit must be a Fit, not {type(fit).__name__}; make one with fit(data, graph), select "
            f"or lasso"
        )
    count = whole_number("resamples", resamples, least=len(SHARES))
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    rows, recipe = read_rows(data, fit, Asked(frequencies, survey_weights), given, choices=())
    check_use("stability", recipe.parts(rows.incomplete))
    repetition.check_whole_cases(rows, recipe, "stability")
    check_room(count, rows.graph.p + rows.graph.m)
    n, p = len(rows.x) if recipe.is_survey else round(rows.n), rows.graph.p
    kept = np.clip(np.round((1 - SHARES) * n), 1, n - 1).astype(int).tolist()

    with repetition.working_on(rows):
        estimator = repetition.estimator_for(rows, recipe, Options(), fit)
        estimate = estimator.whole()
        repetition.warn_of_other_fit(given, estimator, estimate, repetition.gives(given, estimator))
        check_processes_agree([count, seed, n, len(estimate)], estimator.s[:p])
        subsets = schemes.without_replacement(len(rows.x), kept, seed, estimator.frequencies)
        job = estimator.of_counts(subsets)
        graph, estimate, precision, status = repetition.repeated(estimator, estimate, job, count)
    repetition.warn_of_failures(status, effect="They count as having a correlation of 0.")

    fitted = status == Status.CONVERGED
    precision = np.vstack([estimate, precision[fitted]])
    # A search estimates every pair, those that it always leaves at zero too.
    never_chosen = estimator.pattern.m - graph.m
    found = {"edges": _correlations(partial_correlations(graph, precision), never_chosen)}
    found |= {name: _correlations(values) for name, values in measures(graph, precision).items()}
    correlations = {name: np.zeros(count) for name in found}
    for name, values in found.items():
        correlations[name][fitted] = values
    return Stability(np.resize(SHARES, count), correlations)


def _correlations(values: np.ndarray, zeros: int = 0) -> np.ndarray:
    """Of the first row with each later one, all extended by `zeros`. A constant row gives 0."""
    mean = values.sum(axis=1) / max(values.shape[1] + zeros, 1)
    centred = values - mean[:, None]
    norms = np.sqrt((centred**2).sum(axis=1) + zeros * mean**2)
    norms[norms <= _CONSTANT * np.abs(values).max(axis=1, initial=0)] = np.inf
    return (centred[1:] @ centred[0] + zeros * mean[1:] * mean[0]) / norms[1:] / norms[0]
