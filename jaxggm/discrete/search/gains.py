"""Cheap approximations to what one edge is worth, from the current fit alone.

An edge stands for the terms that hold both its ends. For an absent edge the forecast is the score
statistic of those terms, and for a present one it is Wald's. Both take their information matrix
from the data, and both are close to the likelihood ratio where that is small, which is where a
search must decide. Terms that the data cannot tell apart make the score large and Wald's
statistic small, so they lead to a refit.
"""

import math
from functools import cached_property

import numpy as np

from jaxggm.discrete.distribution import Distribution
from jaxggm.discrete.search.likelihoods import Likelihoods, Near, Variables, complete_subsets

# The information matrix comes from an even sample of between this many cases and that.
FEWEST_CASES, MOST_CASES = 1024, 32_768

MOST_TERMS = 2000
MOST_CELLS = 1 << 24

# Added to the information, as a share of one case, so that it always has an inverse.
RIDGE = 1e-4


class Indicators:
    """The value of any term in each of the sampled cases, as rows of bits."""

    def __init__(self, data: Likelihoods) -> None:
        self.count = min(MOST_CASES, round(data.n * math.ceil(FEWEST_CASES / data.n)))
        marks = (np.arange(self.count) + 0.5) * (data.n / self.count)
        chosen = np.searchsorted(np.cumsum(data.cells.counts), marks)
        self.codes = data.cells.codes.take(chosen, axis=1)
        self._everyone = _packed(np.ones((1, self.count), dtype=bool))
        self._levels = [
            _packed(row == np.arange(1, size)[:, None])
            for row, size in zip(self.codes, data.sizes, strict=True)
        ]

    def of(self, variables: Variables) -> np.ndarray:
        """A row for each cell of the variables in which none is at its first level."""
        bits = self._everyone
        for variable in variables:
            bits = (bits[:, None] & self._levels[variable]).reshape(-1, bits.shape[1])
        return bits


class Forecasts:
    """Forecasts at one fit, whose graph is `near`."""

    def __init__(self, data: Likelihoods, cases: Indicators, near: Near, fit: Distribution) -> None:
        from scipy.linalg import cho_factor, cho_solve

        self._data, self._cases, self._near, self._fit = data, cases, near, fit
        sets = list(complete_subsets(near, set(range(len(near)))))
        blocks = [cases.of(variables) for variables in sets]
        self._bits = np.concatenate(blocks)
        ends = np.cumsum([len(block) for block in blocks]).tolist()
        self._places = dict(zip(sets, map(range, [0, *ends], ends), strict=False))
        identity = np.eye(len(self._bits))
        factor = cho_factor(_together(self._bits, self._bits) + RIDGE * identity)
        self._inverse = cho_solve(factor, identity)

    def score(self, u: int, v: int) -> float | None:
        """About twice the gain in log-likelihood from adding an edge; None if that is not cheap."""
        sizes, common = self._data.sizes, self._near[u] & self._near[v]
        variables = tuple(sorted({u, v} | common))
        widest = int(np.diff(self._fit.layout.offsets).max())
        if math.prod(sizes[list(variables)].tolist()) > min(MOST_TERMS, MOST_CELLS // widest):
            return None
        fitted = self._fit.marginal(variables)
        excess = self._data.target(variables).reshape(fitted.shape) - fitted
        sets, gaps = self._edge_sets(u, v), []
        for each in sets:
            table = excess.sum(tuple(k for k, w in enumerate(variables) if w not in each))
            gaps.append(table[(slice(1, None),) * table.ndim].ravel())
        gap, bits = np.concatenate(gaps), np.concatenate([self._cases.of(each) for each in sets])
        across = _together(bits, self._bits)
        unexplained = _together(bits, bits) - across @ self._inverse @ across.T
        solved = np.linalg.solve(unexplained + RIDGE * np.eye(len(gap)), gap)
        return abs(float(self._data.n * self._cases.count * gap @ solved))

    def wald(self, u: int, v: int) -> float:
        """About twice the loss in log-likelihood from deleting an edge."""
        places = [place for each in self._edge_sets(u, v) for place in self._places[each]]
        own = self._coefficients[places]
        solved = np.linalg.solve(self._inverse[np.ix_(places, places)], own)
        return float(self._data.n / self._cases.count * own @ solved)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The log probability is linear in the terms, so a regression on them recovers these."""
        logs, count = self._fit.log_probabilities(self._cases.codes), self._cases.count
        sums = [np.unpackbits(row.view(np.uint8), count=count) @ logs for row in self._bits]
        return self._inverse @ np.array(sums)

    def _edge_sets(self, u: int, v: int) -> list[Variables]:
        subsets = complete_subsets(self._near, self._near[u] & self._near[v])
        return [tuple(sorted((u, v, *rest))) for rest in subsets]


def _packed(rows: np.ndarray) -> np.ndarray:
    padded = np.pad(rows, [(0, 0), (0, -rows.shape[1] % 64)])
    return np.packbits(padded, axis=1).view(np.uint64)


def _together(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each two terms, the number of cases in which both are one."""
    return np.array([np.bitwise_count(row & second).sum(1) for row in first], dtype=np.float64)
