"""The one way in which kernels are compiled."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _FilesByKey:
    """Files of their own for each signature, CPU and version.

    Numba keeps one index for a function and numbers its entries, so two processes that compile at
    once take the same number, and one's entry then names the other's machine code.
    """

    def __init__(self, folder: str, name: str, source_stamp: Any) -> None:
        self._folder, self._name, self._source_stamp = folder, name, source_stamp

    def _files(self, key: Any) -> IndexDataCacheFile:
        version = key, self._source_stamp, numba.__version__
        digest = hashlib.sha256(repr(version).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self._folder, f"{self._name}.{digest}", self._source_stamp)

    def load(self, key: Any) -> Any:
        return self._files(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        files = self._files(key)
        files.flush()  # Its index may be damaged.
        files.save(key, data)


class _OptionalCache(FunctionCache):
    """A cache whose failures (a full disk, a cut-off file) cost a compilation and nothing more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file: Any = _FilesByKey(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


# No "nnan" or "ninf": a diverging run must stay visible to the guard.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile `function` on its first call, and keep the code on disk where that is possible."""
    compiled: Any = numba.njit(**_OPTIONS | options)(function)
    with suppress(RuntimeError):  # Numba found no folder that it may write to.
        compiled._cache = _OptionalCache(function)
    return cast(_Function, compiled)


def bare(function: _Function) -> _Function:
    """A kernel that makes no arrays. With no references to count, it compiles sooner."""
    return kernel(function, _nrt=False)


def brief(function: _Function) -> _Function:
    """A `bare` kernel that keeps Python's lock, since waking another thread would take longer."""
    return kernel(function, _nrt=False, nogil=False)


def inner(function: _Function) -> _Function:
    """A part of a kernel, which makes no arrays, and so need not count references to them.

    Python must not call it. It is cached within its callers, which watch only their own files.
    """
    options: Any = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(_Function, numba.njit(**options)(function))
