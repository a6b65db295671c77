"""Elimination orders. Each lists the vertices from the first eliminated to the last.

| Order | Time | Source |
|---|---|---|
| `mcs_m` | `p m` | Berry, Blair, Heggernes and Peyton; the triangulation is minimal |
| `min_fill` | fill times width | greedy: the vertex whose elimination adds the fewest edges |
| `min_degree` | near-linear if the tree is thin | Liu's multiple minimum degree, in SuperLU |
| `nested_dissection` | near-linear | Karypis and Kumar's METIS, or without it `level_sets` |
| `level_sets` | `m log p` | George and Liu's dissection by distances from a far vertex |
"""

import heapq
from collections.abc import Callable
from functools import partial

import numpy as np

from jaxggm.graph.dissection import level_set_order
from jaxggm.graph.model import Graph


def mcs_m(graph: Graph) -> np.ndarray:
    """Maximum cardinality search in which a weight also rises along paths of lighter vertices."""
    neighbours = [row.tolist() for row in graph.neighbours()]
    weight = [0] * graph.p
    waiting = dict.fromkeys(range(graph.p))
    # The last step that reached each vertex; a numbered vertex counts as reached for ever.
    reached = [-1] * graph.p
    order = []
    for step in range(graph.p):
        vertex = max(waiting, key=weight.__getitem__)
        del waiting[vertex]
        order.append(vertex)
        reached[vertex] = graph.p
        # Stack k holds vertices at the end of a path whose heaviest vertex weighs k - 1.
        stacks: list[list[int]] = [[vertex], *([] for _ in range(weight[vertex] + 1))]
        for level, stack in enumerate(stacks):
            while stack:
                for other in neighbours[stack.pop()]:
                    if reached[other] < step:
                        reached[other] = step
                        if weight[other] >= level:
                            weight[other] += 1
                            stacks[weight[other]].append(other)
                        else:
                            stack.append(other)
    return np.array(order[::-1], dtype=np.int64)


def min_fill(graph: Graph) -> np.ndarray:
    """Eliminate the vertex with the fewest unjoined pairs of neighbours, again and again."""
    near = [set(row.tolist()) for row in graph.neighbours()]
    missing = [
        (len(row) * (len(row) - 1) - sum(len(row & near[other]) for other in row)) // 2
        for row in near
    ]
    heap = [(missing[vertex], len(near[vertex]), vertex) for vertex in range(graph.p)]
    heapq.heapify(heap)
    order: dict[int, None] = {}
    while len(order) < graph.p:
        score, degree, vertex = heapq.heappop(heap)
        if vertex in order or (score, degree) != (missing[vertex], len(near[vertex])):
            continue
        order[vertex] = None
        changed = set(near[vertex])
        for a in near[vertex] if score else ():
            for b in near[vertex] - near[a] - {a}:
                common = near[a] & near[b]
                for other in common:
                    missing[other] -= 1
                changed |= common
                for end, other in ((a, b), (b, a)):
                    missing[end] += len(near[end]) - len(common)
                    near[end].add(other)
        for other in near[vertex]:
            missing[other] -= len(near[other]) - degree
            near[other].remove(vertex)
        for other in changed:
            heapq.heappush(heap, (missing[other], len(near[other]), other))
    return np.array(list(order), dtype=np.int64)


def min_degree(graph: Graph) -> np.ndarray:
    """Eliminate vertices of least degree, again and again."""
    return _order_core(graph, _superlu_order)


def nested_dissection(graph: Graph) -> np.ndarray:
    """Eliminate a small separator last, and order the two sides in the same way."""
    return _order_core(graph, _metis_order if has_metis() else level_set_order)


def level_sets(graph: Graph) -> np.ndarray:
    """Nested dissection for a plain grid."""
    return _order_core(graph, partial(level_set_order, thorough=False))


def has_metis() -> bool:
    """Whether pymetis loads. It has no wheel for Windows, or for Linux on ARM."""
    try:
        import pymetis
    except ImportError:
        return False
    # A release from before the lower bound, which some other package may have brought.
    return hasattr(pymetis, "zero_copy_dtype")


def _order_core(graph: Graph, order_of: Callable[[Graph], np.ndarray]) -> np.ndarray:
    """Put leaves first and hubs last, and give the rest to a library.

    The libraries take time quadratic in a hub's degree, and METIS cannot take an edgeless graph.
    """
    core = graph.degrees > 1
    if graph.p and core.all() and not len(_hubs(graph.degrees)):
        return order_of(graph)
    edges = graph.edges[core[graph.edges].all(axis=1)]
    degrees = np.bincount(edges.ravel(), minlength=graph.p)
    hubs = _hubs(degrees)
    core[hubs] = False
    edges = edges[core[edges].all(axis=1)]
    joined = np.bincount(edges.ravel(), minlength=graph.p) > 0
    inner = np.flatnonzero(joined)
    if len(inner):
        inner = inner[order_of(Graph(range(len(inner)), (np.cumsum(joined) - 1)[edges]))]
    leaves, loose = np.flatnonzero(graph.degrees <= 1), np.flatnonzero(core & ~joined)
    return np.concatenate([leaves, loose, inner, hubs])


def _hubs(degrees: np.ndarray) -> np.ndarray:
    """The fewest vertices of outsize degree whose removal leaves the squared degrees affordable."""
    total = int(degrees.sum())
    large = np.flatnonzero(degrees * np.count_nonzero(degrees) > 20 * total)
    large = large[np.argsort(degrees[large], kind="stable")]
    return large[np.cumsum(degrees[large] ** 2) > 10**8 + 200 * total]


def _superlu_order(graph: Graph) -> np.ndarray:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spilu

    # SciPy gives the order only with a factorization. This one drops all but the diagonal.
    i, j = np.concatenate([graph.edges.T, np.tile(np.arange(graph.p), (2, 1))], axis=1)
    entries = np.where(i == j, 1.0, 1e-9)
    factors = spilu(
        csc_array((entries, (i.astype(np.int32), j.astype(np.int32))), (graph.p, graph.p)),
        drop_tol=0.5,
        fill_factor=1,
        drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    )
    return np.argsort(factors.perm_c)


def _metis_order(graph: Graph) -> np.ndarray:
    import pymetis

    rows = graph.neighbours()
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(rows.offsets.astype(index), rows.values.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)
