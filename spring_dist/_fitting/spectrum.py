"""The leading singular vectors of placed rows, by a randomized SVD."""

from typing import NamedTuple

import numpy as np

from .._backends.team import Spread
from .._problems.factorization import LIGHT_PIECE_ENTRIES, MatrixShard, pieces
from .._types import Array, Index
from .placement import Placed

_OVERSAMPLING = 10
_SAMPLE_ROWS_PER_COMPONENT = 60
_SAMPLE_ENTRIES_PER_WEIGHT = 20
_FAINT = 0.1  # Of the usual row or column. Evening does not blow up those below it.
_COLUMN_EVENING = 1 / 4  # Poisson noise asks for a power of ½, but that leads to rare words.


class Effort(NamedTuple):
    passes: int
    is_signed: bool = False
    is_whole: bool = False
    """Whether to use every row."""
    is_evened: bool = False
    """Whether to scale down large rows and columns first, as the noise of counts asks."""
    sketch: tuple[int, int] | None = None
    """The rows to use and the vectors to find, where a fit will be made to them."""


SQUARES = Effort(3)
COUNTS = Effort(7)  # Under a divergence, a rougher start ends at worse minima on text.
SIGNED = Effort(6, True)  # Such fits run longer, and their last components rest on a flat spectrum.
PRINCIPAL = Effort(25, True, True)  # It is the answer itself.


class Spectrum(NamedTuple):
    vectors: Array
    """The right singular vectors, as columns. A few rough ones follow those that were asked for."""
    values: Array
    units: Array | None
    """What each column was divided by."""
    usual_row: float
    """The norm towards which rows were evened, or zero."""
    sample: list[tuple[Array | None]]

    def leading(self, rank: int) -> "Spectrum":
        """Just that many. Those past the data's rank are zero."""
        vectors, values = self.vectors[:, :rank].copy(), self.values[:rank]
        if lack := rank - len(values):
            vectors, values = np.pad(vectors, ((0, 0), (0, lack))), np.pad(values, (0, lack))
        return self._replace(vectors=vectors, values=values)

    @property
    def evened(self) -> Array:
        """What the rows as they are stored must be multiplied by."""
        return self.vectors if self.units is None else self.vectors / self.units


def spectrum(placed: Placed, rank: int, seed: int, effort: Effort) -> Spectrum:
    """Subspace iteration on a sample of the rows, which is the same for any number of shards."""
    (n_rows, n_columns), cluster = placed.shape, placed.cluster
    rng = np.random.default_rng([seed, 1])
    per_row = max(placed.n_stored or n_rows * n_columns, 1) / n_rows
    size = rank * max(_SAMPLE_ROWS_PER_COMPONENT, _SAMPLE_ENTRIES_PER_WEIGHT * n_columns / per_row)
    spare = _OVERSAMPLING if effort.is_signed else min(_OVERSAMPLING, rank + 2)
    size, width = effort.sketch or (int(size), rank + spare)
    is_whole = effort.is_whole or placed.weights.rows is not None
    own, width = sample_rows(placed, n_rows if is_whole else size, rng), min(width, *placed.shape)
    share = 1.0 if own[0][0] is None else size / n_rows
    units, usual_row = _evening(placed, own) if effort.is_evened else (None, 0.0)

    def evened(matrix: Array) -> Array:
        return matrix if units is None else matrix / units

    # Drawn in float32 for either dtype, so that both start alike.
    basis = rng.random((n_columns, width), np.float32).astype(placed.dtype, copy=False)
    basis -= 0.5
    scale = (placed.squares * share) or 1.0
    for _ in range(effort.passes):
        image = evened(cluster.sum(_apply, evened(basis), usual_row, own=own))
        if effort.is_signed:  # This keeps directions that are faint beside the first.
            basis, values, _ = np.linalg.svd(image / scale, full_matrices=False)
        else:
            basis, values = _orthonormal(image, scale, cluster.team.map)
    values = np.sqrt(values * scale / share)
    return Spectrum(basis, values, units, usual_row, own)


