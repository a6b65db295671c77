"""The saturated model, which needs all of `S`, and the statistics that compare a fit with it."""

import math
from collections.abc import Callable

import numpy as np

from jaxggm.errors import InputError

MAX_VARIABLES = 5000
SMALL = 200
_MOST_SUMMED = 2000


class Saturated:
    """The whole sample covariance and its log determinant, each made when first needed.

    `source` is the matrix, a function that makes it, or `None`. `obstacle` says, where that is
    already known, why there is no log determinant: `S` is "singular", "unknown" or "too large".
    """

    def __init__(
        self,
        source: np.ndarray | Callable[[], np.ndarray] | None,
        obstacle: str | None = None,
        log_det: float | None = None,
    ) -> None:
        self._source, self._obstacle, self._log_det = source, obstacle, log_det

    def matrix(self, purpose: str) -> np.ndarray:
        """`S`, with NaN where it is unknown, or an error that says `purpose` needs it."""
        if self._source is None:
            raise InputError(
                f"{purpose} needs covariances off the graph, and this fit does not hold them: "
                f"they are kept for dense input of up to {MAX_VARIABLES} variables, and pickled "
                f"for up to {SMALL}. Fit the larger graph too, and use Fit.compare"
            )
        if callable(self._source):
            self._source = self._source()
        return self._source

    @property
    def is_unheld(self) -> bool:
        """Whether `S` cannot be had."""
        return self._source is None

    def small_matrix(self) -> np.ndarray | None:
        """`S` if it is at hand and small enough to store with a result."""
        source = self._source
        return source if isinstance(source, np.ndarray) and len(source) <= SMALL else None

    def outcome(self) -> tuple[float | None, str | None]:
        """The log determinant of `S`, or else the reason why there is none."""
        if self._log_det is None and self._obstacle is None:
            self._log_det, self._obstacle = self._found()
        return self._log_det, self._obstacle

    def _found(self) -> tuple[float | None, str | None]:
        matrix = self.matrix("the deviance")
        if not np.isfinite(matrix).all():
            return None, "unknown"
        sd = np.sqrt(variances := np.diagonal(matrix))
        roots, conditioning = _factored(matrix / sd / sd[:, None])
        # Rounding lets the factorization of a singular matrix succeed about half of the time.
        if conditioning < 1e-14:
            return None, "singular or indefinite"
        return float(2 * np.log(roots).sum() + np.log(variances).sum()), None


def _factored(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The diagonal of the Cholesky factor, and one over the condition number, or 0 on failure."""
    # Importing SciPy takes longer than a small fit whose program is in the cache.
    if len(matrix) <= SMALL:
        try:
            return np.diagonal(np.linalg.cholesky(matrix)), float(1 / np.linalg.cond(matrix, 1))
        except np.linalg.LinAlgError:
            return np.diagonal(matrix), 0.0
    from scipy.linalg.lapack import dpocon, dpotrf

    norm = np.abs(matrix).sum(0).max()
    factor, failed = dpotrf(matrix.T, overwrite_a=True)
    return np.diagonal(factor), 0.0 if failed else dpocon(factor, norm)[0]


def fit_indices(deviance: float, df: int, baseline: float, baseline_df: int, n: float) -> dict:
    """Indices of approximate fit; `None` where a formula divides by zero.

    `baseline` is the deviance of the graph with no edges.
    """
    excess = max(deviance - df, 0.0)
    cfi = 1 - excess / max(baseline - baseline_df, excess) if excess else 1.0
    if df == 0:
        return {"RMSEA": None, "CFI": cfi, "TLI": None}
    ratio = baseline / baseline_df
    tli = (ratio - deviance / df) / (ratio - 1) if ratio != 1 else None
    return {"RMSEA": float(np.sqrt(excess / (df * n))), "CFI": cfi, "TLI": tli}


def chi_square_tail(statistic: np.ndarray | float, df: int) -> np.ndarray:
    """The upper tail of chi-square. With no degrees of freedom nothing can be rejected."""
    from scipy.special import chdtrc

    return chdtrc(df, statistic) if df else np.ones_like(statistic, dtype=np.float64)


def printed_tail(statistic: float, df: int) -> float:
    """`chi_square_tail` to ten digits. Its closed form spares a summary the import of SciPy."""
    if not (0 < df <= _MOST_SUMMED and 1e-300 < statistic < np.inf):
        return float(chi_square_tail(statistic, df))
    half, powers = statistic / 2, (df / 2 - k for k in range(1, df // 2 + 1))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(sum(terms) + df % 2 * math.erfc(math.sqrt(half)), 1.0)
