"""Tables that a program stored with their types: SPSS, Stata, R, Parquet, Feather and NumPy.

A file is known by its first bytes, so it may have any name, be compressed or come through a pipe.
"""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError
from jaxggm.inputs.files.cells import clean_name
from jaxggm.inputs.files.source import Dialect, Source, require_size
from jaxggm.report.messages import warn

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_CELLS = 2**16
_CELL_BYTES = 8


class Stored(NamedTuple):
    """A table, whether its columns are `named`, and by column the `labels` of its codes.

    `meanings` are like them, but only a copy shows them: R's labels and dates are read as numbers.
    `coded` lists the columns in which the file tells reasons for a missing value apart.
    """

    frame: pd.DataFrame
    named: bool = True
    labels: Mapping[str, Mapping[Any, str]] = {}
    meanings: Mapping[str, Mapping[Any, str]] = {}
    coded: Sequence[str] = ()

    def rows(self) -> Iterator[list[str]]:
        """The names, if any, and then each row as a text file would have it."""
        if self.named:
            yield [str(name) for name in self.frame.columns]
        step = max(1, _BLOCK_CELLS // max(1, self.frame.shape[1]))
        for start in range(0, len(self.frame), step):
            block = self.frame.iloc[start : start + step]
            cells = np.where(block.isna().to_numpy(), "NA", block.to_numpy(dtype=object))
            yield from ([_text(cell) for cell in row] for row in cells)

    def numbers(self, places: Sequence[int]) -> np.ndarray | None:
        """A copy of these columns, unless it takes their text to read them or to find a fault."""
        columns = self.frame.iloc[:, list(places)]
        if not all(dtype.kind in "biuf" for dtype in set(columns.dtypes)):
            return None
        values = columns.astype(np.float64).to_numpy(copy=True)
        return None if np.isinf(values).any() else values

    def labelled(self, column: str | int, levels: list[str], copy: bool = False) -> list[str]:
        """The levels by their labels, where that keeps them apart."""
        given = self.labels.get(str(column)) or (self.meanings if copy else {}).get(str(column), {})
        labels = {_text(code): text for code, text in given.items()}
        if not labels:
            return levels
        named = [clean_name(labels.get(level, level)) for level in levels]
        return named if len(set(named)) == len(levels) else levels


def _text(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return repr(float(cell)).removesuffix(".0")
    return str(cell)


def read_stored(source: Source, dialect: Dialect) -> Stored | None:
    """The table in such a file, or None for any other."""
    kind = next((kind for kind in _KINDS if re.match(_KINDS[kind][0], source.content)), None)
    if kind is None:
        return None
    _, package, read = _KINDS[kind]
    try:
        library = import_module(package)
    except ImportError as error:
        raise InputError(
            f"{source.name} is {kind}, which takes {package.split('.')[0]} to read: "
            "pip install 'jaxggm[files]', or save it as CSV"
        ) from error
    try:
        stored = read(library, source, dialect)
    except (InputError, MemoryError):
        raise
    # Each library has errors of its own, and passes on those of the parsers under it.
    except Exception as error:
        raise InputError(
            f"cannot read {source.name} as {kind} ({type(error).__name__}: {error}). It may be "
            "damaged or cut short, or hold more than a plain table; save the table as CSV."
        ) from error
    _require_cells(source, *stored.frame.shape)
    return stored._replace(frame=_with_row_names(stored.frame) if stored.named else stored.frame)


def _require_cells(source: Source, rows: int, columns: int) -> None:
    require_size(source.name, _CELL_BYTES * rows * columns, source.limit)


def _with_row_names(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index becomes columns, and row names a first column with no name, as in a CSV."""
    if frame.index.names == [None] and frame.index.dtype.kind in "iu":
        return frame
    return frame.reset_index(
        names=[name or "" for name in frame.index.names], allow_duplicates=True
    )


def _parquet(parquet: Any, source: Source, _: Dialect) -> Stored:
    file = parquet.ParquetFile(io.BytesIO(source.content))
    about = file.metadata
    _require_cells(source, about.num_rows, about.num_columns)
    size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    require_size(source.name, size, source.limit)
    return _from_batches(file.iter_batches(use_threads=False), file.schema_arrow, source)


def _feather(dataset: Any, source: Source, _: Dialect) -> Stored:
    import pyarrow as pa

    buffer = pa.py_buffer(source.content)
    if source.content.startswith(b"FEA1"):
        from pyarrow.feather import read_feather

        return Stored(read_feather(pa.BufferReader(buffer)))
    file = pa.ipc.open_file(buffer)
    rows = dataset.IpcFileFormat().make_fragment(buffer).count_rows()
    _require_cells(source, rows, len(file.schema))
    return _from_batches(map(file.get_batch, range(file.num_record_batches)), file.schema, source)


def _from_batches(batches: Iterator[Any], schema: Any, source: Source) -> Stored:
    import pandas as pd
    import pyarrow as pa

    kept, size = [], 0
    for batch in batches:
        kept.append(batch)
        size += batch.nbytes
        require_size(source.name, size, source.limit)
    # Beside a gap, long integers would become floats and lose their last digits.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
    table = pa.Table.from_batches(kept, schema)
    return Stored(table.to_pandas(use_threads=False, types_mapper=exact))


def _spss_or_stata(pyreadstat: Any, source: Source, dialect: Dialect) -> Stored:
    read = pyreadstat.read_sav if source.content.startswith(b"$FL") else pyreadstat.read_dta
    read = partial(read, encoding=dialect.encoding)
    _, about = read(io.BytesIO(source.content), metadataonly=True, user_missing=True)
    coded = list(about.missing_ranges)
    _require_cells(source, about.number_rows or 0, about.number_columns)
    # An SPSS file need not say how many rows it has.
    most = source.limit // (_CELL_BYTES * max(1, about.number_columns)) + 1
    rows = 0 if about.number_rows else most
    frame, about = read(io.BytesIO(source.content), row_limit=rows)
    return Stored(frame, labels=about.variable_value_labels, coded=coded)


def _r(rdata: Any, source: Source, dialect: Dialect) -> Stored:
    workspace = source.content.startswith(b"RD")
    usual = rdata.conversion.DEFAULT_CLASS_MAP

    def frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
        meant = {str(name): v for name, v in columns.items() if isinstance(v, _Meant)}
        plain = {name: v.values if name in meant else _flat(v) for name, v in columns.items()}
        result = usual["data.frame"](plain, attributes)
        result.attrs["meanings"] = {name: v.meanings for name, v in meant.items()}
        return result

    classes = {**usual, "data.frame": frame, **_R_CLASSES}
    # They are about classes, such as the tibble, that are read as what they are built on.
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(source.content, extension=".rda" if workspace else ".rds")
        encoding = dialect.encoding or parsed.extra.encoding or "utf-8"
        convert = rdata.conversion.SimpleConverter(classes, default_encoding=encoding).convert
        found = _workspace(parsed.object, convert) if workspace else convert(parsed)
    return _from_matrix(_chosen_table(found, source, dialect))


def _chosen_table(found: Any, source: Source, dialect: Dialect) -> Any:
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(name): value for name, value in objects.items() if getattr(value, "ndim", 0) == 2}
    names = sorted(tables, key=lambda name: not hasattr(tables[name], "columns"))
    if not names:
        raise InputError(f"{source.name} holds no data frame or matrix; save one with saveRDS")
    if isinstance(found, dict) and dialect.sheet not in (None, *names):
        raise InputError(f"{source.name} has no table {dialect.sheet!r}, only {names}")
    name = dialect.sheet if dialect.sheet in names else names[0]
    if dialect.sheet is None and len(names) > 1:
        message = f"of the tables {names}, {name!r} is read; --sheet names another"
        warn(f"{source.name}: {message}")
    return tables[name]


def _workspace(link: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """The objects in a chain of named pairs, but for those that rdata cannot convert."""
    objects = {}
    while link.tag is not None:
        with suppress(AssertionError, NotImplementedError, TypeError, ValueError):
            objects[convert(link.tag)] = convert(link.value[0])
        link = link.value[1]
    return objects


def _flat(column: Any) -> Any:
    """R's `scale` leaves a column as a matrix of one column."""
    return np.ravel(column) if getattr(column, "shape", ())[1:] == (1,) else column


class _Meant(NamedTuple):
    """A column of R whose numbers stand for something else."""

    values: Any
    meanings: Mapping[Any, str]


def _haven(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A column that haven read from SPSS or Stata, whose codes for missing are still in it."""
    labels = attributes.get("labels", np.zeros(0))
    names = labels.coords[labels.dims[0]].values if hasattr(labels, "coords") else ()
    meanings = dict(zip(np.asarray(labels).tolist(), map(str, names), strict=False))
    if values.dtype.kind not in "iuf":
        return _Meant(values, meanings)
    values = np.ma.filled(values.astype(np.float64), np.nan)
    low, high = attributes.get("na_range", (np.nan, np.nan))
    coded = np.isin(values, attributes.get("na_values", ())) | ((low <= values) & (values <= high))
    return _Meant(np.where(coded, np.nan, values), meanings)


def _times(unit: str, values: Any, attributes: Mapping[str, Any]) -> _Meant:
    """Days or seconds since 1970. A time is shown with its offset from UTC."""
    import pandas as pd

    numbers = np.unique(np.ma.masked_invalid(values).compressed())
    if unit == "D":
        texts = np.floor(numbers).astype(np.int64).astype("M8[D]").astype(str)
    else:
        times = pd.DatetimeIndex(np.rint(1e6 * numbers).astype("M8[us]"), tz="UTC")
        with suppress(KeyError, ValueError):  # The zone is absent or unknown.
            times = times.tz_convert(str(attributes["tzone"][0]) or "UTC")
        texts = times.astype(str)
    return _Meant(values, dict(zip(numbers.tolist(), texts, strict=True)))


def _integer64(values: Any, _: Mapping[str, Any]) -> Any:
    """bit64, which data.table uses for long identifiers, keeps their bits in doubles."""
    import pandas as pd

    bits = np.ascontiguousarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)


_R_CLASSES = {
    "haven_labelled_spss": _haven,
    "haven_labelled": _haven,
    "Date": partial(_times, "D"),
    "POSIXct": partial(_times, "s"),
    "integer64": _integer64,
}


def _from_matrix(matrix: Any) -> Stored:
    import pandas as pd

    if isinstance(matrix, pd.DataFrame):
        return Stored(matrix, meanings=matrix.attrs.pop("meanings", {}))
    if isinstance(matrix, np.ndarray):
        return Stored(pd.DataFrame(matrix), named=matrix.dtype.names is not None)
    # rdata gives a matrix with dimnames as a labelled array.
    frame = matrix.to_pandas().rename_axis(index=None, columns=None)
    return Stored(frame, named=matrix.dims[1] in matrix.coords)


def _npy(numpy: Any, source: Source, _: Dialect) -> Stored:
    array = numpy.load(io.BytesIO(source.content), allow_pickle=False)
    if array.ndim != (1 if array.dtype.names else 2) or array.dtype.kind == "c":
        raise InputError(f"{source.name} must hold one two-dimensional array of real numbers")
    return _from_matrix(array.astype(array.dtype.newbyteorder("="), copy=False))


_KINDS = {
    "an SPSS file": (rb"\$FL[23]@\(#\)", "pyreadstat", _spss_or_stata),
    "a Stata file": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "pyreadstat", _spss_or_stata),
    "an R data file": (rb"(RD[XA][23]\n)?(X\n\x00\x00|A\n[23]\n\d{6}\n\d{6}\n)", "rdata", _r),
    "a Parquet file": (rb"PAR1\x15", "pyarrow.parquet", _parquet),
    "a Feather file": (rb"ARROW1\x00|FEA1\x00", "pyarrow.dataset", _feather),
    "a NumPy file": (rb"\x93NUMPY", "numpy", _npy),
}
