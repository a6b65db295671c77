"""The commands for Gaussian models. Each reads its files, calls the library, and reports."""

from __future__ import annotations

import os
from argparse import Namespace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxggm
from jaxggm.cli.commands import EVERY_COLUMN, refuse_flags
from jaxggm.cli.output import Report, aligned, attributes, unused_name
from jaxggm.cli.wording import as_flags
from jaxggm.errors import InputError
from jaxggm.inputs.files.loading import Problem, read_covariance, read_observations
from jaxggm.inputs.files.source import Dialect
from jaxggm.inputs.frames import as_table
from jaxggm.report.messages import listed, warn

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = "n nodes method converged iterations residual log_likelihood deviance df p_value aic bic"
_NO_LASSO: dict[str, Any] = {"penalty": None, "refit": False}
_NO_STEPS: dict[str, Any] = {"direction": "both"}
_NO_SEARCH = EVERY_COLUMN | _NO_LASSO | _NO_STEPS | {"search": None, "gamma": 0.5}


def fit(args: Namespace, dialect: Dialect) -> Report:
    """The fit of a known graph."""
    return _fit_report(_fitted(args, _problem(args, dialect, args.graph)), args.standard_errors)


def select(args: Namespace, dialect: Dialect) -> Report:
    """The fit that a stepwise search ends with."""
    return _fit_report(_selected(args, dialect)[1])


def lasso(args: Namespace, dialect: Dialect) -> Report:
    """The fit of the graphical lasso."""
    problem = _problem(args, dialect, args.graph)
    options = attributes(args, "refit criterion gamma tol") | _sample(args, problem)
    found = jaxggm.lasso(problem.data, args.penalty, within=problem.graph, **options)
    report = _fit_report(found)
    return report._replace(json=lambda: report.json() | attributes(found, "penalty path"))


def bootstrap(args: Namespace, dialect: Dialect) -> Report:
    """Intervals for the partial correlations."""
    options, search = attributes(args, "kind seed method tol reselect"), None
    model: Any
    if args.reselect:
        refuse_flags(args, {"ridge": 0.0}, "cannot be used with --reselect")
        problem, model, search = _searched(args, dialect)
    else:
        unused = _NO_SEARCH | {"criterion": "bic" if args.criterion else None}
        refuse_flags(args, unused, "is about the search, and needs --reselect")
        problem = _problem(args, dialect, args.graph)
        model, options["ridge"] = problem.graph, args.ridge
    options |= _sample(args, problem)
    options["frequencies"] = options.pop("weights")
    boot = jaxggm.bootstrap(problem.data, model, args.resamples, **options)
    intervals = boot.intervals(args.level)
    how = "" if search is None else f"Each resample repeated {search}\n"
    count, fitted = len(boot.converged), int(boot.converged.sum())

    def text() -> str:
        return (
            f"Resampling ({args.kind}): {fitted:,} of {count:,} resamples have a fit\n"
            f"{how}\n"
            f"Partial correlations with {100 * args.level:g}% intervals\n{aligned(intervals)}"
        )

    def json() -> dict[str, Any]:
        counts = {"resamples": count, "converged": fitted, "intervals": intervals}
        return attributes(args, "kind seed level") | counts | ({"search": search} if search else {})

    return Report(text, json, lambda: intervals, lambda: boot.plot(level=args.level), fitted > 0)


def impute(args: Namespace, dialect: Dialect) -> Report:
    """The data with their gaps filled."""
    import pandas as pd

    from jaxggm.inputs.files.copies import copy_of

    problem = _problem(args, dialect, args.graph)
    model = _fitted(args, problem)
    given = as_table(problem.data)
    values = pd.DataFrame(given.take(np.arange(given.width)), columns=given.labels)
    gaps = int(values.isna().to_numpy().sum())

    def table() -> pd.DataFrame:
        if args.standard_deviations:
            filled, spread = model.impute(values, standard_deviations=True)
        else:
            filled, spread = model.impute(values), values.iloc[:, :0]
        _warn_of_range(values, filled)
        others = values.iloc[:, :0] if problem.table is None else copy_of(problem.table)
        whole = pd.concat([filled, others.loc[:, ~others.columns.isin(filled.columns)]], axis=1)
        if problem.table is not None:
            # Back into the order of the file, where the names of other columns may repeat.
            order = np.argsort(~others.columns.isin(filled.columns), kind="stable")
            whole = whole.iloc[:, np.argsort(order)]
        names = [unused_name(f"{name}_sd", whole.columns) for name in spread.columns]
        return pd.concat([whole, spread.set_axis(names, axis=1)], axis=1)

    def text() -> str:
        return _summary(model) + (f"\n\nFilled {gaps:,} missing values" if model.converged else "")

    def json() -> dict[str, Any]:
        return _fit_report(model).json() | {"imputed": gaps}

    return Report(text, json, table, converged=model.converged, rows=True)


