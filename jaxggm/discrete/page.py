"""What the summary of a fitted table says."""

import math

import numpy as np

from jaxggm.discrete.estimate import TableEstimate
from jaxggm.discrete.generating_class import full_size
from jaxggm.discrete.inference.likelihood_ratio import upper_tail
from jaxggm.inputs.tables.names import margin_text, number_text
from jaxggm.report.summary import Page

# The summary lists this many margins.
LISTED = 20

# Below this mean count per cell, the chi-squared distribution is a poor guide.
SPARSE = 5


def table_page(
    estimate: TableEstimate, adjusted_df: int | None, aic: float | None, bic: float | None
) -> Page:
    """The summary of a fit."""
    figures, layout = estimate.figures, estimate.distribution.layout
    dropped = f" ({figures.dropped:,.10g} incomplete cases dropped)" if figures.dropped else ""
    held = f"held as {layout.offsets[-1]:,} on the junction tree"
    sweeps = f"{figures.iterations:,} sweep{'s' * (figures.iterations != 1)}"
    outcome = "yes" if figures.converged else "NO"
    criteria = {"Log-likelihood": figures.log_likelihood, "AIC": aic, "BIC": bic}
    rows = [
        ("Margins", _formula(estimate)),
        *_start(estimate),
        ("Variables", f"{len(estimate.levels):,}"),
        ("Total count", f"{figures.n:,.10g}{dropped}"),
        ("Cells", f"{number_text(full_size(layout.sizes))}, {held}"),
        ("Converged", f"{outcome}, {sweeps}, residual {figures.residual:.2g}"),
        *((name, f"{value:.3f}") for name, value in criteria.items() if value is not None),
        *_tests(estimate, adjusted_df),
    ]
    return Page("Hierarchical log-linear model", rows, "", (), [], _notes(estimate, adjusted_df))


def _formula(estimate: TableEstimate) -> str:
    names, count = list(estimate.levels), len(estimate.margins)
    terms = [margin_text(names[v] for v in estimate.margins[k]) for k in range(min(count, LISTED))]
    return " + ".join(terms) + (f" and {count - LISTED:,} more" if count > LISTED else "")


def _start(estimate: TableEstimate) -> list[tuple[str, str]]:
    if estimate.start is None:
        return []
    names, zeros = list(estimate.levels), int((estimate.start.shares == 0).sum())
    where = margin_text(names[v] for v in estimate.start.variables)
    return [("Start table", f"on {where}, with {zeros:,} structural zero{'s' * (zeros != 1)}")]


def _tests(estimate: TableEstimate, adjusted_df: int | None) -> list[tuple[str, str]]:
    deviance, df = estimate.figures.deviance, estimate.figures.df
    rows = [("df", number_text(df))]
    if deviance is not None:
        rows = [
            ("Deviance G^2", f"{deviance:.6g}"),
            ("Pearson", f"{estimate.figures.pearson:.6g}"),
            *rows,
            ("p-value", f"{upper_tail(deviance, df):.4g}"),
        ]
    if adjusted_df is not None and adjusted_df != df:
        rows.append(("Adjusted df", number_text(adjusted_df)))
        if deviance is not None:
            rows.append(("Adjusted p", f"{upper_tail(deviance, adjusted_df):.4g}"))
    return rows


def _notes(estimate: TableEstimate, adjusted_df: int | None) -> list[str]:
    figures, sizes, notes = estimate.figures, estimate.distribution.layout.sizes, []
    scaled = () if estimate.start is None else estimate.start.variables
    free = np.setdiff1d(np.flatnonzero(sizes > 1), [*estimate.margins.values, *scaled])
    if len(free):
        names = list(estimate.levels)
        notes.append(f"In no margin, so fitted as uniform: {[names[v] for v in free]}.")
    if figures.empty_cells:
        notes.append(
            f"Empty cells in the margins: {figures.empty_cells:,}. df leaves out levels that "
            "never occur, and is not adjusted for other zeros."
        )
    if adjusted_df is None:
        notes.append("The df that is adjusted for zeros is not known for this fit.")
    elif adjusted_df != figures.df and figures.deviance is not None:
        notes.append("Use the adjusted test, which counts only the cells with a positive fit.")
    if figures.deviance is None:
        notes.append("Fitted to margins alone: G^2, Pearson and the p-value need the data.")
    elif figures.df and math.floor(figures.n / SPARSE) < full_size(sizes):
        notes.append(f"The mean count per cell is below {SPARSE}: do not trust the p-value.")
    return notes
