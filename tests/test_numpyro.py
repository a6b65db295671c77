"""`GraphicalNormal` against the dense normal, and under NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_cases import cycle, matrix
from scipy import stats

import jaxggm

numpyro = pytest.importorskip("numpyro")
pytestmark = pytest.mark.usefixtures("x64")

from numpyro import distributions, infer  # noqa: E402
from numpyro.contrib.control_flow import scan  # noqa: E402

from jaxggm.numpyro import GraphicalNormal  # noqa: E402

PLAN = jaxggm.compile_graph(cycle(4))
K, LOC = np.array([2, 3, 2, 2.5, -1, 0.8, -1.2, -0.5]), np.array([1.0, -2, 0, 3])
SIGMA = np.linalg.inv(matrix(PLAN, K))


def test_a_batch_agrees_with_scipy():
    factors, x = np.array([1.0, 4]), np.random.default_rng(0).standard_normal((5, 3, 1, 4))
    locs = np.arange(3)[:, None, None] * LOC

    @jax.jit
    def described(normal):
        draws = normal.sample(jax.random.key(0), (4000,))
        return normal.log_prob(x), normal.mean, normal.variance, normal.entropy(), draws

    normal = GraphicalNormal(locs, PLAN, factors[:, None] * K)
    assert (normal.batch_shape, normal.event_shape) == ((3, 2), (4,))
    log_prob, mean, variance, entropy, draws = jax.device_get(described(normal))
    for a, b in np.ndindex(3, 2):
        dense = stats.multivariate_normal(a * LOC, SIGMA / factors[b])
        np.testing.assert_allclose(log_prob[:, a, b], dense.logpdf(x[:, a, 0]))
        np.testing.assert_allclose(variance[a, b], np.diag(dense.cov))
        np.testing.assert_allclose(entropy[a, b], dense.entropy())
        np.testing.assert_allclose(mean[a, b], dense.mean)
        np.testing.assert_allclose(draws[:, a, b].mean(axis=0), dense.mean, atol=0.07)
        np.testing.assert_allclose(np.cov(draws[:, a, b].T) * factors[b], SIGMA, atol=0.1)
    assert abs(np.corrcoef(draws[:, 0, 0, 0], draws[:, 1, 0, 0])[0, 1]) < 0.06


def test_reparametrised_draws_in_a_plate():
    def spread(factor):
        normal = GraphicalNormal(0.0, PLAN, factor * K).expand((7,))
        x = jax.jit(lambda normal: normal.rsample(jax.random.key(0), (2,)))(normal)
        assert x.shape == (2, 7, 4)
        return jnp.sum(x**2)

    value, slope = jax.jit(jax.value_and_grad(spread))(2.0)
    np.testing.assert_allclose(slope, -value / 2)


def test_nuts_finds_a_conjugate_posterior():
    x = np.random.default_rng(1).multivariate_normal(LOC, SIGMA / 3, 10)

    def model(plan, x):
        tau = numpyro.sample("tau", distributions.Gamma(2.0, 1.0))
        loc = numpyro.sample("loc", GraphicalNormal(0.0, plan, tau * K))
        with numpyro.plate("rows", len(x)):
            numpyro.sample("x", GraphicalNormal(loc, plan, tau * K), obs=x)

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=100, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0), PLAN, x)
    draws, centre = jax.device_get(mcmc.get_samples()), x.sum(axis=0) / 11
    rate = 1 + np.sum(matrix(PLAN, K) * (x.T @ x - 11 * np.outer(centre, centre))) / 2
    assert not mcmc.get_extra_fields()["diverging"].any()
    assert draws["tau"].mean() == pytest.approx(22 / rate, rel=0.04)
    assert draws["tau"].std() == pytest.approx(np.sqrt(22) / rate, rel=0.15)
    np.testing.assert_allclose(draws["loc"].mean(axis=0), centre, atol=0.04)
    np.testing.assert_allclose(draws["loc"].var(axis=0), np.diag(SIGMA) * rate / 231, rtol=0.3)


def test_a_time_series_by_scan():
    x = np.random.default_rng(2).standard_normal((3, 4))

    def step(last, row):
        return numpyro.sample("x", GraphicalNormal(last / 2, PLAN, K), obs=row), None

    found = jax.jit(lambda: infer.util.log_density(lambda: scan(step, LOC, x), (), {}, {})[0])()
    errors = x - np.r_[[LOC], x[:-1]] / 2
    np.testing.assert_allclose(found, stats.multivariate_normal(cov=SIGMA).logpdf(errors).sum())


def test_a_batch_of_different_graphs_is_refused():
    other = jaxggm.compile_graph([(0, 2), (2, 1), (1, 3), (3, 0)], 4)
    plans = jax.tree.map(lambda *leaves: np.stack(leaves), PLAN, other)
    with pytest.raises(jaxggm.InputError, match="share one graph"):
        jax.vmap(lambda plan: GraphicalNormal(0.0, plan, K))(plans).entropy()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(3), PLAN, K), "loc must be a scalar"),
        ((0.0, PLAN, np.eye(4)), "from_dense"),
        ((0.0, cycle(4), K), "compile_graph"),
        ((np.zeros((3, 4)), PLAN, np.stack([K, K])), "broadcast"),
        ((0.0, PLAN, -K), "positive definite"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jaxggm.InputError, match=message):
        GraphicalNormal(*arguments, validate_args=True)


def test_a_value_is_not_broadcast_along_the_variables():
    with pytest.raises(jaxggm.InputError, match="last axis"):
        GraphicalNormal(0.0, PLAN, K).log_prob(np.ones((4, 1)))
