"""Products of a dense tile with a narrow factor.

BLAS first copies the tile into a layout of its own, and waits for memory while it does. With so few
columns that is much of its time. Here the tile is read where it lies, and fetched during the sums.
"""

import numpy as np

from .._types import Array
from .jit import bare
from .simd import PART_BYTES, VECTOR_BYTES, load_parts, prefetch, store, zeros_for

# For AVX-512 and AVX2: the parts of a strip, four of whose sums fill most of the registers, and the
# parts of the widest factor. With a wider one, or on another CPU, BLAS does as well.
_STRIP_PARTS, _MOST_PARTS = {128: (12, 64), 64: (3, 6)}.get(VECTOR_BYTES, (1, 0))
_FEWEST_ROWS, _FEWEST_COLUMNS = 64, 3
_DEPTH = 64  # Rows of the tile that are summed at a time, with their codes in the nearest cache.
_LONGEST_SUM = 256  # Its rounding grows with its length.
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, (1, 2, 3, 4))


def beats_blas(factor: Array) -> bool:
    n_rows, rank = factor.shape
    is_narrow = rank * factor.itemsize <= _MOST_PARTS * PART_BYTES
    return is_narrow and n_rows >= _FEWEST_ROWS and rank >= _FEWEST_COLUMNS


def multiply(tile: Array, is_transposed: bool, factor: Array, out: Array) -> None:
    """`out = tile @ factor`, or `tile.T @ factor`. Both have rows of whole `PART_BYTES`."""
    width, lanes = tile.shape[1], PART_BYTES // out.itemsize
    walk = (1, width, _DEPTH, _DEPTH * width) if is_transposed else (width, 1, width, 4 * width)
    flat, needed = np.ascontiguousarray(tile).reshape(1, -1), out.shape[1] // lanes
    count = -(-needed // _STRIP_PARTS)
    for strip in range(count):
        start, stop = needed * strip // count, needed * (strip + 1) // count
        _multiply_strip(flat, walk, factor, out, start * lanes, (0,) * (stop - start))


@bare
def _multiply_strip(
    flat: Array,
    walk: tuple[int, int, int, int],
    factor: Array,
    out: Array,
    column: int,
    parts: tuple[int, ...],
) -> None:
    """The matrix has `flat[0, i·down + k·along]` at (i, k). Past its last row, that one repeats.

    Either way round, `flat` is used up from its start, so the fetching runs `lead` entries ahead.
    """
    down, along, depth, lead = walk
    last, ahead, left = np.uint64(len(out) - 1), np.uint64(lead), np.uint64(column)
    to_row, to_term = np.uint64(down), np.uint64(along)
    for first in range(0, len(factor), depth):
        end = min(first + depth, len(factor))
        for block in range(0, len(out), 4):
            a = np.uint64(block)
            b, c, d = min(a + _ONE, last), min(a + _TWO, last), min(a + _THREE, last)
            for start in range(first, end, _LONGEST_SUM):
                sum_a = sum_b = sum_c = sum_d = zeros_for(load_parts(out, a, left, parts))
                for k in range(np.uint64(start), np.uint64(min(start + _LONGEST_SUM, end))):
                    prefetch(flat, 0, ahead, load_parts(out, 0, 0, (0,)))
                    ahead += _FOUR
                    weights, at = load_parts(factor, k, left, parts), k * to_term
                    sum_a += weights * flat[0, at + a * to_row]
                    sum_b += weights * flat[0, at + b * to_row]
                    sum_c += weights * flat[0, at + c * to_row]
                    sum_d += weights * flat[0, at + d * to_row]
                if start:
                    sum_a += load_parts(out, a, left, parts)
                    sum_b += load_parts(out, b, left, parts)
                    sum_c += load_parts(out, c, left, parts)
                    sum_d += load_parts(out, d, left, parts)
                store(out, a, left, sum_a)
                store(out, b, left, sum_b)
                store(out, c, left, sum_c)
                store(out, d, left, sum_d)
