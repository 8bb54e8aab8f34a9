"""Gradient estimators, from the paper's section 1.2: the worker's half beside the coordinator's.

On each shard `start` takes a full pass, and `sample` works on a batch. The coordinator sums what
they return, both as it is and scaled to the shards' sizes, and `combine` makes the estimate.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._backends.shards import Shards
from .._problems.terms import Batch, Gradient, Shard, Terms
from .._types import Array, Key, Point
from .state import Clock

# Shards whose scales differ only by the rounding of their batches share one, and one message.
_SAME_SCALE = 0.02

_Memory = dict[str, Any]
_Pair = tuple[Gradient, Gradient]


class Estimate(NamedTuple):
    value: Gradient
    reference: Gradient
    """The nearest thing that is a true sum of terms. The fast method takes its metric from it."""
    rows: float
    """The gradients of single rows that it cost."""
    is_full: bool
    step_factor: float
    """The paper's step for this estimate, times the Lipschitz constant (its section 5.1)."""


class Draw(NamedTuple):
    """One round's batch for one block."""

    name: str
    key: Key
    fraction: float


@dataclass(frozen=True)
class Estimator:
    """The full gradient, which makes the method PALM. The others refine this one."""

    restart: float | None = None
    """A period in rounds if 1 or more, else a probability per round."""

    step_factor: ClassVar[float] = 1.0
    has_table: ClassVar[bool] = False

    def start(self, terms: Terms, point: Point) -> Gradient:
        return terms.full_pass(point)

    def batch(self, terms: Terms, draw: Draw, clock: Clock) -> Batch:
        return terms.draw(draw.key, draw.fraction)

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Gradient, int]:
        """A sum over the batch, and the gradients that it took for each term."""
        raise NotImplementedError

    def combine(self, memory: _Memory, plain: Gradient, scaled: Gradient) -> _Pair:
        """The estimate and its reference. `memory["total"]` is what the last start returned."""
        raise NotImplementedError

    def is_due(self, draw: Draw, age: int) -> bool:
        """Whether to start again, `age` rounds after the last start."""
        return True

    def takes_full_pass(self, draw: Draw, memory: _Memory, clock: Clock) -> bool:
        return (
            clock.needs_full_pass or "total" not in memory or self.is_due(draw, memory["age"] + 1)
        )

    def step_factor_at(self, clock: Clock) -> float:
        return self.step_factor

    def estimate(
        self, shards: Shards, point: Point, draw: Draw, memory: _Memory, clock: Clock
    ) -> Estimate:
        spent = 0.0
        if not self.takes_full_pass(draw, memory, clock):
            batch = shards.sum(_sample, self, point, draw, clock)
            spent = batch.calls
            if batch.plain is not None:
                memory["age"] = memory.get("age", 0) + 1
                combined = self.combine(memory, batch.plain, batch.scaled)
                return Estimate(*combined, spent, False, self.step_factor_at(clock))
        total, n_rows = shards.sum(_start, self, point, draw.name)
        memory.update(total=total, running=total, age=0)
        return Estimate(total, total, spent + n_rows, True, self.step_factor)


class Sgd(Estimator):
    """`(n/b) Σ_B ∇Fⱼ(x)`, with a step that falls as the root of the epoch's number."""

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Gradient, int]:
        return terms.sum(point, chosen), 1

    def combine(self, memory: _Memory, plain: Gradient, scaled: Gradient) -> _Pair:
        return scaled, scaled

    def takes_full_pass(self, draw: Draw, memory: _Memory, clock: Clock) -> bool:
        return clock.needs_full_pass

    def step_factor_at(self, clock: Clock) -> float:
        return 1 / math.sqrt(int(clock.epochs) + 1)


class SgdWithoutReplacement(Sgd):
    """It sees each row once before any twice, so that its batches' errors cancel. It is for a
    batch that grows, which lowers the noise in place of a falling step."""

    def batch(self, terms: Terms, draw: Draw, clock: Clock) -> Batch:
        return terms.next_in_order(clock.seed, clock.epochs, draw.fraction)

    def takes_full_pass(self, draw: Draw, memory: _Memory, clock: Clock) -> bool:
        return False

    def step_factor_at(self, clock: Clock) -> float:
        return 1.0


class Saga(Estimator):
    """`(n/b) Σ_B (∇Fⱼ(x) − gⱼ) + Σ gᵢ`, after which `gⱼ = ∇Fⱼ(x)` on the batch."""

    step_factor = 1 / 3
    has_table = True

    def start(self, terms: Terms, point: Point) -> Gradient:
        return terms.tabulate(point)

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Gradient, int]:
        return terms.exchange(point, chosen), 1

    def combine(self, memory: _Memory, plain: Gradient, scaled: Gradient) -> _Pair:
        estimate = memory["total"] + scaled
        memory["total"] = memory["total"] + plain
        return estimate, memory["total"]

    def is_due(self, draw: Draw, age: int) -> bool:
        return self.restart is not None and _restarts(self.restart, draw, age)