def left_factor(placed: Placed, found: Spectrum, rows: list[tuple[Array | None]]) -> Array:
    """The coordinates of those rows, each times the root of its weight."""
    return np.vstack(placed.cluster.map(_coordinates, found.evened, found.usual_row, own=rows))


def positive_shares(placed: Placed, found: Spectrum) -> Array:
    """How much of each left singular vector's squared norm is in its positive entries."""
    positive, both = placed.cluster.sum(_signs, found.evened, found.usual_row, own=found.sample)
    return positive / np.where(both, both, 1)


def _evening(placed: Placed, own: list[tuple[Array | None]]) -> tuple[Array, float]:
    """Each column's unit, and the norm of a usual row."""
    sums = placed.cluster.sum(_column_sums, own=own)
    units = (sums / (sums.mean() or 1) + _FAINT) ** _COLUMN_EVENING
    return units, float(placed.squares / placed.total_weight) ** 0.5


def sample_rows(placed: Placed, size: int, rng: np.random.Generator) -> list[tuple[Array | None]]:
    """Each shard's part of a sample, or `None` for all its rows if a sample would save little."""
    n_rows, starts = placed.shape[0], placed.bounds[:-1]
    if 2 * size >= n_rows:
        return [(None,)] * len(starts)
    rows = np.sort(rng.choice(n_rows, size, replace=False))
    parts = np.split(rows, np.searchsorted(rows, starts[1:]))
    return [(part - start,) for part, start in zip(parts, starts, strict=True)]


def _orthonormal(image: Array, scale: float, spread: Spread) -> tuple[Array, Array]:
    """The left singular vectors and values of `image / scale`, by way of its small Gram matrix.

    QR is far slower.
    """

    def gram(piece: slice) -> Array:
        wide = np.multiply(image[piece], 1 / scale, dtype=np.float64)
        return wide.T @ wide

    parts, basis = pieces(image, True, LIGHT_PIECE_ENTRIES), np.empty_like(image)
    squares, rotation = np.linalg.eigh(sum(spread(gram, parts)))
    squares, rotation = squares[::-1], rotation[:, ::-1]
    values = np.sqrt(np.maximum(squares, 1e-15 * squares[0]))
    rotation = np.divide(rotation / scale, values, out=np.zeros_like(rotation), where=values > 0)
    cast = rotation.astype(image.dtype)
    spread(lambda piece: np.matmul(image[piece], cast, out=basis[piece]), parts)
    return basis, values


def _column_sums(shard: MatrixShard, rows: Array | None) -> Array:
    products = shard.data.products(np.zeros((shard.data.shape[1], 1), shard.data.dtype))
    for index, tile in shard.data.tiles(rows):
        ones = np.ones((len(shard.squares[index]), 1), shard.data.dtype)
        products.add(tile, shard.weighted(index, ones))
    return products.total()


def _weighted(shard: MatrixShard, index: Index, left: Array, usual_row: float) -> Array:
    if usual_row:
        left = left / (shard.squares[index, None] ** 0.5 / usual_row + _FAINT).astype(left.dtype)
    return shard.weighted(index, left)


def _apply(shard: MatrixShard, rows: Array | None, basis: Array, usual_row: float) -> Array:
    products = shard.data.products(basis)
    for index, tile in shard.data.tiles(rows):
        products.add(tile, _weighted(shard, index, products.right(tile), usual_row))
    return products.total()


def _signs(shard: MatrixShard, rows: Array | None, vectors: Array, usual_row: float) -> Array:
    products, sums = shard.data.products(vectors), np.zeros((2, vectors.shape[1]))
    for index, tile in shard.data.tiles(rows):
        left = products.right(tile)
        squares = _weighted(shard, index, np.square(left), usual_row)
        sums += (squares * (left > 0)).sum(axis=0), squares.sum(axis=0)
    return sums


def _coordinates(shard: MatrixShard, rows: Array | None, vectors: Array, usual_row: float) -> Array:
    products, parts = shard.data.products(vectors), [vectors[:0]]
    for index, tile in shard.data.tiles(rows):
        left = products.right(tile)
        parts.append(left * np.sqrt(_weighted(shard, index, np.ones_like(left[:, :1]), usual_row)))
    return np.vstack(parts)
