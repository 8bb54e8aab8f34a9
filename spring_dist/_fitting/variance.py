"""Centring and scaling placed data, and the variance that components explain."""

import numpy as np

from .._problems.matrix_shard import MatrixShard
from .._rows.centred import Centred, Divided, Shifted
from .._rows.rows import Rows
from .._rows.spilled import sum_of
from .._types import Array
from .placement import Placed

_MOSTLY_MEAN = 0.9  # Of the squared norm.


def column_means(placed: Placed) -> Array:
    return placed.shards.sum(_column_sums) / placed.shape[0]


def centre(placed: Placed, mean: Array) -> None:
    placed.squares = placed.shards.install("view", _centre, mean)


def divide(placed: Placed, units: Array) -> None:
    """There is a unit for each of the source's columns."""
    if (units != 1).any():
        placed.squares = placed.shards.install("view", _divide, placed.narrowed(units))
        placed.units = units


def explained_squares(placed: Placed, x: Array) -> Array:
    """What each column of `x` adds to the squared norm of the data's projection on their span."""
    return placed.shards.sum(_projected_squares, _new_directions(x))


def principal_axes(x: Array, code_gram: Array) -> Array:
    """The right singular vectors of `W xᵀ`, largest first, and then zeros."""
    basis, triangle = np.linalg.qr(x.astype(np.float64))
    axes = basis @ np.linalg.svd(triangle @ code_gram @ triangle.T)[0]
    return np.pad(axes, ((0, 0), (0, x.shape[1] - axes.shape[1]))).astype(x.dtype)


def _new_directions(x: Array) -> Array:
    """Gram-Schmidt. Unlike QR, it gives zero for a column that adds nothing to those before."""
    basis = np.zeros(x.shape[::-1])
    for k, column in enumerate(x.T.astype(np.float64)):
        rest = column - (basis[:k] @ column) @ basis[:k]
        rest -= (basis[:k] @ rest) @ basis[:k]
        if (norm := np.linalg.norm(rest)) > 100 * np.finfo(x.dtype).eps * np.linalg.norm(column):
            basis[k] = rest / norm
    return basis.T.astype(x.dtype, order="C")


def _column_sums(shard: MatrixShard) -> Array:
    data = shard.data.original
    sums = np.zeros(data.shape[1])
    for _, tile in data.tiles():
        if data.is_sparse:
            rows = tile.csr()
            sums += np.bincount(rows.indices, rows.data, len(sums))
        else:
            sums += tile.sum(axis=0, dtype=np.float64)
    return sums


def _stored_by_column(data: Rows) -> Array:
    counts = (np.bincount(tile.csr().indices, minlength=data.shape[1]) for _, tile in data.tiles())
    return sum(counts, start=np.zeros(data.shape[1]))


def _centre(shard: MatrixShard, mean: Array) -> float:
    data, mean = shard.data.original, mean.astype(shard.data.dtype)
    if data.is_sparse and shard.n_rows * np.vdot(mean, mean) > _MOSTLY_MEAN * sum_of(
        data.scan()[0]
    ):
        # Left implicit, the subtraction would cancel most digits. Such columns are full anyway.
        is_full = _stored_by_column(data) > shard.n_rows / 2
        data, mean = Shifted(data, mean * is_full), mean * ~is_full
    shard.data = Centred(data, mean)
    shard.squares, _ = shard.data.scan()
    return sum_of(shard.squares)


def _divide(shard: MatrixShard, units: Array) -> float:
    shard.data = Divided(shard.data.original, units)
    shard.squares, _ = shard.data.scan()
    return sum_of(shard.squares)


def _projected_squares(shard: MatrixShard, basis: Array) -> Array:
    products = shard.data.products(basis)
    tiles = shard.data.tiles()
    return np.sum([np.square(products.right(tile)).sum(0, np.float64) for _, tile in tiles], axis=0)