class Sag(Saga):
    """`Σ gᵢ`, over SAGA's table as just updated. It is biased, and has less variance."""

    def combine(self, memory: _Memory, plain: Gradient, scaled: Gradient) -> _Pair:
        memory["total"] = memory["total"] + plain
        return memory["total"], memory["total"]


class Svrg(Estimator):
    """`(n/b) Σ_B (∇Fⱼ(x) − ∇Fⱼ(x̃)) + ∇F(x̃)`, with a new anchor x̃ every n/b rounds."""

    step_factor = 1 / 3

    def start(self, terms: Terms, point: Point) -> Gradient:
        terms.move_anchor(point)
        return terms.full_pass(point)

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Gradient, int]:
        return terms.since_full_pass(point, chosen)

    def combine(self, memory: _Memory, plain: Gradient, scaled: Gradient) -> _Pair:
        return memory["total"] + scaled, memory["total"]

    def is_due(self, draw: Draw, age: int) -> bool:
        return _restarts(self.restart or 1 + round(1 / draw.fraction), draw, age)


class Sarah(Svrg):
    """`(n/b) Σ_B (∇Fⱼ(xₖ) − ∇Fⱼ(xₖ₋₁))` + the last estimate, restarted with probability b/n."""

    step_factor = 1 / 2

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Gradient, int]:
        change = terms.since_anchor(point, chosen)
        terms.move_anchor(point)
        return change, 2

    def combine(self, memory: _Memory, plain: Gradient, scaled: Gradient) -> _Pair:
        memory["running"] = memory["running"] + scaled
        return memory["running"], memory["total"]

    def is_due(self, draw: Draw, age: int) -> bool:
        return _restarts(self.restart or draw.fraction, draw, age)


FULL_BATCH = ("palm", "ipalm")
ESTIMATORS: dict[str, type[Estimator]] = {
    "palm": Estimator,
    "ipalm": Estimator,
    "sgd": Sgd,
    "saga": Saga,
    "sag": Sag,
    "svrg": Svrg,
    "sarah": Sarah,
}


def _restarts(restart: float, draw: Draw, age: int) -> bool:
    if restart >= 1:
        return age >= restart
    # Not `draw.key` itself, whose stream also picks the batch.
    return np.random.default_rng((*draw.key, 0, 1)).random() < restart


@dataclass(frozen=True)
class _Sampled:
    """The batches of some shards."""

    calls: float
    n_rows: int
    plain: Gradient | None
    """Their sum, or `None` if a shard was made anew, and has no table or anchor."""
    scale: float = 1.0
    weighted: Gradient | None = None
    """Their sum with each scaled to its shard, where one scale will not do for all."""

    @property
    def scaled(self) -> Gradient:
        assert self.plain is not None
        return self.plain * self.scale if self.weighted is None else self.weighted

    def __add__(self, other: "_Sampled") -> "_Sampled":
        calls, n_rows = self.calls + other.calls, self.n_rows + other.n_rows
        if self.plain is None or other.plain is None:
            return _Sampled(calls, n_rows, None)
        plain, scale = self.plain + other.plain, self.scale
        is_plain = self.weighted is None and other.weighted is None
        if not (is_plain and math.isclose(scale, other.scale, rel_tol=_SAME_SCALE)):
            return _Sampled(calls, n_rows, plain, weighted=self.scaled + other.scaled)
        if scale != other.scale:
            scale = n_rows / (self.n_rows / scale + other.n_rows / other.scale)
        return _Sampled(calls, n_rows, plain, scale)


def _start(shard: Shard, estimator: Estimator, point: Point, name: str) -> tuple[Gradient, int]:
    terms = shard.terms[name]
    total = estimator.start(terms, shard.local | point)
    terms.state.started = sorted({*terms.state.started, type(estimator).__name__})
    return total, shard.n_rows


def _sample(shard: Shard, estimator: Estimator, point: Point, draw: Draw, clock: Clock) -> _Sampled:
    terms = shard.terms[draw.name]
    if not (isinstance(estimator, Sgd) or type(estimator).__name__ in terms.state.started):
        return _Sampled(0.0, shard.n_rows, None)
    chosen, scale = estimator.batch(terms, draw, clock)
    change, per_term = estimator.sample(terms, shard.local | point, chosen)
    return _Sampled(per_term * shard.n_rows / scale, shard.n_rows, change, scale)
