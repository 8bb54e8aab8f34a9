"""One line of the paper's algorithm 1: `x ← prox(x − γ ∇̃F(x))` for one block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._backends.cluster import Inline, Shards
from .._gradients import Dealt, Draw, Estimate, Estimator, Sgd
from .._problems.terms import Shard, extrapolated
from .._types import Array, Point
from .state import Clock

Memories = dict[str, dict[str, Array]]

# Past this share of the rows, sampling saves less than its noise costs.
_LARGEST_GROWN_BATCH = 0.5
_MOST_SAMPLED_INERTIA = 0.7
_HASTY_COUNT = 108  # Only the slow moves need many rounds. A fit that counts more has found some.


class Situation(NamedTuple):
    """All that a step rule may consult."""

    shards: Shards
    point: Point
    draw: Draw
    estimator: Estimator
    estimate: Estimate
    caution: float
    """The paper's step, times the Lipschitz constant."""
    memory: dict[str, Array]
    clock: Clock


class Step(NamedTuple):
    x: Array
    gamma: float
    lipschitz: float = 0.0


StepRule = Callable[[Situation], Step]


@dataclass(frozen=True)
class Report:
    calls: float
    is_exact: bool
    lipschitz: float
    squared_map: float
    """`‖Δx / γ‖²`, if the update was asked for it."""

    def __add__(self, other: "Report") -> "Report":
        return Report(
            self.calls + other.calls,
            self.is_exact and other.is_exact,
            max(self.lipschitz, other.lipschitz),
            self.squared_map + other.squared_map,
        )


class Update(Protocol):
    def advance(self, shards: Shards, point: Point, memories: Memories, clock: Clock) -> Report:
        """Move one block, whether in `point` or on the shards."""

    def is_plain(self, clock: Clock) -> bool:
        """Whether it takes all rows, so that the guard has no batch left to grow."""

    def probe(self, rule: Callable[[StepRule], StepRule]) -> "Update":
        """A full-batch twin without inertia or memory, that reports the gradient map."""


