"""From whatever the user passed to a source."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from .._paths import hide_secrets
from .labels import Grid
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
    column_names: Any = None,
    key: str | None = None,
    layer: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    join: str | None = None,
    features: str | int | None = None,
) -> Source:
    """Open data with options. Any model takes the result in place of the data.

    Each option is also a flag of the command line, with hyphens for its underscores. A table's
    column is given by its name, or by its number from 1.

    Parameters
    ----------
    data : path, URL, frame, array, AnnData, or a list or a dict of these
        A path may be a file, a folder, or a pattern such as `day-*/*.csv`. Several parts are
        stacked, and their columns are matched by name. A dict's keys name them.
    long : (row, column, value), optional
        For a table with one entry on each line: the columns that hold its place and its value.
    events : (row, column), optional
        For a log with one event on each line. The entries are the counts of each pair.
    sum_repeats : bool, default False
        With `long`, whether to add up the values of a pair that repeats. Otherwise that is an
        error.
    label_columns : column or list of columns, optional
        Those that are not data. The first names the rows. With `[]`, all numbers are data.
    transpose : bool, optional
        Whether the file has one sample in each column. By default only GCT, GEO and loom files do.
    column_names : path or list of str, optional
        The features' names, or a text file with one on each line.
    key : str, optional
        The matrix to use in a file that has several. Without it, the error lists them.
    layer : str, optional
        A layer of AnnData or loom, or AnnData's "raw". "FILE::NAME" is short for this and for
        `key`.
    header : int, optional
        The line that has the columns' names, from 1, or 0 for none.
    delimiter : str, optional
        A character, "tab" or "space".
    decimal : "." or ",", optional
        The decimal mark, for a file in which 1,234 could be read in two ways.
    encoding : str, optional
        Such as "cp1251". UTF-8, Windows-1252, and UTF-16 or UTF-32 with a byte-order mark need
        none.
    join : "inner" or "outer", optional
        "inner", the default, keeps the columns that all the parts have. "outer" keeps all, with
        zeros where a part lacks them.
    features : str or int, optional
        For an array of more than two axes: the axis of the features, by its name or its number
        from 0. The other axes are the samples.

    Returns
    -------
    matrix
        It has `shape`, `row_names`, `column_names`, and `notes` on how it was read.
        `read(start, stop)` gives those rows. `obs()` gives a frame with the rows' names, AnnData's
        annotations and each row's `file`, and `obs_column(name)` one column of it. For several
        parts, `parts` has their `names`, and the `bounds` of their rows.
    """
    from .files import name_columns, open_file

    keywords: dict[str, Any] = {"key": key, "layer": layer, "header": header, "long": long}
    keywords |= {"delimiter": delimiter, "decimal": decimal, "label_columns": label_columns}
    keywords |= {"events": events, "sum_repeats": sum_repeats, "encoding": encoding}
    keywords |= {"transpose": transpose, "join": join, "features": features}
    if isinstance(data, str | os.PathLike):
        name, source = hide_secrets(str(data)), open_file(data, **keywords)
    elif is_collection(data):
        name, source = "the parts", open_collection(data, **keywords)
    else:
        name, source = _open_object(data, keywords)
    if column_names is not None:
        name_columns(source, column_names, encoding)
    _warn(name, source.notes, "", 3)
    return source


def _open_object(data: Any, keywords: dict[str, Any]) -> tuple[str, Source]:
    """A frame, an AnnData or an array, and what messages call it."""
    from .files.lazy import oriented
    from .files.messages import reading
    from .files.options import FRAME_OPTIONS, Options

    options = Options(**keywords)
    open_frame: Callable[[Any, Options], Source] | None = None
    if _is_a(data, "dask.dataframe", "DataFrame"):
        from .dask_tables import dask_table_source as open_frame
    elif _is_a(data, "pandas", "DataFrame") or (frame := _other_frame(data)) is not None:
        from .frames import frame_table_source as open_frame

        data = data if _is_a(data, "pandas", "DataFrame") else frame.to_pandas()
    elif not _is_matrix(data):
        raise TypeError(
            "open_matrix takes a path, a frame, an array, an AnnData or a list of them, "
            f"not {type(data).__name__}"
        )
    with reading(name := "the frame" if open_frame else "the data", is_file=False):
        if open_frame:
            options.allow("a frame", *FRAME_OPTIONS)
            source = open_frame(data, options)
        elif _is_a(data, "anndata", "AnnData"):
            options.allow("an AnnData object", "layer")
            source = _from_anndata(data, options.layer)
        elif isinstance(data, Source) or scipy.sparse.issparse(data):
            options.allow("a sparse or an opened matrix")
            source = as_source(data)
        else:
            options.allow("an array", "features")
            is_cube = len(data.shape) > 2 or options.features is not None
            source = _from_cube(data, options.features) if is_cube else as_source(data)
        return name, oriented(source, options.transpose)


def is_collection(data: Any) -> bool:
    """Whether it lists paths or matrices. A list of rows is one matrix."""
    items = list(data.values()) if isinstance(data, dict) else data
    if not (isinstance(items, list | tuple) and items):
        return False
    return all(isinstance(item, str | os.PathLike) or _is_matrix(item) for item in items)


def _is_matrix(data: Any) -> bool:
    return isinstance(data, Source) or len(getattr(data, "shape", ())) >= 2


def open_collection(parts: Any, **keywords: Any) -> Source:
    """A list of paths or matrices, or a dictionary whose keys name them."""
    from .files import open_file, path_member
    from .files.messages import reading
    from .files.options import Options
    from .files.parts import Member, held_member, join_parts

    options, is_named = Options(**keywords), isinstance(parts, dict)
    if not is_named and all(isinstance(part, str | os.PathLike) for part in parts):
        return open_file(parts, **keywords)
    is_judged = options.is_long or options.label_columns is not None

    def member(label: str, part: Any) -> Member:
        if isinstance(part, str | os.PathLike):
            path, source = path_member(part, options)
            return label if is_named else path, source
        if not is_judged and _is_a(part, "pandas", "DataFrame") and not options.transpose:
            return held_member(label, as_source(part))  # It keeps its columns, as it would alone.
        return held_member(label, _open_object(part, keywords)[1])

    with reading("the parts", is_file=False):
        labelled = parts.items() if is_named else enumerate(parts)
        source = join_parts((member(str(key), part) for key, part in labelled), options.join, None)
    if is_named and source.parts and len(source.parts.names) == len(parts):
        source.parts = source.parts._replace(names=list(map(str, parts)))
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
    if is_collection(data):
        with _pointing_to_keywords():
            source = open_collection(data)
        _warn("the parts", source.notes, _IN_PYTHON, 4)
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


def _from_anndata(data: Any, layer: str | None = None) -> Source:
    """Its X, which may be on disk or on a cluster, or a layer."""
    from .files.annotated import open_backed, some_obs
    from .files.containers import texts

    genes = data.var_names
    if layer == "raw" and data.raw is not None:
        source, genes = as_source(data.raw.X[:]), data.raw.var_names
    elif layer not in (None, "X"):
        if layer not in data.layers:
            raise ValueError(f"the AnnData has no layer {layer!r}, only {list(data.layers)}")
        source = as_source(data.layers[layer])
    elif data.isbacked and not data.is_view:
        source = open_backed(data)
    elif (matrix := data.X) is None:
        raise ValueError("the AnnData object has no X: pass one of its layers")
    else:
        source = as_source(matrix)
    source.row_names, source.column_names = texts(data.obs_names), texts(genes)
    source.find_obs = partial(some_obs, data.obs)
    return source


def _from_xarray(data: Any) -> Source:
    """Its coordinates are the names, as in a netCDF file."""
    if data.ndim > 2:
        with _pointing_to_keywords():
            return _open_object(data, {})[1]  # Its refusal lists the axes.
    source = as_source(data.data)
    source.row_names, source.column_names = (_names_along(data, dim) for dim in data.dims)
    return source


def _names_along(data: Any, dim: Any) -> list[str] | None:
    from .files.containers import texts

    if (index := data.indexes.get(dim)) is None:
        return None
    return texts(index.values if index.dtype.kind == "f" else index)  # With float32's digits.


def _from_cube(cube: Any, features: str | int | None) -> Source:
    """An array of NumPy's or Dask's, or an xarray around either."""
    from .files.cubes import feature_axis, flattened, on_grid, without

    dims = cube.dims if _is_a(cube, "xarray", "DataArray") else None
    axis = feature_axis(cube.shape, dims, features)
    source = as_source(flattened(cube.data if dims else cube, axis))
    shape = without(cube.shape, axis)
    if not dims:
        return on_grid(source, Grid(shape), axis)
    source.column_names = _names_along(cube, dims[axis])
    coordinates = cube.coords.to_dataset().drop_dims(dims[axis], errors="ignore").coords
    return on_grid(source, Grid(shape, without(dims, axis), coordinates.copy), dims[axis])
