"""Products, densities and conditioning, against dense algebra on the covariance."""

import pickle
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_cases import graphs, lattice, matrix, places, vector
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import jaxggm
from jaxggm import InputError

pytestmark = pytest.mark.usefixtures("x64")
close = partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-9)


def definite(plan, rng, least=0.01):
    """A precision whose neighbours are strongly correlated, in mixed units."""
    k = matrix(plan, rng.standard_normal(plan.p + plan.m))
    k += (least - np.linalg.eigvalsh(k)[0]) * np.eye(plan.p)
    units = rng.uniform(0.3, 3, plan.p)
    return vector(plan, k * np.outer(units, units))


def with_gaps(rng, shape, share=0.5):
    return np.where(rng.random(shape) < share, np.nan, rng.standard_normal(shape))


def kriging(plan, k, x, noise, seen):
    """Mean, covariance and log density from the covariance of the observed values."""
    (i, j), p = places(plan), plan.p
    sigma = np.linalg.inv(matrix(plan, k))
    among = (sigma + np.eye(p) * noise)[np.ix_(seen, seen)]
    inverse = np.linalg.inv(among)
    gain = sigma[:, seen] @ inverse
    twice = np.linalg.slogdet(2 * np.pi * among)[1] + x[seen] @ inverse @ x[seen]
    return gain @ x[seen], (sigma - gain @ sigma[seen])[i, j], -twice / 2


def assert_kriged(plan, k, x, noise, result):
    for found, expected in zip(result, kriging(plan, k, x, noise, ~np.isnan(x)), strict=True):
        close(found, expected)


@cache
def field():
    """Large enough for a tree of several levels."""
    plan = jaxggm.compile_graph(lattice(8, 9))
    return plan, definite(plan, np.random.default_rng(0))


@cache
def small():
    plan = jaxggm.compile_graph(lattice(2, 3))
    return plan, definite(plan, np.random.default_rng(1), least=0.3)


@settings(max_examples=3)
@given(graphs(), st.integers(0, 99))
def test_any_graph_agrees_with_kriging(graph, seed):
    plan, rng = jaxggm.compile_graph(*graph), np.random.default_rng(seed)
    k, x = definite(plan, rng), with_gaps(rng, plan.p)
    noise = rng.choice([0, 0.5], plan.p)
    assert_kriged(plan, k, x, noise, jaxggm.condition(plan, k, x, noise))


@given(st.sampled_from([0, 0.1, 0.5, 0.95, 1]), st.sampled_from([0, 1e-14, 0.1, 1e6]), st.randoms())
def test_any_gaps_and_errors_agree_with_kriging(share, variance, random):
    (plan, k), rng = field(), np.random.default_rng(random.getrandbits(32))
    x, noise = with_gaps(rng, plan.p, share), rng.choice([0, variance], plan.p)
    result = jaxggm.condition(plan, k, x, noise)
    assert_kriged(plan, k, x, noise, result)
    exact = ~np.isnan(x) & (noise == 0)
    assert (np.asarray(result.mean)[exact] == x[exact]).all()
    assert not np.asarray(result.covariance)[: plan.p][exact].any()


def test_products_and_density_keep_leading_axes():
    plan, k = field()
    x, dense = np.random.default_rng(0).standard_normal((2, 3, plan.p)), matrix(plan, k)
    sigma = np.linalg.inv(dense)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        close(jaxggm.precision_product(plan, k, x), x @ dense)
        close(jaxggm.covariance_product(plan, k, x), x @ sigma)
        close(jaxggm.log_density(plan, k, x), multivariate_normal(cov=sigma).logpdf(x))


def test_rows_with_their_own_gaps_under_vmap():
    plan, k = small()
    x = with_gaps(np.random.default_rng(2), (3, plan.p))
    results = jax.vmap(jaxggm.condition, (None, None, 0))(plan, k, x)
    for row, *result in zip(x, *results, strict=True):
        assert_kriged(plan, k, row, 0, result)


def test_an_infinite_error_is_a_gap():
    (plan, k), x = field(), np.ones(72)
    noise = np.where(np.arange(72) % 3, 0, np.inf)
    assert_kriged(plan, k, np.where(noise, np.nan, x), 0, jaxggm.condition(plan, k, x, noise))


