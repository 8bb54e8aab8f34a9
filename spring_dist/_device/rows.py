"""A shard's rows on a device, or streamed through it if they do not fit."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._rows.products import Products
from .._rows.rows import Rows, dense_height, lengths_of, listed, spans, spans_by_size, within
from .._rows.streamed import Streamed
from .._types import Array, Batch, Index
from .solvers import has_kernels
from .tiles import GATHERED_COLUMNS, Csr, DenseTile, SparseTile, Tile
from .transfer import copy_to_device, free_bytes, index_on, to_device, to_host, torch_dtype

_SHARE_FOR_ROWS = 0.6  # Of the device's free memory.
# A pass holds several arrays as large as a tile, some of them in float64.
_SHARE_FOR_A_TILE, _LARGEST_TILE, _CPU_TILE = 0.02, 1 << 30, 1 << 24
_HOST_ENTRIES = 1 << 19


class DeviceRows(Rows):
    """Its `original` rows are on the host, for work that is rare, such as a checksum."""

    def __init__(self, host: Rows, device: torch.device, held: Tile | None = None) -> None:
        """`held` has all the rows, if they are on the device already."""
        self._host, self.device, free = host, device, free_bytes(device)
        self.shape, self.dtype, self.n_stored = host.shape, host.dtype, host.n_stored
        self.checksum, self.device_name = host.checksum, str(device)
        largest = _CPU_TILE if device.type == "cpu" else _LARGEST_TILE
        self._tile_size = int(min(_SHARE_FOR_A_TILE * free, largest)) // host.dtype.itemsize
        n_bytes = np.prod(host.shape, dtype=float) * host.dtype.itemsize
        if host.n_stored is not None:
            n_bytes = host.n_stored * (host.dtype.itemsize + 4)
        # The memory of the CPU device is the host's, which has no room for streamed rows.
        has_room = not (device.type == "cpu" and isinstance(host, Streamed))
        if held is None and has_room and n_bytes <= _SHARE_FOR_ROWS * free:
            held = self._upload_all()
        self._held = held

    @property
    def original(self) -> Rows:
        return self._host

    def like(self, rows: Rows) -> Rows:
        return DeviceRows(rows, self.device)

    def _upload(self, tile: Any) -> Tile:
        if not self.is_sparse:
            return DenseTile(to_device(tile, self.device))
        indptr, indices, data = (to_device(array, self.device) for array in tile.compact()[:3])
        return sparse_tile(Csr(indptr, indices, data, self.shape[1]))

    def _upload_all(self) -> Tile:
        host, dtype, device = self._host, torch_dtype(self.dtype), self.device
        if not isinstance(host, Streamed):
            return self._upload(host.tile(slice(0, self.shape[0])))
        if host.n_stored is None:
            matrix = torch.empty(self.shape, dtype=dtype, device=device)
            for index, tile in host.tiles():
                copy_to_device(matrix[index], tile)
            return DenseTile(matrix)
        indices = torch.empty(host.n_stored, dtype=torch.int32, device=device)
        data, indptr = torch.empty_like(indices, dtype=dtype), host.indptr[:]
        for index, tile in host.tiles():
            own, start = tile.compact(), indptr[listed(index)[0]]
            copy_to_device(indices[start : start + len(own.data)], own.indices)
            copy_to_device(data[start : start + len(own.data)], own.data)
        return sparse_tile(Csr(to_device(indptr, device), indices, data, self.shape[1]))

    def tiles(self, batch: Batch = None, numbers_per_row: int = 64) -> Iterator[tuple[Index, Tile]]:
        """`numbers_per_row` is what the caller will hold for each row of a tile."""
        if self._held is None and isinstance(self._host, Streamed):
            yield from ((index, self._upload(tile)) for index, tile in self._host.tiles(batch))
            return
        is_in_place = self._held is not None and has_kernels(self.device)
        for index in self._spans(batch, numbers_per_row, is_in_place):
            if self._held is None:
                yield index, self._upload(self._host.tile(index))
            else:
                yield index, self._held.subset(index_on(index, self.device))

    def _spans(self, batch: Batch, numbers_per_row: int, is_in_place: bool) -> Iterator[Index]:
        """Sparse rows that Triton reads in place need no room for their entries."""
        width = max(numbers_per_row, 0 if self.is_sparse else self.shape[1])
        for index in spans(self.shape[0], batch, max(1, self._tile_size // width)):
            if is_in_place or not self.is_sparse:
                yield index
                continue
            most = self._tile_size // (4 if has_kernels(self.device) else GATHERED_COLUMNS)
            lengths = lengths_of(self._host.indptr, index)
            yield from (within(index, span) for span in spans_by_size(lengths, most))

    def on_threads(self, work: Any, batch: Batch = None, is_compiled: bool = False) -> list[Any]:
        return [work(batch)]

    def products(self, x: Array) -> Products:
        return _Products(to_device(x, self.device))

    def dense_tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Array]]:
        return self._host.dense_tiles(batch)

    def entries(self, batch: Batch = None) -> Any:
        return self._host.entries(batch)

    def scan(self) -> tuple[Array, Sequence[int]]:
        squares, counts = self.vector(), np.zeros(2, int)
        for index, (values, lengths) in self._values():
            counts += int((values < 0).sum()), int(values.isnan().sum())
            own = values.to(torch.float64, copy=True).square_().nan_to_num_(0, torch.inf)
            squares[index] = to_host(_row_sums(own, lengths))
        return squares, counts.tolist()

    @cached_property
    def row_sums(self) -> Array:
        sums = self.vector()
        for index, (values, lengths) in self._values():
            sums[index] = to_host(_row_sums(values, lengths))
        return sums

    def _values(self) -> Iterator[tuple[Index, tuple[Tensor, Tensor | None]]]:
        """Runs of rows, with their values in one piece, and their lengths if they are sparse."""
        if isinstance(held := self._held, SparseTile):
            for index in spans_by_size(np.diff(self._host.indptr[:]), self._tile_size):
                bounds = held.csr.indptr[index.start : index.stop + 1]
                yield index, (held.csr.data[bounds[0] : bounds[-1]], bounds.diff())
            return
        for span, tile in self.tiles():
            if isinstance(tile, SparseTile):
                yield span, (tile.csr.data, tile.csr.indptr.diff())
            else:
                yield span, (tile.entries, None)


def _row_sums(values: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is None:
        return values.sum(dim=1)
    return torch.segment_reduce(values, "sum", lengths=lengths, unsafe=True)


def sparse_tile(csr: Csr) -> SparseTile:
    """Of all the rows."""
    rows = torch.arange(len(csr.indptr) - 1, device=csr.data.device)
    if not has_kernels(rows.device):
        return SparseTile(csr, rows)
    from .kernels import FusedTile

    return FusedTile(csr, rows)


class _Products:
    """For the start, whose few coordinates for each row go by way of the host."""

    def __init__(self, x: Tensor) -> None:
        self._x, self._total = x, torch.zeros_like(x, dtype=torch.float64)

    def right(self, tile: Tile) -> Array:
        return to_host(tile.times(self._x))

    def add(self, tile: Tile, left: Array) -> None:
        tile.add_transposed(to_device(left, self._x.device).to(self._x.dtype), self._total)

    def total(self) -> Array:
        return to_host(self._total.to(self._x.dtype))


class CopiedBack(Rows):
    """The host's view of a tensor that was on the device to begin with."""

    def __init__(self, held: Tile, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self._held, self.shape, self.dtype, self.n_stored = held, shape, dtype, None
        if isinstance(held, SparseTile):
            self.indptr = to_host(held.csr.indptr)
            self.n_stored = int(self.indptr[-1])

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Any]]:
        height = dense_height(self.shape[1], self.dtype.itemsize)
        if self.n_stored is not None:
            height = max(1, _HOST_ENTRIES * self.shape[0] // max(self.n_stored, 1))
        return ((index, self.tile(index)) for index in spans(self.shape[0], batch, height))

    def tile(self, index: Index) -> Any:
        return self._held.subset(index if isinstance(index, slice) else index.tolist()).on_host()

    def matrix(self) -> Any:
        return self.native(self.tile(slice(0, self.shape[0])))