class WarmUp(NamedTuple):
    """Plain SGD at the start, on a batch that grows by `rate` each round."""

    fraction: float
    rate: float = 1.0
    noisy_fraction: float = 0.0
    """The batch that is all noise, for a warm-up that goes on as a `GrowingSample`."""
    haste: int = 1
    """Each of the first rounds counts so many times."""

    def fraction_at(self, clock: Clock) -> float:
        n_hasty = min(clock.round, _HASTY_COUNT // self.haste)
        return min(1.0, self.fraction * self.rate ** (clock.round + (self.haste - 1) * n_hasty))

    def inertia_at(self, clock: Clock) -> float:
        """Inertia multiplies the noise, so it rises as that falls."""
        noise = (self.noisy_fraction / self.fraction_at(clock)) ** 0.5
        return min(max(1 - noise, 0.0), _MOST_SAMPLED_INERTIA)


@dataclass(frozen=True)
class BlockUpdate:
    name: str
    number: int
    """Its place in the order of blocks, which gives it a random stream of its own."""
    estimator: Estimator
    fraction: float
    rule: StepRule
    inertia: float | None
    """A constant, or `None` for iPALM's (k − 1)/(k + 2)."""
    head_start: int = 0
    """Added to k in that formula."""
    warm_up: WarmUp | None = None
    is_probe: bool = False
    extrapolate: Callable[[Array, Array, float], Array] = extrapolated
    follow_through: float = 0.0
    """With iPALM's inertia, the share of the last step that is added to the last move. At 1 this
    is Kim and Fessler's optimized gradient method, which needs √2 fewer rounds than Nesterov's."""
    remixed: Callable[[Array, Array, dict[str, Array], Clock], Array] | None = None
    """`GrowingSample.remixed`, where there is one."""

    def advance(self, shards: Shards, point: Point, memories: Memories, clock: Clock) -> Report:
        memory = {} if self.is_probe else memories.setdefault(self.name, {})
        estimator, fraction, inertia = self._plan(clock)
        x = ahead = point[self.name]
        extra = self.follow_through if inertia is None else 0.0
        has_inertia = inertia != 0 or clock.is_growing
        if clock.streak and has_inertia and "previous" in memory:
            k = clock.streak + 1 + self.head_start
            share = (k - 1) / (k + 2) if inertia is None else inertia
            ahead = self.extrapolate(x, memory["previous"], share * (1 + extra))
            if clock.is_growing and self.remixed:
                ahead = self.remixed(ahead, x, memory, clock)
        at = point | {self.name: ahead}
        draw = Draw(self.name, (clock.seed, clock.round, self.number), fraction)
        estimate = estimator.estimate(shards, at, draw, memory, clock.refresh)
        caution = estimator.caution * clock.damping
        if isinstance(estimator, Sgd) and not estimate.is_exact:
            caution /= 1 if clock.is_growing else (int(clock.epochs) + 1) ** 0.5
        elif inertia is None:
            caution *= 0.9
        step = self.rule(Situation(shards, at, draw, estimator, estimate, caution, memory, clock))
        point[self.name] = step.x
        if has_inertia:
            memory["previous"] = extrapolated(x, ahead, -extra / (1 + extra)) if extra else x
        squared_map = (
            np.square((step.x - x) / step.gamma, dtype=float).sum() if self.is_probe else 0
        )
        return Report(estimate.calls, estimate.is_exact, step.lipschitz, float(squared_map))

    def _plan(self, clock: Clock) -> tuple[Estimator, float, float | None]:
        if self.warm_up and clock.epochs < clock.warm_until:
            fraction = self.warm_up.fraction_at(clock)
            if clock.is_growing:
                return Dealt(epochs=clock.epochs), fraction, self.warm_up.inertia_at(clock)
            return Sgd(), fraction, self.inertia
        if clock.growth > 1 and self.is_plain(clock) and self.fraction < 1:
            return Estimator(), 1.0, None
        return self.estimator, min(1.0, self.fraction * clock.growth), self.inertia

    def is_plain(self, clock: Clock) -> bool:
        grown = clock.growth > 1 and self.fraction * clock.growth > _LARGEST_GROWN_BATCH
        return self.fraction >= 1 or grown

    def probe(self, rule: Callable[[StepRule], StepRule]) -> "BlockUpdate":
        return BlockUpdate(
            self.name, self.number, Estimator(), 1.0, rule(self.rule), 0.0, is_probe=True
        )


@dataclass(frozen=True)
class LocalUpdate:
    """The same update for a block that stays on the workers: each is its own coordinator."""

    block: BlockUpdate
    by_rows: bool
    """Whether a batch is rows, which move by their exact gradients while the rest stay. If not,
    the block's terms say what a batch is, and all rows move."""

    def advance(self, shards: Shards, point: Point, memories: Memories, clock: Clock) -> Report:
        move = _move_rows if self.by_rows else _move_all
        return shards.sum(move, self.block, point, clock)

    def is_plain(self, clock: Clock) -> bool:
        return self.block.is_plain(clock)

    def probe(self, rule: Callable[[StepRule], StepRule]) -> "LocalUpdate":
        return replace(self, block=self.block.probe(rule))


def _move_all(shard: Shard, block: BlockUpdate, shared: Point, clock: Clock) -> Report:
    point = shard.local | shared
    with np.errstate(over="ignore", invalid="ignore"):
        report = block.advance(Inline(shard), point, shard.updates, clock)
    shard.local[block.name] = point[block.name]
    return report


def _move_rows(shard: Shard, block: BlockUpdate, shared: Point, clock: Clock) -> Report:
    key, name = (clock.seed, clock.round, block.number), block.name
    is_whole = clock.refresh or block.is_plain(clock)
    rows = None if is_whole else shard.terms[name].draw(key, block.fraction * clock.growth).chosen
    exact = replace(block, estimator=Estimator(), fraction=1.0, warm_up=None)
    if rows is None:
        return _move_all(shard, exact if block.fraction >= 1 else _calm(exact), shared, clock)
    batch = shard.restricted(rows)
    batch.updates = shard.updates
    report = _move_all(batch, _calm(exact), shared, clock)
    shard.local[name][rows] = batch.local[name]
    return replace(report, is_exact=False)


def _calm(block: BlockUpdate) -> BlockUpdate:
    """A row's last move is many rounds old by its next visit, and no guide to this one."""
    return replace(block, inertia=0.0)
