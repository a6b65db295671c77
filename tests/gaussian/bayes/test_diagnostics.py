"""R-hat and effective sizes of chains whose behaviour is known."""

import numpy as np
import pytest
from scipy import signal, stats

from jaxggm.gaussian.bayes.diagnostics import diagnose, doubts


def autoregression(phi, shape=(4, 2001, 40)):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(0).standard_normal(shape), axis=1)


@pytest.mark.parametrize("phi", [-0.3, 0, 0.5, 0.8])
def test_the_effective_size_of_an_autoregression(phi):
    r_hat, size = diagnose(np.exp(autoregression(phi)))
    assert size.mean() == pytest.approx(8000 * (1 - phi) / (1 + phi), rel=0.05)
    assert not doubts(r_hat, size)


@pytest.mark.parametrize("fault", ["location", "spread", "drift"])
def test_chains_that_disagree(fault):
    x = autoregression(0)
    if fault == "drift":
        x[:, :, 0] += np.linspace(0, 2, 2001)
    else:
        x[0, :, 0] = x[0, :, 0] + 1 if fault == "location" else 4 * x[0, :, 0]
    assert "for 1 of 40 parameters" in doubts(*diagnose(x))


def test_agreement_with_numpyro_on_normal_scores():
    peer = pytest.importorskip("numpyro.diagnostics")
    x = autoregression(0.7, (4, 500, 3)) + np.arange(4)[:, None, None] / 4
    ranks = stats.rankdata(x.reshape(2000, 3), axis=0).reshape(x.shape)
    z = stats.norm.ppf((ranks - 3 / 8) / 2000.25)
    r_hat, size = diagnose(x)
    np.testing.assert_allclose(r_hat, peer.split_gelman_rubin(z), rtol=1e-10)
    np.testing.assert_allclose(size, peer.effective_sample_size(z.reshape(8, 250, 3)), rtol=1e-8)
