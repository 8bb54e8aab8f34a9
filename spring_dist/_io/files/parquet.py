"""Parquet: its numeric columns, or one column whose values are the rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..._extras import require
from ..._types import Array
from ..source import Source, float_dtype
from .containers import texts
from .lazy import OnDisk, block_height
from .location import Location
from .messages import Caution, Refusal, listed, quoted
from .options import Options, find_columns

_BUFFER_BYTES = 1 << 16  # For each column. Without it, a whole row group is held at once.


def open_parquet(file: Location, options: Options) -> Source:
    options.allow("Parquet", "key", "label_columns")
    with _opened(file) as table:
        schema, n_rows = table.schema_arrow, table.metadata.num_rows
        names, types = schema.names, [_value_type(field.type) for field in schema]
        if len(set(names)) < len(names):
            raise Refusal("several of its columns have the same name")
        labels = _labels(schema, options)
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
    if labels:
        source.find_row_names = partial(_row_names, file, names[labels[0]])
        notes.append(f"The row names are from column {quoted(names[labels[0]])}.")
    if dropped := sorted(others - set(labels if options.label_columns else labels[:1])):
        kind = Caution if options.key is None else str
        notes.append(kind(f"Columns left out: {listed(quoted(names[p]) for p in dropped)}."))
    source.notes = notes
    return source


@contextmanager
def _opened(file: Location) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "io")
    with file.open() if file.filesystem else require("pyarrow", "io").OSFile(file.path) as stream:
        yield parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _labels(schema: Any, options: Options) -> list[int]:
    """Those that were asked for, then pandas's index, or else a first column of text."""
    types = require("pyarrow", "io").types
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    labels = [schema.names.index(name) for name in index if name in schema.names]
    if options.label_columns is not None:
        return find_columns(options.label_columns, schema.names, len(schema)) + labels
    first = _value_type(schema[0].type) if len(schema) else None
    is_text = first is not None and (types.is_string(first) or types.is_large_string(first))
    return labels or [0] * is_text


def _chosen(lists: list[int], names: list[str], key: str | None) -> int:
    chosen = [place for place in lists if key in (None, names[place])]
    if len(chosen) != 1:
        held = listed(quoted(names[place]) for place in lists) or "none"
        raise Refusal(f"--key must name one of its columns that hold lists of numbers: {held}")
    return chosen[0]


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


def _row_names(file: Location, name: str) -> list[str]:
    with _opened(file) as table:
        return texts("" if v is None else v for v in table.read([name])[0].to_pylist())


class _Parquet(OnDisk):
    def __init__(
        self,
        file: Location,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        left_out: set[int],
        is_nested: bool,
    ) -> None:
        self.file, self.shape, self.dtype = file, shape, dtype
        self._left_out, self._is_nested = left_out, is_nested

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        with _opened(self.file) as table:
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
            return np.stack([self._floats(column) for column in batch.columns]).T
        lists = getattr(batch[0], "storage", batch[0])
        lengths = require("pyarrow.compute", "io").list_value_length(lists)
        if lists.null_count or (lengths.to_numpy() != self.shape[1]).any():
            raise Refusal(f"its lists are not all as long as the first, {self.shape[1]:,}")
        return self._floats(lists.flatten()).reshape(len(batch), -1)

    def _floats(self, column: Any) -> Array:
        return column.cast(self.dtype.name, safe=False).to_numpy(zero_copy_only=False)
