"""Edges as a matrix that SciPy's graph routines accept."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def adjacency(p: int, i: ArrayLike, j: ArrayLike, values: ArrayLike | None = None) -> Any:
    """The `p x p` `csr_array` with `values`, or ones, at `(i, j)`.

    Its indices are int32: before SciPy 1.17.1, parts of `csgraph` refuse any others.
    """
    from scipy.sparse import csr_array

    rows, columns = np.asarray(i, dtype=np.int32), np.asarray(j, dtype=np.int32)
    entries = np.ones(len(rows)) if values is None else np.asarray(values, dtype=float)
    return csr_array((entries, (rows, columns)), shape=(p, p))
