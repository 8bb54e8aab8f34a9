"""Threads that share a kernel's tasks, and never take Python's lock.

One thread runs a fit's Python. Each kernel that it calls is cut into tasks, which are dealt to the
*seats* of a pool in runs. The caller has seat 0. A thread works through its own run, and then takes
from the others', so a thread that is late or missing delays nobody.

Numba's own pools cannot be entered from two threads, or do not survive a fork, or need TBB.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._types import Array, Scalar
from .jit import around, bare, inner, part
from .native import (
    acquire_lock,
    address_of,
    addresses_of_self,
    allocate_lock,
    call,
    exchange,
    fetch_add,
    free_lock,
    pause,
    peek,
    release_lock,
    start_thread,
)
from .recycling import Recycler
from .simd import LINE_BYTES, aligned, padded_zeros

_LEAST_TASK = 10_000  # Nanoseconds. Handing over a task takes about one microsecond.
_LONG_TASK, _TASKS_PER_THREAD = 100_000, 16  # Several tasks for each thread even out their lengths.
# Waking a thread takes as long as a small task, so it waits awake for some 0.5 ms before it sleeps.
_PATIENCE = 20_000
_FRESH_BYTES = 1 << 16
_CHILDREN = 4  # A thread wakes or starts this many others, and they in turn their own.

# The board has a line for the pool, one for the count of tasks, and one for each seat. Two cache
# lines apart, no two slow each other down. These are the places of their words, in bytes.
_LINE = 128
_SIZE, _SHARE, _SERVE, _TASK, _ARGUMENTS, _N_TASKS, _N_SEATS = range(0, 56, 8)
_UNFINISHED, _N_HELPERS = _LINE, _LINE + 8
_LEFT, _END, _STATE, _LOCK, _NUMBER, _IS_DISMISSED = range(0, 48, 8)
_ABSENT, _AWAKE, _ASLEEP = range(3)


class Pool:
    """One thread at a time may use it. Its helpers start when a kernel first has work for them."""

    def __init__(self, size: int, cpus: Callable[[int], int] = int) -> None:
        """Work is cut for `size` threads. `cpus` says how many of those can run at once."""
        self.size, self._cpus, self._pid, self._address = size, cpus, os.getpid(), 0
        self.memory = Recycler()

    def run(self, launcher: Callable[..., None], n_tasks: int, arguments: tuple[Any, ...]) -> None:
        if not self._address and n_tasks > 1 and self.size > 1:
            n_seats = self._cpus(self.size)
            self._board = padded_zeros(2 + n_seats, _LINE // 8, np.int64)
            self._board[0, _SIZE], self._board[2:, _NUMBER // 8] = n_seats, np.arange(n_seats)
            _open(self._board.ctypes.data)
            self._address = self._board.ctypes.data
        launcher(self._address, n_tasks, 0, n_tasks, -1, *arguments)

    def close(self) -> None:
        address, self._address, self.memory = self._address, 0, Recycler()
        if address and os.getpid() == self._pid:  # A forked child has none of the helpers.
            _close(address)


class _Current(threading.local):
    pool: Pool | None = None


_current = _Current()


@contextmanager
def using(pool: Pool | None) -> Iterator[None]:
    """This thread's kernels run on that pool. Without one, they run in this thread alone."""
    before, _current.pool = _current.pool, pool
    try:
        yield
    finally:
        _current.pool = before


def current_pool() -> Pool | None:
    return _current.pool


def n_threads() -> int:
    return 1 if _current.pool is None else _current.pool.size


