"""Proportional fitting on the full table: the independent check of the junction-tree fit."""

import numpy as np


def margin_of(table, axes):
    """Sum a table down to `axes`, in that order."""
    return np.einsum(table, range(table.ndim), list(axes))


def dense_ipf(table, margins, sweeps=20_000, tol=1e-13, start=1.0):
    fitted = np.ones(table.shape) * start
    fitted *= table.sum() / fitted.sum()
    others = [tuple(set(range(table.ndim)) - set(margin)) for margin in margins]
    targets = [table.sum(axes, keepdims=True) for axes in others]
    for _ in range(sweeps):
        worst = 0
        for axes, target in zip(others, targets, strict=True):
            current = fitted.sum(axes, keepdims=True)
            worst = max(worst, np.abs(current - target).max())
            fitted = fitted * target / np.where(current > 0, current, 1)
        if worst <= tol * table.sum():
            break
    return fitted


def design_df(shape, margins):
    """Cells less the rank of the matrix that takes a table to its margins."""
    return np.prod(shape) - np.linalg.matrix_rank(design(shape, margins))


def ring(size):
    return [(k, (k + 1) % size) for k in range(size)]


def counts(shape, seed=0):
    """A table without zeros whose variables depend on each other."""
    return np.random.default_rng(seed).geometric(0.05, shape).astype(float)


def design(shape, margins):
    """The matrix that takes a flattened table to its total and its margins, transposed."""
    cells = np.indices(shape).reshape(len(shape), -1).T
    blocks = [np.ones((len(cells), 1))]
    for margin in margins:
        entry = np.unique(cells[:, list(margin)], axis=0, return_inverse=True)[1].ravel()
        blocks.append(np.eye(entry.max() + 1)[entry])
    return np.hstack(blocks)


def rank_on(support, margins):
    """The rank of the design on the cells that a mask marks."""
    return np.linalg.matrix_rank(design(support.shape, margins)[support.ravel()])


def log_likelihood(table, fitted):
    seen = table > 0
    return table[seen] @ np.log(fitted[seen] / table.sum())
