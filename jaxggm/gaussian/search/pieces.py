"""The lasso at one penalty, of any size: each component by the method that suits it."""

from collections.abc import Callable

import numpy as np

from jaxggm import memory
from jaxggm.arrays.lasso_fits import fit_block
from jaxggm.engine.solution import Status
from jaxggm.errors import InputError
from jaxggm.gaussian.search.correlations import Correlations
from jaxggm.gaussian.search.point import PathPoint, of_outcome
from jaxggm.gaussian.search.screening import screen
from jaxggm.gaussian.search.working_set import TooWide, fit_on_tree, fits_in_memory
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import as_dense, entries, induced
from jaxggm.schedule.neighbours import side_for

# The dense method takes a component up to the first size, and up to the second if each variable
# has more than `_CROWDED` correlations above the penalty, which makes a wide tree.
MAX_DENSE, MAX_CROWDED = 1500, 5000
_CROWDED = 64
# Small components are fitted together, in matrices of at least this many variables.
_LEAST_BLOCK = 96
_BYTES_AN_ENTRY = 140


def fit_penalty(
    correlations: Correlations,
    penalty: float,
    tol: float,
    before: PathPoint | None,
    report: Callable[[float], None],
    on_path: bool = False,
) -> PathPoint:
    """The lasso, started from its fit at a larger penalty if there is one `before`.

    Raises `TooWide` if a component fits in memory neither on a tree nor as a whole matrix.
    """
    labels, counts = screen(correlations, penalty)
    sizes, pairs = np.bincount(labels), np.bincount(labels, counts)
    crowded = (sizes <= MAX_CROWDED) & (2 * pairs > _CROWDED * sizes) & _is_affordable(sizes)
    dense, parts = (sizes > 1) & ((sizes <= MAX_DENSE) | crowded), []

    def start_of(members: np.ndarray) -> PathPoint | None:
        if before is None:
            return None
        graph, places = induced(before.graph, members)
        return before._replace(graph=graph, k=before.k[places])

    if (large := (sizes > 1) & ~dense).any():
        members = np.flatnonzero(large[labels])
        among, whole_fits = correlations.among(members), bool(_is_affordable(sizes.max()))
        try:
            point = fit_on_tree(among, penalty, tol, start_of(members), report, whole_fits)
            parts.append((members, point))
        except TooWide:
            if not whole_fits:
                raise
            dense |= large

    room = max(int(sizes[dense].max(initial=0)), _LEAST_BLOCK)
    if on_path:
        # The components grow along a path, and each new side is a new program.
        room = min(1 << (room - 1).bit_length(), max(room, min(correlations.p, MAX_DENSE)))
    for members in _packed(labels, sizes, dense, room):
        start = start_of(members)
        matrix = None if start is None else as_dense(start.graph, start.k)
        block = correlations.among(members).whole()
        outcome = fit_block(block, penalty, tol, side_for(room), matrix, report)
        parts.append((members, of_outcome(penalty, outcome, block.s)))
    return _joined(correlations.p, penalty, parts)


def refusal(correlations: Correlations, penalty: float, error: TooWide) -> InputError:
    """The error for a support that is too wide, with a penalty at which it would not be."""
    largest = correlations.largest()
    low, high = penalty, largest
    for _ in range(5):
        middle = (low + high) / 2
        labels, counts = screen(correlations, middle)
        narrow = _is_affordable(np.bincount(labels).max()) or (
            counts.sum() <= _CROWDED * len(labels) and fits_in_memory(correlations, middle)
        )
        low, high = (low, middle) if narrow else (middle, high)
    return InputError(
        f"at penalty={penalty:.4g} the lasso's graph is too wide for the "
        f"{memory.readable(memory.available())} of memory here: {error}. Use "
        f"penalty={np.ceil(1000 * high) / 1000:g} or more, or allow fewer edges with within"
    )


def _is_affordable(size: np.ndarray) -> np.ndarray:
    """Whether the dense method has the memory for so many variables."""
    cells = (1.125 * size) ** 2
    return (_BYTES_AN_ENTRY * cells <= memory.available()) & (cells <= memory.MOST_ENTRIES)


def _packed(
    labels: np.ndarray, sizes: np.ndarray, taken: np.ndarray, room: int
) -> list[np.ndarray]:
    """The variables of the `taken` components, in sorted groups of at most `room`."""
    group, number, used = np.full(len(sizes), -1), -1, room
    for label in np.flatnonzero(taken)[np.argsort(-sizes[taken], kind="stable")].tolist():
        if used + sizes[label] > room:
            number, used = number + 1, 0
        group[label], used = number, used + sizes[label]
    return [np.flatnonzero(group[labels] == each) for each in range(number + 1)]


def _joined(p: int, penalty: float, parts: list[tuple[np.ndarray, PathPoint]]) -> PathPoint:
    """One fit from those of some whole components. Other variables are independent of all."""
    ends = [np.empty((0, 2), np.int64), *(members[at.graph.edges] for members, at in parts)]
    graph = Graph.from_pairs(range(p), *np.concatenate(ends).T)
    k, points = np.append(np.ones(p), np.zeros(graph.m)), [point for _, point in parts]
    for members, point in parts:
        i, j = entries(point.graph)
        k[graph.positions(members[i], members[j])] = point.k
    return PathPoint(
        penalty,
        graph,
        k,
        log_det=sum(point.log_det for point in points),
        trace=p + sum(point.trace - point.graph.p for point in points),
        residual=max((point.residual for point in points), default=0.0),
        iterations=max((point.iterations for point in points), default=0),
        status=max((point.status for point in points), default=Status.CONVERGED),
        method="newton" if any(point.method == "newton" for point in points) else "dense",
    )
