"""What the summary of a Gaussian fit says."""

import numpy as np

from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.saturated import fit_indices, printed_tail
from jaxggm.gaussian.tied.inference import columns
from jaxggm.gaussian.tied.ties import Ties
from jaxggm.graph.patterns import partial_correlations
from jaxggm.report.summary import SHOWN_EDGES, Page, strongest


def page_of(fit: Fitted) -> Page:
    """The summary of a fit."""
    if fit.recipe.ties is not None:
        return _tied_page(fit, fit.recipe.ties)
    graph = fit.graph
    values = partial_correlations(graph, fit.k)
    shown, caption = strongest(values)
    rows: list[tuple[str, ...]] = [
        (str(fit.nodes[i]), str(fit.nodes[j]), f"{values[e]:.4f}", f"{fit.k[graph.p + e]:.5g}")
        for e, (i, j) in zip(shown.tolist(), graph.edges[shown].tolist(), strict=True)
    ]
    header = ("source", "target", "partial correlation", "precision")
    return Page("Gaussian graphical model", _figures(fit), caption, header, rows, _notes(fit))


def _tied_page(fit: Fitted, ties: Ties) -> Page:
    """In place of the edges, the table has the terms, and the covariates if there are any."""
    rows: list[tuple[str, ...]] = []
    notes, left = _notes(fit), 0
    for part in ("K",) if ties.covariates is None else ("K", "mean"):
        every = list(zip(*columns(fit, part == "mean"), strict=True))
        left += len(every[SHOWN_EDGES:])
        for name, estimate, error in every[:SHOWN_EDGES]:
            rows.append((part, str(name), f"{estimate:.6g}", f"{error:.3g}"))
    if ties.covariates is None:
        notes.append(
            f"The criteria count the {fit.graph.p:,} means, which those of a fit without ties "
            f"leave out; to set the two side by side, use compare."
        )
    caption = f"Coefficients, but for {left:,} more" if left else "Coefficients"
    header = ("of", "name", "estimate", "std error")
    return Page("Gaussian model with tied parameters", _figures(fit), caption, header, rows, notes)


def _figures(fit: Fitted) -> list[tuple[str, str]]:
    gaps, kind = fit.data.gaps, "empty" if fit.recipe.missing == "ml" else "incomplete"
    dropped = f" ({fit.data.dropped:,} {kind} rows dropped)" if fit.data.dropped else ""
    by_em = gaps is not None and fit.recipe.ties is None
    method = f"EM with {fit.estimate.method}" if by_em else fit.estimate.method
    outcome = "converged in" if fit.estimate.converged else "NOT CONVERGED after"
    steps = f"{fit.estimate.iterations:,} iteration{'' if fit.estimate.iterations == 1 else 's'}"
    size = f"{fit.n:,.1f}, effective" if fit.recipe.is_survey else f"{fit.n:,.12g}"
    return [
        ("Variables", f"{fit.graph.p:,}"),
        ("Edges", f"{fit.graph.m:,}"),
        ("Observations", f"{size}{dropped}"),
        *([] if gaps is None else [("Missing values", f"{gaps.cells:,}")]),
        ("Method", f"{method}, {outcome} {steps} (residual {fit.estimate.residual:.1e})"),
        ("Log-likelihood", f"{fit.log_likelihood:.3f}"),
        ("AIC", f"{fit.aic:.3f}"),
        ("BIC", f"{fit.bic:.3f}"),
        *_against_saturated(fit),
    ]


def _against_saturated(fit: Fitted) -> list[tuple[str, str]]:
    (log_det, obstacle), p = fit.data.saturated.outcome(), fit.graph.p
    deviance, df = fit.deviance, fit.df
    if log_det is None or deviance is None or df is None:
        return [("Deviance", f"not available: the full covariance matrix is {obstacle}")]
    line = f"{deviance:.3f} on {df:,} df"
    if not fit.is_maximum:
        return [("Deviance", line)]
    p_value = printed_tail(deviance, df)
    line += f", p {f'= {p_value:.4g}' if p_value >= 1e-16 else '< 1e-16'}"
    if fit.recipe.ties is not None:
        return [("Deviance", line)]
    if fit.data.gaps is None:
        baseline = fit.n * (float(np.log(fit.data.s[:p]).sum()) - log_det)
    else:
        baseline = deviance + 2 * (fit.log_likelihood - fit.n * fit.data.gaps.baseline)
    indices = fit_indices(deviance, df, baseline, p * (p - 1) // 2, fit.n)
    shown = ((name, "not defined" if x is None else f"{x:.3f}") for name, x in indices.items())
    return [("Deviance", line), *shown]


def _notes(fit: Fitted) -> list[str]:
    notes = []
    if fit.recipe.ridge:
        notes.append(
            f"Fitted with ridge={fit.recipe.ridge:g}: this is not the maximum-likelihood "
            f"estimate, and its deviance is not chi-square."
        )
    if fit.recipe.penalised:
        notes.append(
            f"Fitted with penalty={fit.estimate.penalty:.4g}: this is not the maximum-likelihood "
            f"estimate, so it has no p-values. lasso(..., refit=True) gives that estimate."
        )
    if fit.recipe.search is not None:
        notes.append(
            f"The graph was found by {fit.recipe.search}. Tests that take it as known overstate "
            f"the evidence; bootstrap(..., reselect=True) repeats the search."
        )
    if fit.recipe.is_survey:
        notes.append(
            "The sample size is the effective one of the survey weights. Criteria and tests ignore "
            "clusters and strata; bootstrap takes replicate weights, which allow for them."
        )
    if fit.recipe.correlation != "pearson":
        ordinal = fit.recipe.ordinal
        kinds = "" if ordinal is None else f" ({ordinal.sum():,} ordinal variables)"
        notes.append(
            f"Fitted to {fit.parts['correlation']}{kinds}{', pairwise' * fit.data.incomplete}: the "
            f"precision is on the scale of correlations, the likelihood treats them as Pearson's, "
            f"and there are no p-values."
        )
    elif "pairwise" in fit.parts:
        notes.append(
            "Covariances are pairwise, and incomplete rows count in full: "
            "the likelihood, the criteria and the tests are approximate, and the tests reject "
            'true models far too often. Use missing="ml".'
        )
    if fit.data.gaps is not None and fit.recipe.penalised:
        notes.append(
            "The lasso was solved for the saturated EM covariance. The likelihood and the criteria "
            "are those of the observed values."
        )
    # Only a lasso that was stored in format 2 is like this.
    if "ml" in fit.parts and fit.data.gaps is None:
        notes.append(
            "The covariance is the saturated EM estimate, taken as that of complete rows: "
            "the likelihood and the criteria are approximate."
        )
    return notes
