"""What a worker holds, and the finite sums that gradient estimators draw from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from .._rows.rows import Samples
from .._types import Array, Key, Point
from .memory import BlockMemory, Memory

POWER_ITERATIONS = 5  # The paper's section 5.1.


class Problem(Protocol):
    derives_local_blocks: ClassVar[bool]
    """Whether they follow from the shared ones, so that a lost shard needs no checkpoint."""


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
    """The blocks that have one row per sample."""
    memory: Memory = field(default_factory=Memory, kw_only=True)
    updates: dict[str, dict[str, Array]] = field(default_factory=dict, kw_only=True)
    """What the update of each local block remembers from round to round."""

    @property
    def n_rows(self) -> int:
        return self.data.shape[0]

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """Room for an array with a row for each sample."""
        return np.empty(shape, dtype)

    def restricted(self, rows: Array) -> "Shard":
        """A shard of just these rows, for a problem whose local blocks move a batch at a time."""
        raise NotImplementedError


class Batch(NamedTuple):
    chosen: Array | None
    """The terms in it, or `None` for all."""
    scale: float
    """The factor that makes its sum an unbiased estimate of the shard's."""


EVERYTHING = Batch(None, 1.0)


class Terms(ABC):
    """`Σᵢ gᵢ` over one shard, where `gᵢ` is a block's partial gradient, or linear in it."""

    def __init__(self, shard: Shard, name: str) -> None:
        self.shard, self.name = shard, name

    @property
    def memory(self) -> BlockMemory:
        return self.shard.memory.blocks[self.name]

    def draw(self, key: Key, fraction: float) -> Batch:
        n_rows = self.shard.n_rows
        size = batch_size(n_rows, fraction)
        if size == n_rows:
            return EVERYTHING
        rng = np.random.default_rng((*key, self.shard.index))
        return Batch(self.shard.data.draw(rng, size), n_rows / size)

    def deal(self, seed: int, epochs: float, fraction: float) -> Batch:
        """The batch that follows that many epochs, in an order of the rows that `seed` sets."""
        n_rows = self.shard.n_rows
        size = batch_size(n_rows, fraction)
        if size == n_rows:
            return EVERYTHING
        chosen = self.shard.data.deal(seed + round(epochs * n_rows), size)
        return Batch(chosen, n_rows / len(chosen))

    @abstractmethod
    def sum(self, point: Point, chosen: Array | None) -> Array:
        """`Σ gᵢ(point)`."""

    @abstractmethod
    def tabulate(self, point: Point) -> Array:
        """The full sum, with each term stored."""

    @abstractmethod
    def exchange(self, point: Point, chosen: Array | None) -> Array:
        """`Σ gᵢ(point) − storedᵢ`, and the new terms take the place of the stored ones."""

    def anchor(self, point: Point) -> Array:
        """The full sum, with `point` kept as the anchor."""
        self.move_anchor(point)
        return self.sum(point, None)

    def move_anchor(self, point: Point) -> None:
        self.memory.anchor |= {block: value.copy() for block, value in point.items()}

    def anchored(self, point: Point) -> Point:
        return {block: self.memory.anchor[block] for block in point}

    def since_anchor(self, point: Point, chosen: Array | None) -> Array:
        """`Σ gᵢ(point) − gᵢ(anchor)`."""
        return self.sum(point, chosen) - self.sum(self.anchored(point), chosen)

    def since_restart(self, point: Point, chosen: Array | None) -> tuple[Array, int]:
        """`since_anchor` for an anchor that has not moved, and the gradients it took per term."""
        return self.since_anchor(point, chosen), 2


class SmoothTerms(Terms):
    """Terms that are plain partial gradients, with what the linearized step rules ask of them."""

    @abstractmethod
    def loss(self, point: Point, chosen: Array | None) -> float: ...

    @abstractmethod
    def curvature(self, point: Point, chosen: Array | None, key: Key) -> Array:
        """A small matrix, to be summed over the shards, whose norm is the Lipschitz constant."""


def extrapolated(x: Array, previous: Array, inertia: float) -> Array:
    ahead = x - previous
    ahead *= inertia
    ahead += x
    return ahead


def batch_size(n_terms: int, fraction: float) -> int:
    return min(n_terms, max(1, round(fraction * n_terms)))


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
