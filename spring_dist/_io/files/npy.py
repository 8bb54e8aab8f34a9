"""NumPy's .npy, of which a worker reads just its own bytes."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ..._paths import AnyPath
from ..._types import Array
from ..labels import Grid
from ..source import InMemory, Source
from .cubes import feature_axis, flattened, on_grid, without
from .lazy import OnDisk, block_height, bytes_of, check_loadable, cuts
from .location import file_size, packer_of, unpacked
from .messages import Refusal, check_matrix, reading, size_of
from .options import Options


def open_npy(file: AnyPath, options: Options) -> Source:
    options.allow("a .npy file", "features")
    with unpacked(file) as stream:
        shape, is_by_column, dtype = read_header(stream)
        offset = stream.tell()
    is_cube = len(shape) > 2 or options.features is not None
    axis = feature_axis(shape, None, options.features) if is_cube else 1
    check_matrix(shape[:2], dtype)
    flat = math.prod(without(shape, axis)), shape[axis]
    inner, size = math.prod(shape[axis + 1 :]), bytes_of(flat, dtype)
    source: Source
    if not packer_of(file) and (present := file_size(file) - offset) < size:
        raise Refusal(
            f"it is cut off: its header declares {size_of(shape)} {dtype.name}, which is "
            f"{size:,} bytes, and {present:,} follow"
        )
    if packer_of(file) or (is_cube and is_by_column):
        check_loadable(flat, dtype)
        with unpacked(file) as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
            stream.read(1)  # Only at the end is the checksum compared.
        source = InMemory(flattened(array.astype(dtype.newbyteorder("="), copy=False), axis))
    elif inner in (1, flat[0]):
        source = _Npy(file, offset, flat, dtype, is_by_column or inner > 1)
    else:
        source = _Interleaved(file, offset, flat, dtype, inner)
    source.notes = ["Read as a NumPy array."]
    return on_grid(source, Grid(without(shape, axis)), axis) if is_cube else source


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    formats = np.lib.format
    is_old = formats.read_magic(stream) == (1, 0)
    return (formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0)(stream)


class _Npy(OnDisk):
    def __init__(
        self,
        file: AnyPath,
        offset: int,
        shape: tuple[int, int],
        stored: np.dtype[Any],
        is_by_column: bool,
    ) -> None:
        self.file, self.shape, self.dtype = file, shape, stored.newbyteorder("=")
        self._offset, self._stored, self._is_by_column = offset, stored, is_by_column

    def turned(self) -> Source:
        return _Npy(self.file, self._offset, self.shape[::-1], self._stored, not self._is_by_column)

    def part(self, start: int, stop: int) -> Source:
        return Source.part(self.nameless(), start, stop)  # Any rows cost the same: no pass to keep.

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        height = block_height(self.shape[1], self.dtype)
        return (self.read(*span) for span in cuts(start, stop, height))

    def read(self, start: int, stop: int) -> Array:
        # Reads, not a memory map: that counts towards a worker's limit, and a file that shrinks
        # under it kills the process.
        n_rows, n_columns = self.shape
        order: Any = "F" if self._is_by_column else "C"
        rows = np.empty((stop - start, n_columns), self._stored, order)
        if self._is_by_column:
            runs = [(column * n_rows + start, run) for column, run in enumerate(rows.T)]
        else:
            runs = [(start * n_columns, rows.reshape(-1))]
        with reading(self.file), self.file.open("rb") as stream:
            for first, run in runs:
                stream.seek(self._offset + first * rows.itemsize)
                if stream.readinto(run.view(np.uint8)) < run.nbytes:  # type: ignore[attr-defined]
                    raise Refusal("it has been cut off since it was opened")
        return rows.astype(self.dtype, copy=False)


class _Interleaved(OnDisk):
    """A cube with its features on a middle axis: one matrix by columns after another."""

    def __init__(
        self, file: AnyPath, offset: int, shape: tuple[int, int], stored: np.dtype[Any], height: int
    ) -> None:
        self.file, self.shape, self.dtype = file, shape, stored.newbyteorder("=")
        self._offset, self._stored, self._height = offset, stored, height

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        shape = self._height, self.shape[1]
        for first, last in cuts(start, stop, self._height):
            top = first - first % self._height
            offset = self._offset + bytes_of((top, shape[1]), self._stored)
            matrix = _Npy(self.file, offset, shape, self._stored, True)
            yield from matrix.blocks(first - top, last - top)
