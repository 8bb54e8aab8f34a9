"""What kernels need for the length of a call. Making it anew would hold Python's lock."""

import threading
from collections.abc import Callable
from functools import lru_cache
from operator import call
from typing import Any, TypeVar

import numpy as np

from .._types import Array

_Room = TypeVar("_Room")
_NUMBERS = np.arange(1 << 12)
_HUGE_PAGE = 2 << 20


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.made = lru_cache(maxsize=6)(call)


_own = _OfThread()


def scratch(make: Callable[..., _Room], *arguments: Any) -> _Room:
    """`make(*arguments)`, or the one that this thread last used."""
    return _own.made(make, *arguments)


def huge_pages(n_bytes: int) -> Array:
    """Bytes that Linux can map in a few pages, as NumPy asks it to from 4 MB on."""
    raw = np.empty((-(-n_bytes // _HUGE_PAGE) + 1) * _HUGE_PAGE, np.uint8)
    return raw[-raw.ctypes.data % _HUGE_PAGE :]


def all_of(rows: Array) -> Array:
    """Their numbers, which must not be changed."""
    return _NUMBERS[: len(rows)] if len(rows) <= len(_NUMBERS) else np.arange(len(rows))
