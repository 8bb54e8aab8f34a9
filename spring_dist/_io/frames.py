"""pandas frames that the caller holds."""

from typing import Any

import numpy as np
import scipy.sparse

from .files.columns import SAMPLED_ROWS, Column, examined, guess_roles, row_name
from .files.containers import texts
from .files.long import Coded, Entries, long_source
from .files.messages import Caution, Refusal, listed, quoted
from .files.options import Options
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


def frame_table_source(frame: Any, options: Options) -> Source:
    """The frame, with its columns judged as a file's are."""
    if options.long:
        return long_source([entries_of(long_columns(frame, options))])
    kept, naming, notes = data_places(frame, options)
    source = frame_source(frame.iloc[:, kept])
    if naming and (source.row_names is None or options.label_columns is not None):
        labels = zip(*(texts(frame.iloc[:, place]) for place in naming), strict=True)
        source.row_names = list(map(row_name, labels))
    source.notes = notes
    return source


def data_places(frame: Any, options: Options) -> tuple[list[int], list[int], list[str]]:
    """The columns that are data, those that name the rows, and the notes on that."""
    import pandas

    names, first = _names(frame), frame.iloc[:SAMPLED_ROWS]
    roles = options.roles(names, len(names), lambda: guess_roles(_sample(first)))
    rest = sorted(set(range(len(names))) - roles.left_out - {*roles.naming})
    is_numeric = list(map(pandas.api.types.is_numeric_dtype, frame.dtypes))
    dropped = [p for p in rest if not is_numeric[p] and _numbers(first.iloc[:, p]) is None]
    if not (kept := [place for place in rest if place not in dropped]):
        raise Refusal("none of its columns is left as data. See --label-columns")
    note = Caution(f"Columns of text left out: {listed(quoted(names[p]) for p in dropped)}.")
    return kept, roles.naming, roles.notes + [note] * bool(dropped)


def cautions_on(frame: Any) -> list[str]:
    """For a frame whose columns are all to be features. A long table is refused."""
    return guess_roles(_sample(frame), is_kept=True).notes


def _sample(frame: Any) -> list[Column]:
    columns = []
    for place in examined(range(frame.shape[1])):
        name, cells = frame.columns[place], frame.iloc[:, place].iloc[:SAMPLED_ROWS]
        name = name if isinstance(name, str) else None
        if (numbers := _numbers(cells)) is None:
            columns.append(Column(place, name, texts(cells), np.full(len(cells), np.nan), True))
        else:
            columns.append(Column(place, name, numbers.tolist(), numbers.astype(float), False))
    return columns


def long_columns(frame: Any, options: Options) -> Any:
    """The three that are asked for, of a pandas or Dask frame. They may lie in its index."""
    levels = {*getattr(frame, "_meta", frame).index.names} - {*frame.columns, None}
    frame = frame.reset_index() if levels & {*(options.long or ())} else frame
    return frame.iloc[:, options.long_places(_names(frame), len(frame.columns))]


def _names(frame: Any) -> list[str]:
    """A number stands for a position from 1, as everywhere, even where it is also a name."""
    return [
        name if isinstance(name, str) else f"column {n}" for n, name in enumerate(frame.columns, 1)
    ]


def entries_of(frame: Any) -> Entries:
    rows, columns, values = (column for _, column in frame.items())
    if (numbers := _numbers(values)) is None:
        raise Refusal(f"the values in {quoted(str(values.name))} are not numbers")
    return Entries(_coded(rows), _coded(columns), numbers)


def _coded(keys: Any) -> Coded:
    codes, names = keys.factorize()
    return Coded(texts(names) + [""] * bool((codes < 0).any()), codes)  # A missing one's is -1.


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
