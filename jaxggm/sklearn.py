"""A scikit-learn covariance estimator with a known graph."""

from typing import Any

import numpy as np

from jaxggm.gaussian.fitting import fit
from jaxggm.gaussian.result import Fit
from jaxggm.graph.patterns import complete_graph
from jaxggm.inputs.graph_forms import as_graph

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxggm.sklearn needs scikit-learn 1.6 or later; "
        'install it with `pip install ".[sklearn]"` in a clone of jaxggm'
    ) from error

__all__ = ["GraphicalCovariance"]


class GraphicalCovariance(EmpiricalCovariance):
    """The maximum-likelihood covariance whose inverse is zero off a known graph.

    `score` and `mahalanobis` are those of every scikit-learn covariance estimator.

    Parameters
    ----------
    graph
        Any form that `jaxggm.fit` takes, over the features' names or positions. A feature that it
        does not mention is independent of the rest. `None` is the complete graph.
    method, tol, max_iter, ridge
        As in `jaxggm.fit`.
    missing
        As in `jaxggm.fit`, but NaN is refused by default. Otherwise `score` takes incomplete rows
        too: it leaves them out after `"drop"`, and else counts the values that they have.

    Attributes
    ----------
    location_
        The mean, of shape `(n_features,)`.
    covariance_, precision_
        Dense, of shape `(n_features, n_features)`.
    n_iter_
        The iterations that were run; a closed form counts as one.
    result_
        The `jaxggm.Fit`, for its summary and tests.
    """

    store_precision = True
    # For an estimator that was stored before it had this parameter.
    missing = "raise"

    def __init__(
        self,
        graph: Any = None,
        *,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        ridge: float = 0.0,
        missing: str = "raise",
    ) -> None:
        self.graph = graph
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.ridge = ridge
        self.missing = missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def fit(self, X: Any, y: Any = None) -> "GraphicalCovariance":
        """Fit the model to the rows of `X`. `y` is ignored."""
        x = self._checked(X, ensure_min_samples=2)
        names = getattr(self, "feature_names_in_", None)
        nodes = range(x.shape[1]) if names is None else tuple(names)
        graph = complete_graph(nodes) if self.graph is None else as_graph(self.graph, nodes)
        # A fit of the same features brings its search along.
        whole = isinstance(self.graph, Fit) and len(self.graph.nodes) == len(nodes)
        self.result_ = fit(
            x if names is None else dict(zip(nodes, x.T, strict=True)),
            self.graph if whole else graph,
            method=self.method,
            tol=self.tol,
            max_iter=self.max_iter,
            ridge=self.ridge,
            missing=self.missing,
        )
        self.location_ = self.result_.mean
        self.covariance_ = self.result_.covariance()
        self.precision_ = self.result_.precision.toarray()
        self.n_iter_ = max(self.result_.iterations, 1)
        return self

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows of `X_test`. `y` is ignored."""
        check_is_fitted(self)
        if self.missing == "raise":
            return super().score(X_test)
        x = self._checked(X_test, reset=False)
        return self.result_.score(x, missing="drop" if self.missing == "drop" else "ml")

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared distance of each row from the mean, over the values that the row has."""
        check_is_fitted(self)
        x = self._checked(X, reset=False)
        # With conditional means in its gaps, a row has the distance of its observed values.
        z = (self.result_.impute(x) if np.isnan(x).any() else x) - self.location_
        return np.einsum("ni,ni->n", z @ self.precision_, z)

    def _checked(self, X: Any, **options: Any) -> np.ndarray:
        finite = True if self.missing == "raise" else "allow-nan"
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=finite, **options)

    def get_precision(self) -> np.ndarray:
        """The fitted precision, `precision_`."""
        check_is_fitted(self)
        return self.precision_
