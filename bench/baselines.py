"""Two dense textbook fits and a check of the likelihood equations, in NumPy and BLAS.

They are the yardsticks of the speed goals and an oracle for tests.
`python -m bench.baselines WORKLOAD...` times them.
"""

import sys
import time

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemm
from scipy.sparse.linalg import cg, eigsh, splu

from bench import workloads


def pattern(edges: np.ndarray, p: int) -> np.ndarray:
    mask = np.eye(p, dtype=bool)
    mask[tuple(edges.T)] = True
    return mask | mask.T


def covariance_ips(s: np.ndarray, edges: np.ndarray, tol: float = 1e-6) -> np.ndarray:
    """Precision by IPS on the whole covariance matrix (IPS1). `s` is a correlation matrix."""
    mask = pattern(edges, len(s))
    cliques = sorted(map(sorted, nx.find_cliques(nx.Graph(edges.tolist()))))
    blocks = [(c, np.ix_(c, c)) for c in cliques]
    sigma = np.eye(len(s), order="F")
    while np.abs((sigma - s)[mask]).max() > tol:
        for clique, block in blocks:
            gap = s[block] - sigma[block]
            if np.abs(gap).max() > tol / 2:
                gain = sigma[:, clique] @ np.linalg.inv(sigma[block])
                sigma = dgemm(1.0, gain @ gap, gain, 1.0, sigma, trans_b=True, overwrite_c=True)
    return np.linalg.inv(sigma) * mask


def node_regression(s: np.ndarray, edges: np.ndarray, tol: float = 1e-6) -> np.ndarray:
    """Precision by cyclic regressions on neighbours (Hastie et al. 2009, Algorithm 17.1)."""
    p = len(s)
    mask = pattern(edges, p)
    neighbours = [np.flatnonzero(row) for row in mask & ~np.eye(p, dtype=bool)]
    sigma, enough = s.copy(), 100 * tol
    while True:
        change = 0.0
        for v, near in enumerate(neighbours):
            rows = sigma[near]
            new = np.linalg.solve(rows[:, near], s[v, near]) @ rows
            new[v] = s[v, v]
            change = max(change, np.abs(new - sigma[v]).max())
            sigma[v] = sigma[:, v] = new
        if change < enough:
            k = np.linalg.inv(sigma) * mask
            if np.abs((np.linalg.inv(k) - s)[mask]).max() <= tol:
                return k
            enough = change / 5


def _solver(k):
    """A function that solves with `k`, or None unless `k` is positive definite."""
    # SuperLU cannot allocate its factor for a lattice of four million variables.
    if k.shape[0] > 2 * 10**6:
        least = eigsh(k, 1, which="SA", tol=0.05, return_eigenvectors=False)[0]
        return (lambda b: cg(k, b, rtol=1e-10)[0]) if least > 0 else None
    lu = splu(k, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lu.solve if (lu.U.diagonal() > 0).all() else None


def residual(precision, w: workloads.Workload, columns: int = 200) -> float:
    """Largest |inverse(precision) - S| on the diagonal and edges, on the correlation scale.

    Looks at `columns` random columns. Infinite if the precision is not symmetric,
    not positive definite, or not zero off the graph.
    """
    k = sp.csc_array(precision)
    variances, covariances = w.moments()
    sd = np.sqrt(variances)
    k = sp.csc_array(sp.diags_array(sd) @ k @ sp.diags_array(sd))
    i, j = w.edges.T
    graph = sp.coo_array((np.ones(len(i)), (i, j)), shape=k.shape)
    graph = graph + graph.T + sp.eye_array(w.p)
    if abs(k - k.multiply(graph)).max() > 0 or not abs(k - k.T).max() <= 1e-9 * abs(k).max():
        return np.inf
    if (solve := _solver(k)) is None:
        return np.inf
    target = sp.coo_array((covariances / sd[i] / sd[j], (i, j)), shape=k.shape)
    target, graph = (target + target.T + sp.eye_array(w.p)).tocsr(), graph.tocsr()
    worst = 0.0
    for v in np.random.default_rng(0).permutation(w.p)[:columns]:
        unit = np.zeros(w.p)
        unit[v] = 1
        gap = solve(unit) - target[[v]].toarray()[0]
        worst = max(worst, np.abs(gap[graph[[v]].indices]).max())
    return worst


if __name__ == "__main__":
    for name in sys.argv[1:]:
        w = workloads.load(name)
        s, sd = np.corrcoef(w.x, rowvar=False), w.x.std(0)
        for method in (covariance_ips, node_regression):
            start = time.perf_counter()
            k = method(s, w.edges)
            seconds = time.perf_counter() - start
            error = residual(k / np.outer(sd, sd), w)
            print(f"{name} {method.__name__} {seconds:.4f} s, residual {error:.0e}", flush=True)
