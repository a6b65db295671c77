"""`stability`: how many of the rows can go before a network's edges and centralities change.

The coefficient is that of Epskamp, Borsboom and Fried (2018), with bootnet's default shares.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian.estimate import check_version
from jaxggm.gaussian.fitting import checked_options
from jaxggm.gaussian.resampling import repetition, schemes
from jaxggm.gaussian.resampling.bootstrap_result import failures
from jaxggm.gaussian.resampling.measures import measures
from jaxggm.gaussian.resampling.rounds import check_processes_agree
from jaxggm.graph.patterns import partial_correlations
from jaxggm.inputs.observations import observations
from jaxggm.inputs.scalars import whole_number
from jaxggm.report.messages import warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxggm.gaussian.result import Fit

# Every later release must read every earlier version, so a change of meaning needs a new number.
VERSION = 1
SHARES = np.linspace(0.05, 0.75, 10)
# A share is borne if more than `CERTAINTY` of its correlations exceed `THRESHOLD`.
THRESHOLD, CERTAINTY = 0.7, 0.95
# Values that differ by less than this share of their size differ only by the fit's tolerance.
_CONSTANT = 1e-7


class Stability:
    """How well subsets of the rows reproduce a network, as `stability` returns it.

    A pickle of it holds no rows of data, and opens in every later release.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"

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

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, "shares": self._shares, "correlations": self._correlations}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, VERSION, "stability")
        Stability.__init__(self, state["shares"], state["correlations"])


def stability(data: Any, fit: Fit, resamples: int = 1000, *, seed: int = 0) -> Stability:
    """Find how many rows can be dropped before the edges and the centralities change.

    Each resample drops one of ten shares of the rows, from 5% to 75%, and repeats `fit`: its
    search if it had one, its ridge, and its treatment of missing values. The resample's edges and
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

    Returns
    -------
    Stability
        Its `coefficients` are by measure: `"edges"`, and those of `Fit.centrality`.
    """
    if (given := repetition.record_of(fit)) is None:
        raise InputError(
            f"fit must be a Fit, not {type(fit).__name__}; make one with fit(data, graph), select "
            f"or lasso"
        )
    count = whole_number("resamples", resamples, least=len(SHARES))
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    options = checked_options("auto", 1e-8, None, given.estimate.ridge, None)
    rows = observations(data, fit, missing=given.data.missing, choices=())
    if given.data.weighted:
        warn(
            "the fit was made with weights, and does not keep them, so this is the stability of "
            "the unweighted estimate; repeat each row as often as its weight, and fit that"
        )
    repetition.check_room(count, rows.graph.p + rows.graph.m)
    n, p, searched = len(rows.x), rows.graph.p, given.estimate.search is not None
    kept = np.clip(np.round((1 - SHARES) * n), 1, n - 1).astype(int).tolist()

    with repetition.working_on(rows):
        estimator, estimate = repetition.estimator_for(rows, options, fit, searched)
        check_processes_agree([count, seed, n, len(estimate)], estimator.s[:p])
        job = estimator.of_weights(schemes.without_replacement(n, kept, seed))
        graph, estimate, precision, status = repetition.repeated(estimator, estimate, job, count)
    effect = "They count as having a correlation of 0."
    repetition.warn_of_failures(failures(status, effect=effect), status)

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
