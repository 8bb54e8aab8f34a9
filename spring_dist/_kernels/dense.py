"""Products of a dense tile with a narrow factor, shared among threads.

BLAS first copies the tile into a layout of its own, and waits for memory while it does. With so few
columns that is much of its time. Here the tile is read where it lies, and fetched during the sums.
No result depends on the number of threads.
"""

from functools import cache

import numpy as np

from .._types import Array, Scalar
from .arrays import light_tasks, padded, padded_room
from .jit import part
from .native import carved
from .pool import empty, n_threads, parallel, room, share_of, tasks_for
from .simd import (
    PART_BYTES,
    VECTOR_BYTES,
    at_least,
    load_parts,
    load_within,
    prefetch,
    store,
    store_within,
    zeros_for,
)

# A factor is cut into strips of at most this many parts. Four sums of a strip fill most registers.
_STRIP_PARTS = 12 if VECTOR_BYTES == 128 else 3
# A block of the work stays in the nearest cache: the rows of a product, the terms of its sums, and
# the rows of a transposed product.
_HEIGHT, _DEPTH, _PANEL = 16, 64, 16
_GROUP = 512  # The rows of a transposed product that share a partial sum.
_SMALL = 400_000  # Multiply-adds. NumPy is done with fewer before a kernel has started.
_PER_NANOSECOND = 35
_ONE, _TWO, _THREE = map(np.uint64, (1, 2, 3))
_STEP = np.intp(1)  # A literal would have the parts compiled twice.

Parts = tuple[int, ...]
"""Its length, which is compiled in, is the number of parts in a strip."""


def matmul(a: Array, b: Array, less: Array | None = None, floor: float = -np.inf) -> Array:
    """`maximum(a @ b − less, floor)`."""
    if a.size * b.shape[1] > _SMALL:
        return product(
            a,
            padded(b.astype(np.result_type(a, b), copy=False), PART_BYTES),
            b.shape[1],
            less,
            floor,
        )
    out = a @ b
    if less is not None:
        out -= less
    return out if floor == -np.inf else out.clip(floor, np.inf, out=out)


