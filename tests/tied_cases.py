"""Tied models, and a dense fit of them that shares no code with the package."""

import numpy as np
from scipy import optimize
from scipy.stats import multivariate_normal

from jaxggm import Grid


def lattice_terms(*shape):
    """`I`, `-A` and `L` of a lattice, dense."""
    laplacian = Grid(shape).laplacian().toarray()
    return np.eye(len(laplacian)), laplacian - np.diag(np.diag(laplacian)), laplacian


def drawn(k, n, seed=0):
    noise = np.random.default_rng(seed).standard_normal((len(k), n))
    return np.linalg.solve(np.linalg.cholesky(k).T, noise).T


def entries(p, *pairs):
    """The term that makes these entries of `K` equal."""
    term = np.zeros((p, p))
    for i, j in pairs:
        term[i, j] = term[j, i] = 1
    return term


def log_likelihood(x, terms, covariates, parameters):
    """That of the observed values, from blocks of the dense covariance."""
    x, theta, beta = np.atleast_2d(x), parameters[: len(terms)], parameters[len(terms) :]
    k = np.tensordot(theta, list(terms.values()), 1)
    if np.linalg.eigvalsh(k)[0] <= 0:
        return -np.inf
    sigma, total = np.linalg.inv(k), 0.0
    for seen in np.unique(~np.isnan(x), axis=0):
        rows = x[(~np.isnan(x) == seen).all(axis=1)][:, seen]
        density = multivariate_normal((covariates @ beta)[seen], sigma[np.ix_(seen, seen)])
        total += np.sum(density.logpdf(rows))
    return total


def parameters_of(fit):
    tables = fit.coefficients, fit.mean_coefficients
    return (np.concatenate([table[name] for table in tables]) for name in ("estimate", "std_error"))


def assert_maximum(fit, x, terms, covariates):
    """The dense likelihood has the fit's value there, and no slope."""
    found, errors = parameters_of(fit)

    def value(step):
        return log_likelihood(x, terms, covariates, found + step * errors)

    assert fit.converged
    np.testing.assert_allclose(fit.log_likelihood, value(0), rtol=1e-9)
    slopes = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(len(found))]
    np.testing.assert_allclose(slopes, 0, atol=2e-5)


def dense_fit(x, terms, start):
    """The coefficients for complete rows with free means, by a general optimiser."""
    s, stack = np.cov(x, rowvar=False, bias=True), np.array(list(terms.values()))

    def equations(theta):
        return np.einsum("aij,ij->a", stack, np.linalg.inv(np.tensordot(theta, stack, 1)) - s)

    theta = optimize.root(equations, start, tol=1e-14).x
    assert np.linalg.eigvalsh(np.tensordot(theta, stack, 1))[0] > 0
    return theta
