"""`converged` and "no estimate" are proved, and everything else is an honest "not converged"."""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from array_cases import cycle, lattice, places, vector
from gaussian_cases import four_cycle

import jaxggm
from bench import stress
from jaxggm import ConvergenceWarning, NoMLEError, Status
from jaxggm.schedule import choice

pytestmark = pytest.mark.usefixtures("x64")


def hard(name):
    saved = np.load(Path(__file__).parents[1] / "hard" / f"{name}.npz")
    return saved["covariance"], saved["edges"]


@pytest.mark.parametrize(("dtype", "count"), [(np.float64, 450), (np.float32, 150)])
def test_no_false_verdict_up_to_a_condition_of_1e12(dtype, count):
    seen = Counter(each for each, _ in stress.outcomes(count, [(10, 22), (12, 28)], dtype=dtype))
    assert not any(seen[fault] for fault in stress.FAULTS)
    assert seen["converged"] > count / 2 and seen["not converged"]


@pytest.mark.parametrize(
    ("name", "tol", "corner"),
    [("slow-15", 1e-8, 3014905), ("slow-25", 1e-8, 189862), ("capped-12", 1e-6, 8.26925e10)],
)
def test_auto_finishes_the_hard_matrices(name, tol, corner):
    covariance, edges = hard(name)
    fit = jaxggm.fit_covariance(covariance, 100, edges, tol=tol)
    assert fit.converged
    assert fit.precision[0, 0] == pytest.approx(corner, rel=1e-5)


@pytest.mark.parametrize("name", ["capped-12", "rounding-4"])
def test_where_rounding_stops_a_fit_the_advice_works(name):
    covariance, edges = hard(name)
    with pytest.warns(ConvergenceWarning, match="stopped falling") as caught:
        fit = jaxggm.fit_covariance(covariance, 100, edges, max_iter=100_000)
    message = str(caught[0].message)
    assert not re.search("max_iter|float64|auto", message)
    i, j = places(fit.plan)
    assert stress.true_residual(i, j, fit.precision_vector, covariance[i, j]) <= fit.residual
    for argument, value in re.findall(r"(tol|ridge)=([\d.e-]*\d)", message)[1:]:
        assert jaxggm.fit_covariance(covariance, 100, edges, **{argument: float(value)}).converged


@pytest.mark.parametrize("gap", [1e-8, 1e-12])
def test_a_nearly_singular_ring_is_fitted_and_not_refused(gap):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = jaxggm.fit_covariance(gap * np.eye(4) + 1 - gap, 100, cycle(4), tol=1e-5)
    assert fit.converged == (gap == 1e-8)
    assert fit.precision[0, 0] == pytest.approx(0.75 / gap, rel=1e-2)


def test_dfa_starts_again_when_rounding_spoils_a_nearly_singular_init():
    plan, rng = jaxggm.compile_graph(cycle(4), method="dfa"), np.random.default_rng(0)
    i, j = plan.edges.T
    for gap in np.repeat([3e-12, 1e-12, 7e-13], 30):
        # A weighted Laplacian, which only its last digits keep positive definite.
        weights = rng.uniform(0.49, 0.51, 4) / gap
        degrees = np.bincount(np.r_[i, j], np.r_[weights, weights])
        init = np.r_[degrees + rng.uniform(0, 5e-4), -weights]
        solution = jaxggm.solve(plan, s := np.repeat([1, 1 - gap], 4), tol=1e-5, init=init)
        # Rounding leaves a residual of a few times 2e-16 / gap, from any start.
        error = stress.true_residual(*places(plan), np.asarray(solution.precision), s)
        assert error <= solution.residual < 4e-15 / gap


def test_the_very_edge_of_existence_is_refused():
    plan = jaxggm.compile_graph(cycle(4))
    assert jaxggm.solve(plan, vector(plan, four_cycle(0.5**0.5))).status == Status.NO_MLE


def test_three_rows_on_a_ring_have_an_estimate_just_when_the_angles_say_so():
    """Buhl (1993): there is none if the four lines through the origin lie in the ring's order."""
    plan, rng, seen = jaxggm.compile_graph(cycle(4)), np.random.default_rng(0), set()
    for _ in range(30):
        x = rng.standard_normal((3, 4))
        plane = np.linalg.svd(x - x.mean(axis=0))[2][:2]
        order = np.argsort(np.arctan2(*plane) % np.pi)
        exists = set(np.diff(order) % 4) not in ({1}, {3})
        status = jaxggm.solve(plan, jaxggm.moments(plan, x), tol=1e-6).status
        assert status == (Status.CONVERGED if exists else Status.NO_MLE)
        seen.add(exists)
    assert seen == {True, False}


def test_a_large_graph_is_refused_on_the_evidence_of_a_part(monkeypatch):
    monkeypatch.setattr(choice, "_DIRECT_RESORT", 0)
    x = np.random.default_rng(0).standard_normal((3, 100))
    with pytest.raises(NoMLEError, match="The fault lies among"):
        jaxggm.fit(x, jaxggm.compile_graph(lattice(10, 10)))
