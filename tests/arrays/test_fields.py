"""Strongly correlated fields, by the path that an accelerator takes, and the choice of method."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_cases import assert_solved, dense_residual, lattice, matrix, observations, places, vector

import jaxggm
from bench import gpu_check, workloads
from jaxggm.arrays import driver
from jaxggm.arrays.describe import describe
from jaxggm.arrays.plan import compiled
from jaxggm.arrays.vectors import pad
from jaxggm.engine import passes
from jaxggm.engine.iteration import Problem
from jaxggm.engine.preconditioner import precondition, prepared, refreshed
from jaxggm.methods import newton_schedules
from jaxggm.schedule.choice import Leg

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def patches_when_small(monkeypatch):
    monkeypatch.setattr("jaxggm.schedule.patches._SMALL", 0)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXGGM_ACCELERATOR", "1")


@pytest.fixture
def legs_run(monkeypatch):
    names, stage = [], driver._fit

    def watched(program, *rest):
        names.append(program.method.__name__.split(".")[-1])
        return stage(program, *rest)

    monkeypatch.setattr(driver, "_fit", watched)
    return names


def field(name, method="auto"):
    if name.startswith("sst") and not list(workloads.DATA.glob("sst.csv*")):
        pytest.skip("sst.csv is GPL data; set JAXGGM_DATA to a folder that has it")
    w = workloads.load(name)
    return jaxggm.compile_graph(w.edges, w.p, method=method), np.concatenate(w.moments())


@pytest.mark.usefixtures("accelerator", "patches_when_small")
@pytest.mark.parametrize(
    ("name", "most"), [("sst-2.3", 90), ("silk-16-1.5", 35), ("field-24-1", 25)]
)
def test_fields_converge_on_the_accelerators_path(name, most):
    plan, s = field(name)
    solution = jaxggm.solve(plan, s, tol=1e-6)
    assert plan.method == "newton" and solution.iterations <= most
    assert_solved(plan, solution, s, 1e-6)


@pytest.mark.usefixtures("accelerator")
def test_the_gradient_on_a_very_smooth_field_agrees_with_differences():
    plan, s = field("silk-16-1.5")
    gradient = jax.jit(jax.grad(gpu_check.size, 1))(plan, s)
    assert gpu_check.gradient_error(plan, workloads.load("silk-16-1.5"), s, gradient) < 1e-4


def with_legs(plan, *legs):
    record = compiled(plan)
    record.header = type(record.header)(plan.nodes, plan.m, plan.method, True, legs)
    return plan


def test_the_correlations_and_the_progress_decide_who_fits(legs_run):
    plan, strong = field("field-24-1")
    weak = np.r_[strong[: plan.p], 0.2 * strong[plan.p :]]
    with_legs(plan, Leg("quasi-newton", 30, (0.5, 1)), Leg("dfa", 48), Leg("newton"))
    for s, expected in ((weak, ["quasi_newton"]), (strong, ["dfa"])):
        legs_run.clear()
        assert_solved(plan, jaxggm.solve(plan, s), s)
        assert legs_run == expected
    for first, second in (("quasi-newton", "dfa"), ("dfa", "quasi-newton")):
        legs_run.clear()
        solution = jaxggm.solve(with_legs(plan, Leg(first, 2), Leg(second)), strong)
        assert_solved(plan, solution, strong)
        assert legs_run == [first.replace("-", "_"), second.replace("-", "_")]


def test_on_a_cpu_a_large_smooth_field_goes_to_dfa():
    legs = compiled(jaxggm.compile_graph(lattice(120, 120))).header.legs
    assert next(leg.name for leg in legs if not leg.skips) == "dfa"


@pytest.mark.usefixtures("accelerator")
def test_on_an_accelerator_dfa_is_the_last_resort():
    legs = compiled(jaxggm.compile_graph(lattice(30, 30))).header.legs
    assert [(leg.name, leg.resort) for leg in legs] == [
        ("quasi-newton", False),
        ("newton", False),
        ("dfa", True),
    ]


def test_the_memory_estimate_follows_the_factor():
    plan = jaxggm.compile_graph(workloads.cube(24), method="newton")
    levels = compiled(plan).levels
    factor = sum(
        c.residuals.shape[2] * (c.residuals.size + c.separators.size) for c in levels.classes
    )
    held = 8 * (factor + levels.pool_length)
    assert held < describe(plan, "newton")["memory_bytes"] < 5 * held


@pytest.mark.usefixtures("patches_when_small")
def test_the_preconditioner_of_patches_is_definite_and_close_to_the_inverse_information():
    w = workloads.load("silk-15-1.5")
    # An edge on no cycle, and an isolated vertex.
    edges, x = np.r_[w.edges, [[0, w.p]]], np.c_[w.x, observations(2, len(w.x))]
    plan = jaxggm.compile_graph(edges, w.p + 2, method="newton")
    s, (i, j) = vector(plan, np.corrcoef(x.T)), places(plan)
    solution = jaxggm.solve(plan, s)
    assert dense_residual(plan, solution.precision, s) <= 1e-8 and solution.iterations <= 45

    @jax.jit
    def columns(program, s, k):
        information, problem = program.schedule, Problem(program.pattern, s, 0, 0)
        parts, factored = prepared(information, problem), passes.factor(information.levels, k)
        parts, _ = refreshed(information, parts, problem, k, factored, True)
        return jax.lax.map(partial(precondition, information, parts, problem), jnp.eye(len(s)))

    program = compiled(plan).program_of("newton", 0.99)
    assert len(program.schedule.patches.seeds) == 2
    inverse = columns(program, pad(plan, s), pad(plan, solution.precision))[: len(s), : len(s)].T
    sigma, weights = np.linalg.inv(matrix(plan, solution.precision)), 1 + (i != j)
    both = sigma[np.ix_(i, i)] * sigma[np.ix_(j, j)] + sigma[np.ix_(i, j)] * sigma[np.ix_(j, i)]
    form = weights[:, None] * inverse
    np.testing.assert_allclose(form, form.T, atol=1e-9 * np.abs(form).max())
    # The information itself has a condition of over 1e9.
    spectrum = np.linalg.eigvals(inverse @ (both * weights / 2)).real
    assert spectrum.min() > 0 and np.quantile(spectrum, 0.99) < 100 * np.quantile(spectrum, 0.01)


def test_a_traced_fit_and_its_gradient_branch_to_the_patches(monkeypatch):
    monkeypatch.setattr(newton_schedules, "_TRACED_PLAINLY", 0)
    plan, s = field("silk-16-1", "newton")

    def size(plan, s):
        solution = jaxggm.solve(plan, s, tol=1e-9)
        return (solution.precision**2).sum(), solution

    function = jax.jit(jax.grad(size, 1, has_aux=True))
    gradient, solution = function(plan, s)
    assert solution.iterations <= 45
    assert gpu_check.gradient_error(plan, workloads.load("silk-16-1"), s, gradient) < 1e-4
    weak = np.r_[s[: plan.p], 0.2 * s[plan.p :]]
    assert_solved(plan, function(plan, weak)[1], weak)


def test_a_lake_of_nearly_equal_cells_is_named_and_the_sea_is_fitted():
    rng = np.random.default_rng(0)
    x = np.c_[observations(9, 60), rng.standard_normal((60, 1)) + 3e-5 * rng.random((60, 3))]
    sea = jaxggm.compile_graph(lattice(3, 3))
    with pytest.warns(jaxggm.ConvergenceWarning, match=r"at (9|10|11), .* The rest, 9 variables"):
        fit = jaxggm.fit(x, [*map(tuple, sea.edges), (9, 10, 11)])
    k = fit.precision.toarray()
    assert dense_residual(sea, vector(sea, k), vector(sea, np.cov(x.T, bias=True))) <= 1e-8
    assert not fit.converged
    saturated = np.linalg.slogdet(k)[1] - 12 - 12 * np.log(2 * np.pi)
    assert fit.log_likelihood == pytest.approx(30 * saturated, rel=1e-5)
