"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """A cache whose failures (a full disk, a cut-off file) cost a compilation and nothing more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call, and keep the code on disk where that is possible."""
    # No "nnan" or "ninf": a diverging run must stay visible to the guard.
    fastmath = {"contract", "reassoc", "nsz"}
    compiled: Any = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    with suppress(RuntimeError):  # Numba found no folder that it may write to.
        compiled._cache = _OptionalCache(function)
    return cast(_Function, compiled)
