"""Triton kernels, for the two things that plain PyTorch does slowly on a GPU.

A sparse tile would write a row of the factor to memory for each of its entries, and coordinate
descent would launch several kernels for each coordinate. `tiles.py` and `solvers.py` have the plain
versions, which say what these compute.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._kernels.coordinate_descent import SWEEPS_BEFORE_MOMENTUM, Accuracy
from .._kernels.multiplicative import CURVATURES
from .._losses.beta import LARGEST_RATIO
from .tiles import Divergences, SparseTile, least_fit

_FEWEST_LANES = 16  # For Triton's matrix product.
MOST_HESSIAN_RANK = 128  # A larger matrix does not fit in a program's registers.
_GATHERED_AT_ONCE, _STRIP = 1024, 32

_LARGEST_RATIO = tl.constexpr(float(LARGEST_RATIO))
_LEAST_CURVATURE, _MOST_CURVATURE = map(tl.constexpr, CURVATURES)
_SWEEPS_BEFORE_MOMENTUM = tl.constexpr(SWEEPS_BEFORE_MOMENTUM)
# What a row's entries are weighted by, and how much is summed beside the product.
_PLAIN, _RATIOS, _VALUES, _CURVATURES = map(tl.constexpr, range(4))


def _lanes(rank: int) -> int:
    return max(_FEWEST_LANES, 1 << (rank - 1).bit_length())


class FusedTile(SparseTile):
    """One program works on each row, and reads it where it lies."""

    def times(self, x: Tensor) -> Tensor:
        return self._gather(x, x, _PLAIN).negative

    def negative_part(self, codes: Tensor, x: Tensor) -> Tensor:
        return self._gather(codes, x, _RATIOS).negative

    def divergences(self, codes: Tensor, x: Tensor, with_hessians: bool = False) -> Divergences:
        if with_hessians and x.shape[1] > MOST_HESSIAN_RANK:
            return super().divergences(codes, x, True)
        return self._gather(codes, x, _CURVATURES if with_hessians else _VALUES)

    def add_transposed(self, left: Tensor, total: Tensor) -> None:
        self._scatter(left[:0, :1], left[:0, :1], left, total, _PLAIN)

    def add_ratios(
        self, codes: Tensor, x: Tensor, left: Tensor, total: Tensor, as_curvatures: bool = False
    ) -> None:
        self._scatter(codes, x, left, total, _CURVATURES if as_curvatures else _RATIOS)

    def _gather(self, codes: Tensor, x: Tensor, kind: Any) -> Divergences:
        n_rows, rank, has_hessians = len(self), x.shape[1], kind is _CURVATURES
        values, sums = x.new_empty(n_rows), x.new_empty(n_rows, rank)
        hessians = x.new_empty(n_rows * has_hessians, rank, rank)
        arguments, lanes = self._arguments(codes, x, kind), _lanes(rank)
        n_warps = max(1, lanes**2 // 2048) if has_hessians else 1
        with torch.cuda.device_of(x):
            _gather[n_rows,](values, sums, hessians, *arguments, num_warps=n_warps)
        return Divergences(values, sums, hessians if has_hessians else None)

    def _scatter(self, codes: Tensor, x: Tensor, left: Tensor, total: Tensor, kind: Any) -> None:
        arguments = left.contiguous(), total, left.shape[1], *self._arguments(codes, x, kind)
        with torch.cuda.device_of(x):
            _scatter[len(self),](*arguments, _STRIP, num_warps=2)

    def _arguments(self, codes: Tensor, x: Tensor, kind: Any) -> tuple[Any, ...]:
        """The rows of `x` are padded, so that they are loaded in whole vectors."""
        rank, lanes = x.shape[1], _lanes(x.shape[1])
        padded = torch.nn.functional.pad(x, (0, lanes - rank)).contiguous()
        block = max(_GATHERED_AT_ONCE // lanes, _FEWEST_LANES if lanes <= MOST_HESSIAN_RANK else 1)
        arrays = *self.csr[:3], self.rows, codes.contiguous(), padded
        return *arrays, rank, kind, least_fit(x.dtype), lanes, block


@triton.jit
def _row(
    indptr: tl.tensor,
    rows: tl.tensor,
    codes: tl.tensor,
    rank: tl.tensor,
    kind: tl.constexpr,
    k: tl.tensor,
) -> Any:
    """This program's number, the bounds of its row's entries, and its code."""
    i = tl.program_id(0).to(tl.int64)
    row = tl.load(rows + i)
    code = tl.load(codes + i * rank + k, (k < rank) & (kind != _PLAIN), 0)
    return i, tl.load(indptr + row).to(tl.int64), tl.load(indptr + row + 1).to(tl.int64), code


@triton.jit(do_not_specialize=["rank"], do_not_specialize_on_alignment=["rows"])
def _gather(
    values: tl.tensor,
    sums: tl.tensor,
    hessians: tl.tensor,
    indptr: tl.tensor,
    indices: tl.tensor,
    data: tl.tensor,
    rows: tl.tensor,
    codes: tl.tensor,
    x: tl.tensor,
    rank: tl.tensor,
    kind: tl.constexpr,
    least: tl.constexpr,
    lanes: tl.constexpr,
    block: tl.constexpr,
) -> None:
    dtype: tl.constexpr = x.dtype.element_ty
    k = tl.arange(0, lanes)
    i, start, stop, code = _row(indptr, rows, codes, rank, kind, k)
    terms, products = tl.zeros([block], dtype), tl.zeros([block, lanes], dtype)
    if kind == _CURVATURES:
        hessian = tl.zeros([lanes, lanes], dtype)
    for first in range(start, stop, block):
        at = first + tl.arange(0, block)
        a = tl.load(data + at, at < stop, 0).to(dtype)
        columns = tl.load(indices + at, at < stop, 0).to(tl.int64)
        gathered = tl.load(x + columns[:, None] * lanes + k[None, :])
        weights = a
        if kind != _PLAIN:
            fitted = tl.maximum(tl.sum(gathered * code[None, :], 1), least)
            weights = a / fitted
        if kind >= _VALUES:
            terms += a * tl.log(tl.maximum(weights, least)) - a
        if kind == _CURVATURES:
            # The product rounds its operands. With both alike, it stays positive semidefinite.
            roots = gathered * tl.sqrt(tl.minimum(weights, _LARGEST_RATIO) / fitted)[:, None]
            hessian += tl.dot(tl.trans(roots), roots, out_dtype=dtype)
        products += gathered * weights[:, None]
    tl.store(values + i, tl.sum(terms))
    tl.store(sums + i * rank + k, tl.sum(products, 0), k < rank)
    if kind == _CURVATURES:
        is_inside = (k[:, None] < rank) & (k[None, :] < rank)
        tl.store(hessians + (i * rank + k[:, None]) * rank + k[None, :], hessian, is_inside)


@triton.jit(do_not_specialize=["width", "rank"], do_not_specialize_on_alignment=["rows"])
def _scatter(
    left: tl.tensor,
    total: tl.tensor,
    width: tl.tensor,
    indptr: tl.tensor,
    indices: tl.tensor,
    data: tl.tensor,
    rows: tl.tensor,
    codes: tl.tensor,
    x: tl.tensor,
    rank: tl.tensor,
    kind: tl.constexpr,
    least: tl.constexpr,
    lanes: tl.constexpr,
    block: tl.constexpr,
    strip: tl.constexpr,
) -> None:
    """The rows add in any order. In float64, that hardly ever changes a float32 result."""
    k = tl.arange(0, lanes)
    i, start, stop, code = _row(indptr, rows, codes, rank, kind, k)
    for first in range(start, stop, block):
        at = first + tl.arange(0, block)
        weights = tl.load(data + at, at < stop, 0).to(left.dtype.element_ty)
        columns = tl.load(indices + at, at < stop, 0).to(tl.int64)
        if kind != _PLAIN:
            gathered = tl.load(x + columns[:, None] * lanes + k[None, :])
            fitted = tl.maximum(tl.sum(gathered * code[None, :], 1), least)
            weights = weights / fitted
        if kind == _CURVATURES:
            weights = tl.minimum(tl.maximum(weights, _LEAST_CURVATURE), _MOST_CURVATURE) / fitted
        for offset in range(0, width, strip):
            j = offset + tl.arange(0, strip)
            own = tl.load(left + i * width + j, j < width, 0)
            terms = (weights[:, None] * own[None, :]).to(tl.float64)
            is_needed = (at < stop)[:, None] & (own != 0)[None, :]
            tl.atomic_add(
                total + columns[:, None] * width + j[None, :], terms, is_needed, "relaxed"
            )


def coordinate_descent(
    grams: Tensor, targets: Tensor, x: Tensor, orders: Tensor, accuracy: Accuracy
) -> Tensor:
    (n_rows, rank), is_unfinished = x.shape, x.new_empty(len(x), dtype=torch.bool)
    arrays = grams.contiguous(), targets.contiguous(), x, orders, is_unfinished
    sizes = rank * rank * (len(grams) > 1), rank, *orders.shape
    with torch.cuda.device_of(x):
        _descend[n_rows,](*arrays, *sizes, *accuracy[:3], _lanes(rank), num_warps=1)
    return is_unfinished


@triton.jit(do_not_specialize=["stride", "rank", "n_orders", "length", "sweeps"])
def _descend(
    grams: tl.tensor,
    targets: tl.tensor,
    x: tl.tensor,
    orders: tl.tensor,
    is_unfinished: tl.tensor,
    stride: tl.tensor,
    rank: tl.tensor,
    n_orders: tl.tensor,
    length: tl.tensor,
    sweeps: tl.tensor,
    slowdown: tl.tensor,
    negligible: tl.tensor,
    lanes: tl.constexpr,
) -> None:
    """One program for each row, with a lane for each coordinate."""
    i, k = tl.program_id(0).to(tl.int64), tl.arange(0, lanes)
    gram, is_inside = grams + i * stride, k < rank
    target = tl.load(targets + i * rank + k, is_inside, 0)
    result = tl.load(x + i * rank + k, is_inside, 0)
    curvature = tl.load(gram + k * rank + k, is_inside, 0)
    inverse = tl.where(curvature > 0, 1 / curvature, 0)
    point, small = result, tl.sum(0 * curvature)
    sweep, since_restart, goes_on = 0 * sweeps, small, sweeps > 0
    while goes_on & (sweep < sweeps):
        new = point
        for place in range(length):
            j = tl.load(orders + sweep % n_orders * length + place)
            slope = tl.sum(tl.load(gram + j * rank + k, is_inside, 0) * new) - target
            free = tl.where((curvature > 0) | (slope <= 0), new - slope * inverse, 0)
            new = tl.where(k == j, tl.where(free < 0, 0, free), new)
        pull = (new - point) * curvature
        move = tl.sum(pull * (new - point))
        small = tl.where(sweep == 0, slowdown * move, small)
        goes_on = move > tl.maximum(small, negligible * tl.sum(new * curvature * new))
        has_momentum = (tl.sum(pull * (new - result)) >= 0) & (sweep >= _SWEEPS_BEFORE_MOMENTUM)
        since_restart = tl.where(has_momentum, since_restart + 1, 0)
        point = new + (new - result) * (since_restart / (since_restart + 3))
        result, sweep = new, sweep + 1
    tl.store(x + i * rank + k, result, is_inside)
    tl.store(is_unfinished + i, goes_on)
