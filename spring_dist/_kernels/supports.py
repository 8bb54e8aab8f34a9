"""The product of a dense tile with a factor that is mostly zeros, as parts of pictures are.

SIMD lanes are rows of the tile, so each non-zero costs one multiply-add of vectors.
"""

from typing import Any

import numpy as np

from .._types import Array
from .jit import bare
from .lanes import from_lanes, to_lanes
from .scratch import all_of, scratch
from .sharing import shared
from .simd import PART_BYTES, VECTOR_BYTES, load_parts, padded_empty, prefetch, store, zeros_for

_PARTS = (0,) * 6
_PANEL_BYTES = len(_PARTS) * PART_BYTES
_BLOCK = 144  # Columns of the tile, whose panel stays in the nearest cache.
# In BLAS's multiply-adds on AVX2: using a non-zero, turning an entry of the tile into its lane, and
# listing one of the factor.
_NONZERO_COST, _TURNING_COST, _LISTING_COST = 1.6, 8, 80
# AVX-512 doubles only BLAS's speed. On other CPUs it may have a matrix unit.
_DENSE_COST = {128: 0.5, 64: 1.0}.get(VECTOR_BYTES, 0.0)


class Supports:
    def __init__(self, x: Array, n_nonzeros: int) -> None:
        self._rank, self._dtype = x.shape[1], x.dtype
        self._lists = shared(lambda: _listed(x, n_nonzeros), x)

    @classmethod
    def of(cls, x: Array, n_rows: int) -> "Supports | None":
        """Or `None`, where a dense product with that many rows is as fast."""
        spare = (_DENSE_COST - _LISTING_COST / max(n_rows, 1)) * x.size - _TURNING_COST * len(x)
        if spare <= 0 or _NONZERO_COST * (count := int(np.count_nonzero(x != 0))) > spare:
            return None
        return cls(x, count)

    def multiply(self, tile: Array) -> Array:
        tile = np.ascontiguousarray(tile, self._dtype)
        out = np.empty((len(tile), self._rank), tile.dtype)
        room = scratch(_room, self._rank, tile.dtype)
        _multiply(tile, all_of(tile), *self._lists.get(), *room, out)
        return out


def _listed(x: Array, n_nonzeros: int) -> tuple[Array, Array, Array]:
    """The non-zeros of each column, block after block of rows: their bounds, places and values."""
    bounds = np.empty(-(-len(x) // _BLOCK) * x.shape[1] + 1, np.uint64)
    places, values = np.empty(n_nonzeros + 1, np.uint8), np.empty(n_nonzeros + 1, x.dtype)
    _list(np.ascontiguousarray(x), bounds, places, values)
    return bounds, places, values


def _room(rank: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    room = padded_empty(_BLOCK + rank, 1, dtype, _PANEL_BYTES)
    return room[:_BLOCK], room[_BLOCK:]


@bare
def _list(x: Array, bounds: Array, places: Array, values: Array) -> None:
    count = bounds[0] = np.uint64(0)
    for block in range(-(-len(x) // _BLOCK)):
        own = x[block * _BLOCK : (block + 1) * _BLOCK]
        for k in range(x.shape[1]):
            for j in range(len(own)):
                places[count], values[count] = j, own[j, k]
                count += np.uint64(own[j, k] != 0)
            bounds[block * x.shape[1] + k + 1] = count


@bare
def _multiply(
    tile: Array,
    rows: Array,
    bounds: Array,
    places: Array,
    values: Array,
    panel: Array,
    sums: Array,
    out: Array,
) -> None:
    (rank, lanes), width = sums.shape, tile.shape[1]
    for start in range(0, len(rows), lanes):
        for column in range(0, width, _BLOCK):
            end, own = column + _BLOCK, bounds[column // _BLOCK * rank :]
            to_lanes(tile[:, column:end], rows, start, panel, 0)
            top, left, fetched = start + lanes * (end >= width), end * (end < width), 0
            for k in range(rank):
                total = zeros_for(load_parts(sums, k, 0, _PARTS))
                while fetched * rank < (k + 1) * lanes:  # The next panel, a little at a time.
                    for j in range(left, left + _BLOCK, lanes):
                        prefetch(tile, top + fetched, j, total)
                    fetched += 1
                for p in range(own[k], own[k + 1]):
                    total += load_parts(panel, places[p], 0, _PARTS) * values[p]
                store(sums, k, 0, total + load_parts(sums, k, 0, _PARTS) if column else total)
        from_lanes(out, rows, start, sums, 0)
