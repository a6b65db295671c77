"""A precision that is singular, which rounding lets through a factorization half of the time."""

import jax
import numpy as np
import pytest
from array_cases import lattice

import jaxggm

pytestmark = pytest.mark.usefixtures("x64")


def results(plan, k):
    x = np.linspace(-1, 1, plan.p).astype(k.dtype)
    found = (
        jaxggm.log_density(plan, k, x),
        jaxggm.sample(jax.random.key(0), plan, k),
        jaxggm.covariance_product(plan, k, x),
        jaxggm.log_likelihood(plan, k, np.ones_like(k)),
        jaxggm.condition(plan, k, x).log_density,
    )
    return np.hstack(found)


@pytest.mark.parametrize(("dtype", "lift"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_a_laplacian_is_not_definite_and_one_just_above_it_is(dtype, lift):
    plan, rng = jaxggm.compile_graph(lattice(2, 3)), np.random.default_rng(0)
    for _ in range(30):
        weights = rng.lognormal(size=plan.m)
        degrees = np.bincount(plan.edges.ravel(), np.repeat(weights, 2))
        assert np.isnan(results(plan, np.r_[degrees, -weights].astype(dtype))).all()
        lifted = np.r_[degrees * (1 + lift), -weights].astype(dtype)
        assert np.isfinite(results(plan, lifted)).all()
