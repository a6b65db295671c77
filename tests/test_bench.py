"""The benchmarks' machinery works on a small case. Nothing here depends on a timing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxggm
from bench import baselines, contents, sections, workloads
from bench.pages import DOCS, for_users, markdown, rewrite


def test_the_page_has_a_filled_place_for_every_section():
    page = (DOCS / "benchmarks.md").read_text("utf-8")
    for name in contents.SECTIONS.keys() - contents.UNPUBLISHED:
        assert f"<!-- {name}: begin -->\n\n| " in page
        assert "\n| a |\n| --- |\n| 1,230 |\n" in rewrite(page, name, markdown([{"a": 1234.5}]))


def test_a_missed_goal_is_bold():
    assert sections.figures([9.0, 11.0], least=10) == "**9** / 11"
    assert sections.figures([9.0, 11.0], most=10) == "9 / **11**"
    assert for_users([{"a": "**9**", "Goal: b": 10}]) == [{"a": "9"}]


@pytest.mark.parametrize("name", ["cube-3", "mesh-40", "scalefree-40", "islands-3"])
def test_the_independent_check_accepts_the_estimate_and_nothing_else(name):
    w = workloads.load(name)
    precision = jaxggm.fit(w.x, w.edges, method="dense").precision
    assert baselines.residual(precision, w) < 2e-8
    assert baselines.residual(1.001 * precision, w) > 5e-4
    assert baselines.residual(precision.toarray() + 1e-9, w) == np.inf


def test_the_command_prints_a_section_and_leaves_the_page():
    before = (DOCS / "benchmarks.md").read_bytes()
    command = [sys.executable, "-m", "bench", "machine", "--no-write"]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert "| Python | JAX |" in output
    assert (DOCS / "benchmarks.md").read_bytes() == before