def product(
    tile: Array, factor: Array, rank: int, less: Array | None = None, floor: float = -np.inf
) -> Array:
    """`matmul`, with the first `rank` columns of a factor that is padded to whole parts."""
    out, width = empty((len(tile), rank), factor.dtype), factor.shape[1]
    less = out[:0] if less is None else np.ascontiguousarray(less, out.dtype)
    n_tasks = tasks_for(tile.size * width / _PER_NANOSECOND, -(-len(tile) // 4))
    scratch, strips = room(_HEIGHT * width, out.dtype), _strips(width, factor.itemsize)
    _multiply(n_tasks, _flat(tile), factor, less, float(floor), out, scratch, *strips)
    return out


def transposed_matmul(a: Array, b: Array, total: Array | None = None) -> Array:
    """`a.T @ b`, which is added to `total` in place if there is one."""
    (n_rows, width), rank = a.shape, b.shape[1]
    if a.size * rank <= _SMALL:
        return a.T @ b if total is None else np.add(total, a.T @ b, out=total)
    b, n_groups = np.ascontiguousarray(b, np.result_type(a, b)), max(1, n_rows // _GROUP)
    sums = padded_room(n_groups * width, rank, b.dtype).reshape(n_groups, width, -1)
    # Only where the groups are too few for the threads are the columns cut too.
    n_tasks = tasks_for(a.size * sums.shape[2] / _PER_NANOSECOND, 2 * n_threads())
    n_blocks = min(-(-n_tasks // n_groups), 1 + width // (2 * _PANEL))
    panels = np.empty((n_threads(), _DEPTH + 1, _PANEL), a.dtype)
    scratch = room(_DEPTH * sums.shape[2], b.dtype), panels, _flat(panels)
    strips = _strips(sums.shape[2], b.itemsize)
    _multiply_transposed(n_groups * n_blocks, _flat(a), b, sums, *scratch, *strips)
    return summed(sums, rank, total)


def summed(sums: Array, rank: int, total: Array | None = None) -> Array:
    """The first `rank` columns of the sum of those padded matrices, which it overwrites. They are
    added to `total` if there is one."""
    out = empty((sums.shape[1], rank), sums.dtype) if total is None else total
    _sum_groups(light_tasks(out, 0.2 * len(sums)), sums, out, total is not None)
    return out


def _flat(tile: Array) -> Array:
    """Read-only whether or not it was, so that Numba compiles for one type."""
    flat = np.ascontiguousarray(tile).reshape(1, -1)
    flat.flags.writeable = False
    return flat


@cache
def _strips(width: int, itemsize: int) -> tuple[Parts, int, Parts]:
    """The parts of the first strips, the column at which those end, and the parts of the rest."""
    lanes = PART_BYTES // itemsize
    count = -(-width // (lanes * _STRIP_PARTS))
    parts, n_wider = divmod(width // lanes, count)
    return (0,) * (parts + (n_wider > 0)), n_wider * (parts + 1) * lanes, (0,) * parts


@parallel
def _multiply(
    task: int,
    n_tasks: int,
    seat: int,
    flat: Array,
    factor: Array,
    less: Array,
    floor: float,
    out: Array,
    room: Array,
    wide: Parts,
    middle: int,
    narrow: Parts,
) -> None:
    (start, stop), width = share_of(task, n_tasks, len(out)), len(factor)
    for first in range(start, stop, _HEIGHT):
        sums = carved(room, seat, 0, (min(_HEIGHT, stop - first), factor.shape[1]))
        for j in range(0, width, 2 * _DEPTH):
            walk = first * width + j, width, _STEP, (first + _HEIGHT) * width + j * _HEIGHT, _STEP
            _block(flat, flat, walk, factor[j : j + 2 * _DEPTH], sums, j > 0, wide, middle, narrow)
        for i in range(len(sums)):
            for k in range(0, out.shape[1], PART_BYTES // out.itemsize):
                own = load_parts(sums, i, k, (0,))
                if len(less):
                    own -= load_within(less, first + i, k)
                store_within(out, first + i, k, at_least(own, floor))


@parallel
def _multiply_transposed(
    task: int,
    n_tasks: int,
    seat: int,
    flat: Array,
    b: Array,
    sums: Array,
    room: Array,
    panels: Array,
    flat_panels: Array,
    wide: Parts,
    middle: int,
    narrow: Parts,
) -> None:
    """A task has one group's rows, and a block of their columns. It copies a few columns at a time
    to a panel, since rows that are a power of two apart would evict each other from the cache."""
    width, n_blocks, panel = sums.shape[1], n_tasks // len(sums), panels[seat]
    start, stop = share_of(task // n_blocks, len(sums), len(b))
    low, high = share_of(task % n_blocks, n_blocks, -(-width // _PANEL))
    for first in range(start, stop, _DEPTH):
        factor = carved(room, seat, 0, (min(_DEPTH, stop - first), sums.shape[2]))
        for i in range(len(factor)):
            for k in range(0, sums.shape[2], PART_BYTES // b.itemsize):
                store(factor, i, k, load_within(b, first + i, k))
        for j in range(_PANEL * low, _PANEL * high, _PANEL):
            for i in range(len(factor)):
                for k in range(0, _PANEL, PART_BYTES // flat.itemsize):
                    store(panel, i, k, load_within(flat, 0, (first + i) * width + j + k))
            lead = (first + _DEPTH) * width + j * _DEPTH
            walk = seat * panel.size, _STEP, np.intp(_PANEL), lead, np.intp(n_blocks == 1)
            own = sums[task // n_blocks][j : j + _PANEL]
            _block(flat, flat_panels, walk, factor, own, first > start, wide, middle, narrow)


@parallel
def _sum_groups(task: int, n_tasks: int, _: int, sums: Array, out: Array, adds: bool) -> None:
    start, stop = share_of(task, n_tasks, len(out))
    for top in range(start, stop, _DEPTH):
        end, first = min(top + _DEPTH, stop), sums[0]
        for group in range(1, len(sums)):
            for j in range(top, end):
                for k in range(0, out.shape[1], PART_BYTES // out.itemsize):
                    both = load_parts(first, j, k, (0,)) + load_parts(sums[group], j, k, (0,))
                    store(first, j, k, both)
        for j in range(top, end):
            for k in range(0, out.shape[1], PART_BYTES // out.itemsize):
                own = load_parts(first, j, k, (0,))
                store_within(out, j, k, own + load_within(out, j, k) if adds else own)


@part
def _block(
    tile: Array,
    flat: Array,
    walk: tuple[Scalar, ...],
    factor: Array,
    out: Array,
    adds: bool,
    wide: Parts,
    middle: int,
    narrow: Parts,
) -> None:
    """`out` becomes a matrix times `factor`, or gains that if it `adds`.

    The matrix has `flat[0, origin + i·down + k·along]` at (i, k). Meanwhile, if it `fetches`, as
    many entries of `tile` come into the cache, from `lead` on.
    """
    lanes = PART_BYTES // out.itemsize
    for column in range(0, middle, len(wide) * lanes):
        _strip(tile, flat, walk, factor, out, adds, column, wide)
    for column in range(middle, out.shape[1], len(narrow) * lanes):
        _strip(tile, flat, walk, factor, out, adds, column, narrow)


@part
def _strip(
    tile: Array,
    flat: Array,
    walk: tuple[Scalar, ...],
    factor: Array,
    out: Array,
    adds: bool,
    column: int,
    parts: Parts,
) -> None:
    """Four rows at a time. Past the last, that one repeats."""
    origin, down, along, lead, fetches = walk
    last, ahead, left = np.uint64(len(out) - 1), np.uint64(lead), np.uint64(column)
    to_row, to_term, corner = np.uint64(down), np.uint64(along), np.uint64(origin)
    step = np.uint64(4 * fetches * (column == 0))
    for block in range(0, len(out), 4):
        a = np.uint64(block)
        b, c, d = min(a + _ONE, last), min(a + _TWO, last), min(a + _THREE, last)
        sum_a = sum_b = sum_c = sum_d = zeros_for(load_parts(out, a, left, parts))
        for k in range(np.uint64(len(factor))):
            prefetch(tile, 0, ahead, load_parts(out, 0, 0, (0,)))
            ahead += step
            weights, at = load_parts(factor, k, left, parts), corner + k * to_term
            sum_a += weights * flat[0, at + a * to_row]
            sum_b += weights * flat[0, at + b * to_row]
            sum_c += weights * flat[0, at + c * to_row]
            sum_d += weights * flat[0, at + d * to_row]
        if adds:
            sum_a += load_parts(out, a, left, parts)
            sum_b += load_parts(out, b, left, parts)
            sum_c += load_parts(out, c, left, parts)
            sum_d += load_parts(out, d, left, parts)
        store(out, a, left, sum_a)
        store(out, b, left, sum_b)
        store(out, c, left, sum_c)
        store(out, d, left, sum_d)
