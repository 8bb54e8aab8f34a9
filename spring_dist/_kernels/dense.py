"""Products of a dense tile with a narrow factor, shared among threads.

BLAS first copies the tile into a layout of its own, and waits for memory while it does. With so few
columns that is much of its time. Here the tile is read where it lies, and fetched during the sums.
No result depends on the number of threads.
"""

from collections.abc import Iterator

import numpy as np

from .._types import Array, Scalar
from .arrays import light_tasks, padded
from .jit import part
from .native import carved
from .pool import n_threads, parallel, room, share_of, tasks_for
from .simd import PART_BYTES, VECTOR_BYTES, load_parts, padded_empty, prefetch, store, zeros_for

# A factor is cut into strips of at most this many parts. Four sums of a strip fill most registers.
_STRIP_PARTS = 12 if VECTOR_BYTES == 128 else 3
_DEPTH = 64  # Rows of the tile that are worked on at a time, with their codes in the nearest cache.
_LONGEST_SUM = 256  # Its rounding grows with its length.
_GROUP = 512  # The rows of a transposed product that share a partial sum.
_SMALL = 400_000  # Multiply-adds. NumPy is done with fewer before a kernel has started.
_PER_NANOSECOND = 35
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, (1, 2, 3, 4))

Strips = tuple[int, int, tuple[int, ...]]
"""A run of strips: its first column, its end, and an item for each part of a strip."""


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
    out, flat = np.empty((len(tile), rank), factor.dtype), _flat(tile)
    less = out[:0] if less is None else np.ascontiguousarray(less, out.dtype)
    scratch, floor = room(_DEPTH * factor.shape[1], out.dtype), out.dtype.type(floor)
    for strips in _strips(factor.shape[1], factor.itemsize):
        work = tile.size * (strips[1] - strips[0]) / _PER_NANOSECOND
        n_tasks = tasks_for(work, -(-len(tile) // 4))
        _multiply(n_tasks, flat, factor, less, floor, out, scratch, strips)
    return out


def transposed_matmul(a: Array, b: Array, total: Array | None = None) -> Array:
    """`a.T @ b`, which is added to `total` in place if there is one."""
    (n_rows, width), rank = a.shape, b.shape[1]
    if a.size * rank <= _SMALL:
        return a.T @ b if total is None else np.add(total, a.T @ b, out=total)
    b, n_groups = np.ascontiguousarray(b, np.result_type(a, b)), max(1, n_rows // _GROUP)
    sums = padded_empty(n_groups * width, rank, b.dtype, PART_BYTES).reshape(n_groups, width, -1)
    flat, scratch = _flat(a), room(_DEPTH * sums.shape[2], b.dtype)
    for strips in _strips(sums.shape[2], b.itemsize):
        work = a.size * (strips[1] - strips[0]) / _PER_NANOSECOND
        # Only where the groups are too few for the threads are the columns cut too.
        n_blocks = min(-(-tasks_for(work, 2 * n_threads()) // n_groups), 1 + width // 32)
        _multiply_transposed(n_groups * n_blocks, flat, b, sums, scratch, strips)
    return summed(sums, rank, total)


def summed(sums: Array, rank: int, total: Array | None = None) -> Array:
    """The first `rank` columns of the sum of those matrices, added to `total` if there is one."""
    out = np.empty((sums.shape[1], rank), sums.dtype) if total is None else total
    _sum_groups(light_tasks(out, 0.3 * len(sums)), sums, out, total is not None)
    return out


def _flat(tile: Array) -> Array:
    """Read-only whether or not it was, so that Numba compiles for one type."""
    flat = np.ascontiguousarray(tile).reshape(1, -1)
    flat.flags.writeable = False
    return flat


def _strips(width: int, itemsize: int) -> Iterator[Strips]:
    """They are of one or two widths."""
    lanes = PART_BYTES // itemsize
    count = -(-width // (lanes * _STRIP_PARTS))
    parts, n_wider = divmod(width // lanes, count)
    if middle := n_wider * (parts + 1) * lanes:
        yield 0, middle, (0,) * (parts + 1)
    yield middle, width, (0,) * parts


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
    strips: Strips,
) -> None:
    (left, right, parts), width = strips, len(factor)
    start, stop = share_of(task, n_tasks, len(out))
    for first in range(start, stop, _DEPTH):
        sums = carved(room, seat, 0, (min(_DEPTH, stop - first), factor.shape[1]))
        for column in range(left, right, len(parts) * PART_BYTES // out.itemsize):
            walk = first * width, width, np.intp(1), (first + 4) * width
            _multiply_strip(flat, walk, factor, sums, column, parts, np.False_)
        for i in range(len(sums)):
            for k in range(np.uint64(left), np.uint64(min(right, out.shape[1]))):
                own = sums[i, k] - less[first + i, k] if len(less) else sums[i, k]
                out[first + i, k] = floor if own < floor else own


@parallel
def _multiply_transposed(
    task: int,
    n_tasks: int,
    seat: int,
    flat: Array,
    b: Array,
    sums: Array,
    room: Array,
    strips: Strips,
) -> None:
    """A task has one group's rows, and a block of their columns."""
    (left, right, parts), width, n_blocks = strips, sums.shape[1], n_tasks // len(sums)
    group = task // n_blocks
    start, stop = share_of(group, len(sums), len(b))
    low, high = share_of(task % n_blocks, n_blocks, -(-width // 4))
    own = sums[group][4 * low : 4 * high]
    for first in range(start, stop, _DEPTH):
        factor = carved(room, seat, 0, (min(_DEPTH, stop - first), sums.shape[2]))
        for i in range(len(factor)):
            for k in range(np.uint64(left), np.uint64(min(right, b.shape[1]))):
                factor[i, k] = b[first + i, k]
            for k in range(np.uint64(b.shape[1]), np.uint64(right)):
                factor[i, k] = 0
        for column in range(left, right, len(parts) * PART_BYTES // b.itemsize):
            walk = first * width + 4 * low, np.intp(1), width, (first + _DEPTH) * width
            _multiply_strip(flat, walk, factor, own, column, parts, first > start)


@parallel
def _sum_groups(task: int, n_tasks: int, _: int, sums: Array, out: Array, adds: bool) -> None:
    start, stop = share_of(task, n_tasks, len(out))
    for top in range(start, stop, _DEPTH):
        for group in range(len(sums)):
            for j in range(top, min(top + _DEPTH, stop)):
                for k in range(out.shape[1]):
                    out[j, k] = out[j, k] + sums[group, j, k] if adds or group else sums[0, j, k]


@part
def _multiply_strip(
    flat: Array,
    walk: tuple[Scalar, ...],
    factor: Array,
    out: Array,
    column: int,
    parts: tuple[int, ...],
    adds: Scalar,
) -> None:
    """A strip of `out` becomes that of a matrix times `factor`, or gains it if it `adds`.

    The matrix has `flat[0, origin + i·down + k·along]` at (i, k). Past its last row, that one
    repeats. The fetching of what will be needed next begins at `lead`.
    """
    origin, down, along, lead = walk
    last, ahead, left = np.uint64(len(out) - 1), np.uint64(lead), np.uint64(column)
    to_row, to_term, corner = np.uint64(down), np.uint64(along), np.uint64(origin)
    for block in range(0, len(out), 4):
        a = np.uint64(block)
        b, c, d = min(a + _ONE, last), min(a + _TWO, last), min(a + _THREE, last)
        for start in range(0, len(factor), _LONGEST_SUM):
            sum_a = sum_b = sum_c = sum_d = zeros_for(load_parts(out, a, left, parts))
            for k in range(np.uint64(start), np.uint64(min(start + _LONGEST_SUM, len(factor)))):
                prefetch(flat, 0, ahead, load_parts(out, 0, 0, (0,)))
                ahead += _FOUR
                weights, at = load_parts(factor, k, left, parts), corner + k * to_term
                sum_a += weights * flat[0, at + a * to_row]
                sum_b += weights * flat[0, at + b * to_row]
                sum_c += weights * flat[0, at + c * to_row]
                sum_d += weights * flat[0, at + d * to_row]
            if start or adds:
                sum_a += load_parts(out, a, left, parts)
                sum_b += load_parts(out, b, left, parts)
                sum_c += load_parts(out, c, left, parts)
                sum_d += load_parts(out, d, left, parts)
            store(out, a, left, sum_a)
            store(out, b, left, sum_b)
            store(out, c, left, sum_c)
            store(out, d, left, sum_d)
