"""Wishart draws for the cliques of a tour, laid out as the walk takes its targets.

They are made on the host, where a gamma variate costs far less than in a compiled loop.
"""

from typing import NamedTuple

import numpy as np

from jaxggm.schedule.tour import Tour


class _Group(NamedTuple):
    """The cliques of one size.

    Both arrays are `(size, size, count)`: each `L` with `L L' = inverse(D_cc)`, and each entry's
    position among the flattened blocks of `Tour.cliques`.
    """

    roots: np.ndarray
    places: np.ndarray


# Up to this size, products are faster across cliques than one clique at a time.
_SMALL = 8


class CliqueWisharts:
    """For each clique `c`, the Wishart with `df + |c| - 1` degrees and scale `inverse(D_cc)`.

    `scale` is `D` as a pattern vector. A block that is not definite raises `LinAlgError`.
    """

    def __init__(self, tour: Tour, df: float, scale: np.ndarray) -> None:
        gathers = [np.asarray(gather) for gather in tour.cliques]
        wanted = np.asarray(tour.inverse_at)
        starts = np.cumsum([0, *(gather.size for gather in gathers)])
        used = np.zeros(starts[-1], bool)
        used[wanted] = True
        self.df, self.groups = df, []
        for gather, start in zip(gathers, starts, strict=False):
            places = start + np.arange(gather.size).reshape(gather.shape)
            sizes = used[places[0]].sum(axis=0)
            for size in np.unique(sizes[sizes > 0]):
                own = np.s_[:size, :size, sizes == size]
                lower = np.linalg.cholesky(np.moveaxis(scale[gather[own]], -1, 0))
                self.groups.append(_Group(np.linalg.inv(lower).T.copy(), places[own]))
        drawn = np.concatenate([group.places.ravel() for group in self.groups])
        position = np.empty(starts[-1], np.int64)
        position[drawn] = np.arange(len(drawn))
        self.order = position[wanted]

    def draw(self, random: np.random.Generator, sweeps: int) -> np.ndarray:
        """`(sweeps, entries)` targets."""
        blocks = [_bartlett(random, self.df, group.roots, sweeps) for group in self.groups]
        return np.hstack([each.reshape(sweeps, -1) for each in blocks]).take(self.order, axis=1)


def _bartlett(random: np.random.Generator, df: float, roots: np.ndarray, sweeps: int) -> np.ndarray:
    """`L A A' L'`, where `A` is triangular with chi variates on its diagonal and normals below."""
    size, _, count = roots.shape
    a, diagonal, (i, j) = (
        np.zeros((sweeps, *roots.shape)),
        np.arange(size),
        np.tril_indices(size, -1),
    )
    a[:, i, j] = random.standard_normal((sweeps, len(i), count))
    for k in diagonal:
        a[:, k, k] = np.sqrt(random.chisquare(df + size - 1 - k, (sweeps, count)))
    if size <= _SMALL:
        half = np.einsum("ijc,sjkc->sikc", roots, a)
        return np.einsum("sikc,sjkc->sijc", half, half)
    half = np.moveaxis(roots, -1, 0).copy() @ np.moveaxis(a, -1, 1).copy()
    return np.moveaxis(half @ half.mT, 1, -1)
