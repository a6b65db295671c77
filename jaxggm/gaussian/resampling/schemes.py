"""How resamples are drawn: as weights on the rows, or from a fitted model.

Resample `b` depends only on the seed, the data and `b`, so any range of them can be made alone.
A row with a frequency stands for that many cases, and it is cases that are drawn.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxggm.arrays.moments import host_moments
from jaxggm.arrays.sampling import sample
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.reweighting import Source
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import dense_inverse, entries

Draw = Callable[[np.random.Generator, int], np.ndarray]

MAX_WISHART_VARIABLES = 256


def with_replacement(n: int, seed: int, frequencies: np.ndarray | None = None) -> Source:
    """How often each of `n` rows comes up in as many draws as there are cases."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        if frequencies is not None:
            total = frequencies.sum()
            return rng.multinomial(round(total), frequencies / total, count)
        drawn = rng.integers(n, size=(count, n))
        drawn += n * np.arange(count)[:, None]
        return np.bincount(drawn.ravel(), minlength=count * n).reshape(count, n)

    return _seeded(draw, n, n, seed)


def without_replacement(
    n: int, kept: int | Sequence[int], seed: int, frequencies: np.ndarray | None = None
) -> Source:
    """How often each of `n` rows is among `kept` of the cases. Several such counts take turns."""
    counts = np.atleast_1d(kept)

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        if frequencies is None:
            return rng.permuted(np.tile(np.arange(n) < counts[:, None], (count, 1)), axis=1)
        cases = frequencies.astype(np.int64)
        turns = np.tile(counts, count)
        return np.array([rng.multivariate_hypergeometric(cases, each) for each in turns])

    return _seeded(draw, n, n * len(counts), seed, len(counts))


def all_but_one(frequencies: np.ndarray) -> Source:
    """The frequencies, less one case of each row in turn."""
    n = len(frequencies)
    return lambda start, stop: np.maximum(frequencies - np.eye(stop - start, n, start), 0)


def shuffled(group: np.ndarray, groups: int, seed: int, blocks: np.ndarray | None = None) -> Source:
    """Row `b * groups + g` marks the members of group `g` in the `b`th shuffle of the labels.

    With `blocks`, a label moves only among the rows that have the same number there.
    """

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        if blocks is None:
            labels = rng.permuted(np.broadcast_to(group, (count, len(group))), axis=1)
        else:
            labels = np.empty((count, len(group)), group.dtype)
            labels[:, np.argsort(blocks)] = group[np.argsort(blocks + rng.random(labels.shape) / 2)]
        return (labels[:, None] == np.arange(groups)[:, None]).reshape(-1, len(group))

    return _seeded(draw, len(group), len(group) * groups, seed, groups)


def simulated(model: Fitted, pattern: Graph, seed: int) -> Source:
    """The covariances, on `pattern`, of as many rows from `model` as it was fitted to."""
    n = round(model.n)
    if pattern.p <= MAX_WISHART_VARIABLES:
        return _wishart(dense_inverse(model.graph, model.k), pattern, n, seed)

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        keys = rng.integers(2**63, size=count)
        return np.array([host_moments(pattern.edges, _rows(model, key))[1] for key in keys])

    return _seeded(draw, pattern.p + pattern.m, n * pattern.p, seed)


def simulated_with_gaps(
    model: Fitted, x: np.ndarray, frequencies: np.ndarray | None, seed: int
) -> Callable[[int], np.ndarray]:
    """Rows from `model` for each resample, with the gaps of the cases of `x`."""

    def table(number: int) -> np.ndarray:
        rng, gaps = _generator(seed, number), np.isnan(x)
        if frequencies is not None:
            gaps = rng.choice(gaps, round(model.n), p=frequencies / frequencies.sum())
        return np.where(gaps, np.nan, model.mean + _rows(model, rng.integers(2**63)))

    return table


def _rows(model: Fitted, key: np.integer) -> np.ndarray:
    return np.asarray(sample(jax.random.key(key), model.plan, model.k, (round(model.n),)))


def _wishart(covariance: np.ndarray, pattern: Graph, n: int, seed: int) -> Source:
    """Bartlett's decomposition `n S = L A A' L'`, whose cost does not depend on `n`.

    `A` is lower triangular, with normals below the diagonal and `A_ii^2` chi-square on
    `n - 1 - i` degrees of freedom. With `n <= p` it has only `n - 1` columns.
    """
    root, (i, j), p = np.linalg.cholesky(covariance), entries(pattern), pattern.p
    diagonal = np.arange(min(p, n - 1))

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        a = np.tril(rng.standard_normal((count, p, len(diagonal))), -1)
        a[:, diagonal, diagonal] = np.sqrt(rng.chisquare(n - 1 - diagonal, (count, len(diagonal))))
        factor = root @ a
        return (factor @ factor.mT)[:, i, j] / n

    return _seeded(draw, len(i), p**2, seed)


def _seeded(draw: Draw, width: int, cost: int, seed: int, rows_each: int = 1) -> Source:
    """Rows from `draw`. One draw takes about `cost` random numbers, and gives `rows_each` rows.

    Seeding a generator takes as long as thousands of numbers, so a fixed block of draws shares one.
    """
    draws = 1 << min(5, max(0, 16 - cost.bit_length()))
    block = draws * rows_each

    def rows(start: int, stop: int) -> np.ndarray:
        result = np.empty((stop - start, width))
        for first in range(start - start % block, stop, block):
            drawn = draw(_generator(seed, first // block), draws)
            low, high = max(first, start), min(first + block, stop)
            result[low - start : high - start] = drawn[low - first : high - first]
        return result

    return rows


def _generator(seed: int, number: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
