"""The sweep operator against its closed form, for odd and even numbers of pivots."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxggm.kernels.indexing import any_of, read
from jaxggm.kernels.sweep import sweep

WIDTH = 7


@jax.jit
def swept(block, slots, start, stop):
    return sweep(block, partial(read, slots), start, stop, -jax.numpy.ones_like(block[0]))


def definite(seed):
    root = np.random.default_rng(seed).standard_normal((WIDTH, WIDTH + 3))
    return root @ root.T


def closed_form(precision, x):
    y, result = np.setdiff1d(np.arange(WIDTH), x), np.empty_like(precision)
    sigma = np.linalg.inv(precision[np.ix_(x, x)])
    psi = sigma @ precision[np.ix_(x, y)]
    result[np.ix_(x, x)], result[np.ix_(x, y)], result[np.ix_(y, x)] = -sigma, psi, psi.T
    result[np.ix_(y, y)] = precision[np.ix_(y, y)] - precision[np.ix_(y, x)] @ psi
    return result


@given(st.permutations(range(WIDTH)), st.integers(0, WIDTH), st.integers(0, WIDTH), st.booleans())
def test_any_run_of_pivots_gives_the_closed_form_and_is_undone_by_itself(order, a, b, batched):
    (start, stop), slots = np.sort(np.int32([a, b])), np.int32(order)
    x, members = slots[start:stop], [definite(seed) for seed in range(3 if batched else 1)]
    block = np.stack(members, axis=-1) if batched else members[0]
    with jax.enable_x64():
        result, record = map(np.asarray, swept(block, slots, start, stop))
        np.testing.assert_allclose(swept(result, slots, start, stop)[0], block, atol=1e-10)
    result, record = np.reshape(result, (WIDTH, WIDTH, -1)), np.reshape(record, (WIDTH, -1))
    for number, precision in enumerate(members):
        np.testing.assert_allclose(result[..., number], closed_form(precision, x), atol=1e-10)
        pivots = np.diag(np.linalg.cholesky(precision[np.ix_(x, x)])) ** 2
        np.testing.assert_allclose(record[start:stop, number], pivots)
    assert (record[:start] == -1).all()
    assert (record[stop + (stop - start) % 2 :] == -1).all()


def test_a_pair_of_pivots_may_close_one_variable_and_open_another():
    precision, zero = definite(0), np.int32(0)
    with jax.enable_x64():
        block = closed_form(precision, np.array([1, 4]))
        for pair in [4, 2], [2, 4]:
            result, _ = swept(block, np.int32(pair + [0] * (WIDTH - 2)), zero, np.int32(2))
            np.testing.assert_allclose(result, closed_form(precision, np.array([1, 2])), atol=1e-12)


@pytest.mark.parametrize("length", [1, 33, 100_000])
def test_one_flag_among_many_is_found(length):
    assert not any_of(jax.numpy.zeros(length, bool))
    assert any_of(jax.numpy.arange(length) == length - 1)
