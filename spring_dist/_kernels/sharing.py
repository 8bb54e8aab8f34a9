"""What several threads need alike is made by the first to ask, while the others get on."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

_Made = TypeVar("_Made")


class Shared(Generic[_Made]):
    def __init__(self, make: Callable[[], _Made], sources: tuple[Any, ...]) -> None:
        self.maker, self._lock = threading.get_ident(), threading.Lock()
        self._make, self._sources = make, sources  # Held, so that no others get their ids.
        self._made: list[_Made] = []

    def get(self) -> _Made:
        """It waits for the thread that is making it, and tries again if that one has failed."""
        with self._lock:
            if not self._made:
                self._made.append(self._make())
        return self._made[0]


_in_use: WeakValueDictionary[tuple[int, ...], Shared[Any]] = WeakValueDictionary()


def shared(make: Callable[[], _Made], *sources: Any) -> Shared[_Made]:
    """`make()`, unless another thread holds what the same code made of these very objects.

    A thread never gets its own again, since it may have changed them in between.
    """
    key = id(make.__code__), *map(id, sources)
    found = _in_use.get(key)
    if found is None or found.maker == threading.get_ident():
        found = _in_use[key] = Shared(make, sources)
        found.get()
    return found
