"""Rows into the SIMD lanes of a panel, and back: `panel[top + k, lane]` is `array[row, k]`."""

import numpy as np

from .._types import Array, Scalar
from .jit import inner
from .simd import PART_BYTES, square_from_lanes, square_to_lanes


@inner
def to_lanes(array: Array, rows: Array, start: int, panel: Array, top: Scalar) -> None:
    """Of `rows[start:]`. Spare lanes repeat the last."""
    width, side = array.shape[1], PART_BYTES // array.itemsize
    if width < side or array.strides[1] != array.itemsize:
        for lane in range(panel.shape[1]):
            row = np.uint64(rows[min(start + lane, len(rows) - 1)])
            for k in range(width):
                panel[np.uint64(top + k), lane] = array[row, k]
        return
    for lane in range(0, panel.shape[1], side):
        for k in range(0, width, side):
            first = min(k, width - side)
            square_to_lanes(array, rows, start + lane, first, panel, top + first, lane)


@inner
def from_lanes(array: Array, rows: Array, start: int, panel: Array, top: Scalar) -> None:
    """Spare lanes must still agree with the last row's."""
    width, side = array.shape[1], PART_BYTES // array.itemsize
    count = min(panel.shape[1], len(rows) - start)
    if width < side or array.strides[1] != array.itemsize:
        for lane in range(count):
            for k in range(width):
                array[np.uint64(rows[start + lane]), k] = panel[np.uint64(top + k), lane]
        return
    for lane in range(0, count, side):
        for k in range(0, width, side):
            first = min(k, width - side)
            square_from_lanes(array, rows, start + lane, first, panel, top + first, lane)
