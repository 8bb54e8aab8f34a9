"""Handing the codes over: as an array or as a Dask array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backends.heartbeat import beat
from .._problems.codes import ensure_codes
from .._problems.factorization import CODES
from .._problems.matrix_shard import MatrixShard
from .._rows.spilled import stretches, sum_of
from .._types import Array
from ..prox import Prox
from .placement import Placed


def make_room(placed: Placed, rank: int) -> None:
    """Let shards in this process keep their codes in the array that `gather` will return."""
    if placed.cluster.shares_memory and placed.source.is_in_memory and placed.order is None:
        placed.codes = np.empty((placed.shape[0], rank), placed.result_dtype)
        placed.shards.map(_lend, own=placed.split(placed.codes))


def _lend(shard: MatrixShard, table: Array) -> None:
    shard.spare_table = table


def gather(placed: Placed, x: Array) -> Any:
    if placed.codes is None or placed.codes.shape[1] != x.shape[1]:  # A fit may choose its rank.
        codes = placed.source.assemble(placed.cluster, codes_of, x, placed.result_dtype)
        return placed.in_source_order(codes)
    placed.shards.map(_write_codes, x, own=placed.split(placed.codes))
    return placed.codes


def _write_codes(shard: MatrixShard, place: Array, x: Array) -> None:
    place[:] = codes_of(shard, x, place.dtype)  # NumPy skips this if they are there already.


def codes_of(shard: MatrixShard, x: Array, dtype: np.dtype[Any]) -> Array:
    first, *rest = codes_in_pieces(shard, x, dtype)
    return np.concatenate([first, *rest]) if rest else first


def codes_in_pieces(shard: MatrixShard, x: Array, dtype: np.dtype[Any]) -> Iterator[Array]:
    ensure_codes(shard, x)
    stored, is_empty = shard.local[CODES], np.asarray(~x.any(axis=0))
    is_empty &= not shard.problem.is_integrative  # A batch's own part of it need not be empty.
    for span in stretches(stored):
        beat()
        codes = stored[span].astype(dtype, copy=False)
        yield _without(is_empty, codes, shard.problem.code_prox) if is_empty.any() else codes


def _without(is_empty: Array, codes: Array, prox: Prox) -> Array:
    """The loss leaves an empty component's codes open, so they are zero where the constraint
    allows. On a simplex they are the share that the others leave."""
    zeroed = np.where(is_empty, 0, codes)
    is_allowed = np.isclose(prox(zeroed.copy(), 0.0), zeroed, atol=0).all(axis=1, keepdims=True)
    return np.where(is_allowed, zeroed, codes)


def squared_error(shard: MatrixShard, x: Array, units: Array) -> float:
    """In the data's own units, for components `x` in those."""
    ensure_codes(shard, x)
    residuals = shard.data.original.residuals(x * units[:, None], shard.local[CODES])
    return sum_of(residuals)
