"""The five commands. Each reads its files, calls the library, and reports what came of it."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import jaxggm
from jaxggm.cli.cache import compilation_cache
from jaxggm.cli.loading import find_listed, read_cases, read_covariance, read_observations
from jaxggm.cli.output import as_json, check_outputs, write_csv, write_plot
from jaxggm.errors import InputError
from jaxggm.inputs.files.graph_files import read_graph
from jaxggm.inputs.files.sheet import Dialect
from jaxggm.memory import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_WRITTEN_CELLS = 10**7


class Report(NamedTuple):
    """What a command can show. Each part is made only if a flag asks for it."""

    text: Callable[[], str]
    json: Callable[[], dict[str, Any]]
    table: Callable[[], pd.DataFrame] | None = None
    picture: Callable[[], Axes] | None = None
    converged: bool = True


def run(args: Namespace) -> bool:
    """Run a command, and say whether its fit converged."""
    if args.data == args.graph == "-":
        raise InputError("only one of the two files can be standard input")
    check_outputs(args.out, args.plot, [path for path in (args.data, args.graph) if path])
    with compilation_cache(not args.no_cache):
        report = _COMMANDS[args.command](args)
        shown = as_json(report.json()) if args.json else report.text()
        try:
            _write_files(args, report)
        finally:
            # A full disk must not cost the result of a long fit.
            print(shown)
    return report.converged


def _write_files(args: Namespace, report: Report) -> None:
    if not report.converged:
        for path in filter(None, (args.out, args.plot)):
            warnings.warn(f"{path} is not written, since the fit did not converge", stacklevel=1)
        return
    if args.out is not None and report.table:
        write_csv(args.out, report.table())
    if args.plot is not None and report.picture:
        write_plot(args.plot, report.picture)


def _dialect(args: Namespace) -> Dialect:
    return Dialect(**{field.name: getattr(args, field.name) for field in fields(Dialect)})


def _fit(args: Namespace) -> Report:
    options = {name: getattr(args, name) for name in ("method", "tol", "max_iter", "ridge")}
    if args.covariance is None:
        data, graph, weights = read_observations(
            args.data, args.graph, _dialect(args), args.weights, gaps=args.missing != "raise"
        )
        fit = jaxggm.fit(data, graph, weights=weights, missing=args.missing, **options)
    elif args.weights is not None or args.missing == "pairwise":
        raise InputError("--weights and --missing are about rows of data, not --covariance")
    else:
        data, graph, _ = read_covariance(args.data, args.graph, _dialect(args))
        fit = jaxggm.fit_covariance(data, args.covariance, graph, **options)
    return _fit_report(fit, args.standard_errors)


def _select(args: Namespace) -> Report:
    chosen = {"chosen": args.columns, "excluded": args.exclude, "gaps": args.missing != "raise"}
    data, start, weights = read_observations(
        args.data, args.graph, _dialect(args), args.weights, **chosen
    )
    options = {name: getattr(args, name) for name in ("criterion", "direction", "gamma", "missing")}
    return _fit_report(jaxggm.select(data, start, weights=weights, **options), False)


def _fit_report(fit: jaxggm.Fit, standard_errors: bool) -> Report:
    edges = fit.edge_table(standard_errors)

    def text() -> str:
        if not standard_errors:
            return fit.summary()
        return f"{fit.summary()}\n\nStandard errors of the precision\n{_aligned(edges)}"

    def json() -> dict[str, Any]:
        names = "n nodes method converged iterations residual log_likelihood deviance df p_value"
        return _attributes(fit, f"{names} aic bic") | {"edges": edges}

    def table() -> pd.DataFrame:
        # With a line for each vertex that has no edge, the file reads back as the same graph.
        joined = {*edges["source"], *edges["target"]}
        lone = pd.DataFrame({"source": [v for v in fit.nodes if v not in joined]}, dtype=object)
        return pd.concat([edges.astype({"source": object, "target": object}), lone])

    return Report(text, json, table, fit.plot, fit.converged)


def _bootstrap(args: Namespace) -> Report:
    data, graph, _ = read_observations(args.data, args.graph, _dialect(args))
    options = {name: getattr(args, name) for name in ("kind", "seed", "method", "tol")}
    boot = jaxggm.bootstrap(data, graph, args.resamples, **options)
    intervals = boot.intervals(args.level)
    count, fitted = len(boot.converged), int(boot.converged.sum())

    def text() -> str:
        return (
            f"Resampling ({args.kind}): {fitted:,} of {count:,} resamples have a fit\n\n"
            f"Partial correlations with {100 * args.level:g}% intervals\n{_aligned(intervals)}"
        )

    def json() -> dict[str, Any]:
        counts = {"resamples": count, "converged": fitted, "intervals": intervals}
        return _attributes(args, "kind seed level") | counts

    def picture() -> Axes:
        from jaxggm.report.plots import draw_intervals

        return draw_intervals(intervals)

    return Report(text, json, lambda: intervals, picture, fitted > 0)


def _table(args: Namespace) -> Report:
    data, margins, counts = read_cases(args.data, args.graph, _dialect(args), args.counts)
    names = [name for name in data.columns if name != counts]
    if args.marginal is not None:
        names = [names[k] for k in find_listed("--marginal", args.marginal, [*map(str, names)])]
    wanted = args.marginal is not None or args.out is not None
    if wanted and math.prod(data[name].nunique() for name in names) > MAX_WRITTEN_CELLS:
        raise InputError(
            f"the table of fitted counts has more than {MAX_WRITTEN_CELLS:,} cells; "
            "name fewer variables with --marginal"
        )
    fit = jaxggm.fit_table(data, margins, counts=counts, tol=args.tol, max_iter=args.max_iter)

    def table() -> pd.DataFrame:
        cells = pd.MultiIndex.from_product([fit.levels[name] for name in names], names=names)
        frame = cells.to_frame(index=False)
        frame["fitted_count" if "fitted" in names else "fitted"] = fit.marginal(names).ravel()
        return frame

    def text() -> str:
        return fit.summary() + ("" if args.marginal is None else f"\n\n{_aligned(table())}")

    def json() -> dict[str, Any]:
        figures = "n levels converged iterations residual deviance pearson df p_value"
        return _attributes(fit, figures) | ({} if args.marginal is None else {"marginal": table()})

    return Report(text, json, table, converged=fit.converged)


def _inspect(args: Namespace) -> Report:
    from jaxggm.arrays.describe import describe

    graph, _ = read_graph(args.graph, args.encoding, None)
    figures = describe(graph, method=args.method, triangulation=args.triangulation)

    def text() -> str:
        lines = {_FIGURES.get(k, k.replace("_", " ")): _figure(k, v) for k, v in figures.items()}
        width = max(map(len, lines))
        return "\n".join(f"{name:<{width}}  {value}" for name, value in lines.items())

    def picture() -> Axes:
        from jaxggm.report.plots import draw_junction_tree

        chosen = "auto" if figures["triangulation"] == "mcs" else figures["triangulation"]
        return draw_junction_tree(graph, triangulation=chosen)

    return Report(text, lambda: figures, picture=picture)


_COMMANDS = {
    "fit": _fit,
    "bootstrap": _bootstrap,
    "select": _select,
    "table": _table,
    "inspect": _inspect,
}
_FIGURES = {"p": "variables", "m": "edges", "memory_bytes": "memory"}


def _figure(name: str, value: Any) -> str:
    if name == "memory_bytes":
        return readable(value)
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def _attributes(holder: object, names: str) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in names.split()}


def _aligned(table: pd.DataFrame) -> str:
    """Every row of a table, with names to the left and numbers to the right."""
    columns = []
    for title, values in table.items():
        numeric = values.dtype.kind == "f"
        cells = [str(title), *(f"{value:.6g}" if numeric else str(value) for value in values)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return "\n".join("  " + "  ".join(row) for row in zip(*columns, strict=True))
