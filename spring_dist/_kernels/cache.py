"""Compiled kernels on disk.

A kernel's machine code holds that of its helpers, and Numba watches only the kernel's own file. So
we key the cache on the source of all the kernels, and of the losses that they compile.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


_HERE = Path(__file__).parent
_SOURCES = sorted([*_HERE.glob("*.py"), *_HERE.parent.glob("_losses/*.py")])
_SOURCE_STAMP = _digest(b"".join(map(Path.read_bytes, _SOURCES)))


class _FilesByKey:
    """Files of their own for each signature, CPU and version.

    Numba keeps one index for a function and numbers its entries, so two processes that compile at
    once take the same number, and one's entry then names the other's machine code.
    """

    def __init__(self, folder: str, name: str, source_stamp: Any) -> None:
        self._folder, self._name, self._source_stamp = folder, name, source_stamp

    def _files(self, key: Any) -> IndexDataCacheFile:
        digest = _digest(repr((key, self._source_stamp, numba.__version__)).encode())
        return IndexDataCacheFile(self._folder, f"{self._name}.{digest}", self._source_stamp)

    def load(self, key: Any) -> Any:
        return self._files(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        files = self._files(key)
        files.flush()  # Its index may be damaged.
        files.save(key, data)


class KernelCache(FunctionCache):
    """A cache whose failures (a full disk, a cut-off file) cost a compilation and nothing more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        del self._cache_file  # Raises if Numba has renamed it, and so would ignore ours.
        stamp = _SOURCE_STAMP, _digest(Path(function.__code__.co_filename).read_bytes())
        self._cache_file: Any = _FilesByKey(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
