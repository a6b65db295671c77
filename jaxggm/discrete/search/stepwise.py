"""The steps of a search over graphical models of a table."""

import heapq
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from jaxggm.discrete.search.gains import MOST_TERMS, Forecasts, Indicators
from jaxggm.discrete.search.likelihoods import (
    GraphFit,
    Likelihoods,
    Near,
    is_complete,
)
from jaxggm.errors import InputError
from jaxggm.memory import MOST_ENTRIES
from jaxggm.report.progress import Progress

Pair = tuple[int, int]

# With this many variables or fewer, every change is refitted at every step.
FEW = 8

# A change is refitted at once unless its forecast misses the price by more than this factor.
LEEWAY = 2.0

# The visits to cells, a few seconds' worth, that go into refitting the others at the end.
LAST_CHECK = 2 * 10**9

# Once a change has been too wide, every step is slow and few edges still fit. This many more visits
# go into finding those.
AT_THE_LIMIT = 3 * 10**9


class Change(NamedTuple):
    """What adding or deleting an edge does to the criterion, as found after `step` steps.

    It is `exact`, or else a forecast. It is `hopeful` if it may lower the criterion.
    """

    rise: float
    pair: Pair
    step: int
    exact: bool
    hopeful: bool


class Descent:
    """A graph that moves downhill. `price` is that of one parameter in the criterion.

    `too_wide` has the hopeful changes that were given up for the size of their tables. `whole`
    is the criterion of a graph, for models that do not fall into parts: those with a start table.
    """

    def __init__(
        self,
        data: Likelihoods,
        near: Near,
        price: float,
        direction: str,
        whole: Callable[[Near], float | None] | None = None,
    ) -> None:
        self._whole = whole
        self.near, self.too_wide = near, set[Pair]()
        self._data, self._price, self._direction, self._steps = data, price, direction, 0
        self._sizes: list[int] = data.sizes.tolist()
        # There are about p^2 changes to try, so each may cost less as p grows.
        self.most_cells = max(1 << 15, (1 << 27) // len(near) ** 2)
        self._rounding = 1e-7 + 1e-13 * data.n * len(near)
        self._work_limit = math.inf
        self._left: set[frozenset[Pair]] = set()
        # The last graph that was fitted, whose parts serve the next, and the latest refit.
        self._last: GraphFit | None = None
        self._tried: tuple[Pair, GraphFit] | None = None

    def run(self, bar: Progress) -> None:
        """Take steps until no change improves the criterion."""
        while True:
            changes = [self._look(pair) for pair in self._allowed()]
            if not (self._descend(changes, bar) or self._last_check(changes)):
                return

    def _allowed(self) -> list[Pair]:
        varying = [v for v, size in enumerate(self._sizes) if size > 1]
        barred = {"forward": True, "backward": False}.get(self._direction)
        return [(u, v) for u, v in combinations(varying, 2) if (v in self.near[u]) != barred]

    def _descend(self, changes: list[Change], bar: Progress) -> bool:
        """Make the hopeful changes, best first, looking at each again if it has gone stale."""
        waiting, before = sorted(change for change in changes if change.hopeful), self._steps
        while waiting:
            change = heapq.heappop(waiting)
            u, v = change.pair
            if change.step != self._steps:
                if (change := self._look(change.pair)).hopeful:
                    heapq.heappush(waiting, change)
            elif self._take(change):
                bar.update(note=f"{sum(map(len, self.near)) // 2} edges")
                if len(self.near) <= FEW:
                    break
                # A new edge may explain those beside it, and deleting them keeps the tree narrow.
                if self._direction == "both" and v in self.near[u]:
                    beside = {(min(a, b), max(a, b)) for a in (u, v) for b in self.near[a]}
                    for pair in beside - {(u, v)} - {each.pair for each in waiting}:
                        heapq.heappush(waiting, Change(-math.inf, pair, -1, False, True))
        return self._steps > before

    def _last_check(self, changes: list[Change]) -> bool:
        """Refit the changes that were passed over on a forecast, the nearest misses first."""
        if self._data.work > self._work_limit:
            return False
        limit, taken = self._data.work + LAST_CHECK, False
        promising, work_limit = set(self.too_wide), self._work_limit
        for change in sorted(each for each in changes if not (each.exact or each.hopeful)):
            if self._data.work > limit or (taken := self._take(change)):
                break
        self.too_wide, self._work_limit = promising, work_limit
        return taken

    def _take(self, change: Change) -> bool:
        """Make a change if it truly lowers the criterion."""
        rise = change.rise if change.exact else self._refitted(change.pair)
        if rise >= -self._rounding:
            return False
        # Fits that stop short of their limit could otherwise lead round a circle.
        edges = frozenset((u, v) for u, row in enumerate(self.near) for v in row if u < v)
        if edges ^ {change.pair} in self._left:
            return False
        self._left.add(edges)
        self.near = _toggled(self.near, change.pair)
        self._steps += 1
        self.too_wide.discard(change.pair)
        if self._tried is not None and self._tried[0] == change.pair:
            self._last = self._tried[1]
        for name in ("_fit", "_forecasts", "_criterion"):
            vars(self).pop(name, None)
        return True

    def _look(self, pair: Pair) -> Change:
        """Value a change in the cheapest way that will do."""
        if self._whole is not None:
            rise = self._whole_rise(self._whole, pair)
            return Change(rise, pair, self._steps, True, rise < 0)
        (u, v), price = pair, self._edge_price(pair)
        present = v in self.near[u]
        worth = self._closed_form(u, v)
        if worth is not None:
            self.too_wide.discard(pair)
            rise = worth - price if present else price - worth
        elif pair in self.too_wide:
            rise = math.inf
        elif (forecast := self._forecast(u, v)) is None:
            rise = self._refitted(pair)
        elif present:
            return Change(forecast - price, pair, self._steps, False, forecast < LEEWAY * price)
        else:
            return Change(price - forecast, pair, self._steps, False, LEEWAY * forecast > price)
        return Change(rise, pair, self._steps, True, rise < 0)

    def _whole_rise(self, whole: Callable[[Near], float | None], pair: Pair) -> float:
        before, after = self._criterion, None
        with suppress(InputError):  # The model is too large.
            after = whole(_toggled(self.near, pair))
        if before is None or after is None:
            self.too_wide.add(pair)
            return math.inf
        return after - before

    @cached_property
    def _criterion(self) -> float | None:
        return self._whole(self.near) if self._whole else None

    def _closed_form(self, u: int, v: int) -> float | None:
        """The edge's likelihood ratio, if with it the pair lies in one clique that is a part.

        That is so if their common neighbours are complete, and block every other path.
        """
        near = self.near
        common = near[u] & near[v]
        if not is_complete(near, common):
            return None
        front = near[u] - common - {v}
        seen = front | common | {u}
        while front:
            front = set().union(*(near[w] for w in front)) - seen
            if v in front:
                return None
            seen |= front
        both, first, second, neither = (
            self._data.saturated(common.union(ends)) for ends in ((u, v), (u,), (v,), ())
        )
        return 2 * (both - first - second + neither)

    def _forecast(self, u: int, v: int) -> float | None:
        if self._forecasts is None:
            return None
        return self._forecasts.wald(u, v) if v in self.near[u] else self._forecasts.score(u, v)

    def _refitted(self, pair: Pair) -> float:
        """The rise in the criterion, by a fit of the part that the change touches."""
        present, price = pair[1] in self.near[pair[0]], self._edge_price(pair)
        # A graph less an edge fits in the tree that it had.
        current = self._fit
        most = min(self.most_cells + (current.length if present else 0), MOST_ENTRIES)
        allowed = present or self._data.work <= self._work_limit
        changed = self._data.of_graph(_toggled(self.near, pair), most, current) if allowed else None
        if changed is None:
            self._work_limit = min(self._work_limit, self._data.work + AT_THE_LIMIT)
            self.too_wide.add(pair)
            return math.inf
        self._tried = pair, changed
        return 2 * (current.likelihood - changed.likelihood) + (-price if present else price)

    def _edge_price(self, pair: Pair) -> float:
        u, v = pair
        free = (self._sizes[u] - 1) * (self._sizes[v] - 1)
        return self._price * free * self._terms(self.near[u] & self.near[v])

    def _terms(self, variables: set[int]) -> int:
        """The terms of the graph's model on some variables, the constant included."""
        near, left, total = self.near, set(variables), 0
        while not is_complete(near, left):
            v = min(left, key=lambda w: len(near[w] & left))
            left.remove(v)
            total += (self._sizes[v] - 1) * self._terms(near[v] & left)
        return total + math.prod(self._sizes[v] for v in left)

    @cached_property
    def _fit(self) -> GraphFit:
        for most in (self.most_cells, MOST_ENTRIES):
            if (fit := self._data.of_graph(self.near, most, self._last)) is not None:
                self._last = fit
                return fit
        raise InputError("The model is too large to search from; give a sparser start.")

    @cached_property
    def _cases(self) -> Indicators:
        return Indicators(self._data)

    @cached_property
    def _forecasts(self) -> Forecasts | None:
        everyone = range(len(self.near))
        if len(everyone) <= FEW or self._terms(set(everyone)) > MOST_TERMS:
            return None
        return Forecasts(self._data, self._cases, self.near, self._data.joined(self._fit))


def _toggled(near: Near, pair: Pair) -> Near:
    (u, v), changed = pair, list(near)
    changed[u], changed[v] = near[u] ^ {v}, near[v] ^ {u}
    return changed
