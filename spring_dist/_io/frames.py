"""Frames that the caller holds. pandas has its own way, for its index and its sparse columns."""

from typing import Any

import numpy as np
import scipy.sparse

from .files.columns import SAMPLED_ROWS, Column, examined, guess_roles, row_name
from .files.containers import texts
from .files.long import Coded, Entries, long_source
from .files.messages import Caution, Refusal, listed, quoted
from .files.options import Options
from .files.parquet import index_columns
from .source import InMemory, Source, float_dtype


def with_its_index(frame: Any) -> Any:
    """A pandas frame, with any index that a trip through Parquet has made a column put back."""
    index = index_columns([name for name in frame.columns if isinstance(name, str)], None)
    return frame.set_index(index) if index else frame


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
    if options.is_long:
        return long_source([entries_of(long_columns(frame, options))], options.adds_up)
    frame = with_its_index(frame)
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
        raise Refusal("none of its columns is left as data. See label_columns=")
    note = Caution(f"Columns of text left out: {listed(quoted(names[p]) for p in dropped)}.")
    return kept, roles.naming, roles.notes + [note] * bool(dropped)


def cautions_on(frame: Any) -> list[str]:
    """For a frame whose columns are all to be features. A long table is refused."""
    return guess_roles(_sample(frame), is_kept=True).notes


def _sample(frame: Any) -> list[Column]:
    columns = []
    for place in examined(range(frame.shape[1])):
        name, cells = frame.columns[place], frame.iloc[:, place].iloc[:SAMPLED_ROWS]
        columns.append(_column(place, name, cells, _numbers(cells)))
    return columns


def _column(place: int, name: Any, cells: Any, numbers: Any) -> Column:
    name = name if isinstance(name, str) else None
    if numbers is None:
        return Column(place, name, texts(cells), np.full(len(cells), np.nan), True)
    return Column(place, name, numbers.tolist(), numbers.astype(float), False)


def long_columns(frame: Any, options: Options) -> Any:
    """Those that are asked for, of a pandas or Dask frame. They may lie in its index."""
    levels = {*getattr(frame, "_meta", frame).index.names} - {*frame.columns, None}
    frame = frame.reset_index() if levels & {*(options.long or options.events or ())} else frame
    return frame.iloc[:, options.long_places(_names(frame), len(frame.columns))]


def _names(frame: Any) -> list[str]:
    """A number stands for a position from 1, as everywhere, even where it is also a name."""
    return [
        name if isinstance(name, str) else f"column {n}" for n, name in enumerate(frame.columns, 1)
    ]


def entries_of(frame: Any) -> Entries:
    rows, columns, *value = (column for _, column in frame.items())
    if (numbers := _numbers(value[0]) if value else np.ones(len(frame))) is None:
        raise Refusal(f"the values in {quoted(str(value[0].name))} are not numbers")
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
    return _side_by_side([(name, _numbers(column)) for name, column in frame.items()])


def _side_by_side(columns: list[tuple[Any, Any]]) -> Any:
    if others := [quoted(str(name)) for name, numbers in columns if numbers is None]:
        raise ValueError(
            f"the frame has columns that are not numeric: {listed(others)}. "
            "Drop them, make them the index, or pass the frame through spring_dist.open_matrix"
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


def narwhals_source(frame: Any) -> Source:
    """The source of a Polars, Arrow or other frame that narwhals has wrapped."""
    index = _index(frame)
    if not (names := [name for name in frame.columns if name not in index]):
        raise ValueError("the frame has no columns")
    source = InMemory(_side_by_side([(name, _series_numbers(frame[name])) for name in names]))
    source.column_names = names
    source.row_names = texts(frame[index[0]].to_list()) if index else None
    return source


def narwhals_cautions(frame: Any) -> list[str]:
    first, columns = frame.head(SAMPLED_ROWS).drop(_index(frame)), []
    for place in examined(range(first.shape[1])):
        cells = first[:, place]
        columns.append(_column(place, cells.name, cells.to_list(), _series_numbers(cells)))
    return guess_roles(columns, is_kept=True).notes


def _index(frame: Any) -> list[str]:
    """The columns that were the index of a pandas frame."""
    metadata = getattr(getattr(frame.to_native(), "schema", None), "pandas_metadata", None)
    return index_columns(frame.columns, metadata)


def _series_numbers(column: Any) -> Any:
    import narwhals

    if not (column.dtype.is_numeric() or column.dtype == narwhals.Boolean):
        return np.full(len(column), np.nan) if column.null_count() == len(column) else None
    if column.dtype.is_float():
        return column.to_numpy()
    small = narwhals.Boolean, narwhals.Int8, narwhals.UInt8, narwhals.Int16, narwhals.UInt16
    return column.cast(narwhals.Float32 if column.dtype in small else narwhals.Float64).to_numpy()
