"""Incomplete rows from which a model cannot be estimated."""

import numpy as np

from jaxggm.arrays.plan import Plan
from jaxggm.errors import InputError
from jaxggm.gaussian import existence
from jaxggm.gaussian.missing.expectation import Rows
from jaxggm.gaussian.missing.holes import seen_together
from jaxggm.graph.cliques import find_cliques
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph
from jaxggm.inputs.observations import Observations
from jaxggm.report.messages import listed

# Any two points lie on a line, along which the likelihood grows without bound.
LEAST_TOGETHER = 3


def observed_moments(x: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each column's values. A constant one has exactly 0."""
    w = np.ones(len(x)) if weights is None else weights
    seen = ~np.isnan(x) & (w > 0)[:, None]
    origin = x[seen.argmax(axis=0), np.arange(x.shape[1])].astype(np.float64)
    with np.errstate(all="ignore"):
        z, totals = np.where(seen, x - origin, 0.0), w @ seen
        shift = w @ z / totals
        z -= shift
        z *= seen
        return origin + shift, w @ np.square(z, out=z) / totals


def standardised(data: Observations, plan: Plan | None = None) -> tuple[Rows, np.ndarray | None]:
    """The rows that count, and their weights. Each variable must have a mean and a spread."""
    graph, x, weights = data.graph, data.x, data.weights
    if weights is not None:
        x, weights = x[weights > 0], weights[weights > 0]
    if (lone := np.flatnonzero(np.count_nonzero(~np.isnan(x), axis=0) < 2)).size:
        raise InputError(f"{listed(graph.nodes, lone)} has fewer than two values; leave it out")
    centre, variances = observed_moments(x, weights)
    if (huge := np.flatnonzero(~np.isfinite(variances))).size:
        raise InputError(f"the variance of {listed(graph.nodes, huge)} overflows; rescale the data")
    existence.check_variances(graph, variances, None)
    return Rows(graph, x, centre, np.sqrt(variances), plan), weights


def rows_together(rows: Rows, counted: np.ndarray | None = None) -> np.ndarray:
    """For each edge, how many rows have both of its values, among those that are `counted`."""
    counted = np.ones(len(rows.has_holes), bool) if counted is None else counted
    incomplete = seen_together(rows.graph, rows.absent[counted[rows.has_holes]])
    return incomplete + np.count_nonzero(counted & ~rows.has_holes)


def fewest_together(ridge: float) -> int:
    """The rows that must have both values of an edge. A ridge bounds the likelihood itself."""
    return 1 if ridge else LEAST_TOGETHER


def check_neighbours(rows: Rows, ridge: float) -> None:
    """Refuse an edge whose two variables are never, or hardly ever, in the same row."""
    graph, counts = rows.graph, rows_together(rows)
    if not (few := np.flatnonzero(counts < fewest_together(ridge))).size:
        return
    edge = few[counts[few].argmin()]
    pair, count = f"the neighbours {listed(graph.nodes, graph.edges[edge])}", int(counts[edge])
    others = f" ({len(few):,} edges have this fault)" if len(few) > 1 else ""
    if count == 0:
        raise InputError(
            f"{pair} are never observed together, so no row shows how they vary together; "
            f"remove that edge{others}"
        )
    raise InputError(
        f"{pair} are observed together in only {count} row{'s' * (count > 1)}, and their "
        f"covariance needs {LEAST_TOGETHER}; remove that edge{others}, or use a ridge"
    )


def runaway(graph: Graph, k: np.ndarray) -> np.ndarray:
    """The variable that the others predict best, with the neighbours that do most of that."""
    diagonal, (i, j) = k[: graph.p], graph.edges.T
    v = int(diagonal.argmax())
    strong = ((i == v) | (j == v)) & (np.abs(k[graph.p :]) > 1e-3 * diagonal[v])
    return np.union1d([v], graph.edges[strong])


def unbounded(rows: Rows, k: np.ndarray) -> str | None:
    """Why the likelihood has no bound, if a clique near the largest entry of `k` shows that.

    Where a clique's values lie in a plane in the rows that have them all, a covariance that shrinks
    towards that plane raises the likelihood for ever.
    """
    graph, z = rows.graph, np.concatenate([rows.complete, rows.incomplete])
    cliques = find_cliques(graph, junction_tree(graph)).members
    near = np.unique(cliques.rows[cliques.values == k[: graph.p].argmax()])
    for members in [runaway(graph, k), *cliques.take(near)]:
        values = z[:, members][~np.isnan(z[:, members]).any(axis=1)]
        count, size = values.shape
        if count == 0 or size < 2 or (graph.positions(members[:, None], members) < 0).any():
            continue
        joined = f"{listed(graph.nodes, members)} are joined in the graph, and"
        if count <= size:
            return (
                f"{joined} only {count} row{'s have' if count > 1 else ' has'} all {size} of them"
            )
        if np.linalg.eigvalsh(np.cov(values, rowvar=False))[0] <= size * existence.SINGULAR:
            return f"{joined} one is a linear function of the rest in the rows that have them all"
    return None
