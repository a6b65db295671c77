"""Cut a junction tree near its root, and deal the subtrees out to devices (Geist and Ng, 1989)."""

import heapq

import numpy as np

from jaxggm.graph.forest import ancestor_sums, subtree_sums
from jaxggm.graph.ragged import Ragged

# The device of a node above the cut. Every device works on it.
TOP = -1


def deal(parent: np.ndarray, work: np.ndarray, devices: int) -> np.ndarray:
    """The device of each node, so that the top and the busiest device have least `work` in all."""
    below = subtree_sums(parent, work)
    children = Ragged.from_pairs(parent + 1, np.arange(len(parent)), len(parent) + 1)
    heap = [(-below[k], k) for k in children[0].tolist()]
    heapq.heapify(heap)
    top: list[int] = []
    total, above, best, count = float(work.sum()), 0.0, np.inf, 0
    while heap and above + (total - above) / devices < best and len(top) < 64 * devices:
        largest = -np.array([size for size, _ in heapq.nsmallest(8 * devices, heap)])
        busiest = max(
            np.bincount(_greedy(largest, devices), largest).max(), (total - above) / devices
        )
        # A node more in the top may cost a class more to compile, so it must gain something.
        if above + busiest < 0.99 * best:
            best, count = above + busiest, len(top)
        top.append(heapq.heappop(heap)[1])
        above += work[top[-1]]
        for child in children[top[-1] + 1].tolist():
            heapq.heappush(heap, (-below[child], child))

    in_top = np.zeros(len(parent), bool)
    in_top[top[:count]] = True
    roots = np.flatnonzero(~in_top & ((parent < 0) | in_top[parent]))
    roots = roots[np.argsort(-below[roots], kind="stable")]
    label = np.zeros(len(parent), np.int64)
    label[roots] = _greedy(below[roots], devices)
    return np.where(in_top, TOP, ancestor_sums(parent, label))


def _greedy(sizes: np.ndarray, devices: int) -> list[int]:
    """Each of some falling sizes goes to the device that has least so far."""
    loads, chosen = [(0.0, device) for device in range(devices)], []
    for size in sizes.tolist():
        chosen.append(loads[0][1])
        heapq.heapreplace(loads, (loads[0][0] + size, loads[0][1]))
    return chosen
