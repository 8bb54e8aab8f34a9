"""Putting a matrix on the workers, and checking it there."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._backends import open_backend
from .._backends.cluster import Cluster, Layout, Slot
from .._backends.cpus import memory_per_worker
from .._backends.shards import Shards
from .._backends.team import spread
from .._backends.tree import added
from .._extras import require
from .._io.batches import Batches, BatchRows
from .._io.loading import load
from .._io.rereading import Checksums, SameRows
from .._io.scattered import scattered
from .._io.source import Source, float_dtype
from .._problems.matrix_shard import MatrixShard
from .._rows.rows import spans
from .._rows.spilled import parts_of
from .._solver.settings import Settings, parse_bytes
from .._solver.signals import answering_if
from .._types import Array, Index
from .needs import SHARE_FOR_ROWS, useful_threads
from .weights import Weights

# The largest row norms whose products stay well inside each dtype's range.
_SAFE_NORM = {np.dtype(np.float32): 1e9, np.dtype(np.float64): 1e70}
_LARGEST_FLOAT32 = 1e33
# Of a worker's memory. What these and the rows leave is for buffers and Python.
_SHARE_FOR_CODES = 0.15
_SHARE_FOR_A_VECTOR = 0.02  # Of one number for each row, such as its loss. A fit has up to six.
_USUAL_EFFORT = 100


@contextmanager
def open_cluster(
    settings: Settings, source: Source, effort: int = _USUAL_EFFORT, device: str | None = None
) -> Iterator[tuple[Cluster, int]]:
    """Running workers, and the number of shards to begin with. `effort` is the work on an entry."""
    n_rows = source.shape[0]
    backend = settings.backend or source.engine or "threads"
    at_most = min(n_rows, settings.n_shards or n_rows)
    if backend == "threads" and settings.n_workers is None:
        at_most = min(at_most, useful_threads(source, effort))
    opened = open_backend(backend, with_gpus=device == "cuda")
    limits = settings.n_workers, at_most, settings.worker_timeout
    with (
        answering_if(settings.checkpoint),
        Cluster(opened, *limits, settings.n_shards is not None) as cluster,
    ):
        yield cluster, min(n_rows, settings.n_shards or cluster.cpus)


def _transposed(x: Array) -> Array:
    """A copy, in blocks that stay in the cache."""
    new = np.empty(x.shape[::-1], x.dtype)
    spread(lambda span: np.copyto(new[:, span], x[span].T), list(spans(len(x), None, 2048)))
    return new


class Allowed(NamedTuple):
    """The entries that a model takes beside finite, non-negative ones."""

    model: str
    negative: bool
    missing: bool


@dataclass(frozen=True)
class _Findings:
    squares: float
    largest_norm: float
    n_stored: int | None
    n_missing: int
    problem: str | None

    def __add__(self, other: "_Findings") -> "_Findings":
        return _Findings(
            self.squares + other.squares,
            max(self.largest_norm, other.largest_norm),
            added(self.n_stored, other.n_stored),
            self.n_missing + other.n_missing,
            self.problem or other.problem,
        )


class Contents(NamedTuple):
    """What a shard is made of."""

    parts: list[Source]
    weights: Weights
    dtype: np.dtype[Any]
    batches: list[BatchRows]
    source_rows: Array | None = None


@dataclass
class Placed:
    """A checked matrix on a cluster."""

    shards: Shards
    source: Source
    dtype: np.dtype[Any]
    """What it is computed in."""
    squares: float = 0.0
    n_stored: int | None = None
    n_missing: int = 0
    weights: Weights = field(default_factory=Weights)
    column_counts: Array | None = None
    """The entries that count in each column, where not all do."""
    columns: Array | None = None
    """Those of the source that the shards have kept, where they have not kept all."""
    units: Array | None = None
    """What each of the source's columns has been divided by."""
    has_had_copies: bool = False
    """Whether the fits ran whole on each CPU, so that the shards had no part in the result."""
    codes: Array | None = None
    """Room for the caller's codes, where the shards can write to it."""
    same_rows: SameRows | None = None
    """What was read, unless the caller holds all the data in memory."""
    device: str | None = None
    """PyTorch's name for where the shards are, unless our own kernels work on them."""
    batches: Batches | None = None

    @property
    def order(self) -> Array | None:
        """For each of the shards' rows, the source's, where they differ."""
        return None if self.batches is None else self.batches.order

    def in_source_order(self, rows: Any) -> Any:
        return rows if self.order is None else rows[np.argsort(self.order)]

    def contents(self, cuts: Sequence[int], budget: int | None = None) -> "Contents":
        """Those of the shard between the outer cuts. The others cut a part for each thread."""
        source, start, stop = self.source, cuts[0], cuts[-1]
        batches = [] if self.batches is None else self.batches.part(start, stop)
        if self.order is None:
            spans = [(start, stop)] if source.is_in_memory else pairwise(cuts)
            parts = [source.part(*span) for span in spans]
            return Contents(parts, self.weights.part(start, stop), self.dtype, batches)
        rows = self.order[start:stop]
        weights = self.weights.at(rows, budget)
        return Contents([scattered(source, rows, budget)], weights, self.dtype, batches, rows)

    @property
    def cluster(self) -> Cluster:
        """The shards, for what needs their workers. A worker's own copy of the data has none."""
        assert isinstance(self.shards, Cluster)
        return self.shards

    @property
    def shape(self) -> tuple[int, int]:
        n_rows, n_columns = self.source.shape
        return n_rows, n_columns if self.columns is None else len(self.columns)

    def note(self, found: _Findings) -> None:
        if found.problem:
            raise ValueError(found.problem)
        self.squares, self.n_missing, self.n_stored = found.squares, found.n_missing, found.n_stored

    def narrowed(self, values: Array) -> Array:
        """From a number for each of the source's columns to one for each of the shards'."""
        return values if self.columns is None else values[self.columns]

    def widened(self, values: Array, fill: float) -> Array:
        """The other way, in the dtype of the results."""
        wide = np.full(self.source.shape[1], fill, self.result_dtype)
        wide[slice(None) if self.columns is None else self.columns] = values
        return wide

    def inward(self, components: Array) -> Array:
        """From the source's components, in rows, to X as the shards would see it."""
        scaled = components if self.units is None else components / self.units
        return (scaled if self.columns is None else scaled[:, self.columns]).T

    def outward(self, x: Array) -> Array:
        if self.columns is None and self.units is None:
            return _transposed(x)
        components = np.zeros((x.shape[1], self.source.shape[1]), x.dtype)
        kept: Index = slice(None) if self.columns is None else self.columns
        components[:, kept] = x.T if self.units is None else x.T * self.units[kept]
        return components

    @property
    def n_observed(self) -> int | None:
        return None if self.column_counts is None else int(self.column_counts.sum())

    @property
    def total_weight(self) -> float:
        """The number of rows, with each counted by its weight."""
        return self.source.shape[0] if self.weights.rows is None else float(self.weights.rows.sum())

    @property
    def bounds(self) -> list[int]:
        return self.shards.bounds

    @property
    def result_dtype(self) -> np.dtype[Any]:
        return float_dtype(self.source.dtype)

    def summary(self) -> list[dict[str, Any]]:
        """The rows and shards that each worker ended with, and the seconds that it worked."""
        rows = self.cluster.rows_by_worker()
        shards = Counter(owner.name for owner in self.cluster.owners)
        return [
            {"name": name, "rows": rows[name], "shards": shards[name], "seconds": seconds}
            for name, seconds in self.cluster.busy.items()
        ]

    def split(self, array: Array) -> list[tuple[Array]]:
        """Each shard's rows of `array`, as its own argument to a call."""
        array = array if self.order is None else array[self.order]
        return [(array[start:stop],) for start, stop in pairwise(self.bounds)]


