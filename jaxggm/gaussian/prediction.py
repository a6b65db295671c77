"""A fit as a distribution: the likelihood of new rows, their missing values, and draws."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxggm import memory
from jaxggm.arrays.moments import host_moments
from jaxggm.arrays.sampling import sample
from jaxggm.arrays.workers import placed
from jaxggm.errors import InputError
from jaxggm.gaussian.fitted import Fitted
from jaxggm.gaussian.missing.expectation import Rows, Sample
from jaxggm.gaussian.uses import check_use
from jaxggm.graph.model import Graph
from jaxggm.graph.patterns import entries, renumbering, scales
from jaxggm.inputs.frames import Table, as_table
from jaxggm.inputs.maps import Maps, Vector, as_field
from jaxggm.inputs.observations import match_table, observations
from jaxggm.inputs.rewriting import missing_cells, rewritten
from jaxggm.inputs.scalars import whole_number
from jaxggm.report.messages import check_choice

SCORE_MISSING = ("drop", "ml", "raise")


def score(fit: Fitted, data: Any, missing: str = "drop") -> float:
    """The mean log-likelihood of the rows of `data` that `missing` keeps."""
    check_choice("missing", missing, SCORE_MISSING)
    check_use("score", fit.parts)
    table = as_table(data if (field := _as_field(fit, data)) is None else field.rows)
    positions = _columns(fit, table)
    x = _values(fit, table, positions)
    if missing == "ml":
        x = x[~np.isnan(x).all(axis=1)]
        if len(x) == 0:
            raise InputError("data has no observed value of the fit's variables")
        rows, k, log_det = _standardised(fit, x)
        sample = Sample(rows, None)
        return sample.expect(np.zeros(len(positions)), k, log_det).log_likelihood - sample.log_scale
    if missing == "drop" and len(x) and np.isnan(x).any(axis=1).all():
        raise InputError('every row has a missing value; score what they have with missing="ml"')
    nodes = None if _by_position(fit, table) else Graph(fit.nodes, fit.graph.edges[:0])
    new = observations(table, nodes, missing=missing, choices=SCORE_MISSING)
    rank, (i, j) = np.argsort(np.argsort(positions)), entries(fit.graph)
    mean, s = host_moments(rank[fit.graph.edges], new.x)
    shift = mean[rank] - fit.data.mean
    return fit.log_likelihood_of(np.append(s[rank], s[fit.graph.p :]) + shift[i] * shift[j])


def impute(
    fit: Fitted,
    data: Any,
    standard_deviations: bool,
    calibration: Callable[[np.ndarray], float] = lambda gaps: 1.0,
) -> Any:
    """`data` with conditional means in its gaps, and if asked for their standard deviations.

    Those are multiplied by the `calibration` of the gaps.
    """
    if (field := _as_field(fit, data)) is not None:
        found = impute(fit, field.rows, standard_deviations, calibration)
        if not standard_deviations:
            return field.rewritten(found)
        return field.rewritten(found[0]), field.rewritten(found[1], np.nan)
    check_use("impute", fit.parts)
    table = as_table(data)
    positions = _columns(fit, table)
    x = _values(fit, table, positions)
    rows, k, log_det = _standardised(fit, x)
    filled = rows.fill(np.zeros(x.shape[1]), k, log_det, np.ones(len(rows.absent)), variances=True)
    gaps, changed = np.isnan(x), rows.absent.any(axis=0)
    x = x.astype(np.float64)
    x[gaps] = (rows.centre + rows.scale * filled.z)[rows.absent]
    result = rewritten(data, positions[changed], x[:, changed])
    if not standard_deviations:
        return result
    assert filled.variances is not None
    spread = np.zeros((len(x), table.width))
    spread[np.ix_(rows.has_holes, positions)] = rows.scale * np.sqrt(filled.variances)
    spread *= calibration(gaps)
    for other in np.setdiff1d(np.arange(table.width), positions).tolist():
        spread[missing_cells(data, other), other] = np.nan
    return result, rewritten(data, np.arange(table.width), spread)


def _as_field(fit: Fitted, data: Any) -> Maps | Vector | None:
    """A fit on a grid takes maps. It and a fit with ties also take one row as a vector."""
    plain = fit.recipe.grid is None and fit.recipe.ties is None
    return None if plain else as_field(data, fit.recipe.grid, fit.nodes)


def _by_position(fit: Fitted, table: Table) -> bool:
    return table.labels is None or isinstance(fit.nodes, range)


def _columns(fit: Fitted, table: Table) -> np.ndarray:
    """The column of each variable of the fit."""
    graph = fit.graph
    if not _by_position(fit, table):
        found, positions = match_table(Graph(fit.nodes, graph.edges[:0]), table.labels, table.width)
        return positions[renumbering(graph, found, "data")]
    if table.width != graph.p:
        raise InputError(
            f"data has {table.width} columns, but the fit has {graph.p} variables; "
            f"without names on both sides, columns are matched by position"
        )
    return np.arange(graph.p)


def _values(fit: Fitted, table: Table, positions: np.ndarray) -> np.ndarray:
    """The fit's variables, of which any may be missing in every row."""
    x = table.take(positions)
    for row, column in np.argwhere(np.isinf(x))[:1]:
        raise InputError(
            f"data has an infinite value in column {fit.nodes[column]!r} at row {row} "
            f"(counted from 0); correct it, or make it NaN if missing"
        )
    return x


def _standardised(fit: Fitted, x: np.ndarray) -> tuple[Rows, np.ndarray, float]:
    """The rows, the precision and its log determinant, in units that give it a unit diagonal."""
    diagonal = fit.k[: fit.graph.p]
    rows = Rows(fit.graph, x, fit.mean, diagonal**-0.5, fit.plan)
    log_det = fit.estimate.log_det - float(np.log(diagonal).sum())
    return rows, fit.k / scales(fit.graph, fit.k), log_det


def draw(fit: Fitted, count: int, seed: int) -> Any:
    """`count` rows from the fitted model."""
    check_use("sample", fit.parts)
    count = whole_number("count", count, least=0)
    seed = whole_number("seed", seed, least=0, most=2**63 - 1)
    memory.require(3 * 8 * count * fit.graph.p, f"a sample of {count:,} rows")
    with placed():
        rows = np.asarray(sample(jax.random.key(seed), fit.plan, fit.k, (count,)))
    rows = rows + fit.data.mean
    if isinstance(fit.nodes, range):
        return rows
    import pandas as pd

    return pd.DataFrame(rows, columns=list(fit.nodes), copy=False)
