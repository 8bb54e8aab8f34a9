"""The paper's method as a scheme: any number of blocks, each with a linearized step."""

import math
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._backends.cluster import Cluster, Shards
from .._backends.cpus import allowed_memory
from .._backends.protocol import Worker
from .._problems.terms import Shard, SmoothTerms
from .._types import Point
from ..prox import Prox
from . import guard
from .choices import Choice, inertia_for
from .scheme import Ending, Measure, Scheme
from .settings import Settings, parse_bytes
from .state import State
from .steps import Backtracking, Constant, Linearized, Lipschitz, Theory, gradient_map_rule
from .update import BlockUpdate, LocalUpdate, Update

_SHARE_FOR_TABLES = 0.5


@dataclass(frozen=True)
class Fixed:
    """A penalty that does not depend on the other blocks."""

    prox: Prox

    def __call__(self, shards: Shards, point: Point) -> Prox:
        return self.prox


class BlockPlan(NamedTuple):
    name: str
    penalty: Callable[[Shards, Point], Prox]
    choice: Choice
    n_terms: int
    where: str = "shared"
    """"shared", or on the workers with batches of "rows" or "columns"."""
    knows_lipschitz: bool = True


class BlockwiseScheme(Scheme):
    def __init__(
        self, cluster: Cluster, n_rows: int, plans: Sequence[BlockPlan], settings: Settings
    ) -> None:
        self.cluster, self.n_rows, self.plans = cluster, n_rows, plans
        # The paper's rules, and a step that the user has fixed, run just as they are written.
        self.is_guarded = settings.step in ("auto", "backtracking")
        self.updates = [_update(plan, number, settings) for number, plan in enumerate(plans)]

    def measure(self, state: State, after_full_pass: bool) -> Measure:
        local = [plan for plan in self.plans if plan.where != "shared"]
        objective = self.cluster.sum(_objective, state.point, self.plans[0].name, local)
        if math.isfinite(objective):
            for plan in (plan for plan in self.plans if plan.where == "shared"):
                objective += plan.penalty(self.cluster, state.point).value(state.point[plan.name])
        eps = max(float(np.finfo(x.dtype).eps) for x in [np.zeros(1), *state.point.values()])
        return Measure(
            objective, rounding=10 * eps * abs(objective) if math.isfinite(objective) else 0
        )

    def gradient_map(self, state: State) -> float:
        point, clock = dict(state.point), replace(state.clock, refresh=True)
        self.cluster.sum(guard.set_aside, "probed")
        probes = [update.probe(gradient_map_rule) for update in self.updates]
        squares = sum(probe.advance(self.cluster, point, {}, clock).squared_map for probe in probes)
        self.cluster.sum(guard.put_back, "probed")
        return math.sqrt(squares)

    def cut_anew(self, weights: dict[Worker, int]) -> None:
        if not any(plan.where == "rows" for plan in self.plans):
            super().cut_anew(weights)
            return
        whole = gather_local_blocks(self.cluster)  # They cannot be derived.
        super().cut_anew(weights)
        spans = pairwise(self.cluster.bounds)
        own = [({name: x[start:stop] for name, x in whole.items()},) for start, stop in spans]
        self.cluster.map(_set_local_blocks, own=own)

    def finish(self, state: State, deadline: float = math.inf) -> Ending:
        return Ending(self.measure(state, False).objective, self.gradient_map(state))


def gather_local_blocks(cluster: Cluster) -> Point:
    parts = cluster.map(_local_blocks)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _local_blocks(shard: Shard) -> Point:
    return shard.local


def _set_local_blocks(shard: Shard, blocks: Point) -> None:
    shard.local = {name: x.copy() for name, x in blocks.items()}


def _update(plan: BlockPlan, number: int, settings: Settings) -> Update:
    rule: Linearized
    if not isinstance(settings.step, str):
        rule = Constant(plan.penalty, float(settings.step))
    elif settings.step == "theory":
        rule = Theory(plan.penalty, plan.n_terms)
    elif settings.step == "lipschitz" or (settings.step == "auto" and plan.knows_lipschitz):
        rule = Lipschitz(plan.penalty)
    else:
        rule = Backtracking(plan.penalty)
    choice = plan.choice
    inertia = inertia_for(settings, choice.method, 0.0)
    estimator = choice.estimator(settings)
    block = BlockUpdate(
        plan.name, number, estimator, choice.fraction, rule, inertia, warm_up=choice.warm_up
    )
    return block if plan.where == "shared" else LocalUpdate(block, plan.where == "rows")


def _objective(shard: Shard, point: Point, any_block: str, local: list[BlockPlan]) -> float:
    terms = shard.terms[any_block]
    assert isinstance(terms, SmoothTerms)
    objective = terms.loss(shard.local | point, None)
    for plan in local:
        assert isinstance(plan.penalty, Fixed)
        objective += plan.penalty.prox.value(shard.local[plan.name])
    return objective


def check_tables(cluster: Cluster, sizes: Sequence[int], settings: Settings, remedy: str) -> None:
    """Refuse SAGA tables of these sizes, one for each shard, if they cannot fit."""
    if not any(sizes):
        return
    if settings.worker_memory is None:
        homes = cluster.map(_machine)
    else:
        budget = parse_bytes(settings.worker_memory)
        homes = [(owner.name, budget * owner.n_budgets) for owner in cluster.owners]
    for home in set(homes):
        needed = sum(size for size, other in zip(sizes, homes, strict=True) if other == home)
        if needed > _SHARE_FOR_TABLES * home[1]:
            raise MemoryError(
                f"SAGA's tables need {needed / 1e6:,.1f} MB on {home[0]}, more than half of its "
                f"{home[1] / 1e6:,.1f} MB. Use method='sarah' or 'svrg', which keep no table, "
                f"{remedy}"
            )


def _machine(shard: Shard) -> tuple[str, int]:
    return socket.gethostname(), allowed_memory()
