"""Parquet: its numeric columns, or one column whose values are the rows."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from ..._paths import AnyPath
from ..._types import Array
from ..source import Source, float_dtype
from .columns import SAMPLED_ROWS, Column, Roles, examined, guess_roles, row_name
from .containers import texts
from .lazy import OnDisk, block_height
from .long import Coded, Entries
from .messages import Caution, Refusal, listed, quoted
from .options import FRAME_OPTIONS, Options

_ENTRIES = 1 << 20
_BUFFER_BYTES = 1 << 16  # For each column. Without it, a whole row group is held at once.
_PAGE_BYTES, _HELD_BYTES = 1 << 20, 1 << 26


def open_parquet(file: AnyPath, options: Options) -> Source:
    options.allow("Parquet", "key", "label_columns")
    with _opened(file) as table:
        schema, n_rows = table.schema_arrow, table.metadata.num_rows
        names, types = schema.names, list(map(_type_of, schema))
        if len(set(names)) < len(names):
            raise Refusal("several of its columns have the same name")
        roles = _roles(table, options)
        labels = roles.left_out | {*roles.naming}
        rest = [place for place in range(len(names)) if place not in labels]
        lists = [p for p in rest if _number_type(getattr(types[p], "value_type", None))]
        kept = [p for p in rest if _number_type(types[p])]
        n_columns = len(kept)
        if is_nested := bool(lists) or options.key is not None:
            kept = [_chosen(lists, names, options.key)]
            first = next(table.iter_batches(1, columns=[names[kept[0]]]), None) if n_rows else None
            n_columns = len(first[0][0].as_py() or ()) if first else 0
    if not kept:
        raise Refusal(f"none of its columns holds numbers: {listed(map(quoted, names))}")
    dtype = np.result_type(
        *{_number_type(types[p].value_type if is_nested else types[p]) for p in kept}
    )
    others = set(range(len(names))) - set(kept)
    source = _Parquet(file, (n_rows, n_columns), dtype, others, is_nested)
    notes = [
        f"Read the lists in {quoted(names[kept[0]])} from Parquet."
        if is_nested
        else "Read as Parquet."
    ]
    if not is_nested:
        source.column_names = [names[place] for place in kept]
    if naming := [names[place] for place in roles.naming]:
        source.find_row_names = partial(_row_names, file, naming)
        notes.append(f"The row names are from column {listed(map(quoted, naming))}.")
    notes += roles.notes
    if dropped := sorted(others - labels):
        kind = Caution if options.key is None else str
        notes.append(kind(f"Columns left out: {listed(quoted(names[p]) for p in dropped)}."))
    source.notes = notes
    return source


def parquet_entries(file: AnyPath, options: Options, notes: list[str]) -> Iterator[Entries]:
    """Those of a long table."""
    options.allow("Parquet", *FRAME_OPTIONS)
    with _opened(file, is_read_through=True) as table:
        schema = table.schema_arrow
        fields = [schema[place] for place in options.long_places(schema.names, len(schema))]
        dtype = _number_type(_type_of(fields[2])) if fields[2:] else np.float64
        if not dtype:
            raise Refusal(f"the values in {quoted(fields[2].name)} are not numbers")
        for batch in table.iter_batches(_ENTRIES, columns=[field.name for field in fields]):
            rows, columns, *value = (_column(batch, field) for field in fields)
            values = _floats(value[0], np.dtype(dtype)) if value else np.ones(len(batch))
            yield Entries(_coded(rows), _coded(columns), values)


def _coded(column: Any) -> Coded:
    coded = column.cast(_value_type(column.type)).dictionary_encode(null_encoding="encode")
    return Coded(_texts(coded.dictionary), coded.indices.to_numpy())


@contextmanager
def _opened(file: AnyPath, is_read_through: bool = False) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "io")
    local = require("pyarrow", "io").OSFile
    with local(str(file)) if isinstance(file, Path) else file.open("rb", buffering=0) as stream:
        table = parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        if is_read_through and not isinstance(file, Path) and file.content is None:
            # In few requests: one for each row group if that is small, or else for each page.
            about = table.metadata
            sizes = (about.row_group(g).total_byte_size for g in range(about.num_row_groups))
            is_small = max(sizes, default=0) <= _HELD_BYTES
            size = max(_BUFFER_BYTES, min(_PAGE_BYTES, _HELD_BYTES // about.num_columns))
            table = parquet.ParquetFile(
                stream, metadata=about, buffer_size=size, pre_buffer=is_small
            )
        yield table


def index_columns(names: list[str], metadata: dict[str, Any] | None) -> list[str]:
    """Those of pandas's index. Polars, DuckDB and Spark keep them, and drop its metadata."""
    stored = [name for name in (metadata or {}).get("index_columns", []) if name in names]
    unnamed = filter(re.compile(r"__index_level_\d+__|__null_dask_index__").fullmatch, names)
    return list(dict.fromkeys([*stored, *unnamed]))


def _roles(table: Any, options: Options) -> Roles:
    """pandas's index is never data, and names the rows unless another column is asked to."""
    schema = table.schema_arrow
    index = list(map(schema.names.index, index_columns(schema.names, schema.pandas_metadata)))
    if not table.metadata.num_rows:  # An empty part must not decide for the others.
        return Roles(index[:1], {*index})
    roles = options.roles(schema.names, len(schema), partial(_guess, table, index))
    if options.label_columns is not None:
        return Roles(roles.naming or index[:1], roles.left_out | {*index})
    others = [quoted(schema.names[place]) for place in index[1:]]
    notes = [Caution(f"Levels of the index left out: {listed(others)}.")] * bool(others)
    return Roles(index[:1] or roles.naming, roles.left_out | {*index}, roles.notes + notes)


