"""Type names that every layer uses, and the mark of a public class."""

from typing import Any, TypeVar

from numpy.typing import NDArray

Array = NDArray[Any]

Scalar = Any
"""A number in a kernel, which keeps the width that it has."""

Index = slice | Array
"""Some rows of a shard."""

Batch = Index | None
"""Some rows, which are sorted, or `None` for all."""

Point = dict[str, Array]
"""The value of each block, by name."""

Key = tuple[int, ...]
"""The seed of one random draw. Draws keep no state, so that any round can be replayed."""

_Class = TypeVar("_Class", bound=type)


def public(cls: _Class) -> _Class:
    """Pickles then name the class `spring_dist.X`, so that its private module is free to move."""
    cls.__module__ = "spring_dist"
    return cls
