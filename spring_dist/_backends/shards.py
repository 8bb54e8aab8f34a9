"""What the mathematics asks of shards, and a shard that needs no cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .heartbeat import beat
from .threads import ThreadBackend

_Result = TypeVar("_Result")
Own = Sequence[tuple[Any, ...]] | None
"""Arguments that differ from shard to shard."""


class Shards(ABC):
    bounds: list[int]
    """Each shard's first row, and then the number of rows."""
    may_gather = False
    """Whether the coordinator may fetch rows, and work on them itself if the clock favours that."""
    upsets = 0
    """How often shards were made anew, and so lost their state."""

    @abstractmethod
    def map(self, function: Callable[..., _Result], *common: Any, own: Own = None) -> list[_Result]:
        """`function(shard, *own[i], *common)` on every shard, in row order."""

    @abstractmethod
    def sum(self, function: Callable[..., _Result], *common: Any, own: Own = None) -> _Result:
        """The `tree.added` results of `map`."""

    @property
    def cpus(self) -> int:
        return 1

    @property
    def round_trip(self) -> float:
        """The seconds that a sum costs beside its work."""
        return ThreadBackend.round_trip

    def install(self, name: str, function: Callable[..., _Result], *common: Any) -> _Result:
        """`sum`, and repeat it on any shard that is made anew, until `name` is used again."""
        result = self.sum(function, *common)
        self.remember(name, function, *common)
        return result

    def remember(self, name: str, function: Callable[..., Any], *common: Any) -> None:  # noqa: B027
        """`install` for shards that are made anew only."""

    def forget(self, prefix: str) -> None:  # noqa: B027
        """Stop repeating what was installed under names that begin so."""

    def better_cut(self) -> dict[Any, int] | None:
        """Once an epoch: the weights for `cut_anew`, if workers came, went or fell behind."""
        return None

    def cut_anew(self, weights: dict[Any, int]) -> None:
        raise NotImplementedError


class LocalShard(Shards):
    """One shard that the caller holds itself, such as a sketch or a worker's copy of small data."""

    def __init__(self, shard: Any) -> None:
        self._shard, self.bounds = shard, [0, shard.n_rows]

    def map(self, function: Callable[..., _Result], *common: Any, own: Own = None) -> list[_Result]:
        return [self.sum(function, *common, own=own)]

    def sum(self, function: Callable[..., _Result], *common: Any, own: Own = None) -> _Result:
        beat()
        return function(self._shard, *(own[0] if own else ()), *common)
