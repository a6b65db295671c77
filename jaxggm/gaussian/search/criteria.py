"""The information criteria that searches minimise."""

from typing import Any, NamedTuple

import numpy as np

from jaxggm.inputs.scalars import number
from jaxggm.report.messages import check_choice


class Criterion(NamedTuple):
    """`"aic"`, `"bic"` or `"ebic"`, as `Fit` defines them."""

    name: str
    gamma: float

    def edge_price(self, p: int, n: Any) -> Any:
        """What an edge adds to the criterion of `n` rows."""
        return self._price(n) + 4 * self.gamma * np.log(p) * (self.name == "ebic")

    def value(self, p: int, n: float, log_likelihood: Any, edges: Any) -> Any:
        """The criterion itself."""
        return -2 * log_likelihood + p * self._price(n) + edges * self.edge_price(p, n)

    def _price(self, n: Any) -> Any:
        return np.full_like(n, 2, dtype=float) if self.name == "aic" else np.log(n)


def checked_criterion(name: Any, gamma: Any) -> Criterion:
    """The criterion that a user asks for."""
    check_choice("criterion", name, ("aic", "bic", "ebic"))
    return Criterion(name, number("gamma", gamma, zero=True))