@contextmanager
def place(
    source: Source,
    settings: Settings,
    allowed: Allowed,
    weights: Weights | None = None,
    effort: int = _USUAL_EFFORT,
    device: str | None = None,
    batches: Batches | None = None,
) -> Iterator[Placed]:
    for length, noun in zip(source.shape, ("sample(s)", "feature(s)"), strict=True):
        if not length:
            raise ValueError(
                f"the data has 0 {noun} (shape={source.shape}) while a minimum of 1 is required."
            )
    weights = weights or Weights()
    sources = [source] if weights.entries is None else [source, weights.entries]
    can_change = not all(own.is_in_memory for own in sources)
    same_rows = SameRows(sources, checksums_of) if can_change else None
    with open_cluster(settings, source, effort, device) as (cluster, n_shards):
        dtype = float_dtype(source.dtype)
        placed = Placed(cluster, source, dtype, weights=weights, same_rows=same_rows, device=device)
        placed.batches = batches
        largest = _load(placed, n_shards, settings, allowed)
        if largest and not 1 / _SAFE_NORM[placed.dtype] < largest < _SAFE_NORM[placed.dtype]:
            placed.dtype = np.dtype(np.float64)
            if not 1 / _SAFE_NORM[placed.dtype] < largest < _SAFE_NORM[placed.dtype]:
                raise ValueError(
                    f"the largest row has a norm of {largest:.3g}, whose powers do not fit in "
                    "float64: rescale the data"
                )
            _load(placed, n_shards, settings, allowed)
        yield placed


