"""pandas frames that the caller holds."""

from typing import Any

import numpy as np
import scipy.sparse

from .files.containers import texts
from .files.messages import listed, quoted
from .source import InMemory, Source, float_dtype


def frame_source(frame: Any) -> Source:
    import pandas

    is_sparse = [isinstance(t, pandas.SparseDtype) and t.fill_value == 0 for t in frame.dtypes]
    source = InMemory(_sparse(frame) if is_sparse and all(is_sparse) else _dense(frame))
    if all(isinstance(name, str) for name in frame.columns):
        source.column_names = list(frame.columns)
    if not frame.index.equals(pandas.RangeIndex(len(frame))):
        source.row_names = texts(frame.index)
    return source


def _sparse(frame: Any) -> Any:
    columns = [column.array for _, column in frame.items()]
    indptr = np.cumsum([0, *(column.npoints for column in columns)])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    values = np.concatenate([column.sp_values for column in columns])
    return scipy.sparse.csc_array((values, rows, indptr), frame.shape)


def _dense(frame: Any) -> Any:
    if all(isinstance(t, np.dtype) and t.kind in "biufc" for t in set(frame.dtypes)):
        return frame.to_numpy(np.result_type(bool, *set(frame.dtypes)))
    columns = [(name, _numbers(column)) for name, column in frame.items()]
    if others := [quoted(str(name)) for name, numbers in columns if numbers is None]:
        raise ValueError(
            f"the frame has columns that are not numeric: {listed(others)}. "
            "Drop them, or make them the index"
        )
    return np.column_stack([numbers for _, numbers in columns])


def _numbers(column: Any) -> Any:
    """The column as a NumPy array with NaN for what is missing, or None if it is not numeric."""
    import pandas

    dtype = column.dtype
    if isinstance(dtype, pandas.SparseDtype):
        return _numbers(column.sparse.to_dense())
    if dtype.kind in "biuf":
        plain = getattr(dtype, "numpy_dtype", dtype)
        return column.to_numpy(float_dtype(plain), na_value=np.nan)
    held = pandas.api.types.infer_dtype(column, skipna=True)
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        return column.to_numpy(object, na_value=np.nan).astype(np.float64)
    return None
