"""What only a real process shows: imports, signals, pipes and the cache between commands."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxggm.cli.cache import cache_folder, compilation_cache

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxggm", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--covariance" in done.stdout
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "pandas"}


def test_a_new_process_prints_what_this_one_does(cli):
    command = [sys.executable, "-m", "jaxggm", "fit", "data.csv", "ring.txt"]
    assert subprocess.check_output(command, text=True) == cli("fit data.csv ring.txt").out != ""


@posix
def test_ctrl_c_ends_the_process_in_silence(cli):
    os.mkfifo("slow.csv")
    # A background job inherits the order to ignore Ctrl-C, which a terminal's job does not.
    start = "import runpy, signal as s; s.signal(2, s.default_int_handler); "
    start += "runpy.run_module('jaxggm', run_name='__main__')"
    command = [sys.executable, "-c", start, "fit", "slow.csv", "ring.txt"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE)
    # Opening waits until the command has begun to read.
    with open("slow.csv", "w"):
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == -signal.SIGINT


@posix
def test_a_closed_pipe_is_no_error(cli):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxggm", "--version"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.fixture
def compiling(cli, monkeypatch, tmp_path):
    """Run a command whose only work is to compile a small program, as a new process would."""
    from jaxggm.cli import graph_commands, output

    def command(*_):
        def double(x):
            return 2 * x

        return output.Report(lambda: str(jax.jit(double)(21)), dict)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(graph_commands, "inspect", command)
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    given = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield lambda flags="": cli(f"inspect a:b {flags}")
    jax.config.update("jax_compilation_cache_dir", given)


def test_the_cache_is_filled_and_repaired(compiling):
    assert compiling("--no-cache") == (0, "42\n", "")
    assert not cache_folder().exists()
    assert compiling() == (0, "42\n", "")
    (entry,) = cache_folder().glob("*double*-cache")
    entry.write_bytes(b"damaged")
    assert compiling() == (0, "42\n", "")
    assert entry.stat().st_size > 100


def test_a_cache_that_cannot_be_made_or_written_is_harmless(compiling):
    Path("cache").write_text("a file in the way")
    assert compiling() == (0, "42\n", "")
    Path("cache").unlink()
    assert compiling() == (0, "42\n", "")
    (entry,) = cache_folder().glob("*double*-cache")
    entry.unlink()
    # Permissions do not bind root, whereas nobody can write through a link to nowhere.
    entry.symlink_to("nowhere/entry")
    assert compiling() == (0, "42\n", "")


def test_the_cache_settings_are_put_back(compiling):
    with compilation_cache(True):
        assert jax.config.values["jax_compilation_cache_dir"] == str(cache_folder())
    assert jax.config.values["jax_compilation_cache_dir"] is None
