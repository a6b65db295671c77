"""Scans of all pairs, a strip at a time: for components, and for pairs that break a bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxggm.gaussian.search.correlations import Correlations
from jaxggm.graph.elimination import components


class Screen(NamedTuple):
    """The graph of `|S_ij| > penalty`, whose components are exactly those of the lasso.

    Attributes
    ----------
    labels
        The component of each variable.
    counts
        For each variable, its pairs with later ones in that graph.
    """

    labels: np.ndarray
    counts: np.ndarray


def screen(correlations: Correlations, penalty: float) -> Screen:
    """Find the components without holding their edges."""
    p = correlations.p
    labels, counts = np.arange(p), np.zeros(p, np.int64)
    for a, strip in correlations.strips():
        above = np.abs(strip, out=strip) > penalty
        counts[a : a + len(strip)] = np.count_nonzero(above, axis=1)
        above &= labels[a : a + len(strip), None] != labels[a:]
        i, j = np.divmod(np.flatnonzero(above), above.shape[1])
        labels = components(p, labels[a + i], labels[a + j])[1][labels]
    return Screen(labels, counts)


class Violations(NamedTuple):
    """`(count, 2)` pairs with `|W_ij - S_ij| > penalty`, and the most by which any exceeds it."""

    pairs: np.ndarray
    worst: float


def violations(
    correlations: Correlations,
    penalty: float,
    fitted: Callable[[int], np.ndarray] | None,
    known: np.ndarray,
    most: int,
) -> Violations:
    """The worst violations among pairs not in `known`: up to `most` of each variable's later ones.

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
    return Violations(np.concatenate(found), worst)
