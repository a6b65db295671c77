"""What every command does: check the paths, get its report, print it and write its files."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from jaxggm.cli.cache import compilation_cache
from jaxggm.cli.output import (
    Report,
    as_json,
    check_outputs,
    csv_options,
    guarded,
    write_csv,
    write_plot,
)
from jaxggm.errors import InputError
from jaxggm.inputs.files.source import Dialect

# Each command is the function of its name in gaussian_commands or here, imported only if it is run.
_MODULES = {"table": "table_commands", "rake": "table_commands", "inspect": "graph_commands"}
EVERY_COLUMN: dict[str, Any] = {"columns": None, "exclude": None}


def run(args: Namespace) -> bool:
    """Run a command, and say whether its fit converged."""
    given = vars(args)
    paths = [*map(given.get, ("data", "graph", "start")), *given.get("targets", ())]
    if paths.count("-") > 1:
        raise InputError("only one of the files can be standard input")
    check_outputs(args.out, args.plot, [path for path in paths if path])
    dialect = Dialect(
        **{field.name: given[field.name] for field in fields(Dialect) if field.name in given}
    )
    module = import_module(f"jaxggm.cli.{_MODULES.get(args.command, 'gaussian_commands')}")
    with compilation_cache(not args.no_cache):
        report = getattr(module, args.command)(args, dialect)
        shown = _shown(args, report)
        try:
            _write_files(args, report)
        finally:
            # A full disk must not cost the result of a long fit.
            print(shown)
    return report.converged


def _shown(args: Namespace, report: Report) -> str:
    if args.json:
        return as_json(report.json())
    if report.rows and report.table and report.converged and args.out is None:
        table = guarded(report.table(), True)
        text = table.to_csv(lineterminator="\n", **csv_options(table))[:-1]
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        if text.encode(encoding, "replace").decode(encoding) != text:
            sys.stdout.reconfigure(encoding="utf-8")  # type: ignore[union-attr]
        return text
    return report.text()


def _write_files(args: Namespace, report: Report) -> None:
    if not report.converged:
        for path in filter(None, (args.out, args.plot)):
            warnings.warn(f"{path} is not written, since the fit did not converge", stacklevel=1)
        return
    if args.out is not None and report.table:
        write_csv(args.out, guarded(report.table(), report.rows))
    if args.plot is not None and report.picture:
        write_plot(args.plot, report.picture)


def refuse_flags(args: Namespace, defaults: Mapping[str, object], reason: str) -> None:
    """Refuse a flag that would have no effect."""
    for name, default in defaults.items():
        if getattr(args, name, default) != default:
            raise InputError(f"--{name.replace('_', '-')} {reason}")
