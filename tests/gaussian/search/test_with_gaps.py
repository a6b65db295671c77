"""Searches of incomplete rows, which the likelihood of the observed values judges."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest

import jaxggm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def chain(n, p, seed, correlation=0.5):
    sigma = correlation ** abs(np.subtract.outer(range(p), range(p)))
    return np.random.default_rng(seed).multivariate_normal(np.zeros(p), sigma, n)


def with_holes(x, share, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


def test_a_chain_whose_rows_each_lack_a_third_is_found():
    x, path = chain(600, 9, 1), [[v, v + 1] for v in range(8)]
    for k in range(3):
        x[k::3, k::3] = np.nan
    for fit in jaxggm.select(x, missing="ml"), jaxggm.lasso(x, refit=True, missing="ml"):
        assert fit.edges.tolist() == path
        assert fit.log_likelihood == pytest.approx(600 * fit.score(x, missing="ml"))
    assert len(jaxggm.lasso(x, missing="ml").edges) < 13


@pytest.mark.parametrize("seed", range(3))
def test_no_single_change_improves_the_end_by_a_search_of_that_graph_alone(seed):
    x = with_holes(chain(150, 5, seed, 0.35), 0.4, seed)
    found = jaxggm.select(x, [(0, 2), (1, 4)], missing="ml", criterion="aic")
    present = set(map(tuple, found.edges.tolist()))
    for edges in [
        *(present ^ {pair} for pair in itertools.combinations(range(5), 2)),
        {(0, 2), (1, 4)},
    ]:
        other = jaxggm.fit(x, sorted(edges), missing="ml", method="dense")
        assert other.aic > found.aic - 1e-6


def test_noise_with_half_its_cells_missing_has_few_edges():
    tables = [with_holes(chain(600, 9, seed, 0.0), 0.5, seed) for seed in range(30)]
    # BIC keeps each of the 36 pairs of complete rows with a chance of 1.1%.
    assert np.mean([len(jaxggm.select(x, missing="ml").edges) for x in tables]) < 0.85
    assert len(jaxggm.lasso(tables[0], refit=True, missing="ml").edges) == 0


def test_the_lassos_figures_are_those_of_the_observed_values():
    x = with_holes(chain(200, 5, 0), 0.2)
    fit = pickle.loads(pickle.dumps(jaxggm.lasso(x, missing="ml")))
    assert fit.log_likelihood == pytest.approx(fit.n * fit.score(x, missing="ml"))
    row = fit.path.loc[fit.path.criterion.idxmin()]
    assert (row.log_likelihood, row.criterion) == pytest.approx((fit.log_likelihood, fit.ebic()))
    saturated = jaxggm.fit(x, [range(5)], missing="ml")
    assert fit.deviance == pytest.approx(2 * (saturated.log_likelihood - fit.log_likelihood))
    explained = 1 - 1 / (fit.precision.diagonal() * np.diagonal(fit.covariance()))
    np.testing.assert_allclose(fit.centrality().predictability, explained)


def test_a_pair_that_is_never_seen_together_is_no_edge():
    x, path = chain(200, 5, 0), [(v, v + 1) for v in range(4)]
    x[:100, 0] = x[100:, 4] = np.nan
    fit = jaxggm.lasso(x, refit=True, within=[*path, (0, 2)], missing="ml")
    assert fit.bic == pytest.approx(jaxggm.fit(x, path, missing="ml", method="dense").bic)
    for search in jaxggm.lasso, jaxggm.select, partial(jaxggm.select, direction="backward"):
        with pytest.warns(UserWarning, match=r"\(0, 4\), are observed together in fewer than 3"):
            assert [0, 4] not in search(x, missing="ml").edges.tolist()
    with pytest.raises(jaxggm.InputError, match="never observed together"):
        jaxggm.select(x, [(0, 4)], missing="ml")


def test_a_lasso_whose_saturated_model_has_no_estimate_says_what_it_reads():
    x = with_holes(chain(14, 5, 2), 0.3)
    with pytest.warns(UserWarning, match="expects with a ridge"):
        fit = jaxggm.lasso(x, 0.3, missing="ml")
    assert fit.log_likelihood == pytest.approx(fit.n * fit.score(x, missing="ml"))
