"""What a worker holds, and the finite sums that gradient estimators draw from."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from .._kernels.golden_ratio import golden_ratio_rows
from .._rows.rows import Samples
from .._types import Array, Key, Point

POWER_ITERATIONS = 5  # The paper's section 5.1.
# A larger batch is made of runs of neighbouring rows, so that a shard on disk needs no more seeks.
# Rows in memory are drawn alike, or the worker's memory would change the result.
MOST_RUNS = 2048

Gradient = Any
"""An array, or `Statistics` from which one follows. Both add, subtract and scale."""


class Problem(Protocol):
    derives_local_blocks: ClassVar[bool]
    """Whether they follow from the shared ones, so that a lost shard needs no checkpoint."""


@dataclass
class EstimatorState:
    """What the gradient estimator of one block keeps on a shard."""

    started: list[str] = field(default_factory=list)
    """The estimators that have had their full pass here."""
    anchor: Point = field(default_factory=dict)
    table: Any = None
    """SAGA's stored gradients, in whatever form the terms choose."""


@dataclass
class Shard:
    """A range of rows on a worker. Each kind of problem has a subclass that names its own types."""

    index: int
    start: int
    """The place of its first row in the whole matrix."""
    data: Samples
    problem: Problem = field(init=False)
    terms: dict[str, "Terms"] = field(default_factory=dict, kw_only=True)
    local: Point = field(default_factory=dict, kw_only=True)
    """The blocks that stay here. Most have one row per sample."""
    memory: defaultdict[str, Any] = field(default_factory=lambda: defaultdict(dict), kw_only=True)
    """All else that a fit keeps here, by its owner: estimators, local updates and the safeguard."""

    @property
    def n_rows(self) -> int:
        return self.data.shape[0]

    def blocks_without_rows(self) -> list[str]:
        """The local blocks that it may have beside those with a row for each sample."""
        return []

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """Room for an array with a row for each sample."""
        return np.empty(shape, dtype)

    def restricted(self, rows: Array) -> "Shard":
        """A shard of just these rows, for a problem whose local blocks move a batch at a time."""
        raise NotImplementedError


class Batch(NamedTuple):
    chosen: Array | None
    """The terms in it, sorted, or `None` for all."""
    scale: float
    """The factor that makes its sum an unbiased estimate of the shard's."""


EVERYTHING = Batch(None, 1.0)


