"""A copy of the user's table, of the same type, with new values in some columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxggm.inputs.frames import foreign_frame, is_instance, real_array
from jaxggm.inputs.sketch import is_gap


def rewritten(data: Any, positions: np.ndarray, values: np.ndarray) -> Any:
    """`data`, with its columns at `positions` replaced by those of the float64 array `values`.

    A column of floats keeps its dtype, and any other that is replaced becomes float64.
    """
    if is_instance(data, "pandas", "DataFrame"):
        return _pandas(data, positions, values)
    if (frame := foreign_frame(data)) is not None:
        result = _foreign(frame, positions, values)
        return result.lazy() if is_instance(data, "polars", "LazyFrame") else result
    if isinstance(data, Mapping):
        names = list(data)
        pairs = zip(positions.tolist(), values.T, strict=True)
        return {**data, **{names[v]: like(data[names[v]], new) for v, new in pairs}}
    if isinstance(data, np.ndarray) and data.dtype.names:
        columns = rewritten({name: data[name] for name in data.dtype.names}, positions, values)
        result = np.empty(len(data), [(name, column.dtype) for name, column in columns.items()])
        for name, column in columns.items():
            result[name] = column
        return result.view(np.recarray) if isinstance(data, np.recarray) else result
    whole = np.array(real_array(data, "data"), dtype=np.float64)
    whole[:, positions] = values
    return like(data, whole)


def missing_cells(data: Any, position: int) -> np.ndarray:
    """Which cells are missing in a named column of any dtype."""
    if is_instance(data, "pandas", "DataFrame"):
        return data.iloc[:, position].isna().to_numpy()
    if (frame := foreign_frame(data)) is not None:
        column = frame[frame.columns[position]].to_list()
    else:
        column = data[list(data if isinstance(data, Mapping) else data.dtype.names)[position]]
    return np.array([cell is np.ma.masked or is_gap(cell) for cell in column], dtype=bool)


def _pandas(frame: Any, positions: np.ndarray, values: np.ndarray) -> Any:
    import pandas as pd

    # Joining whole blocks takes far less time than setting thousands of columns one by one.
    numbered = frame.set_axis(range(frame.shape[1]), axis=1)
    new = pd.DataFrame(values, index=frame.index, columns=positions)
    dtypes = zip(positions.tolist(), frame.dtypes.iloc[positions], strict=True)
    if narrow := {v: dtype for v, dtype in dtypes if dtype.kind == "f" and dtype != np.float64}:
        new = new.astype(narrow)
    result = pd.concat([numbered.drop(columns=positions), new], axis=1)[numbered.columns]
    result = result.set_axis(frame.columns, axis=1)
    result.attrs = frame.attrs
    return result


def _foreign(frame: Any, positions: np.ndarray, values: np.ndarray) -> Any:
    from narwhals.stable.v2 import Float64, new_series

    old = [frame[frame.columns[v]] for v in positions.tolist()]
    return frame.with_columns(
        new_series(
            c.name, new, c.dtype if c.dtype.is_float() else Float64, backend=c.implementation
        )
        for c, new in zip(old, values.T, strict=True)
    ).to_native()


def like(old: Any, new: np.ndarray) -> Any:
    """`new` in the container of `old`, which is an array or a column."""
    if isinstance(old, list | tuple):
        return new.tolist()
    dtype = old.dtype if getattr(getattr(old, "dtype", None), "kind", "") == "f" else np.float64
    if is_instance(old, "pandas", "Series"):
        return type(old)(new, index=old.index, name=old.name, dtype=dtype)
    if is_instance(old, "xarray", "DataArray"):
        copy = old.copy(data=new.astype(dtype))
        # Whole numbers that were packed to the range of the old values may not hold the new.
        packed = np.dtype(old.encoding.get("dtype", float)).kind in "iu"
        return copy.drop_encoding() if packed else copy
    if isinstance(old, np.ma.MaskedArray):
        return np.ma.masked_array(new.astype(dtype), np.isnan(new), fill_value=old.fill_value)
    return new.astype(dtype) if isinstance(old, np.ndarray) else _like_tensor(old, new)


def _like_tensor(old: Any, new: np.ndarray) -> Any:
    if is_instance(old, "torch", "Tensor"):
        return old.new_tensor(new) if old.is_floating_point() else old.double().new_tensor(new)
    if hasattr(old, "__array_namespace__"):
        arrays = old.__array_namespace__()
        floating = arrays.isdtype(old.dtype, "real floating")
        return arrays.asarray(new, dtype=old.dtype if floating else None)
    return new
