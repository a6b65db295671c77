"""The covariances of resamples, on the pattern. No resample's rows are ever copied.

Resample `b` depends only on the seed, the data and `b`, so any range of them can be made alone.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from jaxggm.arrays.moments import host_moments
from jaxggm.arrays.sampling import sample
from jaxggm.gaussian.fitted import Fitted
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import dense_inverse, entries
from jaxggm.inputs.observations import CHUNK_CELLS

# A function of `start` and `stop` with a row for each of those resamples.
Source = Callable[[int, int], np.ndarray]

WEIGHT_CELLS, _CACHED = 1 << 24, 1 << 17
MAX_WISHART_VARIABLES = 256
# A variance below this share of the sums that gave it has lost digits, and is computed afresh.
CANCELLED = 1 / 16


def with_replacement(n: int, seed: int) -> Source:
    """How often each of `n` rows comes up in `n` draws."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        drawn = rng.integers(n, size=(count, n))
        drawn += n * np.arange(count)[:, None]
        return np.bincount(drawn.ravel(), minlength=count * n).reshape(count, n)

    return _seeded(draw, n, n, seed)


def without_replacement(n: int, kept: int, seed: int) -> Source:
    """Ones for `kept` of `n` rows, and zeros for the rest."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.permuted(np.broadcast_to(np.arange(n) < kept, (count, n)), axis=1)

    return _seeded(draw, n, n, seed)


def weighted(fit: Fitted, x: np.ndarray, weights: Source) -> Source:
    """Covariances under weights, as the product of the weights with a table of `z_i z_j`."""
    graph, (i, j) = fit.graph, entries(fit.graph)
    tables = partial(_products, graph, x, fit.mean)
    kept = list(tables()) if len(x) * (graph.p + len(i)) <= CHUNK_CELLS else None

    def covariances(start: int, stop: int) -> np.ndarray:
        w, sums = weights(start, stop), np.zeros((stop - start, graph.p + len(i)))
        for rows, columns, table in kept or tables():
            sums[:, columns] += w[:, rows] @ table.T
        sums /= w.sum(axis=1, keepdims=True)
        means, squares = sums[:, : graph.p], sums[:, graph.p :]
        s = squares - means[:, i] * means[:, j]
        return _mended(graph, x, s, squares, w.__getitem__)

    def in_pieces(start: int, stop: int) -> np.ndarray:
        # A table that is kept can meet the weights in pieces that stay in the cache.
        cells = WEIGHT_CELLS if kept is None else min(WEIGHT_CELLS, max(_CACHED, 64 * len(x)))
        step = max(1, cells // len(x))
        # Weights that are all zero give NaN, which the solver flags.
        with np.errstate(invalid="ignore", over="ignore"):
            return np.concatenate(
                [covariances(at, min(at + step, stop)) for at in range(start, stop, step)]
            )

    return in_pieces


def leave_one_out(fit: Fitted, x: np.ndarray) -> Source:
    """The covariance without each row in turn, `n / (n - 1) (S - z z' / (n - 1))`."""
    n, (i, j), full = len(x), entries(fit.graph), fit.s

    def covariances(start: int, stop: int) -> np.ndarray:
        z = x[start:stop] - fit.mean
        s = n / (n - 1) * (full - z[:, i] * z[:, j] / (n - 1))
        return _mended(fit.graph, x, s, full, lambda member: np.arange(n) != start + member)

    return covariances


def simulated(fit: Fitted, seed: int) -> Source:
    """The covariances of `n` rows from the fitted model."""
    graph, n = fit.graph, int(fit.n)
    if graph.p <= MAX_WISHART_VARIABLES:
        return _wishart(graph, fit.k, n, seed)

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        keys = map(jax.random.key, rng.integers(2**63, size=count))
        samples = (np.asarray(sample(key, fit.plan, fit.k, (n,))) for key in keys)
        return np.array([host_moments(graph.edges, rows)[1] for rows in samples])

    return _seeded(draw, len(fit.k), n * graph.p, seed)


def _wishart(graph: Graph, k: np.ndarray, n: int, seed: int) -> Source:
    """Bartlett's decomposition `n S = L A A' L'`, whose cost does not depend on `n`.

    `A` is lower triangular, with normals below the diagonal and `A_ii^2` chi-square on
    `n - 1 - i` degrees of freedom. With `n <= p` it has only `n - 1` columns.
    """
    root, (i, j) = np.linalg.cholesky(dense_inverse(graph, k)), entries(graph)
    diagonal = np.arange(min(graph.p, n - 1))

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        a = np.tril(rng.standard_normal((count, graph.p, len(diagonal))), -1)
        a[:, diagonal, diagonal] = np.sqrt(rng.chisquare(n - 1 - diagonal, (count, len(diagonal))))
        factor = root @ a
        return (factor @ factor.mT)[:, i, j] / n

    return _seeded(draw, len(i), graph.p**2, seed)


def _seeded(
    draw: Callable[[np.random.Generator, int], np.ndarray], width: int, cost: int, seed: int
) -> Source:
    """Rows from `draw`, each of which takes about `cost` random numbers.

    Seeding a generator takes as long as thousands of numbers, so a fixed block of rows shares one.
    """
    block = 1 << min(5, max(0, 16 - cost.bit_length()))

    def rows(start: int, stop: int) -> np.ndarray:
        result = np.empty((stop - start, width))
        for first in range(start - start % block, stop, block):
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first // block,)))
            low, high = max(first, start), min(first + block, stop)
            result[low - start : high - start] = draw(rng, block)[low - first : high - first]
        return result

    return rows


def _products(
    graph: Graph, x: np.ndarray, mean: np.ndarray
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Pieces of the table of each `z_i`, then each `z_i z_j` of the pattern, by rows of data."""
    p, (i, j) = graph.p, entries(graph)
    # Variable `p` is the constant one.
    i, j = np.append(np.arange(p), i), np.append(np.full(p, p), j)
    height = max(16, CHUNK_CELLS // len(i))
    for top in range(0, len(x), height):
        rows = slice(top, top + height)
        z = np.ones((p + 1, len(x[rows])))
        np.subtract(x[rows].T, mean[:, None], out=z[:p])
        width = max(1, CHUNK_CELLS // z.shape[1])
        for left in range(0, len(i), width):
            columns = slice(left, left + width)
            table = z[i[columns]]
            table *= z[j[columns]]
            yield rows, columns, table


def _mended(
    graph: Graph,
    x: np.ndarray,
    s: np.ndarray,
    squares: np.ndarray,
    weights_of: Callable[[int], np.ndarray],
) -> np.ndarray:
    """`s`, with each resample that lost digits redone, so that a constant has variance zero."""
    sound = s[:, : graph.p] > CANCELLED * squares[..., : graph.p]
    for member in np.flatnonzero(~sound.all(axis=1)).tolist():
        s[member] = host_moments(graph.edges, x, weights_of(member))[1]
    return s
