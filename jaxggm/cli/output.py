"""What the commands write: files that are replaced whole or not at all, CSV, JSON and text."""

from __future__ import annotations

import csv
import gzip
import json
import math
import os
import re
import secrets
import shutil
import sys
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxggm.cli.interrupt import ctrl_c
from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import guard_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

PICTURES = (".png", ".svg", ".pdf")
_STORED = (".npy", ".parquet", ".feather", ".sav", ".dta", ".rds", ".rdata")
_NOT_TEXT = (".xlsx", ".xls", ".ods", ".json", ".graphml", ".mtx", *_STORED, *PICTURES)
_PACKED = (".gz", ".bz2", ".xz", ".zip", ".tar")
# What a spreadsheet would run: a formula, or a sign before a call, a link or a cell's address.
_RUNS = re.compile(r"\s*(=.|[-+@].*([^\W\d]\d*\(|\|.*!|\b[A-Za-z]{1,3}\$?\d))", re.DOTALL)
# What a reader may take for a comment, a hint, padding or a separator, unless it is in quotes.
_NEEDS_QUOTES = re.compile(r"^([ #\x1a]|```|sep=)|[;|\t\r]")


class Report(NamedTuple):
    """What a command can show. Each part is made only if a flag asks for it."""

    text: Callable[[], str]
    json: Callable[[], dict[str, Any]]
    table: Callable[[], pd.DataFrame] | None = None
    picture: Callable[[], Axes] | None = None
    converged: bool = True
    rows: bool = False
    """Whether the table is the user's own data, which are printed if no file is to take them."""


def check_outputs(out: str | None, plot: str | None, inputs: Iterable[str]) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    taken = []
    for path in inputs:
        with suppress(AttributeError, OSError, ValueError):  # It is a formula, or no file.
            taken.append(os.stat(sys.stdin.fileno() if path == "-" else path))
    if out is not None:
        if Path(out).suffix.lower() in _NOT_TEXT:
            raise InputError(f"--out {out}: the file is written as CSV; end its name in .csv")
        _check_target("--out", out, taken)
    if plot is not None:
        if Path(plot).suffix.lower() not in PICTURES:
            raise InputError(f"--plot {plot}: the name must end in {', '.join(PICTURES)}")
        _check_target("--plot", plot, taken)
        import_module("jaxggm.report.canvas")  # It says what to install.


def _check_target(flag: str, path: str, taken: list[os.stat_result]) -> None:
    target = Path(os.path.realpath(path))
    if target.is_dir() or path.endswith(os.sep):
        raise InputError(f"{flag} {path} is a folder; name a file in it")
    if _is_device(path):
        return
    if not target.parent.is_dir():
        raise InputError(f"{flag} {path}: the folder {target.parent} does not exist")
    if target.exists() and any(os.path.samestat(target.stat(), other) for other in taken):
        raise InputError(f"{flag} {path} would overwrite an input; choose another name")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        raise InputError(f"{flag} {path}: the file or its folder is read-only")


def _is_device(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def replacing(path: str) -> Iterator[Path]:
    """A draft that takes the place of `path` if the block ends well. It has the same suffix."""
    if _is_device(path):
        yield Path(path)
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".jaxggm-{secrets.token_hex(6)}{Path(path).suffix}")
    with ctrl_c(clean_up=True):
        try:
            yield draft
            with open(draft, "rb+") as stream:
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from error
        finally:
            draft.unlink(missing_ok=True)


def write_csv(path: str, table: pd.DataFrame) -> None:
    """Write a table, compressed if the name says so."""
    name, packing = Path(path).name, Path(path).suffix.lower()
    inner = name[: -len(packing)] if packing in _PACKED else name
    options = csv_options(table) | {"sep": "\t" if inner.lower().endswith(".tsv") else ","}
    # An archive records the name of what it holds, and pandas would take that of the draft.
    with replacing(path) as draft:
        if packing == ".gz":
            with open(draft, "wb") as raw, gzip.GzipFile(inner, "wb", fileobj=raw) as stream:
                table.to_csv(stream, **options)
        elif packing in (".zip", ".tar"):
            member = inner if Path(inner).suffix else f"{inner}.csv"
            table.to_csv(
                draft, compression={"method": packing[1:], "archive_name": member}, **options
            )
        else:
            table.to_csv(draft, **options)


def csv_options(table: pd.DataFrame) -> dict[str, Any]:
    """The arguments of `to_csv` with which the table reads back as it is."""
    texts = (column.unique() for _, column in table.items() if column.dtype.kind not in "biuf")
    tricky = any(_NEEDS_QUOTES.search(str(cell)) for cell in chain(table.columns, *texts))
    return {"index": False, "quoting": csv.QUOTE_NONNUMERIC if tricky else csv.QUOTE_MINIMAL}


def guarded(table: pd.DataFrame, copy: bool) -> pd.DataFrame:
    """The table with every name kept as text; in a `copy`, only what a spreadsheet would run."""

    def guard(value: object) -> object:
        if not isinstance(value, str):
            return value
        return (f"'{value}" if _RUNS.match(value) else value) if copy else guard_name(value)

    table = table.rename(columns=guard)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biuf":
            table.isetitem(place, table.iloc[:, place].astype(object).map(guard))
    return table


def write_plot(path: str, draw: Callable[[], Axes]) -> None:
    """Save the figure that `draw` makes, with no screen."""
    from jaxggm.report.canvas import pyplot

    pyplot.switch_backend("agg")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure: Any = draw().figure
        try:
            # An SVG keeps names as text, which the viewer's fonts can show in any script.
            with replacing(path) as draft, pyplot.rc_context({"svg.fonttype": "none"}):
                figure.savefig(draft, dpi=150, bbox_inches="tight")
        finally:
            pyplot.close(figure)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if "missing from" not in message:
            warnings.warn(message, stacklevel=1)
        elif not path.lower().endswith(".svg"):
            warnings.warn(f"{path}: the font lacks some letters; plot to .svg", stacklevel=1)


def aligned(table: pd.DataFrame) -> str:
    """Every row of a table, with names to the left and numbers to the right."""
    columns = []
    for title, values in table.items():
        numeric = values.dtype.kind == "f"
        cells = [str(title), *(f"{value:.6g}" if numeric else str(value) for value in values)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return "\n".join("  " + "  ".join(row) for row in zip(*columns, strict=True))


def unused_name(name: str, taken: Container[Any]) -> str:
    """A name for a new column: this one, or else with the first number that makes it new."""
    return next(new for k in count(1) if (new := f"{name}_{k}" if k > 1 else name) not in taken)


def attributes(holder: object, names: str) -> dict[str, Any]:
    """The attributes of a result, or the arguments, whose names stand between spaces."""
    return {name: getattr(holder, name) for name in names.split()}


def as_json(result: dict[str, Any]) -> str:
    """One object of strict JSON, in which a number that is not finite is null."""
    return json.dumps(_plain(result), allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    # The df of a large table has more digits than Python, or any reader of JSON, accepts.
    if isinstance(value, int) and value.bit_length() > 1023:
        return None
    return None if isinstance(value, float) and not math.isfinite(value) else value
