"""Putting a matrix on the workers, and checking it there."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._backends import open_backend
from .._backends.cluster import Cluster
from .._backends.cpus import memory_per_worker
from .._io.loading import load
from .._io.source import Source, float_dtype
from .._problems.factorization import MatrixShard
from .._solver.settings import Settings, parse_bytes
from .._types import Array

# The largest row norms whose products stay well inside each dtype's range.
_SAFE_NORM = {np.dtype(np.float32): 1e9, np.dtype(np.float64): 1e70}
_SHARE_FOR_ROWS = 0.5  # Of a worker's memory. The rest is for codes, buffers and Python.
_FEWEST_ENTRIES_PER_THREAD = 20_000


@contextmanager
def open_cluster(settings: Settings, source: Source) -> Iterator[tuple[Cluster, list[int]]]:
    """Running workers, and the first row of each shard followed by the number of rows."""
    n_rows, n_columns = source.shape
    backend = settings.backend or source.engine or "threads"
    at_most = min(n_rows, settings.n_shards or n_rows)
    if backend == "threads" and settings.n_workers is None:
        entries = n_rows * n_columns if source.n_stored is None else n_rows + source.n_stored
        at_most = min(at_most, 1 + entries // _FEWEST_ENTRIES_PER_THREAD)
    opened = open_backend(backend)
    with Cluster(opened, settings.n_workers, at_most, settings.worker_timeout) as cluster:
        n_shards = min(n_rows, settings.n_shards or len(cluster.workers))
        yield cluster, source.bounds(n_shards)


def deal(cluster: Cluster, wishes: Sequence[str | None]) -> list[Any]:
    """A worker for each shard: the one that already has its rows, while that keeps them even."""
    room = dict.fromkeys(cluster.workers, -(-len(wishes) // len(cluster.workers)))
    owners: list[Any] = []
    for wish in wishes:
        owner = next((w for w, free in room.items() if free and wish and w.location == wish), None)
        owners.append(owner)
        if owner is not None:
            room[owner] -= 1
    for index in (index for index, owner in enumerate(owners) if owner is None):
        owners[index] = max(room, key=room.__getitem__)
        room[owners[index]] -= 1
    return owners


class Allowed(NamedTuple):
    """The entries that a model takes beside finite, non-negative ones."""

    model: str
    negative: bool
    missing: bool


class _Findings(NamedTuple):
    squares: float
    largest_norm: float
    n_stored: int | None
    n_missing: int
    problem: str | None


@dataclass
class Placed:
    """A checked matrix on a cluster."""

    cluster: Cluster
    source: Source
    bounds: list[int]
    dtype: np.dtype[Any]
    """What it is computed in."""
    squares: float = 0.0
    n_stored: int | None = None
    n_missing: int = 0
    n_observed: int | None = None
    """The entries that count, where not all do."""

    @property
    def result_dtype(self) -> np.dtype[Any]:
        return float_dtype(self.source.dtype)

    def summary(self) -> list[dict[str, Any]]:
        """The rows that each worker ended with, and the seconds that it worked."""
        rows = dict.fromkeys(self.cluster.busy, 0)
        for owner, (start, stop) in zip(self.cluster.owners, pairwise(self.bounds), strict=True):
            rows[owner.name] += stop - start
        return [{"name": n, "rows": rows[n], "seconds": s} for n, s in self.cluster.busy.items()]

    def split(self, array: Array) -> list[tuple[Array]]:
        """Each shard's rows of `array`, as its own argument to a call."""
        return [(array[start:stop],) for start, stop in pairwise(self.bounds)]