def _guess(table: Any, index: list[int]) -> Roles:
    schema, kinds = table.schema_arrow, require("pyarrow", "io").types
    types = list(map(_type_of, schema))
    is_text = [kinds.is_string(t) or kinds.is_large_string(t) for t in types]
    if any(_number_type(getattr(kind, "value_type", None)) for kind in types):
        return Roles([0] * is_text[0])  # The data is a column of lists.
    is_text = [text or kinds.is_temporal(t) for text, t in zip(is_text, types, strict=True)]
    places = examined(
        [p for p, t in enumerate(types) if p not in index and (is_text[p] or _number_type(t))]
    )
    names = [schema.names[place] for place in places]
    batch = next(table.iter_batches(SAMPLED_ROWS, columns=names, use_threads=False))
    columns = []
    for place, name in zip(places, names, strict=True):
        if is_text[place]:
            cells, values = _texts(_column(batch, schema[place])), np.full(len(batch), np.nan)
        else:
            cells = (values := _floats(batch[name], np.dtype(np.float64))).tolist()
        columns.append(Column(place, name, cells, values, is_text[place]))
    return guess_roles(columns)


def _chosen(lists: list[int], names: list[str], key: str | None) -> int:
    chosen = [place for place in lists if key in (None, names[place])]
    if len(chosen) != 1:
        held = listed(quoted(names[place]) for place in lists) or "none"
        raise Refusal(f"key= must name one of its columns that hold lists of numbers: {held}")
    return chosen[0]


def _period(field: Any) -> str | None:
    """The frequency of a column of pandas's periods, which are stored as integers. Arrow gives it
    a type of its own only in a process where pandas has registered that."""
    marks = field.metadata or {}
    if marks.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(marks[b"ARROW:extension:metadata"])["freq"]
    return getattr(field.type, "freq", None)


def _type_of(field: Any) -> Any:
    return require("pyarrow", "io").string() if _period(field) else _value_type(field.type)


def _column(batch: Any, field: Any) -> Any:
    """With periods as text."""
    if not (frequency := _period(field)):
        return batch[field.name]
    arrow, pandas = require("pyarrow", "io"), require("pandas", "io")
    ordinals = batch[field.name].cast("int64").fill_null(pandas.NaT.value).to_numpy()
    return arrow.array(texts(pandas.PeriodIndex.from_ordinals(ordinals, freq=frequency)))


def _value_type(kind: Any) -> Any:
    is_coded = require("pyarrow", "io").types.is_dictionary(kind)
    return kind.value_type if is_coded else getattr(kind, "storage_type", kind)


def _number_type(kind: Any) -> Any:
    """The type that it is read as: a float, since any column may have nulls."""
    types = require("pyarrow", "io").types
    if kind is None:
        return None
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return float_dtype(
            np.dtype(f"{'f' if types.is_floating(kind) else 'u'}{-(-kind.bit_width // 8)}")
        ).type
    return np.float64 if types.is_decimal(kind) or types.is_null(kind) else None


def _row_names(file: AnyPath, naming: list[str]) -> list[str]:
    with _opened(file) as table:
        columns, fields = table.read(naming), map(table.schema_arrow.field, naming)
    return list(map(row_name, zip(*(_texts(_column(columns, f)) for f in fields), strict=True)))


def _texts(column: Any) -> list[str]:
    with suppress(OverflowError, ValueError):
        return texts("" if value is None else value for value in column.to_pylist())
    return _texts(column.cast("string"))  # Dates and times that Python cannot hold.


def _floats(column: Any, dtype: np.dtype[Any]) -> Array:
    return column.cast(dtype.name, safe=False).to_numpy(zero_copy_only=False)


class _Parquet(OnDisk):
    def __init__(
        self,
        file: AnyPath,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        left_out: set[int],
        is_nested: bool,
    ) -> None:
        self.file, self.shape, self.dtype = file, shape, dtype
        self._left_out, self._is_nested = left_out, is_nested

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        with _opened(self.file, is_read_through=True) as table:
            about, names = table.metadata, table.schema_arrow.names
            if about.num_rows != self.shape[0]:
                raise Refusal("it has changed since it was opened")
            edges = np.cumsum(
                [0] + [about.row_group(g).num_rows for g in range(about.num_row_groups)]
            )
            columns = [name for place, name in enumerate(names) if place not in self._left_out]
            height = 2 * block_height(self.shape[1], self.dtype)
            for group in np.flatnonzero((edges[1:] > start) & (edges[:-1] < stop)).tolist():
                first = int(edges[group])
                for batch in table.iter_batches(height, [group], columns, use_threads=False):
                    if first >= stop:
                        return
                    skipped, first = max(start - first, 0), first + len(batch)
                    if skipped < len(batch):
                        yield self._array(batch[skipped : len(batch) - max(first - stop, 0)])

    def _array(self, batch: Any) -> Array:
        if not self._is_nested:
            return np.stack([_floats(column, self.dtype) for column in batch.columns]).T
        lists = getattr(batch[0], "storage", batch[0])
        lengths = require("pyarrow.compute", "io").list_value_length(lists)
        if lists.null_count or (lengths.to_numpy() != self.shape[1]).any():
            raise Refusal(f"its lists are not all as long as the first, {self.shape[1]:,}")
        return _floats(lists.flatten(), self.dtype).reshape(len(batch), -1)
