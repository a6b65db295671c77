"""Stepwise search over all graphs, chordal or not, by an information criterion."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.gaussian.existence import check_variances, is_degenerate
from jaxggm.gaussian.fitting import checked_options, fit_sufficient
from jaxggm.gaussian.inference.refits import Family
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.gaussian.sufficient import Sufficient, summarise
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import carried_over, complete_graph, dense_inverse, entries, scales
from jaxggm.inputs.observations import observations
from jaxggm.inputs.scalars import number
from jaxggm.report.messages import check_choice, warn
from jaxggm.report.progress import progress

MAX_VARIABLES = 200
TOL = 1e-8
# A gain in the criterion per observation that rounding could give, and so make the search cycle.
NO_GAIN = 1e-11


def select(
    data: Any,
    start: Any = None,
    *,
    criterion: str = "bic",
    direction: str = "both",
    gamma: float = 0.5,
    weights: Any = None,
    missing: str = "drop",
) -> Fit:
    """Search for a graph by adding and deleting one edge at a time.

    The search ends at a graph that no single allowed change improves, as shown by a full refit of
    each. That is a local optimum. Changes that leave no estimate are skipped.

    Parameters
    ----------
    data
        As in `fit`, with at most 200 variables in the model.
    start
        The first graph, in any form that `fit` takes; its vertices are the variables. By default
        every column is a variable, and the search starts with no edges, or with all of them if
        `direction` is `"backward"`.
    criterion
        `"aic"`, `"bic"` or `"ebic"`.
    direction
        `"both"`; `"forward"` only adds edges, and `"backward"` only deletes them.
    gamma
        The parameter of `"ebic"`.
    weights, missing
        As in `fit`.

    Returns
    -------
    Fit
        The fit of the graph that was found.
    """
    check_choice("criterion", criterion, ("aic", "bic", "ebic"))
    check_choice("direction", direction, ("both", "forward", "backward"))
    gamma = number("gamma", gamma, zero=True)
    checked = observations(data, start, weights=weights, missing=missing)
    first, p = checked.graph, checked.graph.p
    if p > MAX_VARIABLES:
        raise InputError(
            f"select searches among at most {MAX_VARIABLES} variables, and there are {p:,}; "
            f"choose fewer, or find a graph by the graphical lasso and refit it with fit"
        )
    statistics = summarise(checked)
    check_variances(first, statistics.s, statistics.rows)
    if start is None and direction == "backward":
        first = complete_graph(first.nodes)
    penalty = 2.0 if criterion == "aic" else np.log(checked.n)
    if criterion == "ebic":
        penalty += 4 * gamma * np.log(p)

    search = _Search(statistics, first, penalty / checked.n, direction)
    with progress(None, "steps") as bar:
        while search.step():
            bar.update(note=f"{search.present.sum()} edges")
    if search.undecided:
        warn(
            f"the fits of {search.undecided} single changes to the selected graph did not "
            f"converge, and were skipped; their estimates may not exist",
            ConvergenceWarning,
        )
    return _refit(statistics, Graph(first.nodes, search.pairs[search.present]))


def _refit(data: Sufficient, graph: Graph) -> Fit:
    s = data.saturated.matrix("select")[entries(graph)]
    if np.isnan(s).any():
        raise InputError("some pairs are never observed together; start from a graph without them")
    options = checked_options("dense", TOL, None, 0.0, None)
    return fit_sufficient(replace(data, graph=graph, s=s), options)


class _Search:
    """The current graph, as a mask over all pairs, and its fit on the scale of correlations.

    `penalty` is the price of an edge in the criterion, per observation.
    """

    def __init__(self, data: Sufficient, first: Graph, penalty: float, direction: str) -> None:
        p, whole = first.p, complete_graph(range(first.p))
        s = data.saturated.matrix("select")[entries(whole)]
        s /= scales(whole, s)
        self.possible = ~is_degenerate(s[p:])
        s[p:][~self.possible] = 0.0
        self.family = Family(whole, plan_for(whole, "dense"), s, TOL)
        self.pairs, self.penalty, self.direction = whole.edges, penalty, direction
        self.present = first.positions(*whole.edges.T) >= 0
        self.undecided = 0

        fit = _refit(data, first)
        self.k = carried_over(
            first, fitted_of(fit).k * scales(first, fitted_of(fit).s), whole, np.arange(p)
        )
        self.log_likelihood = fit.log_likelihood / fit.n + np.log(fitted_of(fit).s[:p]).sum() / 2

    def step(self) -> bool:
        """Make the best change in the first batch that holds an improvement, if any does."""
        present, batch = self.present, self.family.batch
        allowed = {"forward": ~present, "backward": present}.get(self.direction, True)
        price = np.where(present, -self.penalty, self.penalty)
        order = np.argsort(price - self._sure_gains(), kind="stable")
        order = order[(allowed & self.possible)[order]]
        self.undecided = 0
        for first in range(0, len(order), batch):
            changes = order[first : first + batch]
            refits = self.family.toggle(present, self.k, changes)
            self.undecided += int(refits.undecided.sum())
            gains = 2 * (refits.log_likelihood - self.log_likelihood) - price[changes]
            if (gains > NO_GAIN).any():
                best = np.nanargmax(gains)
                present[changes[best]] ^= True
                self.k, self.log_likelihood = refits.precision[best], refits.log_likelihood[best]
                return True
        return False

    def _sure_gains(self) -> np.ndarray:
        """For each change, a lower bound on twice the gain in mean log-likelihood.

        It is the gain when only the pair's own 2 x 2 block of `K` is refitted.
        """
        whole, p = self.family.graph, self.family.graph.p
        r, fitted = self.family.s[p:], dense_inverse(whole, self.k)[tuple(self.pairs.T)]
        with np.errstate(divide="ignore", invalid="ignore"):
            spare = 1 - fitted**2
            added = 2 * (1 - fitted * r) / spare - 2 - np.log((1 - r**2) / spare)
            # The pair's marginal precision becomes [[a, c], [c, a]], where only `a` is free.
            c = -fitted / spare - self.k[p:]
            a = (1 + np.sqrt(1 + 4 * c**2)) / 2
            deleted = 2 + np.log(a * spare) - 2 * (a + c * r)
        return np.where(self.present, deleted, added)
