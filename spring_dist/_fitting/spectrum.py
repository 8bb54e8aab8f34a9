"""The leading singular vectors of placed rows, by a randomized SVD."""

import math
from typing import NamedTuple

import numpy as np

from .._backends.team import spread
from .._kernels.dense import matmul
from .._subproblems.solver import pieces
from .._types import Array
from .placement import Placed
from .projection import FAINT, Projection, column_totals, coordinates, gram_product, signed_squares

_OVERSAMPLING = 10
_SAMPLE_ROWS_PER_COMPONENT = 60
_SAMPLE_ENTRIES_PER_WEIGHT = 20
_FEW_GAPS = 0.08  # Of the entries.
LEAST_DENSITY = 0.25  # Sparser data has a flat spectrum, and needs few epochs as it is.
_STRAIGHTENING_RIDGE = 1e-10
_COLUMN_EVENING = 1 / 4  # Poisson noise asks for a power of ½, but that leads to rare words.


class Effort(NamedTuple):
    passes: int
    is_signed: bool = False
    is_whole: bool = False
    """Whether to use every row."""
    is_equilibrated: bool = False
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
    along: Projection
    """How the rows were equilibrated and filled in."""
    sample: list[tuple[Array | None]]

    def leading(self, rank: int) -> "Spectrum":
        """Just that many. Those past the data's rank are zero."""
        vectors, values = self.vectors[:, :rank].copy(), self.values[:rank]
        if lack := rank - len(values):
            vectors, values = np.pad(vectors, ((0, 0), (0, lack))), np.pad(values, (0, lack))
        return self._replace(vectors=vectors, values=values)


def spectrum(placed: Placed, rank: int, seed: int, effort: Effort) -> Spectrum:
    """Subspace iteration on a sample of the rows, which is the same for any number of shards."""
    (n_rows, n_columns), shards = placed.shape, placed.shards
    rng = np.random.default_rng([seed, 1])
    per_row = max(placed.n_stored or n_rows * n_columns, 1) / n_rows
    size = rank * max(_SAMPLE_ROWS_PER_COMPONENT, _SAMPLE_ENTRIES_PER_WEIGHT * n_columns / per_row)
    spare = _OVERSAMPLING if effort.is_signed else min(_OVERSAMPLING, rank + 2)
    size, width = effort.sketch or (int(size), rank + spare)
    is_whole = effort.is_whole or placed.weights.rows is not None
    own, width = sample_rows(placed, n_rows if is_whole else size, rng), min(width, *placed.shape)
    share = 1.0 if own[0][0] is None else size / n_rows
    units, usual_row = _equilibration(placed, own) if effort.is_equilibrated else (None, 0.0)

    # Drawn in float32 for either dtype, so that both start alike.
    basis = rng.random((n_columns, width), np.float32).astype(placed.dtype, copy=False)
    basis -= 0.5
    along, scale = Projection(basis, units, usual_row), (placed.squares * share) or 1.0
    passes = effort.passes
    if _imputes_gaps(placed):
        along = _led_by_means(placed, along, own)
        passes += _missing_share(placed) > _FEW_GAPS
    for _ in range(passes):
        image = along.equilibrated(shards.sum(gram_product, along, own=own))
        if effort.is_signed:  # This keeps directions that are faint beside the first.
            basis, values, _ = np.linalg.svd(image / scale, full_matrices=False)
        else:
            basis, values = _orthonormal(image, scale)
        along = along._replace(vectors=basis)
        if along.trust is not None:
            along = _trusted(along, values, rank)
    return Spectrum(along.vectors, np.sqrt(values * scale / share), along, own)


def is_misled_by_gaps(placed: Placed) -> bool:
    """Those that it does not impute, the SVD takes for zeros. Many would lead the fit astray."""
    return _missing_share(placed) > _FEW_GAPS and not _imputes_gaps(placed)


def _missing_share(placed: Placed) -> float:
    return 0.0 if placed.n_observed is None else 1 - placed.n_observed / math.prod(placed.shape)


