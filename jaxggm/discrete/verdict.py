"""Targets that disagree with each other, or that a fit did not meet."""

import numpy as np

from jaxggm.discrete.generating_class import GeneratingClass
from jaxggm.discrete.scaling.ipf import Scaling
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.inputs.tables.names import Levels, cell_text, margin_text
from jaxggm.inputs.tables.targets import Targets
from jaxggm.report.messages import warn

# Sums of the same counts in two orders differ by less than this share of the total.
ROUNDING = 1e-12


def warn_of_shortfall(
    state: Scaling,
    tol: float,
    margins: GeneratingClass,
    levels: Levels,
    targets: np.ndarray,
    reached: np.ndarray,
    cause: str,
) -> None:
    """Name the cell of the targets that is farthest from what was `reached`."""
    gaps, total = np.abs(reached - targets), margins.target(targets, 0).sum()
    # A cell that falls short is the one that zeros starve, so it wins a tie with one in excess.
    worst = np.argmax(gaps * np.where(reached < targets, 1 + 1e-6, 1))
    warn(
        f"The fit did not converge: after {int(state.iterations):,} sweeps a margin is off by "
        f"{gaps[worst] / total:.2g} of the total, and tol is {tol:g}. The worst cell is "
        f"{margins.cell_text(worst, levels)}, with {reached[worst]:.6g} for a target of "
        f"{targets[worst]:.6g}. {cause}",
        ConvergenceWarning,
    )


def check_agreement(targets: Targets, margins: GeneratingClass, tol: float) -> None:
    """Refuse margins whose totals or overlaps differ by more than `tol` times the total."""
    totals = np.add.reduceat(targets.values, margins.offsets[:-1])
    allowed = max(tol, ROUNDING) * totals.max()
    pair = sorted([int(totals.argmin()), int(totals.argmax())])
    if np.ptp(totals) <= allowed:
        gap, *pair = margins.disagreement(targets.values)
        if gap <= allowed:
            return
        shared = np.intersect1d(margins.variables[pair[0]], margins.variables[pair[1]])
    else:
        shared = np.zeros(0, dtype=np.int64)

    first, second = (_summed_to(shared, margins, targets.values, margin) for margin in pair)
    cell = np.unravel_index(np.abs(first - second).argmax(), first.shape)
    names = list(targets.levels)
    where = cell_text([names[v] for v in shared], cell, targets.levels) or "the total"
    texts = [margin_text(targets.margins[margin]) for margin in pair]
    raise InputError(
        f"The margins {texts[0]} and {texts[1]} disagree: the count for {where} is "
        f"{first[cell]:.12g} in one and {second[cell]:.12g} in the other. Margins of one table "
        "have the same total and agree where they overlap. If this is rounding, raise tol."
    )


def _summed_to(
    shared: np.ndarray, margins: GeneratingClass, values: np.ndarray, margin: int
) -> np.ndarray:
    others = np.flatnonzero(~np.isin(margins.variables[margin], shared))
    return np.asarray(margins.target(values, margin).sum(tuple(others)))
