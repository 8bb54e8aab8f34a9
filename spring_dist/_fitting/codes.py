"""Handing the codes over: as an array or as a Dask array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._problems.factorization import CODES, MatrixShard
from .._problems.on_shards import ensure_codes
from .._rows.spilled import stretches
from .._types import Array
from ..prox import Prox
from .placement import Placed


def gather(placed: Placed, x: Array) -> Any:
    return placed.source.assemble(placed.cluster, codes_of, x, placed.result_dtype)


def codes_of(shard: MatrixShard, x: Array, dtype: np.dtype[Any]) -> Array:
    first, *rest = codes_in_pieces(shard, x, dtype)
    return np.concatenate([first, *rest]) if rest else first


def codes_in_pieces(shard: MatrixShard, x: Array, dtype: np.dtype[Any]) -> Iterator[Array]:
    ensure_codes(shard, x)
    stored, is_empty = shard.local[CODES], np.asarray(~x.any(axis=0))
    for span in stretches(stored):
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
    return float(shard.data.original.residuals(x * units[:, None], shard.local[CODES]).sum())
