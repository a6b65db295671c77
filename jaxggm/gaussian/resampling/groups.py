"""`compare_groups`: a test that groups of rows share one precision on a graph."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.engine.solution import Status
from jaxggm.errors import InputError, NoMLEError
from jaxggm.gaussian.estimate import check_version
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.fitting import checked_options, fit_observations, required
from jaxggm.gaussian.resampling import repetition, reweighting, schemes
from jaxggm.gaussian.resampling.bootstrap_result import failures
from jaxggm.gaussian.resampling.estimators import Refit
from jaxggm.gaussian.resampling.group_labels import grouped
from jaxggm.gaussian.resampling.rounds import Job, Outcome, check_processes_agree, in_rounds
from jaxggm.gaussian.result import Fit, fitted_of
from jaxggm.gaussian.saturated import chi_square_tail
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import labelled_ends, mean_log_likelihood, partial_correlations
from jaxggm.inputs.observations import Observations
from jaxggm.inputs.scalars import whole_number
from jaxggm.report.messages import warn

if TYPE_CHECKING:
    import pandas as pd

# Every later release must read every earlier version, so a change of meaning needs a new number.
VERSION = 1
# Statistics that differ by less than this are tied, as when a permutation gives the same groups.
_TIE = 1e-6


class Permuted(NamedTuple):
    """The observed statistic, and how many of the permutations were as large.

    `as_large` counts for the whole network, and `edges_as_large` for each edge. `any_as_large`
    counts, for each edge, the permutations whose most different edge was as different as it is.
    """

    statistic: float
    permutations: int
    as_large: int
    edges_as_large: np.ndarray
    any_as_large: np.ndarray


class GroupComparison:
    """The test that groups share one precision, as `compare_groups` returns it.

    A pickle of it holds no rows of data, and opens in every later release.

    Attributes
    ----------
    statistic
        Twice the log of the likelihood ratio of a precision for each group against one for all.
    df
        Its degrees of freedom, `(groups - 1) (p + m)`.
    p_value
        Its chi-square tail, which needs Gaussian rows and large groups.
    permutation_p_value
        `(1 + permutations with a statistic as large) / (1 + permutations)`, which needs neither.
    fits
        The `Fit` of each group, by its label.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"

    def __init__(self, fits: dict[Hashable, Fit], permuted: Permuted) -> None:
        self._permuted, self.fits = permuted, fits
        self._graph = graph = fitted_of(next(iter(fits.values()))).graph
        self.statistic = permuted.statistic
        self.df = (len(fits) - 1) * (graph.p + graph.m)
        self.p_value = float(chi_square_tail(self.statistic, self.df))
        self.permutation_p_value: float = self._p_value(permuted.as_large)

    def edge_table(self) -> pd.DataFrame:
        """A row per edge: `source, target`, `partial_correlation_<label>` for each group, then:

        `difference`, the largest of those less the smallest; `p_value`, by the permutations; and
        `adjusted_p_value`, which allows for testing every edge (Westfall and Young's maximum).
        """
        import pandas as pd

        values, permuted = self._partial_correlations(), self._permuted
        columns = labelled_ends(self._graph, self._graph.edges)
        columns |= {f"partial_correlation_{label}": each for label, each in values.items()}
        columns["difference"] = np.ptp(list(values.values()), axis=0)
        columns["p_value"] = self._p_value(permuted.edges_as_large)
        columns["adjusted_p_value"] = self._p_value(permuted.any_as_large)
        return pd.DataFrame(columns)

    def plot(self, ax: Any = None) -> Any:
        """Draw the groups' networks with one layout and one scale.

        Returns an array of Matplotlib axes, one a group. `ax` may give as many to draw on.
        """
        from jaxggm.report.resampling_plots import draw_groups

        titles = [f"{label} (n = {fit.n:,})" for label, fit in self.fits.items()]
        values = np.array(list(self._partial_correlations().values()))
        return draw_groups(self._graph, titles, values, ax)

    def _p_value(self, as_large: Any) -> Any:
        return (1 + as_large) / (1 + self._permuted.permutations)

    def _partial_correlations(self) -> dict[Hashable, np.ndarray]:
        pairs = self.fits.items()
        return {label: partial_correlations(self._graph, fitted_of(fit).k) for label, fit in pairs}

    def __repr__(self) -> str:
        return (
            f"GroupComparison(groups={list(self.fits)}, statistic={self.statistic:.2f}, "
            f"df={self.df}, p_value={self.p_value:.3g}, "
            f"permutation_p_value={self.permutation_p_value:.3g})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, "fits": self.fits, **self._permuted._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, VERSION, "comparison of groups")
        permuted = Permuted._make(state[name] for name in Permuted._fields)
        GroupComparison.__init__(self, state["fits"], permuted)


def compare_groups(
    data: Any, groups: Any, graph: Any, *, permutations: int = 1000, seed: int = 0
) -> GroupComparison:
    """Test whether groups of rows have the same precision on a graph. Their means may differ.

    Parameters
    ----------
    data, graph
        As in `fit`. Incomplete rows are dropped, with a warning. A `Fit` gives only its graph.
    groups
        The name of a column of `data`, or a label for each row. There may be two groups or more.
    permutations
        How often to shuffle the labels among the rows, each centred in its own group.
    seed
        Each permutation depends on this and on its own number.

    Returns
    -------
    GroupComparison
        The test of the whole network, each group's fit, and a test of each edge.

    Raises
    ------
    InputError
        If the data, the groups, the graph or an argument cannot be used.
    NoMLEError
        If a group has no estimate.
    """
    count = whole_number("permutations", permutations, least=1)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    rows, labels, group = grouped(data, groups, required(graph))
    if (given := repetition.record_of(graph)) and (given.estimate.ridge or given.data.weighted):
        warn("only the graph of the fit is used: the groups are fitted with no ridge or weights")

    with repetition.working_on(rows):
        fits = {
            label: _fit(rows._replace(x=rows.x[group == g]), graph, f"group {label!r}")
            for g, label in enumerate(labels)
        }
        centred = rows._replace(x=rows.x - np.array([fit.mean for fit in fits.values()])[group])
        pooled = fitted_of(_fit(centred, graph, "the pooled groups"))
        sizes = np.bincount(group)
        check_processes_agree([count, seed, len(group), len(labels)], pooled.s[: pooled.graph.p])
        observed = _observed([*map(fitted_of, fits.values()), pooled], sizes)
        job = _permutations(Refit(centred, pooled), group, seed)
        return GroupComparison(fits, _counted(observed, job, count))


def _fit(rows: Observations, graph: Any, whose: str) -> Fit:
    rows = rows._replace(kept=np.ones(len(rows.x), bool))
    try:
        return fit_observations(rows, checked_options("auto", 1e-8, None, 0.0, None), graph)
    except (InputError, NoMLEError) as error:
        # A likelihood ratio has no place for the ridge that these errors advise.
        cause = re.sub(r",? or (use )?a [^.]*ridge.*$", "", str(error))
        raise type(error)(f"in {whose}, {cause}") from None


def _statistics(
    graph: Graph, sizes: np.ndarray, s: np.ndarray, k: np.ndarray, log_det: np.ndarray
) -> np.ndarray:
    """The likelihood ratio, then a statistic for each edge, from `(batch, groups + 1, ...)` fits.

    The last fit is the pooled one. An edge's statistic is the sum of squares between groups of its
    partial correlation, on Fisher's scale, where every edge varies about equally.
    """
    ratio = 2 * mean_log_likelihood(graph.p, k, log_det, s) @ np.append(sizes, -sizes.sum())
    z = np.arctanh(partial_correlations(graph, k[:, :-1]))
    z -= (sizes @ z / sizes.sum())[:, None]
    return np.column_stack([np.maximum(ratio, 0), sizes @ z**2])


def _observed(fits: list[Fitted], sizes: np.ndarray) -> np.ndarray:
    fields = zip(*((fit.s, fit.k, fit.estimate.log_det) for fit in fits), strict=True)
    return _statistics(fits[0].graph, sizes, *(np.array([each]) for each in fields))[0]


def _permutations(refit: Refit, group: np.ndarray, seed: int) -> Job:
    """Each permutation is a row of weights for each group, and one more fit, of their pool."""
    graph, sizes = refit.pattern, np.bincount(group)
    groups, solver = len(sizes), refit.solver
    moments = reweighting.weighted(graph, refit.rows.x, refit.mean)
    covariances = reweighting.in_pieces(moments, schemes.shuffled(group, groups, seed), len(group))

    def run(start: int, stop: int) -> Outcome:
        s = covariances(start * groups, stop * groups).reshape(stop - start, groups, -1)
        s = np.concatenate([s, (sizes @ s / sizes.sum())[:, None]], axis=1)
        solution = refit.solved(s.reshape(-1, s.shape[2]))
        k = np.where(solution.converged[:, None], solution.precision, np.nan).reshape(s.shape)
        values = _statistics(graph, sizes, s, k, solution.log_det.reshape(s.shape[:2]))
        return values, solution.status.reshape(s.shape[:2]).max(axis=1)

    return Job(run, 1 + graph.m, solver.sizes, solver.threads)


def _counted(observed: np.ndarray, job: Job, count: int) -> Permuted:
    """A group with no estimate has an unbounded likelihood, so its permutation counts as large."""
    own, most = np.zeros((2, len(observed)), np.int64)
    status, bar = np.empty(count, np.int8), observed - _TIE * (1 + observed)
    for rows, values, ends in in_rounds(job, count, "permutations"):
        status[rows], values[ends != Status.CONVERGED] = ends, np.inf
        own += (values >= bar).sum(axis=0)
        most += (values[:, 1:].max(axis=1, initial=0, keepdims=True) >= bar).sum(axis=0)
    effect = "They count as large, so the p-values may be too high."
    repetition.warn_of_failures(failures(status, "permutations", effect), status)
    return Permuted(float(observed[0]), count, int(own[0]), own[1:], most[1:])
