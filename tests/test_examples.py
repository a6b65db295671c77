"""Each program in examples/ runs, and what it finds is checked in another way."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from array_cases import matrix
from gaussian_cases import covariance, dense_fit, dense_log_likelihood
from scipy.stats import boxcox, multivariate_normal

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    before = jax.config.jax_enable_x64
    try:
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))
    finally:
        jax.config.update("jax_enable_x64", before)


def test_every_program_is_tested_and_listed():
    for path in EXAMPLES.glob("*.py"):
        assert f"test_{path.stem}" in globals()
        assert path.name in (EXAMPLES / "README.md").read_text()


def test_bootstrap_intervals(capsys):
    table = run("bootstrap_intervals")["table"]
    assert "2,000, of which 2,000 have a fit" in capsys.readouterr().out
    assert len(table) == 18
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_fill_field(tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    found = run("fill_field")
    pyplot.close(found["figure"])
    fit, truth, hidden = found["fit"], found["truth"].ravel(), found["hidden"].ravel()
    filled, sd = found["filled"].ravel(), found["sd"].ravel()
    k = matrix(fit.plan, fit.precision_vector)[hidden]
    covariance = np.linalg.inv(k[:, hidden])
    mean = fit.mean[hidden] - covariance @ k[:, ~hidden] @ (truth - fit.mean)[~hidden]
    np.testing.assert_allclose(filled[hidden], mean, atol=1e-8)
    np.testing.assert_allclose(sd[hidden] ** 2, np.diag(covariance), atol=1e-8)
    assert np.mean(np.abs(mean - truth[hidden]) < 1.96 * sd[hidden]) > 0.85
    assert (tmp_path / "field.png").stat().st_size > 10_000


def test_learn_transformation():
    found = run("learn_transformation")
    x, powers = found["wine"].to_numpy(), np.asarray(found["powers"])

    def log_likelihood(powers):
        s = covariance(np.column_stack(list(map(boxcox, x.T, powers))))
        sd = np.sqrt(np.diag(s))
        jacobian = np.log(x).sum(axis=0) @ (powers - 1) - len(x) * np.log(sd).sum()
        return dense_log_likelihood(s / np.outer(sd, sd), found["plan"].edges, len(x)) + jacobian

    best, gain = log_likelihood(powers), len(x) * np.subtract(*np.array(found["losses"])[[0, -1]])
    assert gain == pytest.approx(best - log_likelihood(np.ones(13)), abs=1e-3)
    assert all(
        log_likelihood(powers + step) < best for step in 0.05 * np.r_[np.eye(13), -np.eye(13)]
    )


def test_tune_shrinkage():
    found = run("tune_shrinkage")
    train, ridge = found["train"], np.exp(found["log_ridge"])
    held_out = (found["held_out"] - train.mean()) / train.std(ddof=0)

    def score(ridge):
        k = dense_fit(train.corr().to_numpy() + ridge * np.eye(13), found["plan"].edges)
        return multivariate_normal(cov=np.linalg.inv(k)).logpdf(held_out).mean()

    assert score(ridge) > max(score(0.98 * ridge), score(1.02 * ridge))
    units = np.log(train.std(ddof=0)).sum()
    assert float(found["value"]) == pytest.approx(score(ridge) - units, abs=1e-4)
