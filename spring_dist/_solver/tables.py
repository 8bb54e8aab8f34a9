"""Refusing SAGA tables that cannot fit in memory, before they are made."""

import socket
from collections.abc import Sequence

from .._backends.cluster import Cluster
from .._backends.cpus import allowed_memory
from .._backends.shards import Shards
from .._problems.terms import Shard
from .settings import Settings, parse_bytes

_SHARE_FOR_TABLES = 0.5


def check_tables(shards: Shards, sizes: Sequence[int], settings: Settings, remedy: str) -> None:
    """`sizes` has the bytes for each shard."""
    if not any(sizes):
        return
    if settings.worker_memory is None or not isinstance(shards, Cluster):
        homes = shards.map(_machine)
    else:
        budget = parse_bytes(settings.worker_memory)
        homes = [(owner.name, budget * owner.n_budgets) for owner in shards.owners]
    for home in set(homes):
        needed = sum(size for size, other in zip(sizes, homes, strict=True) if other == home)
        if needed > _SHARE_FOR_TABLES * home[1]:
            raise MemoryError(
                f"SAGA's tables need {needed / 1e6:,.1f} MB on {home[0]}, more than half of its "
                f"{home[1] / 1e6:,.1f} MB. Use method='sarah' or 'svrg', which keep no table, "
                f"{remedy}"
            )


def _machine(shard: Shard) -> tuple[str, int]:
    return socket.gethostname(), allowed_memory()
