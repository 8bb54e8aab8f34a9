"""Dask arrays and frames. Rows go from worker to worker, and so do the codes."""

import math
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.cpus import allowed_memory
from .._backends.protocol import running_on
from .._extras import require
from .._types import Array
from .chunks import Chunk, Chunks
from .files.parquet import index_columns
from .source import InMemory, Source, canonical, check_layout, float_dtype

distributed = require("distributed", "dask")
dask = require("dask", "dask")
da = require("dask.array", "dask")
TaskRef = require("dask.task_spec", "dask").TaskRef

_SHARE_HELD = 0.25  # Of the memory. More than that is computed a few chunks at a time.


def dask_source(data: Any) -> Source:
    names = None
    if not isinstance(data, da.Array):
        data, names = _frame_to_array(data)
    check_layout(data.shape, data.dtype)
    client = _holder(data)
    default = None
    with suppress(ValueError):
        default = distributed.get_client()
    if any(map(math.isnan, data.shape)):
        data = _with_sizes(data, client := client or default)
    source = _DaskSource(data)
    # With no client at all, Dask computes on threads, and so do we.
    has_cluster = default or dask.config.get("scheduler-address", None)
    source.engine, source.column_names = client or ("dask" if has_cluster else None), names
    return source


def _frame_to_array(frame: Any) -> tuple[Any, list[str] | None]:
    if not hasattr(frame, "to_dask_array"):
        raise ValueError(f"Dask data must be an array or a frame, not a {type(frame).__name__}")
    if frame.ndim != 2:
        return frame.to_dask_array(), None
    if index := index_columns(list(map(str, frame.columns)), None):
        frame = frame.drop(columns=index)
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
    for name, dtype in zip(frame.columns, dtypes, strict=True):
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
            raise ValueError(f"column {name!r} holds {dtype}, not numbers: select the numeric ones")
    array = frame.astype(float_dtype(reduce(np.promote_types, dtypes, np.dtype(bool))))
    is_named = all(isinstance(name, str) for name in frame.columns)
    return array.to_dask_array(), list(frame.columns) if is_named else None


def _holder(array: Any) -> Any:
    """The client that has computed some of `array`, if one has."""
    return next((future.client for future in distributed.futures_of(array)), None)


def _with_sizes(array: Any, client: Any) -> Any:
    if client is not None:
        array = client.persist(array)
    shapes = array.map_blocks(_shape, chunks=(1, 2), meta=np.empty((0, 0), int))
    sizes = shapes.compute(scheduler=client)
    chunks = tuple(sizes[:, 0].tolist()), tuple(sizes[0, 1::2].tolist())
    return da.Array(array.dask, array.name, chunks, meta=array)


def _shape(block: Any) -> Array:
    return np.array([block.shape])


class _DaskSource(Source):
    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape, self.dtype = (int(array.shape[0]), int(array.shape[1])), array.dtype
        self._client: Any = None

    def _on_cluster(self) -> Chunks | None:
        """The chunks, computed and kept on the fit's cluster, or `None` if it runs elsewhere."""
        client, holder = getattr(running_on.get(), "client", None), _holder(self._array)
        if client is None or (holder and holder.scheduler.address != client.scheduler.address):
            return None
        if client is not self._client:
            self._chunks, self._client = self._persist(holder or client), client
        return self._chunks

    def _persist(self, client: Any) -> Chunks:
        self._kept = client.persist(self._array)
        futures = {future.key: future for future in distributed.futures_of(self._kept)}
        keys, (heights, widths) = self._kept.__dask_keys__(), self._kept.chunks
        bands = [[futures[key] for key in band] for band in keys]
        counts = client.gather(client.map(_count, bands, heights, widths=widths, pure=False))
        holders = client.who_has([band[0] for band in bands])
        chunks = [
            Chunk(band, height, count, holders.get(band[0], ()))
            for band, height, count in zip(keys, heights, counts, strict=True)
        ]
        return _Persisted(chunks, self.shape, self.dtype)

    def _lazy(self, density: float | None = None) -> "_Lazy":
        (heights, widths), chunks = self._array.chunks, []
        for band, height in zip(self._array.to_delayed().tolist(), heights, strict=True):
            n_stored = None if density is None else int(density * height * self.shape[1])
            chunks.append(Chunk((band, height, widths), height, n_stored))
        return _Lazy(chunks, self.shape, self.dtype)

    @cached_property
    def _density(self) -> float | None:
        """That of the first chunk, if it is sparse."""
        first = self._array.blocks[0, 0].compute(scheduler=_holder(self._array))
        return first.nnz / max(1, math.prod(first.shape)) if hasattr(first, "nnz") else None

    def _is_too_large_to_hold(self) -> bool:
        room = _SHARE_HELD * allowed_memory()
        if self._array.nbytes <= room:
            return False
        return self._density is None or 2 * self._density * self._array.nbytes > room

    def read(self, start: int, stop: int) -> Any:
        lazy = self._lazy()
        lazy.client = _holder(self._array)
        return lazy.read(start, stop)

    def part(self, start: int, stop: int) -> Source:
        if (chunks := self._on_cluster()) is not None:
            return chunks.part(start, stop)
        is_here = getattr(running_on.get(), "name", "") == "threads" and not _holder(self._array)
        if is_here and self._is_too_large_to_hold():
            return self._lazy(self._density).part(start, stop)
        return InMemory(self.read(start, stop))

    def bounds(self, weights: Sequence[int]) -> list[int]:
        chunks = self._on_cluster()
        return super().bounds(weights) if chunks is None else chunks.bounds(weights)

    def location(self, start: int, stop: int) -> str | None:
        chunks = self._on_cluster()
        return None if chunks is None else chunks.location(start, stop)

    def assemble(self, cluster: Any, function: Callable[..., Array], *arguments: Any) -> Any:
        backend: Any = running_on.get()
        if not getattr(backend, "is_users_client", False):  # Its futures would end with the fit.
            codes = super().assemble(cluster, function, *arguments)
            return da.from_array(codes, (self._array.chunks[0], -1), name=False)
        return _left_on_workers(backend.client, cluster, function, arguments).rechunk(
            {0: self._array.chunks[0]}
        )


