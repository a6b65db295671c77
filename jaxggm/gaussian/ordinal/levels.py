"""A column as the order of its values, which is all that ranks and thresholds need."""

import numpy as np


class Levels:
    """The `count` distinct values of a column. `codes` has each row's, and `count` for a gap."""

    def __init__(self, column: np.ndarray) -> None:
        from scipy.sparse import csr_array

        self.seen = column == column
        values, inverse = np.unique(column[self.seen], return_inverse=True)
        self.count, self.codes = len(values), np.full(len(column), len(values))
        self.codes[self.seen] = inverse
        members = np.ones(len(inverse)), (inverse, np.flatnonzero(self.seen))
        self._members = csr_array(members, shape=(self.count, len(column)))

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """`(batch, count)`: the weight at each level, under `(batch, n)` weights."""
        return (self._members @ weights.T).T

    def ranks(self, weights: np.ndarray) -> np.ndarray:
        """`(batch, n)` mid-ranks as shares of the weight, less their mean. A gap has 0."""
        totals = self.totals(weights)
        below = np.cumsum(totals, axis=1)
        middle = (below - totals / 2) / below[:, -1:] - 0.5
        return np.pad(middle, ((0, 0), (0, 1))).take(self.codes, axis=1)
