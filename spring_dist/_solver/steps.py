"""Step rules: how a gradient estimate becomes the block's next value."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backends.shards import Shards
from .._problems.factorization import Factorization
from .._problems.integrative import PartialSum, step_split_batches
from .._problems.terms import Shard, SmoothTerms, operator_norm
from .._types import Array, Point
from ..prox import Prox
from .estimators import Draw, Estimate, Estimator, Saga, Sarah, Sgd
from .state import Clock

_MOST_DOUBLINGS = 200
_OPTIMISM = 0.8  # Backtracking first tries this share of the last constant, so that it can fall.
_LEAST_DAMPING = 1e-6


class Situation(NamedTuple):
    """All that a step rule may consult."""

    shards: Shards
    point: Point
    draw: Draw
    estimator: Estimator
    estimate: Estimate
    factor: float
    """The paper's step, times the Lipschitz constant."""
    memory: dict[str, Any]
    clock: Clock


class Step(NamedTuple):
    x: Array
    lipschitz: float = 0.0
    squared_map: float = 0.0


StepRule = Callable[[Situation], Step]


@dataclass(frozen=True)
class Metric:
    """The fast method's step: `argmin ⟨g, X′ − X⟩ + ‖X′ − X‖²_C / 2γ + J(X′)`.

    The metric C is the curvature of the loss, so γ is 1 unless SGD's noise needs less.
    """

    problem: Factorization

    def __call__(self, now: Situation) -> Step:
        problem, x = self.problem, now.point[now.draw.name]
        gamma = now.factor if isinstance(now.estimator, Sgd) else 1.0
        if not problem.datafit.is_majorised:
            gamma = min(gamma, max(now.clock.damping, _LEAST_DAMPING))
        value, reference, *_ = now.estimate
        if isinstance(value, PartialSum):
            step_split_batches(now.shards, value, x, problem.batch_penalty)
        gradient = None if value is reference else problem.with_past(value).gradient(x)
        return Step(problem.step(x, problem.with_past(reference), gradient, gamma))


@dataclass(frozen=True)
class Linearized(ABC):
    """`prox(x − γ g)`. Subclasses choose γ."""

    penalty: Callable[[Shards, Point], Prox]
    """The block's penalty, which may depend on the other blocks."""

    def __call__(self, now: Situation) -> Step:
        x, prox = now.point[now.draw.name], self.penalty(now.shards, now.point)

        def move(gamma: float) -> Array:
            free = x - gamma * now.estimate.value
            if not np.isfinite(free).all():
                return free  # The safeguard must see it. A prox might hide it, or raise.
            new = np.asarray(prox(free, gamma))
            if new.shape != x.shape:
                raise ValueError(
                    f"the prox of block {now.draw.name!r} returned shape {new.shape}, not {x.shape}"
                )
            return new.astype(x.dtype, copy=False)

        return self.choose(now, move)

    @abstractmethod
    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step: ...


@dataclass(frozen=True)
class Constant(Linearized):
    gamma: float

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        return Step(move(self.gamma))


class Lipschitz(Linearized):
    """The paper's section 5.1: a fixed share of 1/L, with L estimated on the batch."""

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        lipschitz = _lipschitz(now)
        return Step(move(now.factor / lipschitz), lipschitz)


class GradientMap(Linearized):
    """Measures `‖Δx / γ‖²` at half of PALM's step, as in the paper's first theorem."""

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        gamma = 0.5 / _lipschitz(now)
        new = move(gamma)
        squares = np.square((new - now.point[now.draw.name]) / gamma, dtype=float).sum()
        return Step(new, squared_map=float(squares))


@dataclass(frozen=True)
class Theory(Linearized):
    """The largest step that the paper's first theorem allows, with its L, L̄ and M all taken as the
    largest Lipschitz estimate so far, so that the step never grows."""

    n_terms: int

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        lipschitz = max(_lipschitz(now), now.clock.lipschitz)
        n, b = self.n_terms, max(1, round(now.draw.fraction * self.n_terms))
        variance = 0.0  # (V₁ + V_Υ/ρ) / L², from the paper's proposition on the two estimators.
        if isinstance(now.estimator, Saga):
            variance = 6 / b + 268 * n**2 / b**3
        elif isinstance(now.estimator, Sarah):
            restart = now.estimator.restart or now.draw.fraction
            variance = 2 * (1 + max(restart, 1 / restart))
        # The theorem's bound, in a form that is free of cancellation and holds at variance 0.
        bound = 1 / (1 + math.sqrt(1 + 16 * variance))
        gamma = min(bound, 0.999 / 4) / lipschitz
        return Step(move(gamma), lipschitz)


class Backtracking(Linearized):
    """Double L until the descent lemma holds on the batch, for the step that L gives."""

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        x = now.point[now.draw.name]
        last = now.memory.get("lipschitz")
        lipschitz = _lipschitz(now) if last is None else _OPTIMISM * last
        is_whole = now.draw.fraction >= 1 and now.estimate.is_full
        for _ in range(_MOST_DOUBLINGS):
            new = move(now.factor / lipschitz)
            change = (new - x).astype(np.float64)
            rise, size = now.shards.sum(_rise, now.point, new, now.draw, is_whole)
            excess = rise - (np.vdot(now.estimate.value, change) if is_whole else 0.0)
            allowed = lipschitz / 2 * float(np.vdot(change, change))
            rounding = 4 * float(np.finfo(x.dtype).eps) * size
            if excess <= allowed + rounding or not math.isfinite(size):
                break
            lipschitz *= 2
        # A move too small to be tested is no reason to trust a longer step next time.
        is_tested = allowed > 10 * rounding or last is None or lipschitz > last
        if is_tested and math.isfinite(size):
            now.memory["lipschitz"] = lipschitz
        return Step(new, lipschitz)


def _lipschitz(now: Situation) -> float:
    curvature = now.shards.sum(_curvature, now.point, now.draw).astype(np.float64)
    norm = operator_norm(curvature.__matmul__, curvature[0], (*now.draw.key, 0, 2))
    return norm if 0 < norm < math.inf else 1.0  # With no curvature, any step is safe.


def _batch(shard: Shard, draw: Draw) -> tuple[SmoothTerms, Array | None, float]:
    terms = shard.terms[draw.name]
    assert isinstance(terms, SmoothTerms)
    return terms, *terms.draw(draw.key, draw.fraction)


def _curvature(shard: Shard, point: Point, draw: Draw) -> Array:
    terms, chosen, scale = _batch(shard, draw)
    return scale * terms.curvature(shard.local | point, chosen, (*draw.key, 0, 3))


def _rise(
    shard: Shard, point: Point, new: Array, draw: Draw, has_gradient: bool
) -> tuple[float, float]:
    """How far the batch's loss rises, above its tangent unless the caller has the gradient."""
    terms, chosen, scale = _batch(shard, draw)
    point = shard.local | point
    before = terms.loss(point, chosen)
    rise = terms.loss(point | {draw.name: new}, chosen) - before
    if not has_gradient:
        rise -= float(np.vdot(terms.sum(point, chosen), new - point[draw.name]))
    return scale * rise, scale * abs(before)