class Terms(ABC):
    """`Σᵢ gᵢ` over one shard, where `gᵢ` is a block's partial gradient for row i.

    A table of each row's gradient would be too large. So by default SAGA's terms are fixed groups,
    to which runs of rows are dealt in turn, and its table has a gradient for each group.
    """

    n_groups: int | None = None
    run = 1

    def __init__(self, shard: Shard, name: str) -> None:
        self.shard, self.name = shard, name

    @property
    def state(self) -> EstimatorState:
        states = self.shard.memory["estimators"]
        return states.get(self.name) or states.setdefault(self.name, EstimatorState())

    @abstractmethod
    def sum(self, point: Point, chosen: Array | None) -> Gradient:
        """`Σ gᵢ(point)`."""

    def full_pass(self, point: Point) -> Gradient:
        """The sum over all the rows, with which an estimator starts."""
        return self.sum(point, None)

    def draw(self, key: Key, fraction: float) -> Batch:
        """A random batch, in which every row is as likely as any other."""
        n_terms = self.n_groups or self.shard.n_rows
        if (size := batch_size(n_terms, fraction)) == n_terms:
            return EVERYTHING
        rng = np.random.default_rng((*key, self.shard.index))
        if self.n_groups is None:
            return Batch(random_rows(rng, n_terms, size), n_terms / size)
        return Batch(self._rows_in(rng.choice(n_terms, size, replace=False)), n_terms / size)

    def next_in_order(self, seed: int, epochs: float, fraction: float) -> Batch:
        """The batch that follows that many epochs, in an order of the rows that `seed` sets."""
        n_rows = self.shard.n_rows
        if (size := batch_size(n_rows, fraction)) == n_rows:
            return EVERYTHING
        return Batch(golden_ratio_rows(n_rows, seed + round(epochs * n_rows), size), n_rows / size)

    def _rows_in(self, groups: Iterable[int]) -> Array:
        n_rows, period = self.shard.n_rows, self.run * (self.n_groups or 1)
        starts = np.sort(np.concatenate([np.arange(g * self.run, n_rows, period) for g in groups]))
        rows = (starts[:, None] + np.arange(self.run)).reshape(-1)
        return rows[: np.searchsorted(rows, n_rows)]

    def group_sum(self, point: Point, rows: Array) -> Gradient:
        """What the table holds for a group."""
        return self.sum(point, rows)

    def tabulate(self, point: Point) -> Gradient:
        """The full sum, with each term stored."""
        sums = [self.group_sum(point, self._rows_in([g])) for g in range(self.n_groups or 1)]
        self.state.table = np.array(sums) if isinstance(sums[0], np.ndarray) else sums
        return reduce(add, sums)

    def exchange(self, point: Point, chosen: Array | None) -> Gradient:
        """`Σ gᵢ(point) − storedᵢ`, and the new terms take the place of the stored ones."""
        table, change = self.state.table, None
        runs = np.arange(len(table)) if chosen is None else chosen[:: self.run] // self.run
        for group in np.unique(runs % len(table)).tolist():
            new = self.group_sum(point, self._rows_in([group]))
            change = new - table[group] if change is None else change + (new - table[group])
            table[group] = new
        return change

    def move_anchor(self, point: Point) -> None:
        self.state.anchor = {block: value.copy() for block, value in point.items()}

    def since_anchor(self, point: Point, chosen: Array | None) -> Gradient:
        """`Σ gᵢ(point) − gᵢ(anchor)`."""
        return self.sum(point, chosen) - self.sum(self.state.anchor, chosen)

    def since_full_pass(self, point: Point, chosen: Array | None) -> tuple[Gradient, int]:
        """`since_anchor` for an anchor that has not moved, and the gradients it took per term."""
        return self.since_anchor(point, chosen), 2


class SmoothTerms(Terms):
    """Terms that are plain partial gradients, with what the linearized step rules ask of them."""

    @abstractmethod
    def loss(self, point: Point, chosen: Array | None) -> float: ...

    @abstractmethod
    def curvature(self, point: Point, chosen: Array | None, key: Key) -> Array:
        """A small matrix, to be summed over the shards, whose norm is the Lipschitz constant."""


def batch_size(n_terms: int, fraction: float) -> int:
    return min(n_terms, max(1, round(fraction * n_terms)))


def random_rows(rng: np.random.Generator, n_rows: int, size: int) -> Array:
    """`size` distinct rows, sorted. A random rotation makes each as likely as any other."""
    if size <= MOST_RUNS:
        return np.sort(rng.choice(n_rows, size, replace=False, shuffle=False))
    run = -(-size // MOST_RUNS)
    n_runs = -(-size // run)
    starts = np.sort(rng.choice(n_rows - size + n_runs, n_runs, replace=False, shuffle=False))
    starts += (run - 1) * np.arange(n_runs) + rng.integers(n_rows)
    rows = (starts[:, None] + np.arange(run)).reshape(-1)[:size]
    rows %= n_rows  # In place, since a batch of tall data may be much of the worker's budget.
    rows.sort()
    return rows


def operator_norm(apply: Callable[[Array], Array], like: Array, key: Key) -> float:
    """The paper's estimate: `‖M v₅‖` after five power iterations from a random unit vector."""
    vector = np.random.default_rng(key).standard_normal(like.shape).astype(like.dtype)
    norm = float(np.linalg.norm(vector))
    for _ in range(POWER_ITERATIONS + 1):
        if not 0 < norm < np.inf:
            break
        vector = apply(vector / norm)
        norm = float(np.linalg.norm(vector))
    return norm
