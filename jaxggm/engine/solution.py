"""What `solve` returns."""

from enum import IntEnum
from typing import Any, NamedTuple


class Status(IntEnum):
    """How a fit ended. `Status(int(solution.status)).message` says what to try next."""

    __module__ = "jaxggm"

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NO_MLE = 3
    INVALID = 4

    @property
    def message(self) -> str:
        """The cause, and the way out."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The residual is within the tolerance.",
    Status.MAX_ITER: "The iterations ran out. Raise max_iter, or pass this result as init.",
    Status.STALLED: (
        "The residual has stopped falling, as rounding makes it when variables are nearly "
        "collinear. Use a tol above this residual, or a ridge on the variances."
    ),
    Status.NO_MLE: (
        "No positive definite matrix has these covariances on the graph, so there is no estimate. "
        "Use more observations, fewer edges, or a ridge on the variances."
    ),
    Status.INVALID: "A value of s is not finite, or a variance is not positive.",
}


class Solution(NamedTuple):
    """The result of `solve`, as a pytree of arrays.

    Attributes
    ----------
    precision
        The fitted precision K, as a pattern vector. NaN where there is no estimate.
    log_det
        The log determinant of K.
    residual
        The largest `|inverse(K) - S|` on the pattern, each divided by `sqrt(S_ii S_jj)`, plus an
        allowance for the rounding error in measuring it.
    iterations
        The number of sweeps or Newton steps.
    status
        A value of `Status`.
    converged
        Whether `residual <= tol`, and `K` has stopped growing.
    """

    precision: Any
    log_det: Any
    residual: Any
    iterations: Any
    status: Any
    converged: Any


# Pickles name the class by its public path, which stays when the modules move.
Solution.__module__ = "jaxggm"
