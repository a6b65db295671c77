"""Anderson's mixture, against least squares on the errors that it should remember."""

import jax
import numpy as np
import pytest

from jaxggm.engine import anderson

pytestmark = pytest.mark.usefixtures("x64")


def test_the_mixture_has_the_shortest_error_through_skips_and_a_restart():
    rng, history, kept = np.random.default_rng(0), anderson.empty(np.zeros(20)), []
    mix = jax.jit(anderson.mix)
    for turn in range(20):
        if turn % 7 == 3:
            history, _ = mix(history, *np.full((2, 20), np.nan), False)
        if turn == 11:
            history, kept = anderson.forget(history, True), []
        kept = [*kept, rng.standard_normal((2, 20))][-anderson.DEPTH :]
        history, mixed = mix(history, *kept[-1], True)
        images, errors = np.stack(kept, axis=1)
        weights = np.linalg.solve(errors @ errors.T, np.ones(len(kept)))
        np.testing.assert_allclose(mixed, weights @ images / weights.sum(), atol=1e-7)
