"""A symmetric matrix of which only one triangle is written."""

from typing import Any

import numpy as np


def padded(matrix: Any) -> Any:
    """Rows of rising or falling length as a square with NaN in the gaps; anything else as it is."""
    if not isinstance(matrix, list | tuple) or not all(hasattr(row, "__len__") for row in matrix):
        return matrix
    p, lengths = len(matrix), [len(row) for row in matrix]
    if lengths == list(range(1, p + 1)):
        return [[*row, *[np.nan] * (p - len(row))] for row in matrix]
    if lengths == list(range(p, 0, -1)):
        return [[*[np.nan] * (p - len(row)), *row] for row in matrix]
    return matrix


def is_one_sided(upper: np.ndarray, lower: np.ndarray) -> bool:
    """Whether one side of these pairs is all NaN, or is all 0 while most of the other is not."""
    for blank, given in ((upper, lower), (lower, upper)):
        if np.isnan(blank).all() and not np.isnan(given).all():
            return True
        if not blank.any() and 2 * np.count_nonzero(np.nan_to_num(given)) > len(given):
            return True
    return False


def lacks_variances(diagonal: np.ndarray) -> bool:
    """Whether a diagonal has gaps and at most ones besides, as in a table of correlations."""
    gaps = np.isnan(diagonal)
    return bool(gaps.any() and (diagonal[~gaps] == 1).all())


def mirrored(matrix: Any) -> Any:
    """A dense or sparse matrix with its empty triangle filled in; `None` if neither is empty."""
    if isinstance(matrix, np.ndarray):
        for side in (matrix, matrix.T):
            above = ~np.tri(len(side), dtype=bool)
            if np.isnan(side[above]).all():
                return np.where(above, side.T, side)
        for side in (matrix, matrix.T):
            if not np.triu(side, 1).any():
                return side + np.tril(side, -1).T
        return None
    from scipy.sparse import csr_array, tril, triu

    for side in (matrix, matrix.T):
        if not triu(side, 1).count_nonzero():
            return csr_array(side + tril(side, -1).T)
    return None
