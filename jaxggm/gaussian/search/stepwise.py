"""The stepwise search itself, on the scale of correlations.

A search is a generator. It yields the graphs that it wants fitted and is sent their fits, so that
the searches of many resamples can share their batches.
"""

from collections.abc import Callable, Generator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from jaxggm.arrays.batches import OPENING_BUDGET
from jaxggm.engine.solution import Solution
from jaxggm.gaussian.existence import is_degenerate
from jaxggm.gaussian.inference import refits
from jaxggm.gaussian.inference.refits import Family, Refits, toggled
from jaxggm.gaussian.plans import plan_for
from jaxggm.gaussian.recipe import Stepwise
from jaxggm.gaussian.search.gains import Gains
from jaxggm.graph.model import Graph
from jaxggm.kernels.compiling import on_accelerator

# A gain in the criterion per observation that rounding could give, and so make the search cycle.
NO_GAIN = 1e-11
# With more variables than this, a step changes many edges that share no vertex.
MAX_SINGLE_STEPS = 200


class Wanted(NamedTuple):
    """Subgraphs to fit to `s` from `init`: a mask each, and whether it surely has an estimate."""

    s: np.ndarray
    init: np.ndarray
    keep: np.ndarray
    exists: np.ndarray


Asking = Generator[Wanted, Refits, Any]


