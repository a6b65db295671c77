"""What the commands write: files that are replaced whole or not at all, CSV and JSON."""

from __future__ import annotations

import json
import math
import os
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxggm.cli.interrupt import ctrl_c
from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import guard_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

PICTURES = (".png", ".svg", ".pdf")
_NOT_TEXT = (".xlsx", ".xls", ".ods", ".json", ".npy", ".parquet", ".graphml", ".mtx", *PICTURES)


def check_outputs(out: str | None, plot: str | None, inputs: Iterable[str]) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    taken = [path for path in inputs if os.path.isfile(path)]
    for flag, path in (("--out", out), ("--plot", plot)):
        if path is None:
            continue
        suffix = Path(path).suffix.lower()
        if flag == "--plot" and suffix not in PICTURES:
            raise InputError(f"--plot {path}: the name must end in {', '.join(PICTURES)}")
        if flag == "--out" and suffix in _NOT_TEXT:
            raise InputError(f"--out {path}: the file is written as CSV; end its name in .csv")
        target = Path(os.path.realpath(path))
        if target.is_dir() or path.endswith(os.sep):
            raise InputError(f"{flag} {path} is a folder; name a file in it")
        if _is_device(path):
            continue
        if not target.parent.is_dir():
            raise InputError(f"{flag} {path}: the folder {target.parent} does not exist")
        if target.exists() and any(target.samefile(other) for other in taken):
            raise InputError(f"{flag} {path} would overwrite an input; choose another name")
        if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
            raise InputError(f"{flag} {path}: the file or its folder is read-only")
    if plot is not None:
        from jaxggm.report.plots import require_matplotlib

        require_matplotlib()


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
    """Write a table in which every name stays text when a spreadsheet opens it."""

    def guard(value: object) -> object:
        return guard_name(value) if isinstance(value, str) else value

    table = table.rename(columns=guard)
    for column in table.select_dtypes(exclude="number"):
        table[column] = table[column].astype(object).map(guard)
    separator = "\t" if path.lower().removesuffix(".gz").endswith(".tsv") else ","
    with replacing(path) as draft:
        table.to_csv(draft, sep=separator, index=False)


def write_plot(path: str, draw: Callable[[], Axes]) -> None:
    """Save the figure that `draw` makes, with no screen."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure: Any = draw().figure
        try:
            # An SVG keeps names as text, which the viewer's fonts can show in any script.
            with replacing(path) as draft, matplotlib.rc_context({"svg.fonttype": "none"}):
                figure.savefig(draft, dpi=150, bbox_inches="tight")
        finally:
            pyplot.close(figure)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if "missing from" not in message:
            warnings.warn(message, stacklevel=1)
        elif not path.lower().endswith(".svg"):
            warnings.warn(f"{path}: the font lacks some letters; plot to .svg", stacklevel=1)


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
