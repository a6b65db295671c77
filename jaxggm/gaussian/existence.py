"""When no estimate exists, find the variables that are the cause."""

from collections.abc import Callable

import numpy as np

from jaxggm.engine.solution import Solution, Status
from jaxggm.errors import NoMLEError
from jaxggm.gaussian.chunks import chunks
from jaxggm.graph.cliques import find_cliques
from jaxggm.graph.junction import junction_tree
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import scales
from jaxggm.report.messages import listed

# An eigenvalue of a block of correlations, per variable, that rounding alone can leave.
SINGULAR = 1e-14


def check_variances(graph: Graph, s: np.ndarray, rows: int | None) -> None:
    """Refuse constant variables, for which a ridge does nothing."""
    if rows == 1:
        raise NoMLEError("no estimate exists from 1 sample: a variance needs two rows of data")
    if (constant := np.flatnonzero(s[: graph.p] <= 0)).size:
        raise NoMLEError(
            f"no estimate exists: {listed(graph.nodes, constant)} "
            f"{'is' if len(constant) == 1 else 'are'} constant (the variance is zero); "
            f"leave constant variables out of the model"
        )


def check_edges(graph: Graph, s: np.ndarray, rows: int | None) -> None:
    """Refuse an edge whose correlation is 1 or -1, or beyond them."""
    correlation = (s / scales(graph, s))[graph.p :]
    if (bad := np.flatnonzero(is_degenerate(correlation))).size:
        edge = bad[np.argmax(np.abs(correlation[bad]))]
        raise _singular(graph, graph.edges[edge], 1 - abs(correlation[edge]), rows)


def is_degenerate(correlation: np.ndarray) -> np.ndarray:
    """Which correlations are unknown, or rule out an estimate if their pair is an edge."""
    return ~(1 - np.abs(correlation) > 2 * SINGULAR)


def clique_bound(graph: Graph) -> int:
    """No clique is larger, since one of `c` vertices needs `c` degrees of at least `c - 1`."""
    at_least = np.cumsum(np.bincount(graph.degrees)[::-1])[::-1]
    return int(np.count_nonzero(at_least > np.arange(len(at_least))))


def check_cliques(graph: Graph, s: np.ndarray, rows: int | None) -> None:
    """Refuse a clique of three or more variables whose covariance is not positive definite."""
    if clique_bound(graph) < 3:
        return
    cliques = find_cliques(graph, junction_tree(graph)).members
    correlation = s / scales(graph, s)
    for size in np.unique(cliques.sizes[cliques.sizes > 2])[::-1].tolist():
        members = cliques.take(np.flatnonzero(cliques.sizes == size)).values.reshape(-1, size)
        if rows is not None and size >= rows:
            raise _singular(graph, np.sort(members[0]), 0.0, rows)
        for some in (members[chunk] for chunk in chunks(len(members), size**2)):
            blocks = correlation[graph.positions(some[:, :, None], some[:, None, :])]
            lowest = np.linalg.eigvalsh(blocks)[:, 0]
            if lowest[worst := lowest.argmin()] <= size * SINGULAR:
                relation = np.abs(np.linalg.eigh(blocks[worst])[1][:, 0])
                involved = np.sort(some[worst][relation > 1e-6 * relation.max()])
                raise _singular(graph, involved, lowest[worst], rows)


def doubt(graph: Graph, s: np.ndarray, k: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Below 1, this proves that an estimate exists. `k` is positive definite, or a batch of such.

    A small residual alone is no proof: a singular completion is approached by ever larger `K`.
    But `inverse(K) + E`, with `E` the misfit on the pattern, is a completion of `S`, and it is
    positive definite if `|K| |E| < 1`. This is an upper bound on that product.
    """
    sizes, p = np.abs(np.atleast_2d(k) * scales(graph, s)), graph.p
    row_sums, offsets = sizes[:, :p], p * np.arange(len(sizes))[:, None]
    for ends in graph.edges.T:
        sums = np.bincount((offsets + ends).ravel(), sizes[:, p:].ravel(), row_sums.size)
        row_sums += sums.reshape(-1, p)
    adjacency_norm = np.sqrt(graph.degrees[graph.edges].prod(1).max(initial=0))
    misfit = (1 + adjacency_norm) * np.maximum(residual, SINGULAR)
    return np.reshape(row_sums.max(axis=1), np.shape(residual)) * misfit


def diverges(
    graph: Graph,
    s: np.ndarray,
    solution: Solution,
    refit: Callable[[np.ndarray, np.ndarray, np.ndarray], Solution],
) -> np.ndarray:
    """For each of a batch of converged fits, whether a smaller `tol` proves it has no estimate.

    `refit(s, tol, init)` fits a batch. It is called only for the members that `doubt` leaves open.
    """
    verdict, members = np.zeros(len(s), bool), np.arange(len(s))
    while True:
        k, residual = solution.precision, solution.residual
        failed = solution.status >= Status.NO_MLE
        doubts = doubt(graph, s, k, residual)
        unproven = ~failed & ~(doubts < 1)
        again = unproven & (solution.status == Status.CONVERGED) & (residual > SINGULAR)
        verdict[members] = failed
        if not again.any():
            return verdict
        members, s = members[again], s[again]
        solution = refit(s, residual[again] / (100 * doubts[again]), k[again])


def no_completion(rows: int | None, among: str = "") -> NoMLEError:
    """The error for a graph that has no estimate although each of its cliques has one."""
    few = "" if rows is None else f" There are {rows} rows of data."
    few += f" The fault lies among {among}." if among else ""
    return NoMLEError(
        f"no estimate exists: no positive definite matrix has these variances and these "
        f"covariances on the edges (or none that rounding can tell from a singular one), though "
        f"no single clique is at fault.{few} "
        f"Remove edges from the graph's cycles, or use a large enough ridge (try ridge=0.1)"
    )


def _singular(graph: Graph, members: np.ndarray, lowest: float, rows: int | None) -> NoMLEError:
    names, ridge = listed(graph.nodes, members), 0.01
    if rows is not None and len(members) >= rows:
        cause = (
            f"the clique {names} has {len(members)} variables, "
            f"and {rows} rows of data support at most {rows - 1}"
        )
    elif lowest < -1e-8:
        cause = (
            f"{names} are joined in the graph, and their correlations are impossible "
            f"(their matrix has the eigenvalue {lowest:.3g})"
        )
        ridge += -1.1 * lowest
    else:
        cause = f"{names} are joined in the graph, and one is a linear function of the rest"
    return NoMLEError(
        f"no estimate exists: {cause}. Remove one of these variables or an edge between them, "
        f"or use a ridge (try ridge={ridge:.2g})"
    )
