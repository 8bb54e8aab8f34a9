"""Dask frames that are long tables or have columns of labels. Only ids reach the coordinator."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from .._types import Array
from .dask import da, dask, dask_source, distributed
from .files.columns import SAMPLED_ROWS, could_be_label
from .files.long import Entries, composed, in_order, named, refuse_pair, repeated_pair
from .files.messages import reading
from .files.options import Options
from .frames import cautions_on, data_places, entries_of, long_columns
from .source import Source

_MOST_BANDS = 32  # Each takes a task for each partition.


def dask_cautions(frame: Any) -> list[str]:
    """To see its first rows is to compute a partition, so the names must give a reason."""
    is_suspect = any(isinstance(name, str) and could_be_label(name) for name in frame.columns)
    return cautions_on(_head(frame)) if is_suspect else []


def dask_table_source(frame: Any, options: Options) -> Source:
    if options.is_long:
        return _long_source(long_columns(frame, options), options.adds_up)
    kept, _, notes = data_places(_head(frame), options)
    source = dask_source(frame[frame.columns[kept].tolist()])
    source.notes = notes
    return source


def _client(frame: Any) -> Any:
    return next((future.client for future in distributed.futures_of(frame)), None)


def _head(frame: Any) -> Any:
    first = frame.partitions[0].map_partitions(lambda part: part.iloc[:SAMPLED_ROWS])
    return first.compute(scheduler=_client(frame))


def _long_source(frame: Any, adds_up: bool) -> Source:
    """One pass finds the ids. A second, when it is fitted, sends each entry to its band of rows."""
    dtype = entries_of(frame._meta).values.dtype
    parts = [dask.delayed(entries_of)(part) for part in frame.to_delayed()]
    found = dask.compute(*map(dask.delayed(_summary), parts), scheduler=_client(frame))
    rows, columns = (
        in_order({composed(name) for ids in found for name in ids[axis]}) for axis in (0, 1)
    )
    n_bands = min(len(parts), len(rows), _MOST_BANDS)
    edges = [len(rows) * band // n_bands for band in range(n_bands + 1)]
    names = dask.delayed((rows, columns), traverse=False)
    dealt = [dask.delayed(_dealt)(part, names, edges) for part in parts]
    bands = [
        da.from_delayed(
            dask.delayed(_band)([pieces[band] for pieces in dealt], names, start, stop, adds_up),
            (stop - start, len(columns)),
            meta=scipy.sparse.csr_array((0, 0), dtype=dtype),
        )
        for band, (start, stop) in enumerate(pairwise(edges))
    ]
    source = dask_source(da.concatenate(bands))
    vars(source)["frame"] = frame  # A graph does not keep the partitions that were persisted.
    source.n_stored = sum(n_entries for _, _, n_entries in found)
    return named(source, rows, columns, source.n_stored)


def _summary(entries: Entries) -> tuple[list[str], list[str], int]:
    return entries.rows.names, entries.columns.names, len(entries.values)


def _dealt(entries: Entries, names: tuple[list[str], ...], edges: list[int]) -> list[list[Array]]:
    """For each band, its entries' rows, columns and values."""
    import pandas

    rows, columns = (
        pandas.Index(known).get_indexer(list(map(composed, keys.names)))[keys.codes]
        for known, keys in zip(names, entries[:2], strict=True)
    )
    masks = ((start <= rows) & (rows < stop) for start, stop in pairwise(edges))
    return [[rows[mask], columns[mask], entries.values[mask]] for mask in masks]


def _band(
    pieces: list[list[Array]], names: tuple[list[str], ...], start: int, stop: int, adds_up: bool
) -> Any:
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    band = scipy.sparse.csr_array((values, (rows - start, columns)), (stop - start, len(names[1])))
    if band.nnz < len(values) and not adds_up:
        row, column = repeated_pair(rows, columns)
        with reading("the frame", is_file=False):
            refuse_pair(names[0][row], names[1][column])
    return band
