"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No "nnan" or "ninf": a diverging run must stay visible to the safeguard.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile `function` on its first call, and keep the code on disk where that is possible."""
    return _cached(numba.njit(**_OPTIONS | options)(function), function)


def around(function: Callable[..., Any], source: str, names: dict[str, Any]) -> Any:
    """A `bare` kernel from `source`, which defines `wrapper` and may use those names.

    It calls `function` as `body`, with `{rest}` for its parameters from the fourth on. Numba then
    compiles the two as one, which takes half as long.
    """
    rest = "".join(f"a{number}, " for number in range(function.__code__.co_argcount - 3))
    names = names | {"__name__": function.__module__, "body": part(function, inline="always")}
    exec(source.format(rest=rest), names)
    names["wrapper"].__qualname__ = function.__qualname__
    options: Any = _OPTIONS | {"_nrt": False}
    return _cached(numba.njit(**options)(names["wrapper"]), function)


def _cached(compiled: Any, function: Callable[..., Any]) -> Any:
    # There may be no folder to write to, and the cache rests on private parts of Numba.
    with suppress(Exception):
        from .cache import KernelCache

        compiled._cache = KernelCache(function)
    return compiled


def bare(function: _Function) -> _Function:
    """A kernel that makes no arrays. With no references to count, it compiles sooner."""
    return kernel(function, _nrt=False)


def brief(function: _Function) -> _Function:
    """A `bare` kernel that keeps Python's lock, since waking another thread would take longer."""
    return kernel(function, _nrt=False, nogil=False)


def part(function: _Function, **options: Any) -> _Function:
    """A part of a kernel, which makes no arrays, and so need not count references to them.

    Python must not call it. It is cached within its callers.
    """
    options |= _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


def inner(function: _Function) -> _Function:
    """A `part` that is copied into each place that calls it."""
    return part(function, forceinline=True)