def test_bad_values_give_nan():
    (plan, k), x = field(), np.ones((2, 3, 72))
    # Every value is observed, so only K itself shows that it is not definite.
    results = [*jaxggm.condition(plan, -k, x[0, 0], np.zeros(72))]
    results += jaxggm.condition(plan, k, x[0, 0], np.r_[-1.0, np.zeros(71)])
    results += [jaxggm.covariance_product(plan, -k, x), jaxggm.log_density(plan, -k, x)]
    assert all(np.isnan(each).all() for each in results)


def test_derivatives_of_two_orders_in_both_modes():
    (plan, k), rng = small(), np.random.default_rng(3)
    seen = np.array([True, False, True, True, False, True])
    point = np.r_[k, rng.standard_normal(6), 0.4]
    weights, direction = rng.standard_normal(20), rng.standard_normal(20)

    def loss(conditioned, xp, point):
        x, noise = xp.where(seen, point[13:19], np.nan), point[19] * (np.arange(6) > 2)
        return xp.sin(xp.hstack(conditioned(point[:13], x, noise))) @ weights

    def slope(f, step, at):
        return (8 * (f(at + step) - f(at - step)) - f(at + 2 * step) + f(at - 2 * step)) / 12e-4

    ours = jax.value_and_grad(partial(loss, partial(jaxggm.condition, plan), jnp))
    (_, gradient), (forward, second) = jax.jit(partial(jax.jvp, ours))((point,), (direction,))
    dense, steps = partial(loss, partial(kriging, plan, seen=seen), np), 1e-4 * np.eye(20)
    along = partial(slope, dense, 1e-4 * direction)
    np.testing.assert_allclose(gradient, [slope(dense, h, point) for h in steps], atol=1e-7)
    np.testing.assert_allclose(forward, along(point), atol=1e-7)
    np.testing.assert_allclose(second, [slope(along, h, point) for h in steps], atol=1e-4)


def test_gradients_of_a_batch_of_precisions():
    (plan, k), x = small(), np.random.default_rng(4).standard_normal((2, 6))

    def loss(k):
        return jaxggm.log_density(plan, k, x).sum() + x[0] @ jaxggm.covariance_product(
            plan, k, x[1]
        )

    found = jax.jit(jax.vmap(jax.grad(loss)))(np.stack([k, -k]))
    sigma = np.linalg.inv(matrix(plan, k))
    by_entry = sigma - x.T @ x / 2 - np.outer(sigma @ x[0], sigma @ x[1])
    close(found[0], vector(plan, by_entry + by_entry.T - np.diag(np.diag(by_entry))))
    assert np.isnan(found[1]).all()


def test_shapes_and_dtypes_follow_the_arguments():
    plan, k = small()
    k, x = k.astype(np.float32), np.ones(6, np.float32)
    shapes = jax.eval_shape(lambda: jaxggm.condition(plan, k, x, 0.1))
    assert [(each.shape, each.dtype) for each in shapes] == [(s, "f4") for s in [(6,), (13,), ()]]
    assert jax.eval_shape(lambda: jaxggm.log_density(plan, k, np.ones(6))).dtype == np.float64
    assert jaxggm.covariance_product(plan, k, np.ones((0, 6))).shape == (0, 6)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("log_density", (np.ones((6, 2)),), "p = 6 variables on its last axis"),
        ("precision_product", (1.0,), "last axis"),
        ("covariance_product", (np.ones(6, complex),), "real numbers"),
        ("condition", (np.ones((2, 6)),), "jax.vmap"),
        ("condition", (np.ones(6), np.ones(5)), "noise must be one variance"),
    ],
)
def test_bad_shapes_are_named(name, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(jaxggm, name)(*small(), *arguments)


def test_the_pickle_names_a_public_path():
    plan, k = field()
    result = jaxggm.condition(plan, k, np.ones(plan.p), np.ones(plan.p))
    saved = pickle.dumps(result)
    assert b"jaxggm.arrays" not in saved
    close(pickle.loads(saved).mean, result.mean)
