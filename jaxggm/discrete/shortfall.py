"""The warning for targets that were not met."""

import numpy as np

from jaxggm.discrete.generating_class import GeneratingClass
from jaxggm.discrete.ipf import State
from jaxggm.discrete.names import Levels
from jaxggm.errors import ConvergenceWarning
from jaxggm.report.messages import warn


def warn_of_shortfall(
    state: State,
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
