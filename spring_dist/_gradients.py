"""Gradient estimators: the worker's half of each beside the coordinator's.

On each shard `start` takes a full pass, and `sample` works on a batch. The coordinator sums what
they return, both as it is and scaled to the shards' sizes, and `combine` makes the estimate.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ._backends.cluster import Shards
from ._problems.terms import Batch, Shard, Terms
from ._types import Array, Key, Point

# Shards whose scales differ only by the rounding of their batches share one, and one message.
_SAME_SCALE = 0.02


class Estimate(NamedTuple):
    value: Array
    reference: Array
    """The nearest thing that is a true sum of terms. The fast method takes its metric from it."""
    calls: float
    """The row gradients that it cost."""
    is_exact: bool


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

    caution: ClassVar[float] = 1.0
    """The paper's step, times the Lipschitz constant."""
    has_table: ClassVar[bool] = False

    def start(self, terms: Terms, point: Point) -> Array:
        return terms.sum(point, None)

    def batch(self, terms: Terms, draw: Draw) -> Batch:
        return terms.draw(draw.key, draw.fraction)

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Array, int]:
        """A sum over the batch, and the gradients that it took for each term."""
        raise NotImplementedError

    def combine(self, memory: dict[str, Array], plain: Array, scaled: Array) -> tuple[Array, Array]:
        """The estimate and its reference. `memory["total"]` is what the last start returned."""
        raise NotImplementedError

    def is_due(self, draw: Draw, age: int) -> bool:
        """Whether to start again, `age` rounds after the last start."""
        return True

    def estimate(
        self, shards: Shards, point: Point, draw: Draw, memory: dict[str, Array], refresh: bool
    ) -> Estimate:
        spent, age = 0.0, int(memory.get("age", 0)) + 1
        if not refresh and self._can_sample(memory) and not self.is_due(draw, age):
            batch = shards.sum(_sample, self, point, draw)
            spent = batch.calls
            if batch.plain is not None:
                memory["age"] = np.array(age)
                return Estimate(*self.combine(memory, batch.plain, batch.scaled), spent, False)
        total, n_rows = shards.sum(_start, self, point, draw.name)
        memory.update(total=total, running=total, age=np.array(0))
        return Estimate(total, total, spent + n_rows, True)

    def _can_sample(self, memory: dict[str, Array]) -> bool:
        return "total" in memory


class Sgd(Estimator):
    """`(n/b) Σ_B ∇Fⱼ(x)`."""

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Array, int]:
        return terms.sum(point, chosen), 1

    def combine(self, memory: dict[str, Array], plain: Array, scaled: Array) -> tuple[Array, Array]:
        return scaled, scaled

    def is_due(self, draw: Draw, age: int) -> bool:
        return False

    def _can_sample(self, memory: dict[str, Array]) -> bool:
        return True


@dataclass(frozen=True)
class Dealt(Sgd):
    """SGD that sees each row once before any twice, so that its batches' errors cancel.

    It leaves its estimate in `memory["last"]`.
    """

    epochs: float = 0.0
    """Those dealt before this batch."""

    def batch(self, terms: Terms, draw: Draw) -> Batch:
        return terms.deal(draw.key[0], self.epochs, draw.fraction)

    def estimate(
        self, shards: Shards, point: Point, draw: Draw, memory: dict[str, Array], refresh: bool
    ) -> Estimate:
        now = super().estimate(shards, point, draw, memory, refresh)
        memory["last"] = now.value
        return now


class Saga(Estimator):
    """`(n/b) Σ_B (∇Fⱼ(x) − gⱼ) + Σ gᵢ`, after which `gⱼ = ∇Fⱼ(x)` on the batch."""

    caution = 1 / 3
    has_table = True

    def start(self, terms: Terms, point: Point) -> Array:
        return terms.tabulate(point)

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Array, int]:
        return terms.exchange(point, chosen), 1

    def combine(self, memory: dict[str, Array], plain: Array, scaled: Array) -> tuple[Array, Array]:
        estimate = memory["total"] + scaled
        memory["total"] = memory["total"] + plain
        return estimate, memory["total"]

    def is_due(self, draw: Draw, age: int) -> bool:
        return self.restart is not None and _restarts(self.restart, draw, age)


class Sag(Saga):
    """`Σ gᵢ`, over SAGA's table as just updated. It is biased, and has less variance."""

    def combine(self, memory: dict[str, Array], plain: Array, scaled: Array) -> tuple[Array, Array]:
        memory["total"] = memory["total"] + plain
        return memory["total"], memory["total"]


class Svrg(Estimator):
    """`(n/b) Σ_B (∇Fⱼ(x) − ∇Fⱼ(x̃)) + ∇F(x̃)`, with a new anchor x̃ every n/b rounds."""

    caution = 1 / 3

    def start(self, terms: Terms, point: Point) -> Array:
        return terms.anchor(point)

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Array, int]:
        return terms.since_restart(point, chosen)

    def combine(self, memory: dict[str, Array], plain: Array, scaled: Array) -> tuple[Array, Array]:
        return memory["total"] + scaled, memory["total"]

    def is_due(self, draw: Draw, age: int) -> bool:
        return _restarts(self.restart or 1 + round(1 / draw.fraction), draw, age)


class Sarah(Svrg):
    """`(n/b) Σ_B (∇Fⱼ(xₖ) − ∇Fⱼ(xₖ₋₁))` + the last estimate, restarted with probability b/n."""

    caution = 1 / 2

    def sample(self, terms: Terms, point: Point, chosen: Array | None) -> tuple[Array, int]:
        change = terms.since_anchor(point, chosen)
        terms.move_anchor(point)
        return change, 2

    def combine(self, memory: dict[str, Array], plain: Array, scaled: Array) -> tuple[Array, Array]:
        memory["running"] = memory["running"] + scaled
        return memory["running"], memory["total"]

    def is_due(self, draw: Draw, age: int) -> bool:
        return _restarts(self.restart or draw.fraction, draw, age)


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
    plain: Array | None
    """Their sum, or `None` if a shard was made anew, and has no table or anchor."""
    scale: float = 1.0
    weighted: Array | None = None
    """Their sum with each scaled to its shard, where one scale will not do for all."""

    @property
    def scaled(self) -> Array:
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


def _start(shard: Shard, estimator: Estimator, point: Point, name: str) -> tuple[Array, int]:
    total = estimator.start(shard.terms[name], shard.local | point)
    shard.memory.blocks[name].started.add(type(estimator).__name__)
    return total, shard.n_rows


def _sample(shard: Shard, estimator: Estimator, point: Point, draw: Draw) -> _Sampled:
    has_started = type(estimator).__name__ in shard.memory.blocks[draw.name].started
    if not (has_started or isinstance(estimator, Sgd)):
        return _Sampled(0.0, shard.n_rows, None)
    terms = shard.terms[draw.name]
    chosen, scale = estimator.batch(terms, draw)
    change, per_term = estimator.sample(terms, shard.local | point, chosen)
    return _Sampled(per_term * shard.n_rows / scale, shard.n_rows, change, scale)
