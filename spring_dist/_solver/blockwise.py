"""The paper's own method: any number of blocks, each with a linearized step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._backends.shards import Shards
from .._problems.terms import Shard, SmoothTerms
from .._types import Point
from ..prox import Prox
from . import safeguard
from .estimators import ESTIMATORS, FULL_BATCH, Estimator
from .local_updates import LocalUpdate
from .loop import BlockUpdate
from .momentum import Momentum, Nesterov
from .objective import Ending, Measure, Objective
from .phases import FixedBatch, Move, Phase, Update
from .settings import Settings, fraction_of
from .state import State
from .steps import Backtracking, Constant, GradientMap, Linearized, Lipschitz, Theory
from .stopping import BatchOutgrown, EndOfEpoch, convergence_rule

_PAPER_BATCH = 1 / 40


@dataclass(frozen=True)
class Fixed:
    """A penalty that does not depend on the other blocks."""

    prox: Prox

    def __call__(self, shards: Shards, point: Point) -> Prox:
        return self.prox


class Sampling(NamedTuple):
    method: str
    fraction: float

    @property
    def has_table(self) -> bool:
        return ESTIMATORS[self.method].has_table


def sampling_for(
    settings: Settings, method: str, size: Any, n_rows: int, is_tall: bool
) -> Sampling:
    """What `method` and a `batch_size` mean under the linearized step rules."""
    fraction = fraction_of(size, n_rows)
    if method == "auto":
        full = "palm" if settings.step == "theory" else "ipalm"
        method = "sarah" if (is_tall if fraction is None else fraction < 1) else full
    if settings.step == "theory" and method not in ("palm", "saga", "sarah"):
        raise ValueError(
            f"step='theory' covers the methods 'palm', 'saga' and 'sarah', not {method!r}"
        )
    fraction = fraction or max(_PAPER_BATCH, 1 / n_rows)
    return Sampling(method, 1.0 if method in FULL_BATCH else fraction)


class BlockPlan(NamedTuple):
    name: str
    penalty: Callable[[Shards, Point], Prox]
    sampling: Sampling
    n_terms: int
    where: str = "shared"
    """"shared", or on the workers with batches of "rows" or "columns"."""
    knows_lipschitz: bool = True


class BlockwiseObjective(Objective):
    def __init__(self, shards: Shards, plans: Sequence[BlockPlan], settings: Settings) -> None:
        self.shards, self.plans, self.settings = shards, plans, settings
        # The paper's rules, and a step that the user has fixed, run just as they are written.
        self.is_guarded = settings.step in ("auto", "backtracking")

    def phases(self) -> list[Phase]:
        """An epoch of SGD, as in the paper's section 5.1, and then each block's own method. iPALM
        follows only if the safeguard has had to grow the batches."""
        settings, own = self.settings, [plan.sampling for plan in self.plans]
        converges, least = convergence_rule(self, settings), min(s.fraction for s in own)
        if all(sampling.method in FULL_BATCH for sampling in own):
            return [self._phase(own, converges)]
        phases = [self._phase(own, converges, BatchOutgrown(FixedBatch(least)))]
        if settings.warm_up and settings.step != "theory":
            plain = [s if s.method in FULL_BATCH else s._replace(method="sgd") for s in own]
            phases.insert(0, self._phase(plain, EndOfEpoch())._replace(is_warm_up=True))
        return [*phases, self._phase([Sampling("ipalm", 1.0)] * len(own), converges)]

    def _phase(self, samplings: Sequence[Sampling], *rules: Any) -> Phase:
        name, updates = "+".join(dict.fromkeys(s.method for s in samplings)), []
        for number, (plan, (method, fraction)) in enumerate(
            zip(self.plans, samplings, strict=True)
        ):
            momentum = Nesterov() if method == "ipalm" else Momentum()
            if not isinstance(self.settings.inertia, str):
                momentum = Momentum(float(self.settings.inertia))
            estimator = ESTIMATORS[method](self.settings.restart)
            parts = estimator, FixedBatch(fraction), momentum, self._step_rule(plan)
            updates.append(self.placed(plan, BlockUpdate(plan.name, number, *parts)))
        return Phase(name, updates, rules)

    def _step_rule(self, plan: BlockPlan) -> Linearized:
        step = self.settings.step
        if not isinstance(step, str):
            return Constant(plan.penalty, float(step))
        if step == "theory":
            return Theory(plan.penalty, plan.n_terms)
        if step == "lipschitz" or (step == "auto" and plan.knows_lipschitz):
            return Lipschitz(plan.penalty)
        return Backtracking(plan.penalty)

    def placed(self, plan: BlockPlan, update: BlockUpdate) -> Update:
        """The update, to run where the block lies."""
        return update if plan.where == "shared" else LocalUpdate(update, plan.where == "rows")

    def measure(self, state: State, moves: Sequence[Move]) -> Measure:
        local = [plan for plan in self.plans if plan.where != "shared"]
        value = self.shards.sum(_objective, state.point, self.plans[0].name, local)
        if math.isfinite(value):
            for plan in (plan for plan in self.plans if plan.where == "shared"):
                value += plan.penalty(self.shards, state.point).value(state.point[plan.name])
        eps = max(float(np.finfo(x.dtype).eps) for x in [np.zeros(1), *state.point.values()])
        return Measure(value, rounding=10 * eps * abs(value) if math.isfinite(value) else 0)

    def gradient_map(self, state: State) -> float:
        point, clock, squares = dict(state.point), replace(state.clock, needs_full_pass=True), 0.0
        self.shards.sum(_before_probing)
        for number, plan in enumerate(self.plans):
            parts = Estimator(), FixedBatch(), Momentum(), GradientMap(plan.penalty)
            probe = BlockwiseObjective.placed(self, plan, BlockUpdate(plan.name, number, *parts))
            squares += probe.advance(self.shards, point, {}, clock).squared_map
        self.shards.sum(_after_probing)
        return math.sqrt(squares)

    def cut_anew(self, weights: dict[Any, int]) -> None:
        if not any(plan.where == "rows" for plan in self.plans):
            super().cut_anew(weights)
            return
        whole = gather_local_blocks(self.shards)  # They cannot be derived.
        super().cut_anew(weights)
        spans = pairwise(self.shards.bounds)
        own = [({name: x[start:stop] for name, x in whole.items()},) for start, stop in spans]
        self.shards.map(_set_local_blocks, own=own)

    def finish(self, state: State) -> Ending:
        return Ending(self.measure(state, ()).objective, self.gradient_map(state))


def _before_probing(shard: Shard) -> None:
    safeguard.set_aside(shard, "probed")
    shard.memory["probed updates"] = shard.memory.pop("updates", {})


def _after_probing(shard: Shard) -> None:
    safeguard.put_back(shard, "probed")
    shard.memory["updates"] = shard.memory.pop("probed updates", {})


def gather_local_blocks(shards: Shards) -> Point:
    parts = shards.map(_local_blocks)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _local_blocks(shard: Shard) -> Point:
    return shard.local


def _set_local_blocks(shard: Shard, blocks: Point) -> None:
    shard.local = {name: x.copy() for name, x in blocks.items()}


def _objective(shard: Shard, point: Point, any_block: str, local: list[BlockPlan]) -> float:
    terms = shard.terms[any_block]
    assert isinstance(terms, SmoothTerms)
    objective = terms.loss(shard.local | point, None)
    for plan in local:
        assert isinstance(plan.penalty, Fixed)
        objective += plan.penalty.prox.value(shard.local[plan.name])
    return objective
