"""Each device's share of the pattern, when one fit is split over several.

A device holds short pattern vectors: the vertices and edges of its own subtrees, and those that
all devices have *in common*. These are the vertices above the cut and their neighbours, so that
every clique and every patch lies whole on some device. The order is: vertices in common, own
vertices, edges in common, own edges, each with padding after it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxggm.graph.model import Graph
from jaxggm.graph.patches import LARGEST
from jaxggm.graph.patterns import entries
from jaxggm.graph.ragged import Ragged
from jaxggm.schedule.coarsen import places
from jaxggm.schedule.pattern import Pattern
from jaxggm.schedule.placement import Placement
from jaxggm.schedule.subtrees import TOP


class Extents(NamedTuple):
    """A device's vertices in common, its room for vertices, its edges in common, and its room."""

    common_vertices: int
    vertices: int
    common_edges: int
    length: int


@dataclass(frozen=True, eq=False)
class Share:
    """Outside `jax.shard_map`, every array of a split schedule has the devices on a first axis.

    Attributes
    ----------
    places
        The position of each value in the whole pattern vector, or -1.
    owned
        Whether this is the one device that counts the value in a sum.
    p, length
        The whole graph's vertices, and the length of its padded pattern vectors.
    """

    places: Any
    owned: Any
    extents: Extents = field(metadata={"static": True})
    p: int = field(metadata={"static": True})
    length: int = field(metadata={"static": True})
    mesh: Any = field(metadata={"static": True})


class Sharing:
    """On the host: who holds each value of the pattern, and where."""

    def __init__(self, graph: Graph, placement: Placement) -> None:
        self.graph, self.devices = graph, len(placement.starts)
        (i, j), home, p = entries(graph), placement.nodes.home, graph.p
        device = placement.device[np.maximum(home[i], home[j])]
        common = device[:p] == TOP
        centre = common & (graph.degrees < LARGEST)
        common[graph.edges[centre[graph.edges].any(axis=1)]] = True
        # The first value tells every device whether a vector is there at all.
        common[0] = True
        self.common, self.owner = common[i] & common[j], np.maximum(device, 0)

        group = np.where(self.common, 0, self.owner + 1) + (self.devices + 1) * (i != j)
        members = Ragged.from_pairs(group, np.arange(len(i)), 2 * self.devices + 2)
        sizes = members.sizes.reshape(2, -1)
        ends = np.cumsum([sizes[0, 0], sizes[0, 1:].max(), sizes[1, 0], sizes[1, 1:].max() + 1])
        self.extents = Extents(int(ends[0]), int(ends[1]), int(sizes[1, 0]), int(ends[3]))
        first = np.repeat([0, *ends[:3]], [1, self.devices] * 2)
        # The last place maps -1 to itself.
        self.local = np.full(len(i) + 1, -1, np.int32)
        self.local[members.values] = first[members.rows] + places(members)

    def held(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """`(devices, length)`: what each device holds of a pattern vector."""
        result, at = (
            np.full((self.devices, self.extents.length), fill, values.dtype),
            self.local[:-1],
        )
        result[self.owner, at] = values
        result[:, at[self.common]] = values[self.common]
        return result

    def share(self, length: int, mesh: Any) -> Share:
        """The record for the devices of `mesh`."""
        at = self.held(np.arange(len(self.owner), dtype=np.int32), -1)
        owned = self.held(self.owner, -1) == np.arange(self.devices)[:, None]
        return Share(at, owned, self.extents, self.graph.p, length, mesh)

    def pattern(self) -> Pattern:
        """Each device's own pattern."""
        i, j = entries(self.graph)
        weights = (1 + (i != j)).astype(np.int32)
        return Pattern(*(self.held(each, 0) for each in (self.local[i], self.local[j], weights)))

    def dealt(self, blocks: np.ndarray) -> np.ndarray:
        """`(count, size, size)` pattern positions, as `(devices, fewer, size, size)` local ones."""
        vertices = blocks.diagonal(0, 1, 2)
        real = np.flatnonzero(vertices[:, 0] >= 0)
        owners = np.where(vertices >= 0, self.owner[vertices], 0)[real].max(axis=1)
        groups = Ragged.from_pairs(owners, real, self.devices)
        result = np.full((self.devices, groups.sizes.max(), *blocks.shape[1:]), -1, np.int32)
        result[groups.rows, places(groups)] = self.local[blocks[groups.values]]
        return result