def run_together(
    whole: Graph, askers: Sequence[Asking], tol: float, report: Callable[[], None] = lambda: None
) -> list[Any]:
    """Serve generators that want subgraphs of `whole` fitted, and return what each returns."""
    plan, results = plan_for(whole, "dense"), [None] * len(askers)
    answers: dict[int, Any] = dict.fromkeys(range(len(askers)))
    while True:
        wants = {}
        for number, answer in answers.items():
            try:
                wants[number] = askers[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
        if not wants:
            return results
        s, init, keep, exists = zip(*wants.values(), strict=True)
        counts = [len(masks) for masks in keep]
        family = Family(whole, plan, np.repeat(s, counts, axis=0), tol)
        each = family.batch if len(askers) > 1 or on_accelerator() else 1
        starts = np.repeat(init, counts, axis=0)
        fits = family.fit(np.concatenate(keep), starts, np.concatenate(exists), each)
        spans = zip(wants, accumulate(counts), counts, strict=True)
        answers = {number: fits.some(slice(end - count, end)) for number, end, count in spans}
        report()


def method_of(subgraph: Solution) -> str:
    """The method that ended the fit of a subgraph."""
    return "dense" if subgraph.iterations <= OPENING_BUDGET else "newton"


def mask_of(whole: Graph, edges: np.ndarray | None) -> np.ndarray:
    """Which pairs of the complete graph are among `edges`. `None` stands for all."""
    mask = np.full(whole.m, edges is None)
    if edges is not None:
        mask[whole.positions(*edges.T) - whole.p] = True
    return mask


class StepwiseSearch:
    """A search among the subgraphs of the complete graph `whole`, for `n` rows with moments `s`.

    Attributes
    ----------
    price
        That of an edge in the criterion, per observation.
    present, addable, deletable
        Masks over all pairs: the current graph, and the changes allowed.
    fit
        The fit of the current graph, once `run` has made it.
    undecided
        The changes that the last step skipped because their fits did not converge.
    """

    def __init__(self, settings: Stepwise, whole: Graph, s: np.ndarray, n: float) -> None:
        allowed, kept = mask_of(whole, settings.within), mask_of(whole, settings.keep)
        self.whole, self.s = whole, np.nan_to_num(s)
        self.price = float(settings.criterion.edge_price(whole.p, n) / n)
        self.present = mask_of(whole, settings.start) & allowed | kept
        self.addable = allowed & (settings.direction != "backward") & ~is_degenerate(s[whole.p :])
        self.deletable = ~kept & (settings.direction != "forward")
        self.fit: Any = None
        self.undecided = 0

    @property
    def solution(self) -> Solution:
        """The solver's result for the current graph."""
        return self.fit.solution

    def run(self, exists: bool = False) -> Asking:
        """Fit the first graph and improve it. Returns whether that first fit succeeded.

        `exists` says that the first graph is known to have an estimate.
        """
        if not (yield from self.begin(exists, 0 * self.s)):
            return False
        while (yield from self.step()):
            pass
        return True

    def begin(self, exists: bool, init: np.ndarray) -> Asking:
        """Fit the current graph. Returns whether that succeeded."""
        first = yield Wanted(self.s, init, self.present[None], np.array([exists]))
        self.fit = first.some(0)
        return not np.isnan(self.fit.log_likelihood)

    def step(self) -> Asking:
        """Improve the current graph once. Returns whether that could be done."""
        now = self.solution
        gains = Gains(self.whole, self.s, self.present, now.precision, float(now.residual))
        prices = np.where(self.present, -self.price, self.price)
        allowed = np.flatnonzero(np.where(self.present, self.deletable, self.addable))
        if self.whole.p > MAX_SINGLE_STEPS and (yield from self._leap(gains, prices, allowed)):
            return True
        return (yield from self._step(gains, prices, allowed))

    def _step(self, gains: Gains, prices: np.ndarray, allowed: np.ndarray) -> Asking:
        """Rank the changes by their sure gains, and make the best of the first batch that gains."""
        order = allowed[np.argsort((prices - gains.sure())[allowed], kind="stable")]
        ceilings, batch = gains.at_most() - prices, refits.BATCH
        hopeful = np.flatnonzero(~(ceilings[order] <= NO_GAIN))
        self.undecided = 0
        for ranks in np.split(hopeful, np.flatnonzero(np.diff(hopeful // batch)) + 1):
            changes = order[ranks]
            if len(changes) == 0:
                break
            lower, upper = np.subtract(gains.between(changes), prices[changes])
            upper, assured = np.fmin(upper, ceilings[changes]), float(np.fmax.reduce(lower))
            close = upper >= max(assured, NO_GAIN)
            upper[close] = np.fmin(
                upper[close], gains.just_above(changes[close]) - prices[changes[close]]
            )
            if (yield from self._take_best(changes, prices, assured, upper)):
                return True
        return False

    def _take_best(
        self, changes: np.ndarray, prices: np.ndarray, assured: float, upper: np.ndarray
    ) -> Asking:
        """Refit the `changes` whose `upper` bounds leave them a chance, and make the best one.

        One of them gains at least `assured`. An accelerator gets all that might beat that at once.
        """
        best, best_gain = None, NO_GAIN
        left = np.argsort(-upper, kind="stable")
        while len(left := left[~(upper[left] <= best_gain)]):
            count = max(1, np.count_nonzero(upper[left] >= assured)) if on_accelerator() else 1
            some, left = changes[left[:count]], left[count:]
            keep = toggled(self.present, some)
            fits = yield Wanted(self.s, self.solution.precision, keep, self.present[some])
            self.undecided += int(fits.undecided.sum())
            found = 2 * (fits.log_likelihood - self.fit.log_likelihood) - prices[some]
            if (found > best_gain).any():
                winner = int(np.nanargmax(found))
                best, best_gain = (keep[winner], fits.some(winner)), found[winner]
        if best is not None:
            self.present, self.fit = best
        return best is not None

    def _leap(self, gains: Gains, prices: np.ndarray, allowed: np.ndarray) -> Asking:
        """Make many changes that seem to gain alone, if together they beat one's sure gain."""
        sure, hopeful = gains.sure() - prices, allowed[(gains.at_most() > prices)[allowed]]
        changes = hopeful[np.argsort(-sure[hopeful], kind="stable")[: 8 * self.whole.p]]
        if len(changes) == 0:
            return False
        lower, upper = np.subtract(gains.between(changes), prices[changes])
        likely = np.fmax(lower, sure[changes])
        assured = float(np.fmax.reduce(likely, initial=NO_GAIN))
        doubtful = np.flatnonzero((likely <= NO_GAIN) & (upper > NO_GAIN))[: self.whole.p]
        likely[doubtful] = gains.just_above(changes[doubtful]) - prices[changes[doubtful]]
        gaining = np.flatnonzero(np.isfinite(likely) & (likely > NO_GAIN))
        ranked = changes[gaining[np.argsort(-likely[gaining], kind="stable")]]
        apart, used = [], set[int]()
        for change, ends in zip(ranked, self.whole.edges[ranked].tolist(), strict=True):
            if used.isdisjoint(ends):
                apart.append(change)
                used.update(ends)
        while apart:
            keep = self.present.copy()
            keep[apart] ^= True
            fits = yield Wanted(self.s, self.solution.precision, keep[None], np.array([False]))
            found = 2 * (fits.log_likelihood[0] - self.fit.log_likelihood) - prices[apart].sum()
            if found > assured:
                self.present, self.fit = keep, fits.some(0)
                return True
            apart = apart[: len(apart) // 2]
        return False
