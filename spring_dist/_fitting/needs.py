"""Refusing a fit that cannot fit in memory, before it starts.

The counts of arrays are measured. `scripts/benchmarks/memory.py` holds them against real peaks.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from .._backends import engine_of
from .._backends.cpus import allowed_cpus, allowed_memory
from .._io.source import Source, float_dtype

SHARE_FOR_ROWS = 0.5  # Of a worker's memory.

_SLIGHT = 1 << 26  # Bytes that are not worth asking the system about.
_LEAST_WORK_PER_THREAD = 4_000_000  # Multiply-adds in a pass.
_PADDING_BYTES = 32  # The products pad each row of a factor to a multiple of this.
_OVERSAMPLING = 10  # The vectors of the start's SVD beyond the rank.
_DENSE_PRODUCTS = 2  # The arrays that a shard's dense products hold beyond the sparse ones.
_TILE_BYTES, _FEWEST_TILE_ROWS = 3 << 20, 256
_SAMPLED_PER_COMPONENT = 10  # Rows.
_COPIES_BY_BATCH = 3  # Those of the fit, of its best point, and of the result.
_VECTOR_BYTES = 16  # A row's squared norm and its loss.


class Workers(Protocol):
    """Those of the solver's settings that matter here. The solver itself is slow to import."""

    @property
    def backend(self) -> Any: ...
    @property
    def n_workers(self) -> int | None: ...
    @property
    def n_shards(self) -> int | None: ...
    @property
    def worker_memory(self) -> int | str | None: ...


class _Counts(NamedTuple):
    """The arrays that are held at once. A pair is the coordinator's and then each shard's."""

    start: tuple[float, float]
    """As large as the basis of the start's SVD."""
    rounds: tuple[float, float]
    """As large as the components."""
    codes: float = 1
    dense_tiles: float = 0
    """Copies of a tile of dense rows, on each thread."""
    samples: float = 0
    """Copies of the dense sample of rows that the coordinator starts from."""


_COUNTS = {
    "squares": _Counts((1.5, 2.5), (9.5, 3.9)),
    "gaps": _Counts((1.5, 2.5), (9.5, 14), dense_tiles=4),
    "Kullback-Leibler": _Counts((1.5, 2.5), (8.5, 7.5)),
    "beta": _Counts((1.5, 2.5), (9.5, 11), dense_tiles=1),
    "sparse PCA": _Counts((9, 2.8), (6, 3.4), codes=2),
    "robust PCA": _Counts((0, 0), (6, 3.4), codes=2, samples=7),
    "transform": _Counts((0, 0), (2, 2)),
}


def kind_of_fit(model: str, keywords: Mapping[str, Any], has_gaps: bool = False) -> str:
    """The counts that apply. Whether the data has gaps is known only once it has been read."""
    if model in ("SparsePCA", "RobustPCA"):
        return "sparse PCA" if model == "SparsePCA" else "robust PCA"
    if has_gaps:
        return "gaps"
    if (loss := keywords.get("beta_loss", 2)) in (2, "frobenius"):
        return "squares"
    return "Kullback-Leibler" if loss in (1, "kullback-leibler") else "beta"


def useful_threads(source: Source, effort: int) -> int:
    """Those that a pass can keep busy, with `effort` multiply-adds on each entry."""
    n_rows, n_columns = source.shape
    entries = n_rows * n_columns if source.n_stored is None else n_rows + 4 * source.n_stored
    return 1 + entries * effort // _LEAST_WORK_PER_THREAD