def tasks_for(nanoseconds: float, most: int) -> int:
    """How many tasks to make of about that much work. Small work is not worth many threads."""
    if nanoseconds < 2 * _LEAST_TASK or (size := n_threads()) == 1:
        return 1
    each = min(1 + nanoseconds // (size * _LONG_TASK), _TASKS_PER_THREAD)
    return int(min(size * each, nanoseconds // _LEAST_TASK, most or 1))


def empty(shape: tuple[int, ...], dtype: np.dtype[Any], is_aligned: bool = False) -> Array:
    """`np.empty`, in memory that this pool has used before if it is large."""
    n_bytes = math.prod(shape) * dtype.itemsize
    if _current.pool is not None and n_bytes > _FRESH_BYTES:
        return _current.pool.memory.empty(shape, dtype, n_bytes)
    return (
        aligned(np.empty(n_bytes + LINE_BYTES, np.uint8), shape, dtype)
        if is_aligned
        else np.empty(shape, dtype)
    )


def room(length: int, dtype: np.dtype[Any]) -> Array:
    """A row of at least that length for each seat, in cache lines of its own."""
    return empty((n_threads(), -(-length // _LINE) * _LINE), dtype, True)


def for_each_thread(n_rows: int, width: int, dtype: Any) -> Array:
    """New zeros, whose rows are padded to whole vectors."""
    return padded_zeros(n_threads() * n_rows, width, dtype).reshape(n_threads(), n_rows, -1)


# Python calls this with no seat, to launch the tasks up to `stop`. The pool calls it for each.
_LAUNCHER = """
def wrapper(board, stop, task, n_tasks, seat, {rest}):
    if seat >= 0:
        body(task, n_tasks, seat, {rest})
        return
    entry, held = addresses_of_self(({rest}))
    if board and stop > task + 1:
        call(peek(board + SHARE), (board, entry, held, n_tasks))
    else:
        for number in range(task, stop):
            call(entry, (number, n_tasks, 0, held))
"""


def parallel(function: Callable[..., None]) -> Callable[..., None]:
    """Turns `function(task, n_tasks, seat, *arguments)` into `kernel(n_tasks, *arguments)`.

    No two tasks may write to the same place, but for a seat's `room`.
    """
    names = {"addresses_of_self": addresses_of_self, "call": call, "peek": peek, "SHARE": _SHARE}
    launcher = around(function, _LAUNCHER, names)

    def kernel(n_tasks: int, *arguments: Any) -> None:
        if _current.pool is None:
            launcher(0, n_tasks, 0, n_tasks, -1, *arguments)
        else:
            _current.pool.run(launcher, n_tasks, arguments)

    kernel.__doc__, kernel.launcher = function.__doc__, launcher  # type: ignore[attr-defined]
    return kernel


@inner
def share_of(task: int, n_tasks: int, length: int) -> tuple[int, int]:
    """The start and the stop of a task's part of a range."""
    return length * task // n_tasks, length * (task + 1) // n_tasks


@part
def _share(board: int, task: int, arguments: int, n_tasks: int) -> None:
    n_seats = min(n_tasks, peek(board + _SIZE))
    exchange(board + _TASK, task)
    exchange(board + _ARGUMENTS, arguments)
    exchange(board + _N_TASKS, n_tasks)
    exchange(board + _N_SEATS, n_seats)
    exchange(board + _UNFINISHED, n_tasks)
    for number in range(n_seats - 1, -1, -1):  # A thread that sees its run can see its children's.
        seat, end = board + (2 + number) * _LINE, n_tasks * (number + 1) // n_seats
        exchange(seat + _END, end)
        exchange(seat + _LEFT, end - n_tasks * number // n_seats)
    _work(board, np.int64(0))
    while peek(board + _UNFINISHED):
        _wait(board + 2 * _LINE, board + _UNFINISHED, np.False_)


@part
def _serve(seat: int) -> None:
    """A helper's life."""
    number = peek(seat + _NUMBER)
    board = seat - (2 + number) * _LINE
    while not peek(seat + _IS_DISMISSED):
        _work(board, number)
        _wait(seat, seat + _LEFT, np.True_)
    fetch_add(board + _N_HELPERS, -1)


@part
def _work(board: int, own: Scalar) -> None:
    for child in range(_CHILDREN * own + 1, min(_CHILDREN * (own + 1) + 1, peek(board + _SIZE))):
        seat = board + (2 + child) * _LINE
        if peek(seat + _LEFT) > 0 and peek(seat + _STATE) != _AWAKE:
            _wake(board, seat)
    n_seats, n_done = peek(board + _N_SEATS), 0
    for turn in range(n_seats):
        seat = board + (2 + (own + turn) % n_seats) * _LINE
        # A helper that is late may find the next kernel's tasks here. So it reads what they are
        # only once it has one.
        while peek(seat + _LEFT) > 0:
            left = fetch_add(seat + _LEFT, -1)
            if left <= 0:
                break
            words = peek(seat + _END) - left, peek(board + _N_TASKS), own, peek(board + _ARGUMENTS)
            call(peek(board + _TASK), words)
            n_done += 1
    if n_done and fetch_add(board + _UNFINISHED, -n_done) == n_done and own:
        _wake(board, board + 2 * _LINE)


@part
def _wake(board: int, seat: int) -> None:
    state = exchange(seat + _STATE, _AWAKE)
    if state == _ASLEEP:
        release_lock(peek(seat + _LOCK))
    elif state == _ABSENT:
        fetch_add(board + _N_HELPERS, 1)
        if start_thread(peek(board + _SERVE), seat) == -1:  # The others will do its share.
            fetch_add(board + _N_HELPERS, -1)


@part
def _wait(seat: int, count: int, is_for_tasks: Scalar) -> None:
    """Until that count is above zero if it `is_for_tasks`, or else zero. It may end sooner."""
    for _ in range(_PATIENCE):
        if (peek(count) > 0) == is_for_tasks or peek(seat + _IS_DISMISSED):
            return
        pause()
    exchange(seat + _STATE, _ASLEEP)
    is_over = (peek(count) > 0) == is_for_tasks or peek(seat + _IS_DISMISSED)
    # Whoever finds this seat asleep releases its lock, which must then be taken again.
    if not is_over or exchange(seat + _STATE, _AWAKE) == _AWAKE:
        acquire_lock(peek(seat + _LOCK), 1)


_address_of_share, _address_of_serve = address_of(_share, 4), address_of(_serve, 1)


@bare
def _open(board: int) -> None:
    exchange(board + _SHARE, _address_of_share())
    exchange(board + _SERVE, _address_of_serve())
    exchange(board + 2 * _LINE + _STATE, _AWAKE)
    for number in range(peek(board + _SIZE)):
        lock = allocate_lock()
        acquire_lock(lock, 1)
        exchange(board + (2 + number) * _LINE + _LOCK, lock)


@bare
def _close(board: int) -> None:
    seats = range(board + 2 * _LINE, board + (2 + peek(board + _SIZE)) * _LINE, _LINE)
    for seat in seats:
        exchange(seat + _IS_DISMISSED, 1)
        if peek(seat + _STATE) == _ASLEEP and exchange(seat + _STATE, _AWAKE) == _ASLEEP:
            release_lock(peek(seat + _LOCK))
    while peek(board + _N_HELPERS):
        pause()
    for seat in seats:
        release_lock(peek(seat + _LOCK))
        free_lock(peek(seat + _LOCK))
