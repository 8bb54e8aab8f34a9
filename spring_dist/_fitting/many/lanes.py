"""Large data: several fits run side by side, and share each round trip and each read from disk."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..._backends.cluster import Cluster
from ..._problems.factorization import MatrixShard
from ..._rows.streamed import Streamed, sharing_reads
from ..._turns import Ask, in_turns
from ..factorize import Fit
from ..placement import Placed

_NAME = "lane"


class _Request(NamedTuple):
    function: Callable[..., Any]
    common: tuple[Any, ...]


class _Lane(Cluster):
    """The cluster as one of the fits sees it. Its calls reach a twin of each shard."""

    def __init__(self, cluster: Cluster, number: int, ask: Ask) -> None:
        self._cluster, self._number, self._ask = cluster, number, ask

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cluster, name)

    def sum(self, function: Callable[..., Any], *common: Any, own: Any = None) -> Any:
        if own is None:
            return self._ask(_Request(function, common))
        return self._cluster.sum(partial(_in_lane, self._number, function), *common, own=own)

    def map(self, function: Callable[..., Any], *common: Any, own: Any = None) -> list[Any]:
        return self._cluster.map(partial(_in_lane, self._number, function), *common, own=own)

    def remember(self, name: str, function: Callable[..., Any], *common: Any) -> None:
        in_lane = partial(_in_lane, self._number, function)
        self._cluster.remember(f"{_NAME} {self._number} {name}", in_lane, *common)

    @property
    def round_trip(self) -> float:
        return self._cluster.round_trip

    def better_cut(self) -> None:
        """The others are in mid-round. The rows are shared out again when all have ended."""


def side_by_side(placed: Placed, fits: Sequence[Callable[[Placed], Fit]]) -> list[Fit]:
    cluster = placed.cluster
    seconds: dict[Callable[..., Any], float] = {}

    def job(number: int, ask: Ask) -> Fit:
        own = replace(placed, cluster=_Lane(cluster, number, ask))
        return fits[number](own).without_statistics()

    def serve(requests: dict[int, _Request]) -> dict[int, Any]:
        # The cheapest first, so that the fits catch up with each other at the passes.
        function = min((r.function for r in requests.values()), key=lambda f: seconds.get(f, 0))
        chosen = {number: r.common for number, r in requests.items() if r.function is function}
        began = time.perf_counter()
        results = cluster.sum(_in_lanes, function, chosen)
        seconds[function] = (time.perf_counter() - began) / len(chosen)
        return dict(zip(chosen, results, strict=True))

    results = in_turns([partial(job, number) for number in range(len(fits))], serve)
    cluster.forget(_NAME)
    cluster.sum(_let_go)
    return results


def _in_lane(number: int, function: Callable[..., Any], shard: MatrixShard, *rest: Any) -> Any:
    if number not in shard.lanes:
        shard.lanes[number] = shard.twin()
    return function(shard.lanes[number], *rest)


def _in_lanes(
    shard: MatrixShard, function: Callable[..., Any], arguments: dict[int, tuple[Any, ...]]
) -> tuple[Any, ...]:
    calls = [partial(_in_lane, lane, function, shard, *rest) for lane, rest in arguments.items()]
    if len(calls) > 1 and isinstance(shard.data.original, Streamed):
        return tuple(sharing_reads(calls))
    return tuple(call() for call in calls)


def _let_go(shard: MatrixShard) -> None:
    shard.lanes.clear()
