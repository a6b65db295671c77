"""Strongly correlated fields, by the path that an accelerator takes, and the choice of method."""

import jax
import numpy as np
import pytest
from array_cases import assert_solved, lattice

import jaxggm
from bench import gpu_check, workloads
from jaxggm.arrays import eager
from jaxggm.arrays.describe import describe
from jaxggm.arrays.plan import compiled
from jaxggm.schedule.choice import Leg

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXGGM_ACCELERATOR", "1")


@pytest.fixture
def legs_run(monkeypatch):
    names, stage = [], eager._stage

    def watched(program, *rest):
        names.append(program.method.__name__.split(".")[-1])
        return stage(program, *rest)

    monkeypatch.setattr(eager, "_stage", watched)
    return names


def field(name, method="auto"):
    if name.startswith("sst") and not list(workloads.DATA.glob("sst.csv*")):
        pytest.skip("sst.csv is GPL data; set JAXGGM_DATA to a folder that has it")
    w = workloads.load(name)
    return jaxggm.compile_graph(w.edges, w.p, method=method), np.concatenate(w.moments())


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize(
    ("name", "most"), [("sst-2.3", 90), ("silk-16-1.5", 200), ("field-24-1", 40)]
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
    with_legs(plan, Leg("quasi-newton", 30, weak_only=True), Leg("dfa", 48), Leg("newton"))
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
    assert next(leg.name for leg in legs if not leg.weak_only) == "dfa"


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
        c.residuals.size * (c.residuals.shape[2] + c.separators.shape[2]) for c in levels.classes
    )
    held = 8 * (factor + levels.pool_length)
    assert held < describe(plan, "newton")["memory_bytes"] < 5 * held
