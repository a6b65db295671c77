"""Pattern vectors on the host: the diagonal, then one value per edge."""

from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.graph.model import Graph


def entries(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each place in a pattern vector."""
    diagonal = np.arange(graph.p)
    return np.append(diagonal, graph.edges[:, 0]), np.append(diagonal, graph.edges[:, 1])


def scales(graph: Graph, vector: np.ndarray) -> np.ndarray:
    """`sqrt(A_ii A_jj)` at each place of the pattern, without overflow."""
    root, (i, j) = np.sqrt(vector[..., : graph.p]), entries(graph)
    return root[..., i] * root[..., j]


def partial_correlations(graph: Graph, k: np.ndarray) -> np.ndarray:
    """The partial correlation of each edge."""
    return -(k / scales(graph, k))[..., graph.p :]


def trace_of_product(p: int, a: np.ndarray, b: np.ndarray) -> Any:
    """`tr(A B)`, in which an edge stands for two entries."""
    product = a * b
    return product[..., :p].sum(-1) + 2 * product[..., p:].sum(-1)


def mean_log_likelihood(p: int, k: np.ndarray, log_det: Any, s: np.ndarray) -> Any:
    """The Gaussian log-likelihood per observation, for a precision whose log det is known."""
    return (log_det - trace_of_product(p, k, s) - p * np.log(2 * np.pi)) / 2


def as_sparse(graph: Graph, vector: np.ndarray) -> Any:
    """The symmetric matrix of a pattern vector, as a `scipy.sparse.csr_array`."""
    from scipy.sparse import csr_array

    (i, j), p = entries(graph), graph.p
    places = np.append(i, j[p:]), np.append(j, i[p:])
    return csr_array((np.append(vector, vector[p:]), places), shape=(p, p))


def as_dense(graph: Graph, vector: np.ndarray) -> np.ndarray:
    """The symmetric matrix of a pattern vector, or of each of a batch."""
    (i, j), matrix = entries(graph), np.zeros((*vector.shape[:-1], graph.p, graph.p))
    matrix[..., i, j] = matrix[..., j, i] = vector
    return matrix


def dense_inverse(graph: Graph, k: np.ndarray) -> np.ndarray:
    """The whole inverse of a positive definite pattern vector, computed free of its units."""
    from scipy.linalg import inv

    matrix, root = as_dense(graph, k / scales(graph, k)), np.sqrt(k[: graph.p])
    inverse = inv(matrix, overwrite_a=True, check_finite=False)
    inverse /= root
    inverse /= root[:, None]
    return (inverse + inverse.T) / 2


def log_det(graph: Graph, k: np.ndarray) -> float:
    """The log determinant of a positive definite pattern vector."""
    from scipy.sparse.linalg import splu

    factors = splu(as_sparse(graph, k).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return float(np.log(np.abs(factors.U.diagonal())).sum())


def complete_graph(nodes: Any) -> Graph:
    """Every pair of `nodes` joined."""
    return Graph(nodes, np.column_stack(np.triu_indices(len(nodes), 1)).astype(np.int64))


def induced(graph: Graph, members: np.ndarray) -> tuple[Graph, np.ndarray]:
    """The subgraph on the sorted `members`, and the places of its pattern in that of `graph`."""
    rank = np.full(graph.p, -1)
    rank[members] = np.arange(len(members))
    inside = np.flatnonzero((rank[graph.edges] >= 0).all(axis=1))
    part = Graph(range(len(members)), rank[graph.edges[inside]])
    return part, np.append(members, graph.p + inside)


def renumbering(old: Graph, new: Graph, what: str) -> np.ndarray:
    """The position in `new` of each variable of `old`, which must have the same ones."""
    if old.nodes == new.nodes:
        return np.arange(old.p)
    place = {label: v for v, label in enumerate(new.nodes)}
    if odd := place.keys() ^ set(old.nodes):
        raise InputError(
            f"{what} must be a fit of the same variables, "
            f"but {min(odd, key=repr)!r} is in only one of the two"
        )
    return np.fromiter(map(place.__getitem__, old.nodes), np.int64, old.p)


def carried_over(old: Graph, k: np.ndarray, new: Graph, rank: np.ndarray) -> np.ndarray:
    """A positive definite precision on `new`, close to `k`. Vertex `v` of `old` is `rank[v]`.

    Each edge that is lost is cancelled by a positive semidefinite 2 x 2 block.
    """
    i, j = entries(old)
    place = new.positions(rank[i], rank[j])
    lost = place < 0
    moved = np.zeros(new.p + new.m)
    moved[place[~lost]] = k[~lost]
    size = np.abs(k / scales(old, k))[lost]
    moved[rank] *= 1 + np.bincount(np.append(i[lost], j[lost]), np.append(size, size), old.p)
    return moved


def pair_positions(graph: Graph, pairs: Any) -> np.ndarray:
    """The `(k, 2)` positions of pairs of variables given by name, in the order given."""
    place = {} if isinstance(graph.nodes, range) else {x: v for v, x in enumerate(graph.nodes)}
    if isinstance(pairs, str) or not hasattr(pairs, "__iter__"):
        raise InputError(f'edges must be a list of pairs such as [("a", "b")], not {pairs!r}')
    found = []
    for pair in pairs.tolist() if isinstance(pairs, np.ndarray) else pairs:
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"edges must be a list of pairs, but it holds {pair!r}")
        for label in pair:
            if label not in (place or graph.nodes):
                raise InputError(f"edges names {label!r}, which is not a variable of the fit")
        first, second = (place[label] if place else int(label) for label in pair)
        if first == second:
            raise InputError(f"edges holds {pair!r}, which joins a variable to itself")
        found.append((first, second))
    return np.array(found, dtype=np.int64).reshape(-1, 2)


def labelled_ends(graph: Graph, pairs: np.ndarray) -> dict[str, Any]:
    """The `source` and `target` columns of a table of pairs."""
    if isinstance(graph.nodes, range):
        return {"source": pairs[:, 0], "target": pairs[:, 1]}
    labels = np.fromiter(graph.nodes, object, graph.p)
    return {"source": labels[pairs[:, 0]].tolist(), "target": labels[pairs[:, 1]].tolist()}