class _Persisted(Chunks):
    def fetch(self, pieces: list[tuple[Any, slice]]) -> list[Any]:
        # Tasks cut the rows out where they lie, after Dask has made again any that were lost.
        client = distributed.get_client()
        futures = [
            client.submit(_cut, [TaskRef(key) for key in keys], span, pure=False)
            for keys, span in pieces
        ]
        try:
            return client.gather(futures)
        except distributed.CancelledError as error:
            raise RuntimeError(
                "some of the Dask data was lost with a worker, and Dask cannot compute it again"
            ) from error


class _Lazy(Chunks):
    """Chunks that are computed as they are read. The last is kept, since the next read needs it."""

    client: Any = None
    _last: tuple[Any, Any] = None, None

    def fetch(self, pieces: list[tuple[Any, slice]]) -> list[Any]:
        known, blocks = self._last
        wanted = [None if handle is known else handle[0] for handle, _ in pieces]
        bands = [band or blocks for band in dask.compute(wanted, scheduler=self.client)[0]]
        for band, ((_, height, widths), _) in zip(bands, pieces, strict=True):
            _count(band, height, widths)  # It checks their shapes.
        self._last = pieces[-1][0], bands[-1]
        return [_cut(band, span) for band, (_, span) in zip(bands, pieces, strict=True)]


def _native(block: Any) -> Any:
    return canonical(block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block)


def _count(band: list[Any], height: int, widths: tuple[int, ...]) -> int | None:
    """The stored entries in a row of blocks, if any of them is sparse."""
    for block, width in zip(band, widths, strict=True):
        if block.shape != (height, width):
            raise ValueError(
                f"a chunk of the Dask data has shape {block.shape}, not {(height, width)} as "
                "declared: call compute_chunk_sizes(), after persist() if it is random"
            )
    if not any(hasattr(block, "nnz") for block in band):
        return None
    return sum(int(getattr(block, "nnz", block.size)) for block in band)


def _cut(band: list[Any], rows: slice) -> Any:
    blocks = [_native(block)[rows] for block in band]
    if any(map(scipy.sparse.issparse, blocks)):
        return scipy.sparse.hstack(list(map(scipy.sparse.csr_array, blocks)), format="csr")
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def _left_on_workers(
    client: Any, cluster: Any, function: Callable[..., Array], arguments: tuple[Any, ...]
) -> Any:
    """Each worker hands its rows to Dask, and a variable carries the future over to `client`."""
    name = f"spring_dist-{uuid.uuid4().hex}"
    variables = [distributed.Variable(f"{name}-{i}", client) for i in range(len(cluster.owners))]
    try:
        layouts = cluster.map(_hand_over, function, arguments, own=[(v.name,) for v in variables])
        futures = [variable.get(timeout=60) for variable in variables]
    finally:
        for variable in variables:
            variable.delete()
    graph = {(name, index, 0): future for index, future in enumerate(futures)}
    (_, width), dtype = layouts[0]
    return da.Array(graph, name, (tuple(shape[0] for shape, _ in layouts), (width,)), dtype)


def _hand_over(
    shard: Any, name: str, function: Callable[..., Array], arguments: tuple[Any, ...]
) -> tuple[tuple[int, ...], np.dtype[Any]]:
    rows, client = function(shard, *arguments), distributed.get_client()
    distributed.Variable(name, client).set(client.scatter(rows, hash=False))
    return rows.shape, rows.dtype
