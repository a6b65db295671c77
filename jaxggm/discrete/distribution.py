"""A fitted distribution: the product over the tree's nodes of P(new variables | separator)."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxggm.discrete.scaling.layout import Layout
from jaxggm.inputs.tables.cells import cell_numbers, empty_codes
from jaxggm.inputs.tables.names import number_text
from jaxggm.memory import require


class Message(NamedTuple):
    """P(`carried` | `given`): an axis for each given variable, and one last for all the carried."""

    values: np.ndarray
    given: list[int]
    carried: list[int]


@dataclass(frozen=True, eq=False)
class Distribution:
    """Marginal probabilities on the nodes of a junction tree, which agree on its separators."""

    layout: Layout
    tables: np.ndarray

    @property
    def is_empty(self) -> bool:
        """Whether contradictory margins have left no cell with any probability."""
        totals = np.add.reduceat(self.tables, self.layout.offsets[:-1])
        return not (totals > 0).all()

    def marginal(self, variables: Sequence[int]) -> np.ndarray:
        """The probabilities on distinct variables, with the axes in their order.

        Variables are summed out from the leaves up, on the part of the tree that joins these.
        """
        layout, wanted = self.layout, set(variables)
        homes = layout.home[list(variables)].tolist()
        if homes and wanted.issubset(layout.axes[max(homes)].tolist()):
            homes = [max(homes)]
        # Node -1 stands above the roots, and gathers the independent parts.
        inbox: dict[int, list[Message]] = {node: [] for node in homes or [-1]}
        waiting = sorted(-node for node in inbox)
        while True:
            node = -heapq.heappop(waiting)
            message = self._eliminate(node, inbox.pop(node), wanted, last=not waiting)
            if not waiting:
                table = message.values.reshape(layout.sizes[message.carried])
                return table.transpose([message.carried.index(v) for v in variables])
            above = int(layout.parent[node])
            if above not in inbox:
                heapq.heappush(waiting, -above)
            inbox.setdefault(above, []).append(message)

    def log_probabilities(self, codes: np.ndarray) -> np.ndarray:
        """The log probability of each column of `codes`, which has a row for each variable."""
        total = np.zeros(codes.shape[1])
        with np.errstate(divide="ignore"):
            for given, new, conditional in self._conditionals():
                cell = cell_numbers(codes, self.layout.sizes, [*given, *new])
                total += np.log(conditional).ravel()[cell]
        return total

    def entropy(self) -> float:
        """The mean of minus the log probability."""
        total = 0.0
        for node, (_, _, conditional) in enumerate(self._conditionals()):
            logs = np.log(np.where(conditional > 0, conditional, 1))
            total -= float(self._table(node).ravel() @ logs.ravel())
        return total

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draw level numbers, `(variables, count)`, a node at a time from the roots down."""
        sizes = self.layout.sizes
        codes = empty_codes(sizes, count)
        for given, new, conditional in self._conditionals():
            running = conditional.cumsum(1)
            row = cell_numbers(codes, sizes, given)
            draws = generator.random(count) * running[row, -1]
            # Bisect each draw's own row for the first running sum above it.
            choice, last = np.zeros(count, dtype=np.int64), running.shape[1] - 1
            for bit in reversed(range(last.bit_length())):
                ahead = np.minimum(choice + (1 << bit), last)
                choice = np.where(running[row, ahead - 1] <= draws, ahead, choice)
            codes[new] = np.unravel_index(choice, sizes[new])
        return codes

    def _conditionals(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each node: its separator, its new variables, and the matrix P(new | separator)."""
        for node, shared in enumerate(self.layout.separators.sizes.tolist()):
            axes = self.layout.axes[node]
            yield axes[:shared], axes[shared:], _conditional(self._table(node), shared)

    def _table(self, node: int) -> np.ndarray:
        return self.layout.table(self.tables, node) if node >= 0 else np.ones(())

    def _eliminate(self, node: int, inbox: list[Message], wanted: set[int], last: bool) -> Message:
        """Multiply a node by its children's messages, and sum out what is no longer needed."""
        table = self._table(node)
        axes = self.layout.axes[node].tolist() if node >= 0 else []
        shared = 0 if last else len(self.layout.separators[node])
        if not last:
            table = _conditional(table, shared).reshape(table.shape)
        size = table.size * math.prod(message.values.shape[-1] for message in inbox)
        require(2 * 8 * size, f"This marginal, by way of a table of {number_text(size)} cells,")

        values, carried = table[..., None], []
        for message in inbox:
            places = [axes.index(v) for v in message.given]
            absent = tuple(k for k in range(len(axes)) if k not in places)
            aligned = message.values.transpose(*np.argsort(places), len(places))
            values = values[..., None] * np.expand_dims(aligned, (*absent, len(axes)))
            values = values.reshape(*table.shape, -1)
            carried += message.carried
        unwanted = tuple(k for k in range(shared, len(axes)) if axes[k] not in wanted)
        values = values.sum(unwanted).reshape(*table.shape[:shared], -1)
        return Message(values, axes[:shared], [v for v in axes[shared:] if v in wanted] + carried)


def _conditional(table: np.ndarray, shared: int) -> np.ndarray:
    """The table given its first `shared` axes, as a matrix whose rows sum to one; 0/0 is 0."""
    joint = table.reshape(math.prod(table.shape[:shared]), -1)
    totals = joint.sum(1, keepdims=True)
    return joint / np.where(totals > 0, totals, 1)
