"""Some of a source's columns, in any order."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._paths import AnyPath
from .._types import Array
from .files.joining import rearranged
from .source import Source


class SomeColumns(Source):
    """They are taken as the rows are read, so that the source can stay where it is."""

    def __init__(self, source: Source, columns: Array) -> None:
        self._source, self._columns = source, columns
        self.shape, self.dtype = (source.shape[0], len(columns)), source.dtype
        self.n_stored, self.is_in_memory = source.n_stored, source.is_in_memory
        self.engine, self.parts = source.engine, source.parts

    def read(self, start: int, stop: int) -> Any:
        return rearranged(self._source.read(start, stop), self._columns)

    def part(self, start: int, stop: int) -> Source:
        return SomeColumns(self._source.part(start, stop), self._columns)

    @property
    def origin(self) -> AnyPath | None:
        return self._source.origin

    def files(self) -> list[AnyPath]:
        return self._source.files()

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return self._source.row_lengths(start, stop)

    def bounds(self, weights: Sequence[int]) -> list[int]:
        return self._source.bounds(weights)

    def location(self, start: int, stop: int) -> str | None:
        return self._source.location(start, stop)

    def assemble(self, cluster: Any, function: Callable[..., Array], *arguments: Any) -> Any:
        return self._source.assemble(cluster, function, *arguments)
