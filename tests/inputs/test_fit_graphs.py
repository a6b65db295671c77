"""Every form of a graph gives one fit, or a clear refusal."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from gaussian_cases import NAMES, assert_is_the_estimate, covariance, frame, mask, ring, rows

import jaxggm

ADJACENCY = mask(ring(5), 5) - np.eye(5)
SHUFFLED = list("caebd")
FORMS = {
    "ones on the diagonal": ADJACENCY + np.eye(5),
    "weights": ADJACENCY * np.where(np.add.outer(range(5), range(5)) % 4 == 1, 0.5, -0.2),
    "upper triangle": np.triu(ADJACENCY),
    "sparse": sp.csr_array(ADJACENCY),
    "labelled, in another order": pd.DataFrame(ADJACENCY, NAMES, NAMES).loc[SHUFFLED, NAMES[::-1]],
    "networkx, in another order": nx.Graph(ring(NAMES)[::-1]),
    "repeats and loops": [*ring(NAMES), ("b", "a"), ("a", "b"), ("c", "c"), ("d",)],
    "formula": "a:b + b:c + c:d + d:e + e:a",
    "positions": np.array(ring(5)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_ring(form):
    fit = jaxggm.fit(frame(), FORMS[form])
    assert (list(fit.nodes), fit.df) == (NAMES, 5)
    assert_is_the_estimate(fit, covariance(frame()), ring(5))


def test_a_plan_or_a_fit_is_a_graph():
    plan = jaxggm.compile_graph(ring(NAMES), NAMES, method="dense")
    fit = jaxggm.fit(frame(), plan)
    assert fit._fitted.plan is plan
    reordered = jaxggm.fit(frame()[SHUFFLED], plan)
    assert (list(reordered.nodes), reordered.method) == (SHUFFLED, "dense")
    assert reordered.deviance == pytest.approx(fit.deviance)
    assert jaxggm.fit(frame(), fit).deviance == pytest.approx(fit.deviance)


def test_the_plan_of_a_recent_graph_is_reused():
    first = jaxggm.fit(rows(seed=1), ring(5))
    assert jaxggm.fit(rows(seed=2), ring(5)[::-1]).plan is first.plan


@pytest.mark.parametrize(
    ("p", "blocks"),
    [(5, []), (1, []), (5, [[0, 1, 2, 3, 4], [1, 2]]), (5, [[0, 3], [1, 2, 4]]), (5, [[1, 3]])],
    ids=["no edges", "one variable", "one clique", "components", "isolated vertices"],
)
def test_closed_forms(p, blocks):
    s = covariance(rows(p=p))
    expected = np.diag(np.diag(s))
    for block in blocks:
        expected[np.ix_(block, block)] = s[np.ix_(block, block)]
    fit = jaxggm.fit(rows(p=p), blocks)
    np.testing.assert_allclose(fit.covariance(), expected, atol=1e-7)
    assert "Deviance" in fit.summary()
    assert len(fit.edge_table(standard_errors=True)) == len(fit.edges)


def test_the_saturated_model_cannot_be_rejected():
    fit = jaxggm.fit(rows(), [range(5)])
    assert (fit.deviance, fit.df, fit.p_value) == (pytest.approx(0, abs=1e-9), 0, 1)


def test_other_columns_are_ignored():
    data = frame().assign(site="north", gap=np.nan)[["site", *NAMES, "gap"]]
    assert_is_the_estimate(jaxggm.fit(data, ring(NAMES)), covariance(frame()), ring(5))


def disagreeing():
    matrix = ADJACENCY.copy()
    matrix[0, 1] = 0
    return pd.DataFrame(matrix, NAMES, NAMES)


@pytest.mark.parametrize(
    ("data", "graph", "message"),
    [
        (frame(), disagreeing(), "'a'.*'b'|'b'.*'a'"),
        (frame().rename(columns={"a": "alpha"}), [("alpah", "b")], "'alpah'.*'alpha'"),
        (rows(), np.array(ring(5)) + 1, "from 1"),
        (rows(), [(0, -1)], "negative"),
        (frame(), nx.DiGraph(ring(NAMES)), "to_undirected"),
        (frame(), None, "select"),
    ],
)
def test_refusals(data, graph, message):
    with pytest.raises(jaxggm.InputError, match=message):
        jaxggm.fit(data, graph)


def test_a_star_with_100_000_leaves():
    p = 100_001
    x = np.random.default_rng(0).standard_normal((20, p))
    fit = jaxggm.fit(x, np.c_[np.zeros(p - 1, int), np.arange(1, p)])
    leaves = [1, 777, p - 1]
    expected = [np.linalg.inv(covariance(x[:, [0, leaf]]))[0, 1] for leaf in leaves]
    assert fit.converged
    np.testing.assert_allclose(fit.precision[[0, 0, 0], leaves], expected, atol=1e-6)


def test_exponentially_many_cliques():
    edges = [(i, j) for i in range(60) for j in range(i + 1, 60) if i // 2 != j // 2]
    x = rows(200, 60)
    assert_is_the_estimate(jaxggm.fit(x, edges), covariance(x), edges)


def test_a_tree_too_wide_for_memory_is_refused(monkeypatch):
    import psutil

    tiny = psutil.virtual_memory()._replace(total=1 << 20, available=1 << 20)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: tiny)
    rng = np.random.default_rng(0)
    with pytest.raises(jaxggm.InputError, match=r"(?s)(?=.*wid)(?=.*iB)"):
        jaxggm.fit(rng.standard_normal((30, 8000)), rng.integers(0, 8000, (40_000, 2)))
