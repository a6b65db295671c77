"""`lasso`, and the flags that pass a search or an estimator on."""

import numpy as np
import pandas as pd
import pytest
from gaussian_cases import NAMES, covariance, ring

import jaxggm


def test_the_lasso_meets_its_conditions(cli):
    result = cli.json("lasso data.csv --penalty 0.2")
    assert (result["penalty"], result["p_value"]) == (0.2, None)
    s = covariance(cli.data)
    root = np.sqrt(np.diag(s))
    r, k = s / np.outer(root, root), np.zeros((5, 5))
    for edge in result["edges"]:
        i, j = NAMES.index(edge["source"]), NAMES.index(edge["target"])
        k[i, j] = k[j, i] = edge["precision"] * root[i] * root[j]
    k += np.diag(1 - (k * (r + 0.2 * np.sign(k))).sum(1))
    slack, edges = np.linalg.inv(k) - r, np.triu(k, 1) != 0
    assert edges.any() and abs(slack).max() < 0.2 + 1e-6
    np.testing.assert_allclose(slack[edges], 0.2 * np.sign(k[edges]), atol=1e-6)


@pytest.mark.parametrize("line", ["select {}", "select {} --start lasso", "lasso {} --refit"])
def test_a_search_of_the_covariance_is_that_of_the_rows(cli, line):
    data = cli.data.assign(other=np.arange(60) % 7)
    data.to_csv("data.csv", index=False)
    data.cov(ddof=0).to_csv("s.csv")
    rows = cli.json(line.format("data.csv --exclude other"))
    matrix = cli.json(line.format("s.csv --covariance 60 --exclude other"))
    assert rows["nodes"] == matrix["nodes"] == NAMES and rows["edges"]
    assert matrix["bic"] == pytest.approx(rows["bic"])


def test_a_search_warns_of_row_numbers(cli):
    cli.data.iloc[:, :4].rename_axis("k").to_csv("data.csv")
    cli.json("select data.csv", "'k' looks like row numbers")


def test_the_bootstrap_repeats_the_search(cli):
    found = pd.DataFrame(cli.json("bootstrap data.csv --reselect --resamples 10")["intervals"])
    expected = jaxggm.bootstrap(cli.data, jaxggm.select(cli.data), 10, reselect=True).intervals()
    assert "inclusion" in found
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    cli.refuses("bootstrap data.csv", "GRAPH is required")


def test_the_bootstrap_takes_the_flags_of_the_fit(cli):
    counts = np.arange(60) % 3
    cli.data.assign(w=counts).to_csv("data.csv", index=False)
    result = cli.json("bootstrap data.csv --resamples 40 ring.txt --weights w --ridge 0.1")
    fit = jaxggm.fit(cli.data, ring(NAMES), weights=counts, ridge=0.1)
    estimates = pd.DataFrame(result["intervals"]).iloc[:, 2]
    np.testing.assert_allclose(estimates, fit.edge_table()["partial_correlation"], atol=1e-6)