def _imputes_gaps(placed: Placed) -> bool:
    """That makes the rows dense, so it is for data that is not far from that."""
    held = min(n for n in (placed.n_stored, placed.n_observed, np.inf) if n is not None)
    return _missing_share(placed) > 0 and held >= LEAST_DENSITY * math.prod(placed.shape)


def _led_by_means(placed: Placed, along: Projection, own: list[tuple[Array | None]]) -> Projection:
    """The first imputation: each row is a multiple of the columns' means."""
    assert placed.column_counts is not None
    sums = placed.shards.sum(column_totals, own=own)
    means = along.equilibrated(sums / np.maximum(placed.column_counts, 1)[:, None])
    along.vectors[:, :1] = means / (np.linalg.norm(means) or 1)
    return along._replace(trust=np.ones(1, along.vectors.dtype))


def _trusted(along: Projection, values: Array, rank: int) -> Projection:
    """As in probabilistic PCA. The vectors past the rank would learn the guesses' own errors."""
    noise = values[min(rank, len(values) - 1)] / np.where(values, values, 1)[:rank]
    # Rounding bends the faint vectors, and guesses would run away along one that is too long.
    wide, dtype = along.vectors.astype(np.float64), along.vectors.dtype
    factor = np.linalg.cholesky(wide.T @ wide + _STRAIGHTENING_RIDGE * np.eye(len(values)))
    straight = wide @ np.linalg.inv(factor).T
    trust = np.sqrt(1 - noise).astype(dtype)
    return along._replace(vectors=straight.astype(dtype), trust=trust, noise=float(noise[0]))


def left_factor(
    placed: Placed, found: Spectrum, rows: list[tuple[Array | None]]
) -> tuple[Array, float]:
    """The coordinates of those rows, each times the root of its weight, and the rows' squares."""
    parts, squares = zip(*placed.shards.map(coordinates, found.along, own=rows), strict=True)
    return np.vstack(parts), sum(squares)


def positive_shares(placed: Placed, found: Spectrum) -> Array:
    """How much of each left singular vector's squared norm is in its positive entries."""
    rank = len(found.values)
    sums = placed.shards.sum(signed_squares, found.along, own=found.sample)
    positive, both = np.pad(sums, ((0, 0), (0, rank)))[:, :rank]
    return positive / np.where(both, both, 1)


def _equilibration(placed: Placed, own: list[tuple[Array | None]]) -> tuple[Array, float]:
    """Each column's unit, and the norm of a usual row."""
    sums = placed.shards.sum(column_totals, own=own)
    units = (sums / (sums.mean() or 1) + FAINT) ** _COLUMN_EVENING
    return units, float(placed.squares / placed.total_weight) ** 0.5


def sample_rows(placed: Placed, size: int, rng: np.random.Generator) -> list[tuple[Array | None]]:
    """Each shard's part of a sample, or `None` for all its rows if a sample would save little."""
    n_rows, starts = placed.shape[0], placed.bounds[:-1]
    if 2 * size >= n_rows:
        return [(None,)] * len(starts)
    rows = np.sort(rng.choice(n_rows, size, replace=False))
    parts = np.split(rows, np.searchsorted(rows, starts[1:]))
    return [(part - start,) for part, start in zip(parts, starts, strict=True)]


def _orthonormal(image: Array, scale: float) -> tuple[Array, Array]:
    """The left singular vectors and values of `image / scale`, by way of its small Gram matrix.

    QR is far slower.
    """

    def gram(piece: slice) -> Array:
        wide = np.multiply(image[piece], 1 / scale, dtype=np.float64)
        return wide.T @ wide

    squares, rotation = np.linalg.eigh(sum(spread(gram, pieces(image))))
    squares, rotation = squares[::-1], rotation[:, ::-1]
    values = np.sqrt(np.maximum(squares, 1e-15 * squares[0]))
    rotation = np.divide(rotation / scale, values, out=np.zeros_like(rotation), where=values > 0)
    return matmul(image, rotation.astype(image.dtype)), values
