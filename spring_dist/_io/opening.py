"""From whatever the user passed to a source."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from .._paths import hide_secrets
from .source import InMemory, Source

_IN_PYTHON = " (Such options are keywords of spring_dist.open_matrix.)"


def open_matrix(
    data: Any,
    *,
    long: Sequence[str | int] | None = None,
    events: Sequence[str | int] | None = None,
    sum_repeats: bool = False,
    label_columns: Sequence[str | int] | str | int | None = None,
    transpose: bool | None = None,
    key: str | None = None,
    layer: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Source:
    """The matrix in a file, or in a frame, read with the command line's options.

    Any model takes the result in place of the data. It has `shape`, `row_names`, `column_names`
    and `notes`, and `read(start, stop)` gives those rows. docs/inputs.md describes the options.

    `long` names the columns that hold each entry's row, column and value, and `sum_repeats` adds
    up the values of a pair that repeats. `events` names a row's and a column's alone, and counts
    the lines of each pair. `label_columns` names those that are not data, of which the first names
    the rows; with `[]`, all are data. A column is given by its name or by its number from 1.
    """
    from .files import open_file, oriented
    from .files.messages import reading
    from .files.options import FRAME_OPTIONS, Options

    keywords: dict[str, Any] = {"key": key, "layer": layer, "header": header, "long": long}
    keywords |= {"delimiter": delimiter, "decimal": decimal, "label_columns": label_columns}
    keywords |= {"events": events, "sum_repeats": sum_repeats}
    if isinstance(data, str | os.PathLike):
        source = open_file(data, transpose=transpose, encoding=encoding, **keywords)
        _warn(hide_secrets(str(data)), source.notes, "", 3)
        return source
    if _is_a(data, "pandas", "DataFrame"):
        from .frames import frame_table_source as open_frame
    elif _is_a(data, "dask.dataframe", "DataFrame"):
        from .dask_tables import dask_table_source as open_frame
    elif (frame := _other_frame(data)) is not None:
        from .frames import frame_table_source as open_frame

        data = frame.to_pandas()
    else:
        raise TypeError(f"open_matrix takes a path or a frame, not {type(data).__name__}")
    options = Options(**keywords)
    with reading("the frame", is_file=False):
        options.allow("a frame", *FRAME_OPTIONS)
        source = oriented(open_frame(data, options), transpose)
    _warn("the frame", source.notes, "", 3)
    return source


def as_source(data: Any, is_matrix: bool = True) -> Source:
    """Each reader is imported only when it is needed, and so is the library behind it.

    Unless `is_matrix`, the caller gives a frame's columns their meaning, and they are not judged.
    """
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        from .files import open_file

        with _pointing_to_keywords():
            source = open_file(data)
        _warn(hide_secrets(str(data)), source.notes, _IN_PYTHON, 4)
        return source
    if _is_a(data, "pandas", "DataFrame"):
        from .frames import cautions_on, frame_source, with_its_index

        if is_matrix:
            _judge(data := with_its_index(data), cautions_on)
        return frame_source(data)
    if _is_a(data, "anndata", "AnnData"):
        return _from_anndata(data)
    if _is_a(data, "torch", "Tensor"):
        from .tensors import tensor_source

        return tensor_source(data)
    if _is_a(data, "xarray", "DataArray"):
        return _from_xarray(data)
    if _is_a(data, "xarray", "Dataset"):
        raise TypeError(f"pass one variable of the xarray Dataset: one of {list(data.data_vars)}")
    if is_matrix and _is_a(data, "dask.dataframe", "DataFrame"):
        from .dask_tables import dask_cautions

        _judge(data, dask_cautions)
    if hasattr(type(data), "__dask_graph__") and data.__dask_graph__() is not None:
        from .dask import dask_source

        return dask_source(data)
    if _is_a(data, "ray.data", "Dataset"):
        from .ray import ray_cautions, ray_source

        source = ray_source(data)
        _warn("the Ray Dataset", ray_cautions(source) * is_matrix, "", 4)
        return source
    if (frame := _other_frame(data)) is not None:
        from .frames import narwhals_cautions, narwhals_source

        if is_matrix:
            _judge(frame, narwhals_cautions)
        return narwhals_source(frame)
    check_array_like(data)
    return InMemory(data)


def _other_frame(data: Any) -> Any:
    """A frame of Polars, Arrow or the like, as narwhals wraps it. Otherwise None."""
    if isinstance(data, np.ndarray | list | tuple) or scipy.sparse.issparse(data):
        return None
    import narwhals

    if _is_a(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].table(data)
    frame = narwhals.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return frame if isinstance(frame, narwhals.DataFrame) else None


def check_array_like(data: Any) -> None:
    """NumPy indexes whatever has a length, and never ends if the items are like the whole."""
    item = data
    for _ in range(2):
        item = item[0] if isinstance(item, list | tuple) and item else item
    is_array = any(hasattr(item, f"__array{kind}__") for kind in ("", "_interface", "_struct"))
    is_plain = item is None or isinstance(item, Sequence | Number) or scipy.sparse.issparse(item)
    if not (is_array or is_plain):
        raise TypeError(
            f"cannot take a matrix from {'a list of ' * (item is not data)}{type(item).__name__}. "
            "Pass an array, a sparse matrix, a frame, an AnnData, Dask or Ray data, or a path"
        )


def _is_a(data: Any, module: str, name: str) -> bool:
    """No object can come from a library that has not been imported."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _judge(frame: Any, find_cautions: Callable[[Any], list[str]]) -> None:
    from .files.messages import reading

    with _pointing_to_keywords(), reading("the frame", is_file=False):
        cautions = find_cautions(frame)
    _warn("the frame", cautions, _IN_PYTHON, 5)


@contextmanager
def _pointing_to_keywords() -> Iterator[None]:
    from .files.messages import OPTION

    try:
        yield
    except ValueError as error:
        if OPTION.search(str(error)):
            error.args = (f"{error}{_IN_PYTHON}",)
        raise


def _warn(name: str, notes: Iterable[str], hint: str, stacklevel: int) -> None:
    from .files.messages import OPTION, Caution

    for note in notes:
        if isinstance(note, Caution):
            warnings.warn(
                f"{name}: {note}{hint * bool(OPTION.search(note))}", stacklevel=stacklevel
            )


def _from_anndata(data: Any) -> Source:
    """Its X, which may be on disk or on a cluster."""
    from .files.containers import texts

    if data.isbacked and not data.is_view:
        from .files.annotated import open_backed

        source = open_backed(data)
    elif (matrix := data.X) is None:
        raise ValueError("the AnnData object has no X: pass one of its layers")
    else:
        source = as_source(matrix)
    source.row_names, source.column_names = texts(data.obs_names), texts(data.var_names)
    return source


def _from_xarray(data: Any) -> Source:
    """Its coordinates are the names, as in a netCDF file."""
    from .files.containers import texts

    def names(axis: Any) -> list[str] | None:
        if (index := data.indexes.get(axis)) is None:
            return None
        return texts(index.values if index.dtype.kind == "f" else index)  # With float32's digits.

    source = as_source(data.data)
    source.row_names, source.column_names = map(names, data.dims)
    return source
