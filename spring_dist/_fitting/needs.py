"""Refusing a fit that cannot fit in memory, before it starts."""

from typing import Any, Protocol

from .._backends import engine_of
from .._backends.cpus import allowed_cpus, allowed_memory
from .._io.source import Source, float_dtype

_SLIGHT = 1 << 26  # Bytes that are not worth asking the system about.


class Workers(Protocol):
    """Those of the solver's settings that matter here. The solver itself is slow to import."""

    @property
    def backend(self) -> Any: ...
    @property
    def n_workers(self) -> int | None: ...
    @property
    def worker_memory(self) -> int | str | None: ...


def check_memory(source: Source, rank: int, settings: Workers) -> None:
    """The counts of arrays are the least that any method holds at once."""
    (n_rows, n_columns), itemsize = source.shape, float_dtype(source.dtype).itemsize
    is_local = engine_of(settings.backend or source.engine or "threads") in ("threads", "processes")
    n_threads = min(settings.n_workers or allowed_cpus(), n_rows) * is_local
    needs = {
        f"the {rank:,} × {rank:,} Gram matrices": (4 + 2 * n_threads) * 8 * rank**2,
        f"the {rank:,} × {n_columns:,} components": (5 + n_threads) * itemsize * rank * n_columns,
    }
    if is_local and source.is_in_memory and settings.worker_memory is None:
        needs[f"the {n_rows:,} × {rank:,} codes"] = itemsize * rank * n_rows
    if (total := sum(needs.values())) < _SLIGHT or total <= (allowed := allowed_memory()):
        return
    largest = max(needs, key=needs.__getitem__)
    way_out = f"Lower n_components, which need not pass {min(source.shape):,} here"
    if rank <= min(source.shape):
        more = (
            "set worker_memory, so that the codes go to disk"
            if "codes" in largest
            else "drop columns"
        )
        way_out = f"Lower n_components, or {more}"
    raise MemoryError(
        f"rank {rank:,} on {n_rows:,} × {n_columns:,} needs at least {total / 1e9:,.1f} GB, mostly "
        f"for {largest}, and this process may use {allowed / 1e9:,.1f} GB. {way_out}"
    )
