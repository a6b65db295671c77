"""The seconds that others take on a workload: the NumPy baselines, R's packages and SuperLU."""

import json
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bench import baselines, workloads
from bench.trials import TOL, best
from jaxggm.graph.orderings import nested_dissection
from jaxggm.inputs.graph_forms import as_graph

MOST_R_SECONDS = 60


@cache
def baseline(name: str) -> float:
    """The faster of the two dense fits. The second is stopped once it is plainly the slower."""
    first = dense(name, baselines.node_regression)
    return min(first, dense(name, baselines.covariance_ips, limit=1.5 * first))


def dense(name: str, method: Callable[..., np.ndarray], limit: float = 0) -> float:
    """One of the dense fits, or infinity if it takes over `limit` seconds."""
    w = workloads.load(name)
    s, sd, found = np.corrcoef(w.x, rowvar=False), w.x.std(0), []

    def give_up(*_: object) -> None:
        raise TimeoutError

    def call() -> None:
        signal.setitimer(signal.ITIMER_REAL, limit)
        found[:] = [method(s, w.edges)]
        signal.setitimer(signal.ITIMER_REAL, 0)

    signal.signal(signal.SIGALRM, give_up)
    try:
        seconds = best(call)
    except TimeoutError:
        return np.inf
    # IPS stops on its covariance, and its precision can be a little further out.
    if not (error := baselines.residual(found[0] / np.outer(sd, sd), w)) <= 10 * TOL:
        raise RuntimeError(f"{method.__name__} on {name} leaves a residual of {error:.1e}")
    return seconds


def in_r(name: str, package: str) -> float | str | None:
    """R's `ggm` or `glasso`, why it has no time, or None if it is not installed."""
    loads = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(loads, capture_output=True).returncode:
        return None
    w = workloads.load(name)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "s.csv"), Path(folder, "edges.csv")
        np.savetxt(files[0], np.corrcoef(w.x, rowvar=False), delimiter=",")
        np.savetxt(files[1], w.edges, "%d", delimiter=",")
        command = ["Rscript", Path(__file__).with_name("peers.R"), package, *files]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=MOST_R_SECONDS)
        except subprocess.TimeoutExpired:
            return "stopped"
    result = {"residual": np.inf} if done.returncode else json.loads(done.stdout)
    return float(result["seconds"]) if result["residual"] <= TOL else "fails"


def factorization(w: workloads.Workload) -> Callable[[], object]:
    """One SuperLU factorization of a matrix with the workload's pattern, in METIS order."""
    place = np.argsort(nested_dissection(as_graph(w.edges, w.p)))
    upper = sp.coo_array((np.ones(len(w.edges)), place[w.edges].T), shape=(w.p, w.p))
    joined = upper + upper.T
    matrix = sp.csc_array(sp.diags_array(joined.sum(axis=0) + 0.01) - joined)
    options = {"SymmetricMode": True}
    return lambda: splu(matrix, "NATURAL", diag_pivot_thresh=0, options=options)
