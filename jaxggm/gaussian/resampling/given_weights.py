"""Resamples that the user brings: counts of their own, or a survey's replicate weights."""

from typing import Any

import numpy as np

from jaxggm.errors import InputError
from jaxggm.gaussian.chunks import chunks
from jaxggm.gaussian.recipe import Recipe
from jaxggm.inputs.frames import real_array
from jaxggm.inputs.scalars import number
from jaxggm.report.messages import warn

# So many of the resamples show what kind they are.
_EXAMINED = 64


def checked_table(weights: Any, name: str, rows: int) -> np.ndarray:
    """`(resamples, rows)` weights."""
    values = real_array(weights, name)
    if values.ndim != 2 or values.shape[1] != rows or len(values) == 0:
        turned = f"; pass {name}.T" if values.ndim == 2 and len(values) == rows else ""
        raise InputError(
            f"{name} must have shape (resamples, {rows}), with a row of counts for each resample "
            f"and a column for each row of data, not shape {values.shape}{turned}"
        )
    for some in chunks(*values.shape):
        start, block = some.start, values[some]
        if len(bad := np.argwhere(~np.isfinite(block) | (block < 0))):
            raise InputError(
                f"{name} must be finite and not negative, but resample {start + bad[0, 0]} has "
                f"{block[tuple(bad[0])]} for row {bad[0, 1]}"
            )
    return values


def checked_scale(scale: Any, replicates: Any, counts: Any, recipe: Recipe) -> float | None:
    """The factor of the sum of squares of the `replicates`, if there are any."""
    if replicates is None:
        if scale is not None:
            raise InputError("replicate_scale belongs to replicate_weights, and there are none")
        return None
    if counts is not None:
        raise InputError("weights and replicate_weights are both resamples; give one of them")
    if not recipe.is_survey:
        raise InputError(
            "replicate_weights vary about the weights of the whole sample; give those as "
            "survey_weights"
        )
    if scale is None:
        raise InputError(
            "replicate_weights need the replicate_scale that the survey publishes. For R "
            "replicates it is (R - 1) / R for a simple jackknife, 1 / R for balanced half-samples, "
            "1 / (R (1 - rho)^2) with Fay's factor rho, and 4 / R for successive differences"
        )
    return number("replicate_scale", scale)


def warn_of_replicates(counts: np.ndarray) -> None:
    """Warn of counts that look like a survey's replicate weights.

    Counts, and the weights of a Bayesian bootstrap, are alike for all rows on average, and vary by
    about their own mean. Replicate weights keep each row's own size, or hardly vary.
    """
    some = counts[:_EXAMINED].astype(np.float64)
    if len(some) < 2 or not (mean := some.mean()):
        return
    within = some.var(axis=0, ddof=1).mean() / mean**2
    between = some.mean(axis=0).var() / mean**2 - within / len(some)
    fractional = bool((some % 1).any())
    if (fractional or mean > 3) and (
        between > 0.05 + 2 * within / len(some) or within < 0.3 or mean > 3
    ):
        warn(
            "weights are taken as counts of resampled rows, about the unweighted estimate, but "
            "look like a survey's replicate weights; pass those as replicate_weights, with "
            "survey_weights and replicate_scale"
        )


def warn_of_factors(replicates: np.ndarray, weights: np.ndarray) -> None:
    """Warn of replicates that do not vary about the survey weights, as bare factors do not."""
    typical = replicates.mean(axis=0)
    if len(replicates) < 4 or not typical.any():
        return
    typical, weights = typical / typical.mean(), weights / weights.mean()
    if np.square(typical - 1).mean() < np.square(typical - weights).mean() / 2 - 1e-6:
        warn(
            "replicate_weights do not follow survey_weights, so they look like factors; they must "
            "be whole weights, so multiply each replicate by survey_weights"
        )
