"""Integrative NMF (Welch et al. 2019), in which each batch b has components V_b of its own:

    ½ Σ_b ‖A_b − W_b (X + V_b)ᵀ‖² + ½ λ Σ_b ‖W_b V_bᵀ‖²

The second term is a ridge on the batch's codes. With `B = A_bᵀ W_b` and `C = W_bᵀ W_b`, the model
in V_b has the statistics `(B − X C, (1 + λ) C)`, and the model in X has the sum over the batches of
`(B − V_b C, C)`. So each V_b stays on its shard and steps there, at each full pass, and the
coordinator sees the statistics of a plain fit. Only for a batch that is split between shards do B
and C travel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np

from .._backends.shards import Shards
from .._datafits import CodeProblem, ProxStep, Statistics
from .._datafits.squared import LeastSquares, SharedGram
from .._io.batches import BatchRows
from .._kernels.arrays import combination
from .._kernels.dense import matmul, transposed_matmul
from .._rows.spilled import stretches
from .._subproblems.penalties import WithRidge, nonnegative
from .._types import Array, Index
from ..prox import NonNegative
from .factorization import CODES, own_block
from .matrix_shard import MatrixShard

SolveRows = Callable[[CodeProblem, Index | None], Statistics]
"""Solves those rows' codes, and returns their statistics."""

_NONNEGATIVE = nonnegative(NonNegative())


class _Split(NamedTuple):
    """Some shards' part of a batch."""

    statistics: SharedGram
    """With the loss at `V = 0`, since a shard that was made anew has not the others' V."""
    v: Array | None
    shards: tuple[int, ...]

    def joined(self, other: "_Split") -> "_Split":
        v = other.v if self.v is None else self.v
        return _Split(self.statistics + other.statistics, v, self.shards + other.shards)


@dataclass
class PartialSum(SharedGram):
    """The statistics of a full pass, which lack the split batches until `step_split_batches`."""

    split: dict[int, _Split] = field(default_factory=dict, kw_only=True)

    def __add__(self, other: Any) -> Self:
        total, split = super().__add__(other), dict(self.split)
        for number, part in getattr(other, "split", {}).items():
            split[number] = split[number].joined(part) if number in split else part
        total.split = split
        return total


def over_batches(
    shard: MatrixShard, x: Array, chosen: Array | None, solve_rows: SolveRows, steps: bool
) -> Statistics:
    """The statistics for X. If it `steps`, each V takes its step once its codes are solved."""
    penalty, split = shard.problem.batch_penalty, dict[int, _Split]()

    def terms() -> Iterator[SharedGram]:
        for batch, rows in _by_batch(shard, chosen):
            v = own_components(shard, batch)
            problem = _code_problem(shard, x, v)
            found = solve_rows(problem, rows)
            assert isinstance(found, SharedGram)
            if not steps or batch.components is not None:
                yield _term(found, v, penalty)
            elif batch.is_whole:
                new, term = _step(found, x, v, v, penalty)
                _take(shard, {own_block(batch.number): new})
                yield term
            else:
                found.loss += found.change(problem.x, x)
                split[batch.number] = _Split(found, v, (shard.index,))

    total = reduce(add, terms(), SharedGram(np.zeros_like(x), np.zeros((x.shape[1],) * 2, x.dtype)))
    return PartialSum(**vars(total), split=split) if steps else total


def step_split_batches(shards: Shards, total: PartialSum, x: Array, penalty: float) -> None:
    """Step their V here, send it to their shards, and complete `total` in place."""
    split, total.split = total.split, {}
    news: list[dict[str, Array]] = [{} for _ in shards.bounds[1:]]
    for number, (statistics, v, holders) in split.items():
        new, term = _step(statistics, x, None, v, penalty)
        vars(total).update(vars(total + term))
        for holder in holders:
            news[holder][own_block(number)] = new
    if split:
        shards.sum(_take, own=[(blocks,) for blocks in news])


def _take(shard: MatrixShard, blocks: dict[str, Array]) -> None:
    """Copies, since the pool would search past each of its own buffers that a batch held on to."""
    shard.local |= {name: v.copy() for name, v in blocks.items()}


def _step(
    found: SharedGram, x: Array, measured: Array | None, v: Array | None, penalty: float
) -> tuple[Array, SharedGram]:
    """The V that follows `v`, and the batch's term there. The loss was `measured` at that V."""
    model = SharedGram(np.negative(found.gradient(x)), (1 + penalty) * found.gram)
    start = np.zeros_like(x) if v is None else v.astype(x.dtype, copy=False)
    new = model.step(ProxStep(start, None, 1.0, 0, _NONNEGATIVE))
    new[:, found.code_squares == 0] = 0  # The objective leaves these open.
    found.loss += found.change(_sum(x, measured), _sum(x, new))
    return new, _term(found, new, penalty)


def _term(found: SharedGram, v: Array | None, penalty: float) -> SharedGram:
    """A batch's share of the statistics for X, with its ridge among the penalties."""
    if v is None:
        return found
    explained = matmul(v.astype(found.gram.dtype, copy=False), found.gram)
    ridge = penalty / 2 * float(np.vdot(explained, v))
    products = combination(found.products, 1, explained, -1)
    return replace(found, products=products, code_penalty=found.code_penalty + ridge)


def _sum(x: Array, v: Array | None) -> Array:
    return x if v is None else combination(x, 1, v.astype(x.dtype, copy=False), 1)


def own_components(shard: MatrixShard, batch: BatchRows) -> Array | None:
    """Its V, or `None` before its first step, when V is zero."""
    return (
        shard.local.get(own_block(batch.number)) if batch.components is None else batch.components
    )


def _code_problem(shard: MatrixShard, x: Array, v: Array | None) -> CodeProblem:
    problem = shard.code_problem(_sum(x, v))
    if v is None:
        return problem
    ridge = shard.problem.batch_penalty * transposed_matmul(v, v)
    return problem._replace(prox=WithRidge(problem.prox, ridge))


def _by_batch(shard: MatrixShard, chosen: Array | None) -> Iterator[tuple[BatchRows, Index]]:
    for batch in shard.batches:
        if chosen is None:
            yield batch, batch.rows
            continue
        first, end = np.searchsorted(chosen, [batch.rows.start, batch.rows.stop])
        if first < end:
            yield batch, chosen[first:end]


def loss_over_batches(shard: MatrixShard, x: Array) -> float:
    """At the stored codes, by a pass that is free of cancellation."""
    datafit, total = shard.problem.datafit, 0.0
    assert isinstance(datafit, LeastSquares)
    for batch in shard.batches:
        problem = shard.code_problem(_sum(x, own_components(shard, batch)))
        losses = datafit.row_losses(problem, shard.local[CODES], batch.rows)[batch.rows]
        total += float(shard.weighted(batch.rows, losses).sum())
    return total


def code_sums(shard: MatrixShard, n_batches: int) -> Array:
    """Batches × components: the weighted sums of the stored codes."""
    codes = shard.local[CODES]
    sums = np.zeros((n_batches, codes.shape[1]))
    for span in stretches(codes):
        part = shard.weighted(span, codes[span])
        for number, rows, *_ in shard.batches:
            own = slice(max(rows.start - span.start, 0), max(rows.stop - span.start, 0))
            sums[number] += part[own].sum(axis=0, dtype=np.float64)
    return sums
