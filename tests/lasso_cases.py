"""Data for the tests of the lasso, and its optimality conditions by dense algebra."""

import numpy as np


def factor_rows(n, p=12, seed=0, noise=1.0):
    """Rows with two common factors, in mixed units."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 2)) @ rng.standard_normal((2, p))
    return (x + noise * rng.standard_normal((n, p))) * 10.0 ** rng.integers(-3, 4, p) + 5


def chain_rows(n, p, seed=0):
    """Moving averages along the columns, so that near ones are strongly correlated."""
    noise = np.random.default_rng(seed).standard_normal((n, p + 5))
    return sum(noise[:, shift : shift + p] for shift in range(6))


def on_correlations(covariance, precision):
    """`S` and `K` on the scale of correlations."""
    units = np.sqrt(np.outer(*[np.diagonal(covariance)] * 2))
    return covariance / units, precision * units


def violation(covariance, precision, penalty, allowed=True):
    s, k = on_correlations(covariance, precision)
    assert np.linalg.eigvalsh(k)[0] > 0
    gap, off = np.linalg.inv(k) - s, ~np.eye(len(s), dtype=bool)
    assert not k[off & ~np.asarray(allowed)].any()
    on_edges = np.abs(gap - penalty * off * np.sign(k))
    return np.where(k != 0, on_edges, (np.abs(gap) - penalty) * allowed).max()


def assert_is_optimal(x, fit, allowed=True):
    found = violation(np.cov(x.T, bias=True), fit.precision.toarray(), fit.penalty, allowed)
    assert fit.converged
    assert found <= 1e-8
    assert abs(found - fit.residual) < 1e-10
    assert fit.precision.count_nonzero() == x.shape[1] + 2 * len(fit.edges)


def objective(x, precision, penalty):
    s, k = on_correlations(np.cov(x.T, bias=True), precision)
    return (s * k).sum() - np.linalg.slogdet(k)[1] + penalty * (np.abs(k).sum() - k.trace())
