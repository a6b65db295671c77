"""What the summary of a fit with tied parameters says in place of its edges."""

from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.tied.inference import columns
from jaxggm.report.summary import SHOWN_EDGES, Page


def tied_page(fit: Fitted, figures: list[tuple[str, str]], notes: list[str]) -> Page:
    """The summary, whose table has the terms, and the covariates if there are any."""
    ties, left = fit.recipe.ties, 0
    rows: list[tuple[str, ...]] = []
    assert ties is not None
    for part in ("K",) if ties.covariates is None else ("K", "mean"):
        every = list(zip(*columns(fit, part == "mean"), strict=True))
        left += len(every[SHOWN_EDGES:])
        for name, estimate, error in every[:SHOWN_EDGES]:
            rows.append((part, str(name), f"{estimate:.6g}", f"{error:.3g}"))
    if ties.covariates is None:
        p = fit.graph.p
        notes = [
            *notes,
            f"The criteria count the {p:,} means, which those of a fit without ties leave out; "
            f"to set the two side by side, use compare.",
        ]
    caption = f"Coefficients, but for {left:,} more" if left else "Coefficients"
    header = ("of", "name", "estimate", "std error")
    return Page("Gaussian model with tied parameters", figures, caption, header, rows, notes)
