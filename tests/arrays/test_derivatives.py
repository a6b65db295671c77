"""Derivatives, against finite differences and dense closed forms."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from array_cases import PRODUCTION, covariances, edges_of, lattice, matrix, observations, places

import jaxggm

pytestmark = pytest.mark.usefixtures("x64")
TOL = 1e-12


@pytest.fixture(scope="module")
def plan():
    return jaxggm.compile_graph(lattice(3, 4), method="newton")


def weights(plan):
    return np.repeat([1.0, 2.0], [plan.p, plan.m])


def direction(like, seed=1):
    return np.random.default_rng(seed).uniform(-1, 1, np.shape(like))


def difference(function, x, along, step=1e-5):
    return (np.asarray(function(x + step * along)) - function(x - step * along)) / (2 * step)


def dense_jacobian(plan, precision):
    """dK/dS, the inverse of dS/dK = -Sigma dK Sigma."""
    sigma, (i, j) = np.linalg.inv(matrix(plan, precision)), places(plan)
    both = sigma[np.ix_(i, i)] * sigma[np.ix_(j, j)] + sigma[np.ix_(i, j)] * sigma[np.ix_(j, i)]
    return np.linalg.inv(-both * weights(plan) / 2)


@pytest.mark.parametrize("method", PRODUCTION)
def test_gradient_is_the_dense_closed_form(method):
    plan = jaxggm.compile_graph(lattice(3, 4), method=method)
    s = covariances(plan)
    u = direction(s)
    gradient = jax.grad(lambda s: u @ jaxggm.solve(plan, s, tol=TOL).precision)(s)
    expected = u @ dense_jacobian(plan, jaxggm.solve(plan, s, tol=TOL).precision)
    np.testing.assert_allclose(gradient, expected, atol=1e-9)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_jacobian_is_the_dense_closed_form(plan, mode):
    s = covariances(plan)
    jacobian = jax.jit(mode(lambda s: jaxggm.solve(plan, s, tol=TOL).precision))(s)
    expected = dense_jacobian(plan, jaxggm.solve(plan, s, tol=TOL).precision)
    np.testing.assert_allclose(jacobian, expected, atol=1e-9)


def test_gradient_of_log_det_is_minus_k_and_solves_nothing(plan):
    s = covariances(plan)

    def log_det(s):
        return jaxggm.solve(plan, s).log_det

    def loops(function):
        return jax.jit(function).lower(s).as_text().count("stablehlo.while")

    expected = -weights(plan) * np.asarray(jaxggm.solve(plan, s).precision)
    np.testing.assert_allclose(jax.grad(log_det)(s), expected, atol=1e-10)
    assert loops(jax.grad(log_det)) == loops(log_det)


@pytest.mark.parametrize("outer", ["forward", "reverse"])
def test_second_derivatives_of_solve(plan, outer):
    s = covariances(plan)
    v = direction(s)

    def loss(s):
        solution = jaxggm.solve(plan, s, tol=TOL)
        return jnp.sin(solution.precision).sum() + solution.log_det

    gradient = jax.jit(jax.grad(loss))
    if outer == "forward":
        product = jax.jit(lambda s: jax.jvp(gradient, (s,), (v,))[1])(s)
    else:
        product = jax.jit(jax.grad(lambda s: gradient(s) @ v))(s)
    np.testing.assert_allclose(product, difference(gradient, s, v), rtol=1e-5, atol=1e-6)


def test_hessian_of_log_det(plan):
    s = covariances(plan)
    hessian = jax.jit(jax.hessian(lambda s: jaxggm.solve(plan, s, tol=TOL).log_det))(s)
    jacobian = dense_jacobian(plan, jaxggm.solve(plan, s, tol=TOL).precision)
    np.testing.assert_allclose(hessian, -weights(plan)[:, None] * jacobian, atol=1e-9)


@pytest.mark.parametrize("order", ["vmap of grad", "grad of vmap"])
def test_a_failed_fit_has_nan_derivatives_and_spoils_no_other(order):
    plan = jaxggm.compile_graph([(0, 1), (1, 2), (2, 3), (0, 3)])
    batch = np.array([[1, 1, 1, 1, a, -a, a, a] for a in (0.3, 0.9, np.nan, 0.6)])

    def loss(s):
        return jaxggm.solve(plan, s, tol=TOL).precision.sum()

    if order == "vmap of grad":
        gradients = jax.jit(jax.vmap(jax.grad(loss)))(batch)
    else:
        gradients = jax.grad(lambda batch: jax.vmap(loss)(batch).sum())(batch)
    assert np.isnan(gradients[1:3]).all()
    for member in (0, 3):
        jacobian = dense_jacobian(plan, jaxggm.solve(plan, batch[member], tol=TOL).precision)
        np.testing.assert_allclose(gradients[member], jacobian.sum(axis=0), rtol=1e-8)


def test_running_out_of_iterations_gives_nan_derivatives(plan):
    s = covariances(plan)
    assert np.isnan(jax.grad(lambda s: jaxggm.solve(plan, s, max_iter=1).log_det)(s)).all()


@pytest.mark.parametrize("name", ["log_likelihood", "marginals", "sample"])
def test_densities_to_second_order(name):
    plan = jaxggm.compile_graph(edges_of(nx.circular_ladder_graph(20)), method="newton")
    s = covariances(plan)
    k = np.asarray(jaxggm.solve(plan, covariances(plan, seed=1)).precision)
    function = {
        "log_likelihood": lambda k: jaxggm.log_likelihood(plan, k, s),
        "marginals": lambda k: jaxggm.marginals(plan, k),
        "sample": lambda k: jaxggm.sample(jax.random.key(0), plan, k, (3,)),
    }[name]
    v = direction(k) / 10

    def loss(k):
        return jnp.sin(function(k)).sum()

    gradient = jax.jit(jax.grad(loss))
    slope = difference(loss, k, v, 1e-6)
    np.testing.assert_allclose(gradient(k) @ v, slope, rtol=1e-5)
    np.testing.assert_allclose(jax.jvp(loss, (k,), (v,))[1], slope, rtol=1e-5)
    product = jax.jit(jax.grad(lambda k: gradient(k) @ v))(k)
    np.testing.assert_allclose(product, difference(gradient, k, v, 1e-7), rtol=1e-4, atol=1e-3)


def test_hessians_of_a_batch_of_likelihoods_match_dense_ones(plan):
    s, (i, j) = covariances(plan), places(plan)
    batch = np.stack([jaxggm.solve(plan, covariances(plan, seed=n)).precision for n in (1, 2)])

    def dense(k):
        full = jnp.zeros((plan.p, plan.p)).at[i, j].set(k).at[j, i].set(k)
        return jnp.linalg.slogdet(full)[1] / 2

    ours = jax.jacrev(jax.grad(lambda k: jaxggm.log_likelihood(plan, k, s)))
    expected = jax.jit(jax.vmap(jax.hessian(dense)))(batch)
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(batch), expected, atol=1e-8)


@pytest.mark.parametrize("sides", [(2, 2), (8, 9)])
def test_moments_in_data_and_weights(sides):
    plan = jaxggm.compile_graph(lattice(*sides), method="dense")
    x, w = observations(plan.p, 15), np.arange(15.0)
    u, dx, dw = direction(np.empty(plan.p + plan.m)), direction(x), direction(w)

    def reference(t):
        shares = (w + t * dw) / (w + t * dw).sum()
        centred = x + t * dx - shares @ (x + t * dx)
        return u @ (centred.T * shares @ centred)[places(plan)]

    by_x, by_w = jax.grad(lambda x, w: u @ jaxggm.moments(plan, x, w), (0, 1))(x, w)
    np.testing.assert_allclose((by_x * dx).sum() + by_w @ dw, difference(reference, 0, 1), 1e-7)
