"""The update of a block that stays on the workers. Each shard is then its own coordinator."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends.shards import LocalShard, Shards
from .._problems.terms import Shard
from .._types import Point
from .estimators import Estimator
from .loop import BlockUpdate
from .momentum import Momentum
from .phases import BatchSchedule, FixedBatch, Move
from .state import Clock, Memory


@dataclass(frozen=True)
class _Moved:
    rows: float
    is_full: bool
    squared_map: float
    lipschitz: float

    def __add__(self, other: "_Moved") -> "_Moved":
        return _Moved(
            self.rows + other.rows,
            self.is_full and other.is_full,
            self.squared_map + other.squared_map,
            max(self.lipschitz, other.lipschitz),
        )


@dataclass(frozen=True)
class LocalUpdate:
    block: BlockUpdate
    by_rows: bool
    """Whether a batch is rows, which move by their exact gradients while the rest stay. If not,
    the block's terms say what a batch is, and all rows move."""

    @property
    def batch(self) -> BatchSchedule:
        return self.block.batch

    def advance(self, shards: Shards, point: Point, memories: Memory, clock: Clock) -> Move:
        moved = shards.sum(_move_rows if self.by_rows else _move_all, self.block, point, clock)
        clock.lipschitz = moved.lipschitz
        return Move(moved.rows, moved.is_full, moved.squared_map)


def _move_all(shard: Shard, block: BlockUpdate, shared: Point, clock: Clock) -> _Moved:
    point, clock = shard.local | shared, replace(clock)  # Threads must not share the clock.
    with np.errstate(over="ignore", invalid="ignore"):
        move = block.advance(LocalShard(shard), point, shard.memory["updates"], clock)
    shard.local[block.name] = point[block.name]
    return _Moved(move.rows, move.is_full, move.squared_map, clock.lipschitz)


def _move_rows(shard: Shard, block: BlockUpdate, shared: Point, clock: Clock) -> _Moved:
    key, name, fraction = (clock.seed, clock.round, block.number), block.name, block.batch(clock)
    # In a batch, a row's last move is many rounds old, and no guide to this one.
    momentum = block.momentum if fraction >= 1 else Momentum()
    exact = replace(block, estimator=Estimator(), batch=FixedBatch(), momentum=momentum)
    rows = None if clock.needs_full_pass else shard.terms[name].draw(key, fraction).chosen
    if rows is None:
        return _move_all(shard, exact, shared, clock)
    batch = shard.restricted(rows)
    batch.memory["updates"] = shard.memory["updates"]
    moved = _move_all(batch, exact, shared, clock)
    shard.local[name][rows] = batch.local[name]
    return replace(moved, is_full=False)
