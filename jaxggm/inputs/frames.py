"""Tables and arrays of any library, as NumPy arrays of real numbers with NaN for missing cells."""

import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxggm.errors import InputError

_REAL_KINDS = "biuf"


class Table(NamedTuple):
    """Data whose columns are converted only when taken, so that the others may hold anything."""

    labels: Sequence[Hashable] | None
    width: int
    take: Callable[[np.ndarray], np.ndarray]


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` without the import: a library that is not loaded made no objects."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def foreign_frame(data: Any) -> Any:
    """A frame of Polars, pyarrow or the like as Narwhals's, or None for anything else.

    Narwhals takes 25 ms to import, which those who pass arrays or pandas do not pay.
    """
    if is_instance(data, "pandas", "DataFrame") or not hasattr(type(data), "columns"):
        return None
    import narwhals.stable.v2 as narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def as_table(data: Any) -> Table:
    """Recognise a frame, a mapping of columns or a two-dimensional array."""
    if isinstance(data, Table):
        return data
    if is_instance(data, "pandas", "DataFrame"):
        return Table(data.columns.tolist(), data.shape[1], lambda at: _from_pandas(data, at))
    if (frame := foreign_frame(data)) is not None:
        return _by_column(frame.columns, lambda label: _from_foreign(frame[label]))
    if isinstance(data, Mapping):
        return _by_column(list(data), data.__getitem__)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _by_column(data.dtype.names, data.__getitem__)
    x = real_array(data, "data")
    if x.ndim != 2:
        hint = "; use data.reshape(-1, 1) for one variable" if x.ndim == 1 else ""
        hint = "; for maps, give a jaxggm.Grid as the graph" if x.ndim > 2 else hint
        raise InputError(
            f"data must have a row per observation and a column per variable, "
            f"but its shape is {x.shape}{hint}"
        )
    return Table(None, x.shape[1], lambda at: x if _is_all(at, x.shape[1]) else x[:, at])


def real_array(values: Any, what: str) -> np.ndarray:
    """`values` as a boolean, integer or float array; one that is already so is not copied."""
    if hasattr(values, "tocsr"):
        raise InputError(f"{what} is a sparse matrix; pass a dense one, made with .toarray()")
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, real_array(values.data, what))
    if is_instance(values, "pandas", "Series") and not _is_real(values.dtype):
        values = values.astype(object).where(values.notna(), None)
    array = _as_numpy(values, what)
    if array.dtype.kind in _REAL_KINDS:
        return array
    if array.dtype.kind == "V" and np.can_cast(array.dtype, np.float64):  # such as bfloat16
        return array.astype(np.float64)
    cells = array.ravel().tolist() if array.dtype.kind in "OUS" else array.ravel()[:1]
    for place, cell in enumerate(cells):
        if array.dtype.kind in "mM" or not _is_number(cell):
            raise InputError(_not_a_number(what, array, cells, place))
    return np.where(np.equal(array, None), np.nan, array).astype(np.float64)  # type: ignore[call-overload]


def _as_numpy(values: Any, what: str) -> np.ndarray:
    if isinstance(values, np.memmap):
        return values
    if hasattr(values, "__dlpack__") and not isinstance(values, np.ndarray):
        try:
            return np.from_dlpack(values, device="cpu")
        except (BufferError, RuntimeError, TypeError, ValueError):
            # Older producers know no `device`, and DLPack lacks some dtypes and layouts.
            if not hasattr(values, "__array__"):
                return np.from_dlpack(values)
    try:
        return np.asarray(values)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be read as an array of numbers: {error}") from error


def _is_number(cell: Any) -> bool:
    return cell is None or isinstance(cell, Real | Decimal | np.bool_)


def _reads_as_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return cell is None
    return True


def _not_a_number(what: str, array: np.ndarray, cells: Any, first: int) -> str:
    """Describe the cell that spoils the array, which is seldom a numeral kept as text."""
    if array.ndim == 0:
        return f"{what} must be a table or an array of numbers, not {type(cells[0]).__name__}"
    if any("ImportId" in str(cell) for cell in cells[: 3 * array[:1].size]):
        return (
            f"{what} starts with the question text and the import code of a survey export; "
            f"read the file with pandas.read_csv(path, skiprows=[1, 2])"
        )
    place = first
    if array.dtype.kind in "OUS":
        place = next((k for k, cell in enumerate(cells) if not _reads_as_number(cell)), first)
    where = np.unravel_index(place, array.shape)
    column = f", column {where[1]}" if array.ndim == 2 else ""
    return (
        f"{what} holds {cells[place]!r} at row {where[0]}{column} (counted from 0), which is not "
        f"a real number; convert it to numbers, with NaN for missing values, or leave it out"
    )


def _is_real(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in _REAL_KINDS


def _is_all(positions: np.ndarray, width: int) -> bool:
    return np.array_equal(positions, np.arange(width))


def _from_pandas(frame: Any, positions: np.ndarray) -> np.ndarray:
    if not _is_all(positions, frame.shape[1]):
        frame = frame.iloc[:, positions]
    if all(dtype.kind in _REAL_KINDS for dtype in set(frame.dtypes)):
        if all(map(_is_real, set(frame.dtypes))):
            return frame.to_numpy(dtype=np.float64)
        return frame.to_numpy(dtype=np.float64, na_value=np.nan)
    return _stack(list(frame.items()))


def _from_foreign(column: Any) -> Any:
    # Through a list, the cells of a text, date or nested column reach the message as they are.
    if column.dtype.is_numeric():
        return column.to_numpy()
    return np.fromiter(column.to_list(), object, len(column))


def _by_column(labels: Sequence[Hashable], column: Callable[[Any], Any]) -> Table:
    def take(positions: np.ndarray) -> np.ndarray:
        return _stack([(labels[v], column(labels[v])) for v in positions.tolist()])

    return Table(labels, len(labels), take)


def _stack(columns: list[tuple[Hashable, Any]]) -> np.ndarray:
    arrays = [real_array(values, f"column {label!r}") for label, values in columns]
    for (label, _), array in zip(columns, arrays, strict=True):
        if array.shape != (arrays[0].size,):
            raise InputError(
                f"column {label!r} has shape {array.shape}, "
                f"but every column must be a vector of {arrays[0].size} values"
            )
    return np.array(arrays, dtype=np.float64).T