def _warn_of_range(given: pd.DataFrame, filled: pd.DataFrame) -> None:
    """A Gaussian model knows no limits, so it may fill in a negative concentration."""
    excess = np.maximum(given.min() - filled, filled - given.max()) / (given.max() - given.min())
    if counts := {name: count for name, count in (excess > 0).sum().items() if count}:
        worst = excess.max().idxmax()
        warn(
            f"{sum(counts.values()):,} of the filled values lie outside the observed range of "
            f"their column, in {listed(list(counts), range(len(counts)), 4)}: {worst!r} runs from "
            f"{given[worst].min():.6g} to {given[worst].max():.6g}, and gets "
            f"{filled[worst][excess[worst].idxmax()]:.6g}. Where that is impossible, transform "
            "the column first, such as by its logarithm."
        )


def _problem(args: Namespace, dialect: Dialect, graph: str | None) -> Problem:
    if graph is not None:
        refuse_flags(args, EVERY_COLUMN, "is not allowed with a graph, which names the variables")
    columns = vars(args).get("columns"), vars(args).get("exclude")
    if vars(args).get("covariance") is None:
        flag = "--weights" if args.survey_weights is None else "--survey-weights"
        weights = args.weights if args.survey_weights is None else args.survey_weights
        gaps = args.missing != "raise"
        return read_observations(args.data, graph, dialect, weights, *columns, gaps=gaps, flag=flag)
    if args.weights is not None or args.missing in ("ml", "pairwise"):
        raise InputError("--weights and --missing are about rows of data, not --covariance")
    unused = {"survey_weights": None, "correlation": "pearson"}
    refuse_flags(args, unused, "is about rows of data, not --covariance")
    return read_covariance(args.data, graph, dialect, *columns)


def _sample(args: Namespace, problem: Problem) -> dict[str, Any]:
    """The arguments that say what the data are."""
    if vars(args).get("covariance") is None:
        kind = "weights" if args.survey_weights is None else "survey_weights"
        return {"weights": None, kind: problem.weights} | attributes(args, "missing correlation")
    return {"n": args.covariance}


def _fitted(args: Namespace, problem: Problem) -> jaxggm.Fit:
    call: Any = jaxggm.fit_covariance if vars(args).get("covariance") else jaxggm.fit
    options = attributes(args, "method tol max_iter ridge") | _sample(args, problem)
    return call(problem.data, graph=problem.graph, **options)


def _searched(args: Namespace, dialect: Dialect) -> tuple[Problem, jaxggm.Fit, str]:
    """The search that `bootstrap --reselect` repeats, and its description."""
    from jaxggm.gaussian.result import fitted_of

    args.criterion = args.criterion or ("ebic" if args.search == "lasso" else "bic")
    if args.search == "lasso":
        refuse_flags(args, _NO_STEPS, "is about --search select")
        problem = _problem(args, dialect, args.graph)
        options = attributes(args, "refit criterion gamma tol") | _sample(args, problem)
        found, start = jaxggm.lasso(problem.data, args.penalty, **options), ", among all pairs"
    else:
        refuse_flags(args, _NO_LASSO, "needs --search lasso")
        problem, found = _selected(args, dialect)
        start = "" if args.graph is None else f", from {args.graph}"
        start += "" if args.search else " (for the lasso, say --search lasso)"
    return problem, found, f"{fitted_of(found).recipe.search}{start}"


def _selected(args: Namespace, dialect: Dialect) -> tuple[Problem, jaxggm.Fit]:
    from_lasso = args.graph == "lasso" and not os.path.isfile("lasso")
    problem = _problem(args, dialect, None if from_lasso else args.graph)
    options = attributes(args, "criterion gamma") | _sample(args, problem)
    start = jaxggm.lasso(problem.data, refit=True, **options) if from_lasso else problem.graph
    return problem, jaxggm.select(problem.data, start, direction=args.direction, **options)


def _summary(model: jaxggm.Fit) -> str:
    """The notes advise flags. The tables, which are indented, hold the user's names."""
    lines = model.summary().split("\n")
    return "\n".join(line if line.startswith(" ") else as_flags(line) for line in lines)


def _fit_report(model: jaxggm.Fit, standard_errors: bool = False) -> Report:
    edges = cache(lambda: model.edge_table(standard_errors))

    def text() -> str:
        if not standard_errors:
            return _summary(model)
        return f"{_summary(model)}\n\nStandard errors of the precision\n{aligned(edges())}"

    def json() -> dict[str, Any]:
        return attributes(model, _FIGURES) | {"edges": edges()}

    def table() -> pd.DataFrame:
        import pandas as pd

        # With a line for each vertex that has no edge, the file reads back as the same graph.
        joined = {*edges()["source"], *edges()["target"]}
        lone = pd.DataFrame({"source": [v for v in model.nodes if v not in joined]}, dtype=object)
        return pd.concat([edges().astype({"source": object, "target": object}), lone])

    return Report(text, json, table, model.plot, model.converged)
