"""A graph's patches as gathers, in a few size classes and with many patches abreast."""

from dataclasses import dataclass, field
from enum import IntEnum
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.elimination import components
from jaxggm.graph.model import Graph
from jaxggm.graph.patches import find_patches
from jaxggm.graph.ragged import Ragged
from jaxggm.schedule.capacity import padded, round_up
from jaxggm.schedule.coarsen import places
from jaxggm.schedule.shares import Sharing

# Neighbourhoods give way to cliques where their blocks would take more than a gigabyte.
_MOST_ENTRIES = 1 << 27
_MOST_CLASSES = 3
# The entries of the blocks that are worked on together, on a CPU and on an accelerator.
_ABREAST = 1 << 16, 1 << 24
# Mean squared correlations on the edges.
STRONG, VERY_STRONG = 0.5, 0.95
# Up to these many vertices the cliques' cheaper steps win: on any graph; with triangles; and with
# triangles unless the correlations are very strong.
SMALLEST, _SMALL, _LARGE = 200, 1500, 4000


class Form(IntEnum):
    """The preconditioner: of `engine.clique_terms`, or with small patches, or with large ones."""

    CLIQUES = 0
    FACES = 1
    NEIGHBOURHOODS = 2


class PatchClass(NamedTuple):
    """Patches of up to `size` vertices and `count` parameters, `lanes` to a chunk.

    Attributes
    ----------
    table
        `(chunks, lanes, size, size)` pattern positions, or -1 in the padding and off the graph.
    pairs
        `(chunks, lanes, count + missing)` places in a flattened table, or -1: the diagonal, then
        the edges, and from `count` on the pairs that have no edge.
    positions
        `(chunks, lanes, count)` the table at those parameters.
    """

    table: Any
    pairs: Any
    positions: Any


@dataclass(frozen=True, eq=False)
class Patches:
    """The schedule of `engine.patch_terms`.

    Attributes
    ----------
    overlap
        The mean number of patches that hold a parameter.
    component
        For each vertex, one that stands for its connected component, or -1 if it is isolated.
    seeds
        `(modes, vertices)` the signs that the search for each of the largest modes starts from.
    least
        The mean squared correlation on the edges from which the patches pay, or None to use them
        whatever the data.
    """

    classes: tuple[PatchClass, ...]
    overlap: Any
    component: Any
    seeds: Any
    least: float | None = field(default=None, metadata={"static": True})


def form_for(graph: Graph, strength: float) -> Form:
    """The form that pays where the mean squared correlation on the edges is `strength`."""
    forms = (Form.NEIGHBOURHOODS, Form.FACES)
    return next((form for form in forms if strength > least_for(graph, form)), Form.CLIQUES)


def least_for(graph: Graph, form: Form) -> float:
    """The strength beyond which `form` beats the one before it. Cliques lose ground with size."""
    if graph.p <= SMALLEST or (graph.p <= _SMALL and graph.share_in_triangles):
        return np.inf
    if not graph.share_in_triangles:
        return STRONG if form == Form.FACES else np.inf
    return STRONG if form == Form.FACES and graph.p > _LARGE else VERY_STRONG