def memory_needs(
    source: Source, rank: int, settings: Workers, kind: str = "squares", effort: int | None = None
) -> dict[str, float]:
    """The bytes that the fit will add on this machine at its peak, by what they are for.

    The rows, and the codes of a file's rows, are left out, since they can go to disk.
    """
    (n_rows, n_columns), itemsize = source.shape, float_dtype(source.dtype).itemsize
    counts, n_threads = _COUNTS[kind], _local_threads(source, settings, effort or rank)
    n_shards = _local_shards(source, settings, n_threads)
    is_dense, row_bytes = source.n_stored is None, n_columns * itemsize

    def factors(width: int, held: tuple[float, float]) -> float:
        padded = -(-width * itemsize // _PADDING_BYTES) * _PADDING_BYTES
        count = held[0] + (held[1] + _DENSE_PRODUCTS * is_dense) * n_shards
        return count * n_columns * padded

    width = min(rank + _OVERSAMPLING, n_rows, n_columns)
    tiles = min(n_threads * max(_TILE_BYTES, _FEWEST_TILE_ROWS * row_bytes), n_rows * row_bytes)
    components = max(factors(width, counts.start), factors(rank, counts.rounds))
    sample = counts.samples * min(_SAMPLED_PER_COMPONENT * rank, n_rows) * row_bytes
    # The sample is gone before the rounds begin.
    copies = max(counts.dense_tiles * is_dense * tiles, sample - components)
    needs = {
        f"the {rank:,} × {rank:,} Gram matrices": (7 + 3 * n_threads) * 8.0 * rank**2,
        f"the {rank:,} × {n_columns:,} components": components,
        f"dense copies of some rows of {n_columns:,} columns": copies,
    }
    if n_threads and source.is_in_memory and settings.worker_memory is None:
        per_row = counts.codes * itemsize * rank + _VECTOR_BYTES
        needs[f"the {n_rows:,} × {rank:,} codes"] = per_row * n_rows
    return needs


def _local_threads(source: Source, settings: Workers, effort: int) -> int:
    backend = settings.backend or source.engine or "threads"
    if engine_of(backend) not in ("threads", "processes"):
        return 0
    most = min(source.shape[0], settings.n_shards or source.shape[0])
    if backend == "threads" and settings.n_workers is None:
        most = min(most, useful_threads(source, effort))
    return min(settings.n_workers or allowed_cpus(most), most)


def _local_shards(source: Source, settings: Workers, n_threads: int) -> int:
    """Those that are worked on at once. Threads share one, unless `n_shards` is given."""
    is_shared = (settings.backend or source.engine or "threads") == "threads"
    return 1 if is_shared and settings.n_shards is None else n_threads


def _rows_to_load(source: Source, settings: Workers, allowed: int) -> float:
    """The bytes of a file's rows that the default budget would keep in this machine's memory."""
    is_local = engine_of(settings.backend or source.engine or "threads") in ("threads", "processes")
    if source.is_in_memory or settings.worker_memory is not None or not is_local:
        return 0
    (n_rows, n_columns), itemsize = source.shape, float_dtype(source.dtype).itemsize
    if source.n_stored is None:
        size = room = n_rows * n_columns * itemsize
    else:
        size = source.n_stored * (itemsize + 4)
        room = 2 * size
    return size if room <= SHARE_FOR_ROWS * allowed else 0


def check_memory(
    source: Source,
    rank: int,
    settings: Workers,
    kind: str = "squares",
    effort: int | None = None,
    is_loaded: bool = False,
    batch_columns: int = 0,
) -> None:
    """`batch_columns` is the number of batches with components of their own, times their width."""
    needs = memory_needs(source, rank, settings, kind, effort)
    needs["the batches' own components"] = (
        _COPIES_BY_BATCH * batch_columns * rank * float_dtype(source.dtype).itemsize
    )
    if sum(needs.values()) < _SLIGHT:
        return
    rows = 0 if is_loaded else _rows_to_load(source, settings, allowed_memory())
    if (total := sum(needs.values()) + rows) <= (left := allowed_memory(less_what_is_held=True)):
        return
    largest, (n_rows, n_columns) = max(needs, key=needs.__getitem__), source.shape
    if rank > min(source.shape):
        way_out = f"Lower n_components, which need not pass {min(source.shape):,} here"
    elif total - rows <= left:
        largest, way_out = (
            f"the rows and {largest}",
            "Set worker_memory, so that the rows go to disk",
        )
    elif "batches" in largest:
        way_out = "Keep fewer columns with preprocess, or set batch_penalty=inf"
    elif "codes" in largest:
        way_out = "Lower n_components, or set worker_memory, so that the codes go to disk"
    else:
        has_many = _local_shards(source, settings, _local_threads(source, settings, rank)) > 1
        way_out = f"Lower n_components{' or n_workers' * has_many}, or drop columns"
    raise MemoryError(
        f"rank {rank:,} on {n_rows:,} × {n_columns:,} needs about {total / 1e9:,.1f} GB, mostly "
        f"for {largest}, and this process may use {left / 1e9:,.1f} GB more. {way_out}"
    )
