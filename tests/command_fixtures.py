"""Run the command line in this process, in an empty folder with a cache folder of its own."""

import json
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest
from gaussian_cases import covariance, dense_log_likelihood, frame, ring

from jaxggm.cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class Shell:
    """`ring.txt` is the ring on the columns a to e of `data.csv`, and `data` holds those rows."""

    def __init__(self, capsys):
        self._capsys = capsys
        self.data = frame().round(4)
        self.data.to_csv("data.csv", index=False)
        Path("ring.txt").write_text("a b\nb c\nc d\nd e\ne a\n")

    def __call__(self, line):
        code = main(shlex.split(line))
        outcome = Outcome(code, *self._capsys.readouterr())
        assert "error: unexpected" not in outcome.err
        return outcome

    def json(self, line, warning=None):
        """The result of a command that succeeds, with this warning or with none."""
        code, out, err = self(f"{line} --json")
        assert code == 0, err
        assert warning in err if warning else err == "", err
        return json.loads(out)

    def refuses(self, line, *words, code=2):
        outcome = self(line)
        assert (outcome.code, outcome.out) == (code, ""), outcome.err
        for word in words:
            assert word in outcome.err.splitlines()[-1]

    def fits_the_ring(self, line, warning=None, data=None):
        data = self.data if data is None else data
        result = self.json(line, warning)
        expected = dense_log_likelihood(covariance(data), ring(5), len(data))
        assert (result["n"], result["df"]) == (len(data), 5)
        assert result["log_likelihood"] == pytest.approx(expected, rel=1e-9)
        return result


@pytest.fixture
def cli(tmp_path, tmp_path_factory, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "3")
    return Shell(capsys)
