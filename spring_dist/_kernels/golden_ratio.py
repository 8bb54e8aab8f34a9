"""An order of the rows in which any run spreads evenly."""

import math

import numpy as np

from .._types import Array
from .jit import brief

_GOLDEN = (5**0.5 - 1) / 2


def golden_ratio_rows(length: int, first: int, count: int) -> Array:
    """Steps of the golden ratio round `range(length)`, sorted, and at most `length` of them. They
    are a fairer sample of sorted rows than chance would give."""
    stride = round(_GOLDEN * length)
    while math.gcd(stride, length) > 1:
        stride += 1
    _in_order(length, first * stride % length, stride % length, rows := np.empty(count, np.intp))
    return rows


@brief
def _in_order(length: int, start: int, stride: int, rows: Array) -> None:
    """By the three-gap theorem, the next row up is `on` steps on, or `back` steps back, or both."""
    on, back, gap_on, gap_back, step, row, offset = 0, 0, length, length, 0, start, 0
    for i in range(1, len(rows)):
        offset += stride - length * (offset + stride >= length)
        if offset < gap_on:
            on, gap_on = i, offset
        if length - offset < gap_back:
            back, gap_back = i, length - offset
        if 0 <= start + offset - length < row:
            step, row = i, start + offset - length
    for i in range(len(rows)):
        goes_on = step + on < len(rows) or step < back
        goes_back = step + on >= len(rows)
        rows[i] = row
        step += on * goes_on - back * goes_back
        row += gap_on * goes_on + gap_back * goes_back
