"""On a cluster, the small batches of a growing sample are cheapest on the coordinator.

A round that crosses the tree of workers takes the same time however few rows it has. So the rows of
several rounds are fetched in one call, for as long as that is faster. They are the rows that the
workers would have used.
"""

import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.shards import Shards
from .._datafits import Statistics
from .._io.loading import stacked
from .._kernels.pool import n_threads
from .._problems.codes import Visit, attach, visit
from .._problems.factorization import COMPONENTS, Factorization
from .._problems.matrix_shard import MatrixShard
from .._rows.rows import rows_of
from .._types import Array
from .phases import BatchSchedule
from .state import Clock

_MOST_BYTES = 48 << 20  # That are fetched at once.
_BYTES_A_SECOND = 1e9  # Until a fetch has shown the link's speed.
_FIRST_ROUNDS = 4  # The first fetch is small, in case the link is slow.
_MOST_EPOCHS = 0.5
_TRANSFERS = 4  # Of the components or the statistics, one after another, in a round on the workers.


class Gathered:
    def __init__(
        self, shards: Shards, problem: Factorization, batch: BatchSchedule, row_bytes: float
    ) -> None:
        self._shards, self._problem, self._batch = shards, problem, batch
        self._row_bytes, self._bytes_a_second, self._row_seconds = row_bytes, _BYTES_A_SECOND, 0.0
        self._sample: MatrixShard | None = None
        self._batches, self._next_round = deque[Array](), -1

    def next_batch(self, x: Array, clock: Clock) -> tuple[Statistics, int] | None:
        """This round's statistics and its rows, or `None` if the workers should do it."""
        if clock.round != self._next_round or not self._batches:
            self._fetch(x, clock)
        if not self._batches:
            return None
        rows, began, self._next_round = (
            self._batches.popleft(),
            time.perf_counter(),
            clock.round + 1,
        )
        statistics = self._visit(x, rows)
        self._row_seconds = (time.perf_counter() - began) / len(rows)
        return statistics * (self._shards.bounds[-1] / len(rows)), len(rows)

    def fresh_losses(self, points: list[Array], fraction: float) -> Array | None:
        """Estimates from some rows that no round has used yet, if there are any here."""
        if not self._batches:
            return None
        n_rows, rows = self._shards.bounds[-1], self._batches[0]
        rows = rows[:: max(1, round(len(rows) / (fraction * n_rows)))]
        return n_rows / len(rows) * np.array([self._visit(x, rows).loss for x in points])

    def _visit(self, x: Array, rows: Array) -> Statistics:
        assert self._sample is not None
        return visit(self._sample, x, rows, Visit(stores=False))

    def _is_cheaper_here(self, n_rows: float, x: Array) -> bool:
        shards, work = self._shards, n_rows * self._row_seconds
        there = shards.round_trip + _TRANSFERS * x.nbytes / self._bytes_a_second
        here = n_rows * self._row_bytes / self._bytes_a_second + work
        return here < there + work * n_threads() / shards.cpus

    def _shares(self, x: Array, clock: Clock) -> list[float]:
        """Those of the next rounds that are worth fetching together."""
        n_rows, shares = self._shards.bounds[-1], list[float]()
        while self._next_round >= 0 or len(shares) < _FIRST_ROUNDS:
            share = self._batch(replace(clock, phase_round=clock.phase_round + len(shares)))
            total = sum(shares) + share
            has_room = total * n_rows * self._row_bytes < _MOST_BYTES
            is_early = clock.epochs + total < _MOST_EPOCHS
            if not (has_room and is_early and self._is_cheaper_here(share * n_rows, x)):
                break
            shares.append(share)
        return shares

    def _fetch(self, x: Array, clock: Clock) -> None:
        self._sample, self._batches = None, deque()
        if len(shares := self._shares(x, clock)) < 2:
            return
        began = time.perf_counter()
        parts = self._shards.map(_rows_in_order, clock.seed, clock.epochs, sum(shares))
        seconds = time.perf_counter() - began
        blocks, squares, weights = zip(*parts, strict=True)
        is_dense = isinstance(blocks[0][0], np.ndarray)
        matrix = (np.concatenate if is_dense else stacked)([b for own in blocks for b in own])
        sample = MatrixShard(0, 0, rows_of(matrix, matrix.dtype), np.concatenate(squares))
        sample.row_weights = None if weights[0] is None else np.concatenate(weights)
        attach(sample, self._problem)
        order = np.random.default_rng((clock.seed, clock.round, 0, 5)).permutation(sample.n_rows)
        ends = np.cumsum(shares)[:-1] * (sample.n_rows / sum(shares))
        batches = np.split(order, ends.round().astype(int))
        self._sample, self._batches = sample, deque(np.sort(b) for b in batches if len(b))
        moving = max(seconds - self._shards.round_trip, seconds / 10)
        self._bytes_a_second = sample.n_rows * self._row_bytes / moving


def _rows_in_order(
    shard: MatrixShard, seed: int, epochs: float, fraction: float
) -> tuple[list[Any], Array, Array | None]:
    chosen, data = shard.terms[COMPONENTS].next_in_order(seed, epochs, fraction).chosen, shard.data
    index = slice(0, shard.n_rows) if chosen is None else chosen
    blocks = [data.original.native(tile) for _, tile in data.original.tiles(chosen)]
    return blocks, shard.squares[index], shard.weigher(index).weights