def _load(placed: Placed, n_shards: int, settings: Settings, allowed: Allowed) -> float:
    source, batches = placed.source, placed.batches
    budget = None if settings.worker_memory is None else parse_bytes(settings.worker_memory)
    is_checked = placed.same_rows is not None
    if placed.same_rows is not None:
        placed.same_rows.forget()

    def describe(*cuts: int) -> tuple[Any, ...]:
        return placed.contents(cuts, budget), budget, is_checked, placed.device

    layout = Layout(
        open_shard,
        describe,
        source.bounds if batches is None else partial(batches.bounds, source),
        source.location if placed.order is None else lambda start, stop: None,
        placed.same_rows,
        is_threaded=settings.step in ("auto", "metric"),
    )
    placed.cluster.place(layout, n_shards)
    placed.note(found := placed.shards.install("inspection", inspect, allowed))
    return found.largest_norm


def open_shard(
    slot: Slot, contents: Contents, budget: int | None, is_checked: bool, device: str | None = None
) -> MatrixShard:
    parts, weights, dtype, batches, source_rows = contents
    # Rows that the caller has chosen to hold in memory stay there.
    is_held = parts[0].is_in_memory and not slot.has_moved
    room = math.inf if is_held and not budget else slot.budgets * (budget or memory_per_worker())
    for_rows = math.inf if is_held else SHARE_FOR_ROWS * room
    first_row = slot.start if is_checked else None
    read = partial(load, parts, dtype, for_rows, _SHARE_FOR_A_VECTOR * room, first_row)
    if device is None:
        shard = MatrixShard(slot.number, slot.start, read(), room=_SHARE_FOR_CODES * room)
    else:
        require("torch", "gpu")
        from .._device.shard import DeviceShard, chosen_device, device_rows

        rows = device_rows(parts[0], dtype, chosen_device(device, slot.gpu), read)
        shard = DeviceShard(slot.number, slot.start, rows, room=_SHARE_FOR_CODES * room)
    shard.row_weights, shard.room_for_rows = weights.rows, for_rows
    shard.batches, shard.source_rows = batches, source_rows
    shard.entry_weights = weights.load_entries(slot.start, dtype, is_checked)
    return shard


def checksums_of(shard: MatrixShard) -> Checksums:
    """Those of the data and of the entries' weights, as they were loaded."""
    return [rows.checksum for rows in (shard.data, shard.entry_weights) if rows is not None]


def inspect(shard: MatrixShard, allowed: Allowed) -> _Findings:
    data, problem = shard.data, None
    shard.squares, (n_negative, n_missing) = data.scan()
    has_refused = (n_negative and not allowed.negative) or (n_missing and not allowed.missing)
    largest = math.sqrt(max(part.max() for part in parts_of(shard.squares)))
    limit = _LARGEST_FLOAT32 if data.dtype == np.float32 else math.inf
    for index, values, locate in data.entries() if has_refused or largest >= limit else ():
        is_bad = np.abs(values) >= limit if allowed.missing else ~(np.abs(values) < limit)
        if not allowed.negative:
            is_bad |= values < 0
        if is_bad.any():
            row, column = locate(int(is_bad.argmax()))
            problem = _complaint(values[is_bad][0], shard.in_source(index[row]), column, allowed)
            break
    shard.has_nan = n_missing > 0
    if not largest and data.dtype == np.float64 and not problem:
        # Zeros, or numbers whose squares underflow.
        tiles = data.entries()
        largest = max(float(np.nanmax(np.abs(values), initial=0)) for _, values, _ in tiles)
    return _Findings(shard.total(shard.squares), largest, data.n_stored, n_missing, problem)


def _complaint(value: float, row: int, column: int, allowed: Allowed) -> str:
    where = f"at row {row}, column {column} (counting from 0)"
    if np.isnan(value):
        return f"{allowed.model} cannot take missing values, and the data has NaN {where}"
    if np.isinf(value):
        return f"the data has an infinity {where}"
    if abs(value) >= _LARGEST_FLOAT32:
        return (
            f"the data has {value:g} {where}, and float32 factors might overflow. If that is a "
            "fill value, make it NaN. Otherwise use float64"
        )
    return (
        f"Negative values in data passed to {allowed.model}: {value:g} {where}. "
        "Use the raw counts or intensities, or SparsePCA"
    )
