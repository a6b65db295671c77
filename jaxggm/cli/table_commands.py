"""The commands for categorical data. Each reads its files, calls the library, and reports."""

import math
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jaxggm
from jaxggm.cli.commands import EVERY_COLUMN, refuse_flags
from jaxggm.cli.output import Report, aligned, attributes, unused_name
from jaxggm.errors import ConvergenceWarning, InputError
from jaxggm.inputs.files.cell_files import Cases, read_cases, read_sample, read_start
from jaxggm.inputs.files.copies import copy_of
from jaxggm.inputs.files.loading import find_listed
from jaxggm.inputs.files.source import Dialect

MAX_WRITTEN_CELLS = 10**7

_FIGURES = (
    "n levels converged iterations residual deviance pearson df p_value "
    "adjusted_df log_likelihood aic bic margins"
)


def table(args: Namespace, dialect: Dialect) -> Report:
    """The fit of a log-linear model, whose margins are given or searched for."""
    if args.select:
        fixed = {"start": None, "tol": 1e-8, "max_iter": None}
        refuse_flags(args, fixed, "cannot be used with --select")
    else:
        search = EVERY_COLUMN | {"criterion": "bic", "direction": "both"}
        refuse_flags(args, search, "is about the search, and needs --select")
    if args.graph is not None:
        refuse_flags(args, EVERY_COLUMN, "is not allowed with margins, which name the variables")
    columns = {"chosen": args.columns, "excluded": args.exclude, "gaps": args.missing == "drop"}
    cases = read_cases(args.data, args.graph, dialect, args.counts, **columns)
    if lost := len(cases.data) - len(cases.data.dropna()):
        message = f"dropped {lost} of {len(cases.data)} rows that have missing values"
        warnings.warn(message, stacklevel=1)
    names = variables = [name for name in cases.data.columns if name != cases.counts]
    if args.marginal is not None:
        names = [names[k] for k in find_listed("--marginal", args.marginal, [*map(str, names)])]
    wanted = args.marginal is not None or args.out is not None
    if wanted and math.prod(cases.data[name].nunique() for name in names) > MAX_WRITTEN_CELLS:
        raise InputError(
            f"the table of fitted counts has more than {MAX_WRITTEN_CELLS:,} cells; "
            "name fewer variables with --marginal"
        )
    fit = _fitted(args, dialect, cases, variables)

    def fitted() -> pd.DataFrame:
        cells = pd.MultiIndex.from_product([fit.levels[name] for name in names], names=names)
        frame = cells.to_frame(index=False)
        frame["fitted_count" if "fitted" in names else "fitted"] = fit.marginal(names).ravel()
        return frame

    def text() -> str:
        return fit.summary() + ("" if args.marginal is None else f"\n\n{aligned(fitted())}")

    def json() -> dict[str, Any]:
        return attributes(fit, _FIGURES) | ({} if args.marginal is None else {"marginal": fitted()})

    return Report(text, json, fitted, converged=fit.converged)


def _fitted(args: Namespace, dialect: Dialect, cases: Cases, variables: list[Any]) -> Any:
    data, margins, counts = cases
    if args.select:
        options = attributes(args, "criterion direction")
        return jaxggm.select_table(data.dropna(), margins, counts=counts, **options)
    start = None if args.start is None else read_start(args.start, dialect, variables, counts)
    options = attributes(args, "tol max_iter missing")
    return jaxggm.fit_table(data, margins, counts=counts, start=start, **options)


def rake(args: Namespace, dialect: Dialect) -> Report:
    """The data with a weight for each row."""
    sample = read_sample(args.data, args.targets, dialect, args.weights, args.missing == "drop")
    options = attributes(args, "tol bounds missing")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        raked = jaxggm.rake(sample.data, sample.targets, weights=sample.weights, **options)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    converged = not any(warning.category is ConvergenceWarning for warning in caught)
    every, weights = np.asarray(raked), np.asarray(raked[raked == raked])
    if lost := len(every) - len(weights):
        message = f"{lost:,} of {len(every):,} rows have missing values, and get no weight"
        warnings.warn(message, stacklevel=1)
    effective = weights.sum() ** 2 / (weights**2).sum()

    def text() -> str:
        return (
            f"Raked {len(weights):,} rows to a total of {weights.sum():,.6g}"
            f"{'' if converged else ' (NOT CONVERGED)'}\n"
            f"Weights from {weights.min():.6g} to {weights.max():.6g}; "
            f"effective sample size {effective:,.1f}"
        )

    def json() -> dict[str, Any]:
        figures = {"n": len(weights), "converged": converged, "effective_size": effective}
        return figures | {"weights": every}

    def weighted() -> pd.DataFrame:
        rows = copy_of(sample.table)
        rows[unused_name("weight", rows.columns)] = every
        return rows

    return Report(text, json, weighted, converged=converged, rows=True)