@contextmanager
def place(source: Source, settings: Settings, allowed: Allowed) -> Iterator[Placed]:
    for length, noun in zip(source.shape, ("sample(s)", "feature(s)"), strict=True):
        if not length:
            raise ValueError(
                f"the data has 0 {noun} (shape={source.shape}) while a minimum of 1 is required."
            )
    with open_cluster(settings, source) as (cluster, bounds):
        placed = Placed(cluster, source, bounds, float_dtype(source.dtype))
        largest = _load(placed, settings, allowed)
        if largest and not 1 / _SAFE_NORM[placed.dtype] < largest < _SAFE_NORM[placed.dtype]:
            placed.dtype = np.dtype(np.float64)
            if not 1 / _SAFE_NORM[placed.dtype] < largest < _SAFE_NORM[placed.dtype]:
                raise ValueError(
                    f"the largest row has a norm of {largest:.3g}, whose powers do not fit in "
                    "float64: rescale the data"
                )
            _load(placed, settings, allowed)
        yield placed


def _load(placed: Placed, settings: Settings, allowed: Allowed) -> float:
    cluster, spans = placed.cluster, list(pairwise(placed.bounds))
    owners = deal(cluster, [placed.source.location(*span) for span in spans])
    budget = None if settings.worker_memory is None else parse_bytes(settings.worker_memory)
    own = [
        (index, start, placed.source.part(start, stop), placed.dtype, budget, owners.count(owner))
        for index, ((start, stop), owner) in enumerate(zip(spans, owners, strict=True))
    ]
    cluster.place(_open, own, owners)
    findings = cluster.install("inspection", _inspect, allowed)
    for found in findings:
        if found.problem:
            raise ValueError(found.problem)
    placed.squares = sum(found.squares for found in findings)
    placed.n_missing = sum(found.n_missing for found in findings)
    if findings[0].n_stored is not None:
        placed.n_stored = sum(found.n_stored or 0 for found in findings)
    return max(found.largest_norm for found in findings)


def _open(
    index: int, start: int, source: Source, dtype: np.dtype[Any], budget: int | None, sharing: int
) -> MatrixShard:
    if budget is None and not source.is_in_memory:
        budget = memory_per_worker()
    return MatrixShard(index, start, load(source, dtype, _SHARE_FOR_ROWS * (budget or 0) / sharing))


def _inspect(shard: MatrixShard, allowed: Allowed) -> _Findings:
    data = shard.data
    shard.squares, n_negative = data.scan()
    is_odd, n_missing, problem = ~np.isfinite(shard.squares), 0, None
    if n_negative and not allowed.negative:
        is_odd[:] = True
    for index, values, locate in data.entries(np.flatnonzero(is_odd)):
        is_missing = np.isnan(values)
        is_bad = np.isinf(values) | (is_missing & (not allowed.missing))
        is_bad |= (values < 0) & (not allowed.negative)
        if is_bad.any():
            row, column = locate(int(is_bad.argmax()))
            problem = _complaint(values[is_bad][0], shard.start + index[row], column, allowed)
            break
        n_missing += int(is_missing.sum())
        rows, _ = locate(np.flatnonzero(~is_missing))
        with np.errstate(over="ignore"):
            squares = np.square(values[~is_missing], dtype=np.float64)
        shard.squares[index] = np.bincount(rows, squares, len(index))
    shard.has_nan = n_missing > 0
    largest = math.sqrt(shard.squares.max())
    if not largest and data.dtype == np.float64 and not problem:
        # Zeros, or numbers whose squares underflow.
        tiles = data.entries(np.arange(shard.n_rows))
        largest = max(float(np.nanmax(np.abs(values), initial=0)) for _, values, _ in tiles)
    return _Findings(float(shard.squares.sum()), largest, data.n_stored, n_missing, problem)


def _complaint(value: float, row: int, column: int, allowed: Allowed) -> str:
    where = f"at row {row}, column {column} (counting from 0)"
    if np.isnan(value):
        return f"{allowed.model} cannot take missing values, and the data has NaN {where}"
    if np.isinf(value):
        return f"the data has an infinity {where}"
    return (
        f"Negative values in data passed to {allowed.model}: {value:g} {where}. "
        "Use the raw counts or intensities, or SparsePCA"
    )
