"""A fit knows its rows again: in any order, in other units, and after a pickle."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, frame, ring
from scipy.linalg import block_diag

import jaxggm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NOISE = pd.DataFrame(np.random.default_rng(4).standard_normal((200, 5)), columns=NAMES)
RELEASED = Path(__file__).parents[1] / "released" / "e324da9"
SAME = {
    "themselves": lambda data: data,
    "shuffled": lambda data: data.sample(frac=1, random_state=0)[NAMES[::-1]],
    "standardised": lambda data: (data - data.mean()) / data.std(),
    "ranked": lambda data: data.rank(),
    "an array": lambda data: data.to_numpy(np.float32),
}


@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_a_graph_that_is_fitted_to_the_rows_of_its_search_keeps_the_search(change):
    data, found = change(NOISE), pickle.loads(pickle.dumps(jaxggm.select(NOISE)))
    if isinstance(data, np.ndarray):
        found = jaxggm.select(NOISE.to_numpy())
    again = jaxggm.fit(data, jaxggm.fit(data, found))
    with pytest.warns(UserWarning, match="optimistic"):
        jaxggm.bootstrap(data, again, 2)
    if change is SAME["themselves"]:
        wanted = jaxggm.stability(data, found, 20).coefficients
        assert jaxggm.stability(data, again, 20).coefficients.equals(wanted)


def test_the_edges_of_a_search_bring_it_along():
    x = NOISE.to_numpy()
    edges = jaxggm.select(x).edges
    assert "found by" in jaxggm.fit(x, edges).summary()
    with pytest.warns(UserWarning, match="optimistic.*not its edges"):
        jaxggm.bootstrap(x, edges, 2)
    jaxggm.bootstrap(frame().to_numpy(), edges, 2)


def test_a_held_out_half_gets_no_warning():
    found = jaxggm.select(frame(120)[:60])
    other = frame(120)[60:]
    jaxggm.bootstrap(other, found, 2)
    jaxggm.bootstrap(other, jaxggm.fit(other, found), 2)
    with pytest.raises(jaxggm.InputError, match="fixed beforehand"):
        jaxggm.bootstrap(other, jaxggm.fit(other, found), reselect=True)


def test_the_search_of_a_matrix_is_kept_too():
    s = frame().cov(ddof=0)
    assert "found by" in jaxggm.fit_covariance(s, 60, jaxggm.select(s, n=60)).summary()
    assert "found by" in jaxggm.fit(frame(), jaxggm.select(s, n=60)).summary()


def test_raw_values_do_not_give_the_fit_of_their_ranks():
    raw = frame() ** 4
    fit = jaxggm.lasso(raw.rank(), 0.15)
    with pytest.warns(UserWarning, match="do not give this fit"):
        jaxggm.bootstrap(raw, fit, 2, reselect=True)
    with pytest.warns(UserWarning, match="do not give this fit"):
        jaxggm.stability(raw, fit, 10)


def test_a_search_that_other_options_lead_elsewhere_says_so():
    raw = frame() ** 4
    again = jaxggm.fit(raw, jaxggm.lasso(raw, 0.15), correlation="spearman")
    with pytest.warns(UserWarning, match="does not give this fit's graph"):
        jaxggm.bootstrap(raw, again, 2, reselect=True)


def test_means_are_matched_to_the_variables_of_a_matrix():
    data, graph = frame(), "b:d + d:e"
    for mean in data.mean(), data.mean().to_numpy(), data.mean()[::-1].to_dict():
        fit = jaxggm.fit_covariance(data.cov(ddof=0), 60, graph, mean=mean)
        assert fit.score(data) == pytest.approx(jaxggm.fit(data, graph).score(data))
    for mean, message in (
        ({"b": 1}, "no value for 'd'"),
        ([1, 2], "each of the 5"),
        (np.nan, "finite"),
    ):
        with pytest.raises(jaxggm.InputError, match=message):
            jaxggm.fit_covariance(data.cov(), 60, graph, mean=mean)


@pytest.mark.parametrize("search", [jaxggm.select, lambda data: jaxggm.lasso(data, 0.1)])
def test_columns_that_add_up_are_named(search):
    data = frame().assign(e=lambda data: data.a + data.c + data.d).round(3)
    with pytest.warns(UserWarning, match="one of 'a', 'c', 'd', 'e' is a linear function"):
        search(data)


@pytest.mark.parametrize("n", [60, 4])
def test_centred_log_ratios_are_named_however_few_the_rows(n):
    data = frame()[:n]
    with pytest.warns(UserWarning, match="'a', 'b', 'c', 'd', 'e' is a linear function"):
        jaxggm.lasso(data.sub(data.mean(axis=1), axis=0), 0.5)


def test_the_last_penalty_of_a_path_is_pointed_out_while_the_criterion_falls():
    with pytest.warns(UserWarning) as caught:
        fit = jaxggm.lasso(frame().assign(e=lambda data: data.sum(axis=1) - data.e))
    assert "linear function" in str(caught[0].message)
    assert "the path's last penalty" in str(caught[1].message)
    assert (len(fit.edges), fit.penalty) == (10, fit.path.penalty.min())
    # With so many rows, an edge that is too weak for the path is worth its price.
    k = np.eye(5) + 0.4 * (np.eye(5, k=1) + np.eye(5, k=-1))
    k[0, 4] = k[4, 0] = 0.004
    with pytest.warns(UserWarning, match="the path's last penalty"):
        fit = jaxggm.lasso(np.linalg.inv(k), n=10**7)
    assert jaxggm.lasso(np.linalg.inv(k), 1e-5, n=10**7).ebic() < fit.ebic() - 100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("within", [None, ring(NAMES)])
def test_the_last_penalty_is_no_fault_if_every_edge_is_in(within):
    fit = jaxggm.lasso(frame().corr(), n=10**6, within=within)
    assert (len(fit.edges), fit.penalty) == (5 if within else 10, fit.path.penalty.min())


@pytest.mark.filterwarnings("error")
def test_nor_is_it_if_the_criterion_has_flattened(real_data):
    marks = real_data("math")
    # A sixth variable that is independent of the marks leaves room for more edges.
    wider = block_diag(marks.corr(), 1)
    for fit in jaxggm.lasso(marks), jaxggm.lasso(wider, n=len(marks)):
        assert (len(fit.edges), fit.penalty) == (10, fit.path.penalty.min())


def opened(name):
    return pickle.loads((RELEASED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "search"),
    [("lasso", jaxggm.lasso), ("select", lambda data: jaxggm.select(data, criterion="aic"))],
)
def test_a_fit_of_format_2_repeats_its_search(name, search):
    warnings.filterwarnings("ignore", "the criterion is lowest")
    old = opened(name)
    wine = pd.read_csv(RELEASED.parents[2] / "examples/wine.csv")[list(old.nodes)]
    found, wanted = (jaxggm.bootstrap(wine, fit, 3, reselect=True) for fit in (old, search(wine)))
    np.testing.assert_allclose(found.precision, wanted.precision)
    assert "found by" in jaxggm.fit(wine, old).summary()


@pytest.mark.parametrize("name", ["fit", "fit_ml", "bootstrap", "posterior", "stability", "groups"])
def test_a_result_of_format_2_shows_itself_and_is_stored_again(name):
    old = opened(name)
    assert pickle.loads(pickle.dumps(old)).summary() == old.summary()
    assert old.summary().split("\n")[0] in old._repr_html_()
    if name == "fit":
        assert "ridge=" in old.summary()
    if name == "groups":
        with pytest.raises(jaxggm.InputError, match="call compare_groups again"):
            old.network_table()


def test_the_estimators_distances_take_incomplete_rows():
    pytest.importorskip("sklearn")
    estimator = jaxggm.sklearn.GraphicalCovariance(ring(5), missing="ml").fit(frame().to_numpy())
    x = frame(seed=1).to_numpy()[:2].copy()
    x[0, 0] = np.nan
    z, sigma = x - estimator.location_, estimator.covariance_
    wanted = (
        z[0, 1:] @ np.linalg.solve(sigma[1:, 1:], z[0, 1:]),
        z[1] @ np.linalg.solve(sigma, z[1]),
    )
    np.testing.assert_allclose(estimator.mahalanobis(x), wanted)
