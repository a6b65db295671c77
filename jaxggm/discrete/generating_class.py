"""A generating class: its parameters, and what its targets must have in common.

Replace a margin by its running sums along every axis. An entry at the last level of a variable
has that variable summed out, so it is a *term* in the other variables alone. Margins agree
wherever they overlap exactly when they agree on each term that they share, and the distinct terms
are as many as the model's parameters. Both are so found in time linear in the margins' cells,
without comparing pairs of margins.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from jaxggm.discrete.scaling.layout import table_lengths
from jaxggm.graph.ragged import Ragged
from jaxggm.inputs.tables.names import Levels, cell_text


class GeneratingClass:
    """Tables over `variables`, each sorted, that lie end to end at `offsets` in a flat array."""

    def __init__(self, sizes: np.ndarray, variables: Sequence[tuple[int, ...]]) -> None:
        self.sizes = sizes
        self.variables = Ragged.from_sizes(
            [len(margin) for margin in variables], [v for margin in variables for v in margin]
        )

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each margin starts, and where the last one ends."""
        return np.concatenate([[0], np.cumsum(table_lengths(self.sizes, self.variables))])

    def target(self, targets: np.ndarray, margin: int) -> np.ndarray:
        """One margin's target, with an axis for each of its variables."""
        values = targets[self.offsets[margin] : self.offsets[margin + 1]]
        return values.reshape(self.sizes[self.variables[margin]])

    def owner(self, cell: int | np.integer) -> int:
        """The margin that holds a cell of the flat array."""
        return int(np.searchsorted(self.offsets, cell, side="right")) - 1

    def cell_text(self, cell: int | np.integer, levels: Levels) -> str:
        """A cell of the flat array, by its labels."""
        margin, names = self.owner(cell), list(levels)
        variables = self.variables[margin]
        place = np.unravel_index(cell - self.offsets[margin], self.sizes[variables])
        return cell_text([names[v] for v in variables], place, levels) or "the total"

    def disagreement(self, targets: np.ndarray) -> tuple[float, int, int]:
        """The largest difference between two margins' values of one term, and those margins."""
        sums = np.empty_like(targets)
        for _, places in self._stacks():
            stack = targets[places]
            for axis in range(1, stack.ndim):
                stack = stack.cumsum(axis)
            sums[places] = stack
        gaps = np.abs(sums - sums[self._first_of_term])
        worst = gaps.argmax()
        return float(gaps[worst]), self.owner(self._first_of_term[worst]), self.owner(worst)

    def degrees_of_freedom(self, targets: np.ndarray) -> int:
        """Cells less terms, both counted over the levels that occur in the targets."""
        used = self.sizes if targets.all() else self._used_levels(targets)
        if (used == self.sizes).all():
            return full_size(used) - self.terms
        return full_size(used) - GeneratingClass(used, list(map(tuple, self.variables))).terms

    @cached_property
    def terms(self) -> int:
        """The number of distinct terms, the constant included: the rank of the design."""
        firsts = self._first_of_term
        return int(np.count_nonzero(firsts == np.arange(len(firsts))))

    def _used_levels(self, targets: np.ndarray) -> np.ndarray:
        used = self.sizes.copy()
        for variables, places in self._stacks():
            positive = targets[places] > 0
            for axis in range(1, positive.ndim):
                others = tuple(k for k in range(1, positive.ndim) if k != axis)
                used[variables[:, axis - 1]] = positive.any(others).sum(1)
        return used

    @cached_property
    def _by_shape(self) -> dict[tuple[int, ...], np.ndarray]:
        lengths = self.sizes[self.variables.values].tolist()
        bounds = self.variables.offsets.tolist()
        groups: dict[tuple[int, ...], list[int]] = {}
        for margin in range(len(self.variables)):
            shape = tuple(lengths[bounds[margin] : bounds[margin + 1]])
            groups.setdefault(shape, []).append(margin)
        return {shape: np.array(group) for shape, group in groups.items()}

    def _stacks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For the `k` margins of each shape: their variables, and their places, `(k, *shape)`."""
        for shape, group in self._by_shape.items():
            axes = self.variables.offsets[group, None] + np.arange(len(shape))
            places = self.offsets[group, None] + np.arange(math.prod(shape))
            yield self.variables.values[axes], places.reshape(-1, *shape)

    @cached_property
    def _first_of_term(self) -> np.ndarray:
        """For each cell, the first cell of any margin that stands for the same term."""
        # A term is a shorter term of the same margin, its stem, and one more variable's level.
        order, stem, tip = np.zeros((3, self.offsets[-1]), dtype=np.int64)
        level_starts = np.cumsum(self.sizes) - self.sizes
        for variables, places in self._stacks():
            for axis in range(1, places.ndim):
                lines = np.moveaxis(places, axis, -1)
                named = lines[..., :-1]
                starts = level_starts[variables[:, axis - 1]].reshape(-1, *[1] * (named.ndim - 1))
                order[named] += 1
                stem[named] = lines[..., -1:]
                tip[named] = starts + np.arange(named.shape[-1])
        first = np.full(len(order), self.offsets[1] - 1)
        for length in range(1, order.max() + 1):
            chosen = np.flatnonzero(order == length)
            keys = first[stem[chosen]] * self.sizes.sum() + tip[chosen]
            _, leaders, term = np.unique(keys, return_index=True, return_inverse=True)
            first[chosen] = chosen[leaders][term]
        return first


def numbered(levels: Levels, margins: Iterable[Iterable[Hashable]]) -> tuple[tuple[int, ...], ...]:
    """Each margin as the sorted positions of its variables in `levels`."""
    # A variable with one level changes no table, and would only widen the tree.
    places = {name: place for place, name in enumerate(levels) if len(levels[name]) > 1}
    return tuple(tuple(sorted({places[name] for name in m if name in places})) for m in margins)


def within_a_margin(margins: Iterable[Iterable[Hashable]]) -> Callable[[Sequence[Hashable]], bool]:
    """A test of whether some variables all lie in one of the margins."""
    holding: defaultdict[Hashable, list[set[Hashable]]] = defaultdict(list)
    for margin in margins:
        members = set(margin)
        for variable in members:
            holding[variable].append(members)

    def test(variables: Sequence[Hashable]) -> bool:
        if not variables:
            return True
        fewest = min((holding[variable] for variable in variables), key=len)
        return any(members.issuperset(variables) for members in fewest)

    return test


def full_size(sizes: np.ndarray) -> int:
    """The number of cells of the full table, exact however large."""
    lengths, counts = np.unique(sizes, return_counts=True)
    return math.prod(map(pow, lengths.tolist(), counts.tolist()))
