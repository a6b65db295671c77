"""What a fit by `missing="ml"` knows of its data, beyond their expected covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.missing.expectation import Sample


@dataclass(eq=False)
class Gaps:
    """The observed values in summary, and in full until the fit is stored.

    Attributes
    ----------
    cells
        The number of missing values.
    entropy
        The log-likelihood per row, less that of complete rows with the expected covariance.
    baseline
        The log-likelihood per row of the graph with no edges.
    means, variances
        Those of each variable's observed values. They are the standard units of the iteration.
    signature
        The covariance on the pattern with means in the holes. It tells data sets apart.
    errors
        `(2, m)` standard errors of the precisions and the partial correlations, once computed.
    sample
        The rows. A stored fit has none.
    """

    cells: int
    entropy: float
    baseline: float
    means: np.ndarray
    variances: np.ndarray
    signature: np.ndarray
    errors: np.ndarray | None = None
    sample: Sample | None = None

    def rows_for(self, purpose: str) -> Sample:
        """`sample`, or an error that says `purpose` needs it."""
        if self.sample is None:
            raise InputError(
                f"with missing values {purpose} needs the rows of data, and a stored fit has none; "
                f'get them back with fit(data, stored, missing="ml", init=stored)'
            )
        return self.sample

    def state(self) -> dict[str, Any]:
        """All but the rows, as built-in values and arrays."""
        return {name: value for name, value in vars(self).items() if name != "sample"}
