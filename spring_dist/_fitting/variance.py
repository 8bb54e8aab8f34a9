"""Centring placed data, and the variance that components explain."""

import numpy as np

from .._problems.factorization import MatrixShard
from .._rows.centred import Centred
from .._types import Array
from .placement import Placed


def column_means(placed: Placed) -> Array:
    return placed.cluster.sum(_column_sums) / placed.source.shape[0]


def centre(placed: Placed, mean: Array) -> None:
    placed.squares = placed.cluster.install("view", _centre, mean)


def explained_squares(placed: Placed, x: Array) -> Array:
    """What each column of `x` adds to the squared norm of the data's projection on their span."""
    return placed.cluster.sum(_projected_squares, _new_directions(x))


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


def _centre(shard: MatrixShard, mean: Array) -> float:
    shard.data = Centred(shard.data.original, mean)
    shard.squares, _ = shard.data.scan()
    return float(shard.squares.sum())


def _projected_squares(shard: MatrixShard, basis: Array) -> Array:
    products = shard.data.products(basis)
    tiles = shard.data.tiles()
    return np.sum([np.square(products.right(tile)).sum(0, np.float64) for _, tile in tiles], axis=0)
