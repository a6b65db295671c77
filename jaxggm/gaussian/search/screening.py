"""Scans of all pairs, a strip at a time: for components, and for pairs that break a bound."""

from collections.abc import Callable

import numpy as np

from jaxggm.gaussian.search.correlations import Correlations
from jaxggm.graph.elimination import components


def screen(correlations: Correlations, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """For each variable, its component and its pairs with later ones, where `|S_ij| > penalty`.

    These components are exactly those of the lasso. They are found without holding their edges.
    """
    p = correlations.p
    labels, counts = np.arange(p), np.zeros(p, np.int64)
    for a, strip in correlations.strips():
        above = np.abs(strip, out=strip) > penalty
        counts[a : a + len(strip)] = np.count_nonzero(above, axis=1)
        above &= labels[a : a + len(strip), None] != labels[a:]
        i, j = np.divmod(np.flatnonzero(above), above.shape[1])
        labels = components(p, labels[a + i], labels[a + j])[1][labels]
    return labels, counts


def violations(
    correlations: Correlations,
    penalty: float,
    fitted: Callable[[int], np.ndarray] | None,
    known: np.ndarray,
    most: int,
) -> tuple[np.ndarray, float]:
    """Pairs not in `known` with `|W_ij - S_ij| > penalty`, and the most by which any exceeds it.

    They are `(count, 2)`: the worst of each variable's later pairs, up to `most` of them.
    `fitted(a)` gives the rows of W from `a` on, a strip's worth. `None` stands for the identity.
    """
    found, worst = [], 0.0
    for a, strip in correlations.strips():
        if fitted is not None:
            strip -= fitted(a)[: len(strip), a:]
        first, last = np.searchsorted(known[:, 0], [a, a + len(strip)])
        strip[tuple((known[first:last] - a).T)] = np.nan
        places = np.flatnonzero(np.abs(strip, out=strip) > penalty)
        (i, j), sizes = np.divmod(places, strip.shape[1]), strip.ravel()[places]
        order = np.lexsort((-sizes, i))
        chosen = order[np.arange(len(i)) - np.searchsorted(i, i) < most]
        found.append(a + np.column_stack([i[chosen], j[chosen]]))
        worst = max(worst, sizes.max(initial=penalty) - penalty)
    return np.concatenate(found), worst
