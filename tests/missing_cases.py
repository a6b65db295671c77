"""Rows with holes, and their likelihood by dense algebra that shares no code with the package."""

import numpy as np
import pandas as pd
from gaussian_cases import NAMES, rows


def punched(x, share=0.3, seed=0):
    """A copy of `x` with cells missing at random, and no row left empty."""
    x = np.array(x, dtype=float)
    absent = np.random.default_rng(seed).random(x.shape) < share
    x[absent & ~absent.all(axis=1, keepdims=True)] = np.nan
    return x


def survey(n=120, seed=0):
    return pd.DataFrame(punched(rows(n, 5, seed), seed=seed), columns=NAMES)


def patterns(x, mean, sigma):
    """For each set of observed columns: its rows, those columns, the residuals and the inverse."""
    x = np.asarray(x)
    for seen in np.unique(~np.isnan(x), axis=0):
        which = (seen == ~np.isnan(x)).all(axis=1)
        yield which, seen, (x[which] - mean)[:, seen], np.linalg.inv(sigma[np.ix_(seen, seen)])


def log_likelihood(x, mean, sigma):
    return sum(
        (len(z) * np.linalg.slogdet(a / (2 * np.pi))[1] - np.sum(z @ a * z)) / 2
        for _, _, z, a in patterns(x, mean, sigma)
    )


def gradient(x, mean, sigma):
    """Of the log-likelihood in the mean, and in the precision with every entry free."""
    in_mean, in_sigma = np.zeros(len(mean)), np.zeros(sigma.shape)
    for _, seen, z, a in patterns(x, mean, sigma):
        in_mean[seen] += a @ z.sum(axis=0)
        in_sigma[np.ix_(seen, seen)] += (a @ z.T @ z @ a - len(z) * a) / 2
    return in_mean, -sigma @ in_sigma @ sigma


def conditionals(x, mean, sigma):
    """The mean and the standard deviation of each cell, given the observed ones of its row."""
    filled, spread = np.empty(np.shape(x)), np.empty(np.shape(x))
    for which, seen, z, a in patterns(x, mean, sigma):
        slopes = a @ sigma[seen]
        filled[which] = mean + z @ slopes
        spread[which] = np.sqrt(~seen * np.abs(np.diag(sigma - sigma[:, seen] @ slopes)))
    return filled, spread


def assert_is_stationary(fit, x):
    sigma, on = fit.covariance(), fit.precision.toarray() != 0
    in_mean, in_k = gradient(x, fit.mean, sigma)
    sd = np.sqrt(np.diag(sigma))
    assert fit.converged
    assert np.abs(sigma @ in_mean / sd).max() < 2e-8 * len(x)
    assert np.abs(2 * in_k / np.outer(sd, sd))[on].max() < 2e-8 * len(x)
    np.testing.assert_allclose(fit.log_likelihood, log_likelihood(x, fit.mean, sigma), rtol=1e-9)


def standard_errors(fit, x):
    """Of the precisions and the partial correlations, from differences of the gradient."""
    p = len(fit.nodes)
    i, j = np.concatenate([np.c_[np.arange(p), np.arange(p)], fit.edges]).T

    def slope(theta):
        k = np.zeros((p, p))
        k[i, j] = k[j, i] = theta[p:]
        in_mean, in_k = gradient(x, theta[:p], np.linalg.inv(k))
        return np.append(in_mean, in_k[i, j] * np.where(i == j, 1, 2))

    def partial(theta):
        return -theta[2 * p :] / np.sqrt(theta[p + i[p:]] * theta[p + j[p:]])

    def jacobian(f, theta=np.append(fit.mean, fit.precision_vector)):  # noqa: B008
        steps = 1e-5 * np.eye(len(theta))
        return np.array([f(theta + h) - f(theta - h) for h in steps]).T / 2e-5

    variance, delta = np.linalg.inv(-jacobian(slope)), jacobian(partial)
    return np.sqrt(np.diag(variance)[2 * p :]), np.sqrt(np.diag(delta @ variance @ delta.T))
