"""The chord method, which resamples of a small model get first."""

import numpy as np
import pytest
from gaussian_cases import covariance, dense_fit, ring, rows

import jaxggm
from jaxggm.arrays import batches
from jaxggm.arrays.workers import placed
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries
from jaxggm.methods import chord

RING = ring(5)
GRAPH = Graph.from_pairs(range(5), *np.transpose(RING))
PATTERN = entries(GRAPH)
S = covariance(rows(400) * [1e-4, 1, 1, 30, 1])
OTHERS = [covariance(rows(400)[k : k + 200] * [1e-4, 1, 1, 30, 1]) for k in range(0, 200, 20)]


def solved(method="auto", count=400):
    with placed():
        plan = jaxggm.compile_graph(RING, method=method)
        solver = batches.NearbySolver(plan, S[PATTERN], dense_fit(S, RING)[PATTERN], count)
        return solver, solver(np.array([s[PATTERN] for s in OTHERS]), 1e-10)


def assert_right(solution):
    assert solution.converged.all()
    for k, log_det, s in zip(solution.precision, solution.log_det, OTHERS, strict=True):
        np.testing.assert_allclose(k, dense_fit(s, RING)[PATTERN], rtol=1e-6)
        assert log_det == pytest.approx(np.linalg.slogdet(dense_fit(s, RING))[1])


def test_the_first_step_is_the_derivative():
    s, step = np.corrcoef(rows(400).T), np.zeros((5, 5))
    step[0, 1] = step[1, 0] = step[3, 3] = 1e-6
    anchor = chord.anchor_at(GRAPH, s[PATTERN], dense_fit(s, RING)[PATTERN], 10)
    change = (dense_fit(s + step, RING) - dense_fit(s - step, RING))[PATTERN] / 2
    np.testing.assert_allclose(-step[PATTERN] @ anchor.response, change, atol=1e-11)


def test_it_finishes_nearby_problems_alone():
    solver, solution = solved()
    solver._stages["dense"] = None
    with placed():
        solution = solver(np.array([s[PATTERN] for s in OTHERS]), 1e-10)
    assert_right(solution)
    assert solution.iterations.max() < 16


def test_what_it_leaves_is_finished_by_the_plans_method(monkeypatch):
    monkeypatch.setattr(batches, "_CHORD_PATIENCE", 2)
    assert_right(solved()[1])


@pytest.mark.parametrize("options", [{"method": "dense"}, {"count": 30}], ids=str)
def test_a_named_method_and_few_rows_go_without(options):
    solver, solution = solved(**options)
    assert "chord" not in solver._stages
    assert_right(solution)
