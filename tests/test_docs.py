"""The code in the README and the manual runs, and prints what the page says.

`console` blocks install, benchmark or launch on a cluster, and are not run.
"""

import re
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxggm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def with_blocks(language):
    pages = [page for page in PAGES if language in dict(blocks(page))]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def plain(text):
    """Without line breaks, and without residuals, whose digits are rounding error."""
    return re.sub(r"residual \S+", "residual", " ".join(text.split()))


@pytest.fixture(autouse=True)
def scratch_checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    # A cluster of one process. test_bootstrap_devices.py starts a real one.
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


def test_every_block_is_of_a_known_kind():
    found = {language for page in PAGES for language, _ in blocks(page)}
    assert found == {"python", "text", "bash", "r", "console"}


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: jaxggm\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(jaxggm.__all__)


@with_blocks("python")
def test_python(page, capsys):
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
        elif language == "text":
            assert plain(capsys.readouterr().out) == plain(code)


@with_blocks("bash")
def test_shell(page, cli):
    """Plain commands run in this process, which has compiled for them, and the rest in a shell."""
    script = "".join(code for language, code in blocks(page) if language == "bash")
    for piece in filter(None, re.split(r"^(jaxggm [^|<>$\\\n]*)\n", script, flags=re.MULTILINE)):
        if piece.startswith("jaxggm "):
            outcome = cli(piece.removeprefix("jaxggm "))
            assert outcome.code == 0 and outcome.out, outcome.err
        else:
            subprocess.run(["bash", "-ec", piece], check=True)


@with_blocks("r")
def test_r(page):
    setup = "suppressMessages({library(ggm); library(glasso)})"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", setup]).returncode:
        pytest.skip("R with ggm and glasso is not installed")
    wine = 'wine <- read.csv("examples/wine.csv")[c("alcohol", "ash", "magnesium", "proline")]'
    script = "".join(code for language, code in blocks(page) if language == "r")
    Path("page.R").write_text(f"{setup}\n{wine}\n{script}")
    output = subprocess.check_output(["Rscript", "page.R"], text=True)
    promised = " ".join(re.findall(r"^# (.*)", script, re.MULTILINE)).split()
    np.testing.assert_allclose(
        np.array(re.findall(r"-?\d+\.\d+", output), float), np.array(promised, float), rtol=1e-6
    )
