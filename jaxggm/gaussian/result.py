"""`Fit`, the result of fitting a Gaussian graphical model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxggm import memory
from jaxggm.errors import InputError
from jaxggm.gaussian import network, prediction
from jaxggm.gaussian.estimate import from_state, to_state
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.inference import edge_tables, fisher, likelihood_ratio
from jaxggm.gaussian.page import page_of
from jaxggm.gaussian.tied import inference as tied
from jaxggm.graph import patterns
from jaxggm.inputs.provenance import origin_of, remembering
from jaxggm.inputs.scalars import number
from jaxggm.report import summary
from jaxggm.report.comparison import Comparison

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd
    from scipy.sparse import csr_array

    from jaxggm.arrays.plan import Plan
    from jaxggm.inputs.grid import Grid


class Fit:
    """A fitted Gaussian graphical model, as `fit`, `fit_covariance` and the searches return it.

    It remembers how it was made, and whatever takes it repeats that, or says which part it cannot.
    A pickle of it holds no rows of data, and opens in every later release.

    Attributes
    ----------
    nodes
        The variables, in the order of the data's columns and of every matrix here.
    edges
        `(m, 2)` positions in `nodes`, `i < j`, sorted. A fit can stand wherever a graph can.
    n
        The sample size: the number of rows used, the sum of their weights, or the effective size
        of their survey weights.
    mean
        The sample mean, its estimate after `missing="ml"`, or zeros after a matrix with no mean.
    method
        The algorithm that finished the fit; never `"auto"`.
    converged
        Whether `residual <= tol`.
    iterations
        The iterations that were run; those of EM after `missing="ml"`.
    residual
        The largest error in a fitted variance or edge covariance, on the scale of correlations.
    """

    # Pickles name the class by its public path, which stays when the modules move.
    __module__ = "jaxggm"

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, data, estimate = fitted, fitted.data, fitted.estimate
        self.nodes: Sequence[Hashable] = data.graph.nodes
        self.edges = remembering(data.graph, fitted if fitted.recipe.search else None)
        self.n = data.n
        self.mean = data.mean.copy()
        self.method = estimate.method
        self.converged = estimate.converged
        self.iterations = estimate.iterations
        self.residual = estimate.residual

    @property
    def plan(self) -> Plan:
        """The compiled graph, for the array functions."""
        return self._fitted.plan

    @property
    def precision_vector(self) -> np.ndarray:
        """`K` as a float64 pattern vector of `plan`."""
        return self._fitted.k.copy()

    @property
    def grid(self) -> Grid | None:
        """The `Grid` that was given as the graph, if one was."""
        return self._fitted.recipe.grid

    @property
    def coefficients(self) -> pd.DataFrame | None:
        """By term of `fit_tied`: `estimate, std_error`; `None` on other fits."""
        return tied.table(self._fitted, of_mean=False)

    @property
    def mean_coefficients(self) -> pd.DataFrame | None:
        """The same by covariate, or by variable where each has a mean of its own."""
        return tied.table(self._fitted, of_mean=True)

    @property
    def penalty(self) -> float | None:
        """The penalty of `lasso`, on the scale of correlations; `None` on other fits."""
        return self._fitted.estimate.penalty

    @property
    def path(self) -> pd.DataFrame | None:
        """What `lasso` tried: `penalty, edges, log_likelihood, criterion`; `None` on other fits."""
        if self._fitted.estimate.path is None:
            return None
        import pandas as pd

        return pd.DataFrame(self._fitted.estimate.path, copy=True)

    @cached_property
    def precision(self) -> csr_array:
        """The fitted precision `K`, `p x p` and exactly zero off the graph."""
        return patterns.as_sparse(self._fitted.graph, self._fitted.k)

    @cached_property
    def partial_correlations(self) -> csr_array:
        """`-K_ij / sqrt(K_ii K_jj)` on the edges, and ones on the diagonal."""
        values = patterns.partial_correlations(self._fitted.graph, self._fitted.k)
        return patterns.as_sparse(
            self._fitted.graph, np.append(np.ones(self._fitted.graph.p), values)
        )

    def covariance(self) -> np.ndarray:
        """The fitted covariance as a dense `p x p` array, made at each call."""
        p = self._fitted.graph.p
        memory.require(3 * 8 * p**2, f"the dense covariance of {p:,} variables")
        return patterns.dense_inverse(self._fitted.graph, self._fitted.k)

    @property
    def _likelihood(self) -> Fitted:
        """The record, for reading a figure that a pairwise covariance spoils."""
        likelihood_ratio.warn_if_pairwise(self._fitted)
        return self._fitted

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the observed values, with the `2 pi` term and with no penalty."""
        return self._likelihood.log_likelihood

    @property
    def aic(self) -> float:
        """`-2 log_likelihood + 2 (p + m)`. With ties it counts the coefficients, the mean's too."""
        return self._likelihood.aic

    @property
    def bic(self) -> float:
        """`-2 log_likelihood + (p + m) log n`, counted as in `aic`. One map's values are `n`."""
        return self._likelihood.bic

    def ebic(self, gamma: float = 0.5) -> float:
        """The extended BIC, `bic + 4 gamma m log p`."""
        tied.refuse_ties(self._fitted, "ebic")
        gamma = number("gamma", gamma, zero=True)
        return self.bic + 4 * gamma * self._fitted.graph.m * float(np.log(self._fitted.graph.p))

    @property
    def deviance(self) -> float | None:
        """Twice the saturated model's log-likelihood less this one's, computed at first use.

        It is `None` where the whole of `S` is singular, indefinite, unknown or too large.
        """
        return self._likelihood.deviance

    @property
    def df(self) -> int | None:
        """The degrees of freedom of `deviance`, which are the missing edges; `None` with it."""
        return self._fitted.df

    @property
    def p_value(self) -> float | None:
        """The chi-square tail of `deviance`; `None` with it, a ridge, a penalty or ordinal data."""
        return self._likelihood.p_value

    def edge_table(
        self, standard_errors: bool = False, *, edges: Any = None, level: float | None = None
    ) -> pd.DataFrame:
        """A row per edge: `source, target, precision, partial_correlation`.

        Parameters
        ----------
        standard_errors
            Add `std_error, z, p_value` of `precision`, from the Fisher information, which is the
            observed one after `missing="ml"`. Beyond 6000 parameters this needs `edges`.
        edges
            Pairs of variables, to report only those edges, in that order.
        level
            Add `lower, upper`: Wald intervals of `partial_correlation` at a level such as 0.95,
            cut off at -1 and 1. They have the same limit of size.
        """
        return edge_tables.edge_table(self._fitted, standard_errors, edges, level)

    def test_edges(self, add: bool = False, *, edges: Any = None) -> pd.DataFrame:
        """A likelihood-ratio test per edge: `source, target, statistic, df, p_value`.

        A changed graph that has no converged fit gives NaN, with a warning.

        Parameters
        ----------
        add
            Test the addition of each missing edge, instead of the deletion of each present one.
        edges
            Pairs of variables, to test only those, in that order.
        """
        tied.refuse_ties(self._fitted, "test_edges")
        return edge_tables.test_table(self._fitted, add, edges)

    def compare(self, other: Fit) -> Comparison:
        """Test the smaller of two nested fits of the same data against the larger.

        Returns
        -------
        Comparison
            A named tuple `(statistic, df, p_value)`, the same whichever fit is `other`.
        """
        if not isinstance(other, Fit):
            raise InputError(f"other must be a Fit, not {type(other).__name__}")
        return likelihood_ratio.compare(self._fitted, fitted_of(other))

    def score(self, data: Any, *, missing: str = "drop") -> float:
        """The mean log-likelihood of new rows, matched by name where both have names.

        Each row counts once, whatever weights the fit was made with.

        Parameters
        ----------
        missing
            `"drop"` leaves out incomplete rows, with a warning. `"ml"` counts each row that has a
            value, by the density of the values that it has. `"raise"` refuses missing values.
        """
        return prediction.score(self._fitted, data, missing)

    def impute(self, data: Any, standard_deviations: bool = False, *, calibrate: Any = None) -> Any:
        """A copy of `data`, of the same type and shape, with its missing values filled in.

        Each gets its mean under this model, given the rest of its row. Columns are matched as in
        `score`, and those that are not in the model stay as they are. A fit on a `Grid` takes
        maps or one map, and leaves the cells off the mask alone. One with ties takes a vector.

        Parameters
        ----------
        standard_deviations
            Return a pair, whose second has the conditional standard deviation of each cell: 0
            where it was observed, and NaN where it is still missing or off a grid's mask. They take
            the fit as true, so they are too small if it was made from few rows.
        calibrate
            The rows or maps that were fitted. The standard deviations are then scaled so that 95%
            intervals cover 95% of gaps like these, hidden in rows that five refits leave out.
        """
        if calibrate is None:
            return prediction.impute(self._fitted, data, standard_deviations)
        from jaxggm.gaussian.resampling import calibration

        calibration.check_arguments(standard_deviations, calibrate)
        factor = partial(calibration.factor, self, calibrate)
        return prediction.impute(self._fitted, data, True, factor)

    def sample(self, count: int, seed: int = 0) -> np.ndarray | pd.DataFrame:
        """`count` rows drawn from the fitted model; a DataFrame if the variables have names."""
        return prediction.draw(self._fitted, count, seed)

    def summary(self) -> str:
        """The model, its fit and its strongest edges, as text to print."""
        return summary.as_text(page_of(self._fitted))

    def to_networkx(self) -> nx.Graph:
        """The graph, with `precision`, `partial_correlation` and `weight` (the same) on edges."""
        return edge_tables.as_networkx(self._fitted)

    def centrality(self) -> pd.DataFrame:
        """By node: `strength, expected_influence, closeness, betweenness, predictability`."""
        return network.centrality_table(self._fitted)

    def layout(self) -> pd.DataFrame:
        """By node, the `x` and `y` at which `plot` draws it. Another plot can take them."""
        return network.layout_table(self._fitted)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "network",
        groups: Any = None,
        layout: Any = None,
        labels: Any = None,
        minimum: float = 0.0,
        maximum: float | None = None,
    ) -> Any:
        """Draw the `"network"`, the `"centrality"` table, the junction `"tree"`, or a `"map"`.

        A map colours each cell by its standard deviation given all the others, and its ellipses
        show how far correlation reaches in each direction. It takes only `layout`.

        Returns the Matplotlib axes, which are `ax` if it is given. The centralities have an array
        of axes, one a measure, and `ax` may give the first few.

        Parameters
        ----------
        groups
            A group for each variable, or the variables of each group, to colour by.
        layout
            What `layout()` of any fit of these variables returned, or any coordinates. A map
            takes a `Grid` too, and by default the fit's own.
        labels
            Whether to name the variables, or the names to write.
        minimum, maximum
            Edges weaker than `minimum` are left out. One of `maximum` gets the widest line.
        """
        style = {"groups": groups, "layout": layout, "labels": labels}
        return network.draw(self._fitted, ax, kind, minimum, maximum, **style)

    def __repr__(self) -> str:
        return (
            f"Fit(p={len(self.nodes)}, m={len(self.edges)}, n={self.n}, method={self.method!r}, "
            f"converged={self.converged}, log_likelihood={self._fitted.log_likelihood:.3f})"
        )

    def _repr_html_(self) -> str:
        return summary.as_html(page_of(self._fitted))

    def __getstate__(self) -> dict[str, Any]:
        fisher.keep_errors(self._fitted)
        return to_state(self._fitted.data, self._fitted.estimate, self._fitted.recipe)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, Fitted(*from_state(state)))


def fitted_of(fit: Fit) -> Fitted:
    """The record that a fit wraps."""
    return fit._fitted  # noqa: SLF001


def source_of(graph: Any) -> Fitted | None:
    """The record of a graph that was given as a fit, or as the `edges` of a search."""
    return record_of(graph) or origin_of(graph)


def record_of(graph: Any) -> Fitted | None:
    """The record of a graph that was given as a fit."""
    return fitted_of(graph) if isinstance(graph, Fit) else None
