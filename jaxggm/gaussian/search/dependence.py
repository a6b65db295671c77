"""A warning of columns that are sums of others, such as a total among its items."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxggm.gaussian.search.correlations import standardised
from jaxggm.report.messages import listed, warn

# The variance of a standardised combination that is 0 but for the rounding of a written file.
_ROUNDED, _EXACT = 1e-5, 1e-11


def warn_of_dependence(covariance: np.ndarray, rows: float, nodes: Sequence[Hashable]) -> None:
    """Name the variables of any linear relation that holds in all of the `rows`."""
    if not (np.isfinite(covariance).all() and (np.diagonal(covariance) > 0).all()):
        return
    if (members := _dependent(covariance, rows)).size:
        warn(
            f"one of {listed(nodes, members)} is a linear function of the others, as a total is "
            f"of its items, or as shares and centred log-ratios are. Given the rest, they are then "
            f"tied together, and get edges that mean nothing; leave one of them out"
        )


def _dependent(covariance: np.ndarray, rows: float) -> np.ndarray:
    p = len(covariance)
    if rows <= p + 1:
        # So few rows obey many relations by chance, but not that of a constant sum.
        return np.arange(p * bool(rows > 2 and abs(covariance.sum()) < 1e-8 * np.trace(covariance)))
    # The least eigenvalue of a sample shrinks like this as the rows near the variables.
    least = max(_ROUNDED * (1 - np.sqrt(p / rows)) ** 4, _EXACT)
    matrix = standardised(covariance)
    try:
        np.linalg.cholesky(matrix - least * np.eye(p))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        loadings = (vectors[:, np.abs(values) < least] ** 2).sum(axis=1)
        return np.flatnonzero(loadings > 1e-3 * loadings.max())
    return np.arange(0)