def patches_of(
    graph: Graph, cliques: Ragged, form: Form, accelerator: bool, sharing: Sharing | None = None
) -> Patches | None:
    """The patches of `graph`, whose cliques of three or more are given, or None if it has none."""
    most = _MOST_ENTRIES if form == Form.NEIGHBOURHOODS else 0
    if form == Form.CLIQUES or (sets := find_patches(graph, cliques, most)) is None:
        return None
    sizes = _size_classes(sets.sizes)
    kind = np.searchsorted(sizes, sets.sizes)
    tables = [_table(graph, sets.take(np.flatnonzero(kind == k)), v) for k, v in enumerate(sizes)]
    held = sum(np.count_nonzero(np.triu(table >= 0)) for table in tables)
    overlap = np.float32(held / (np.count_nonzero(graph.degrees) + graph.m))
    modes = 2 if sizes[-1] > max(4, cliques.sizes.max(initial=0)) else 1
    seeds = np.random.default_rng(0).integers(-100, 100, (modes, round_up(graph.p, 8)), np.int8)
    seeds[0] = 1
    if sharing is None:
        component = padded(_components(graph, np.arange(graph.p)), seeds.shape[1], -1)
        return Patches(
            tuple(_chunked(table, accelerator) for table in tables), overlap, component, seeds
        )

    def held_by_each(values: np.ndarray, fill: int) -> np.ndarray:
        return sharing.held(np.pad(values[: graph.p], (0, graph.m)), fill)[
            :, : sharing.extents.vertices
        ]

    # A component on several devices has vertices in common, and one of those must stand for it.
    standing = _components(graph, np.argsort(sharing.common[: graph.p], kind="stable"))
    return Patches(
        tuple(_chunked(sharing.dealt(table), accelerator) for table in tables),
        np.full(sharing.devices, overlap),
        held_by_each(sharing.local[standing], -1),
        np.stack([held_by_each(each, 1) for each in seeds], axis=1),
    )


def _size_classes(sizes: np.ndarray) -> tuple[int, ...]:
    """A class must halve the work, which grows as the cube of the size, to earn its compilation."""
    counts = np.bincount(sizes)
    *lower, top = np.flatnonzero(counts).tolist()

    def price(classes: tuple[int, ...]) -> float:
        size = np.array(classes, float)[np.searchsorted(classes, np.arange(len(counts)))]
        return (counts @ size**3 + 1e5) * 2 ** len(classes)

    return min(
        ((*some, top) for n in range(_MOST_CLASSES) for some in combinations(lower, n)), key=price
    )


def _table(graph: Graph, sets: Ragged, size: int) -> np.ndarray:
    (first, second), slot, row = sets.pairs(), places(sets), sets.rows
    table = np.full((len(sets), size, size), -1, np.int32)
    table[row, slot, slot] = sets.values
    at = graph.positions(sets.values[first], sets.values[second])
    row, a, b = row[first], slot[first], slot[second]
    table[row, a, b] = table[row, b, a] = at
    return table


def _chunked(table: np.ndarray, accelerator: bool) -> PatchClass:
    *devices, count, size, _ = table.shape
    table, entries = table.reshape(-1, size, size), _ABREAST[accelerator]
    a, b = np.triu_indices(size, 1)
    real, joined = table.diagonal(0, 1, 2) >= 0, table[:, a, b] >= 0

    def first(flags: np.ndarray) -> np.ndarray:
        order = np.argsort(~flags, axis=1, kind="stable")[:, : flags.sum(axis=1).max()]
        return np.where(
            np.take_along_axis(flags, order, 1), (a * size + b).astype(np.int16)[order], -1
        )

    parameters = np.hstack(
        [np.where(real, np.arange(size, dtype=np.int16) * (size + 1), -1), first(joined)]
    )
    pairs = np.hstack([parameters, first(real[:, a] & real[:, b] & ~joined)])
    positions = np.take_along_axis(table.reshape(len(table), -1), parameters, 1)
    # Rows that lie a power of two apart would crowd into one set of the cache.
    lanes = 8 * (max(2, min(entries // pairs.shape[1] ** 2, round_up(count)) // 8) | 1)
    chunks = round_up(-(-count // lanes), 16)

    def abreast(array: np.ndarray) -> np.ndarray:
        rest = array.shape[1:]
        array = array.reshape(-1, count, array[0].size)
        array = np.pad(array, ((0, 0), (0, chunks * lanes - count), (0, 0)), constant_values=-1)
        return array.reshape(*devices, chunks, lanes, *rest)

    return PatchClass(*map(abreast, (table, pairs, np.where(parameters < 0, -1, positions))))


def _components(graph: Graph, order: np.ndarray) -> np.ndarray:
    """For each vertex, the one of its component that comes last in `order`."""
    count, label = components(graph.p, *graph.edges.T)
    last = np.zeros(count, np.int64)
    np.maximum.at(last, label[order], np.arange(graph.p))
    return np.where(graph.degrees > 0, order[last[label]], -1)
