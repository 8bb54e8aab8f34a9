"""First components: from the leading singular vectors, or at random."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._kernels.dense import matmul, transposed_matmul
from .._types import Array
from .factorize import Launch
from .narrowing import from_some_columns, n_columns_to_keep
from .placement import Placed
from .sketch import Restarts, SharedSketch, Sketch, sketch_shape
from .spectrum import SQUARES, Effort, Spectrum, is_misled_by_gaps, positive_shares, spectrum

_VARIMAX_ROTATIONS = 40
_ROTATIONS, _ROTATION_MOMENTUM, _ROTATED_ROWS_PER_COMPONENT = 12, 0.7, 30
_CLEAR_OF_ROUNDING = 1e-9
_FILL = 0.3  # Zeros become this share of the mean entry, which follows the data's units.


@dataclass(frozen=True)
class SignedStart:
    """Singular vectors, with their values or the roots of them."""

    rank: int
    effort: Effort
    has_whole_values: bool
    is_varimax: bool

    def __call__(self, placed: Placed, launch: Launch) -> Array:
        vectors, values, *_ = spectrum(placed, self.rank, launch.seed, self.effort).leading(
            self.rank
        )
        lengths = values if self.has_whole_values else np.sqrt(values)
        x = upright(vectors) * lengths.astype(placed.dtype)
        return varimax(x) if self.is_varimax else x


@dataclass(frozen=True)
class NonnegativeStart:
    rank: int
    init: str | None
    is_varied: bool
    """Whether the default should differ from seed to seed."""
    code_sum: float | None
    """What each row's codes must add up to."""
    fixed: Array | None
    effort: Effort
    shared: SharedSketch | None = None
    is_narrowed: bool = False
    """Whether it is first fitted to some of the columns."""

    def compressed(self, placed: Placed, is_plain: bool) -> "NonnegativeStart":
        """Under squared error the default goes on to fit a sketch, where that is cheap.

        That fit has free codes, and would mislead those that must add up. Where the problem
        `is_plain`, wide data is fitted on some of its columns instead.
        """
        is_default = not (self.init or self.is_varied) and self.effort == SQUARES
        if not is_default or self.code_sum or is_misled_by_gaps(placed):
            return self
        if is_plain and n_columns_to_keep(placed, self.rank):
            return replace(self, is_narrowed=True)
        return replace(self, effort=SQUARES._replace(sketch=sketch_shape(placed, self.rank)))

    def for_restarts(self, placed: Placed, seed: int, how: Restarts) -> "NonnegativeStart":
        """This seed's start stays as it is. The others are random, and fitted to a sketch."""
        if self.init is not None or is_misled_by_gaps(placed):
            return self
        shared = SharedSketch.of(placed, self.rank, seed, self.effort, how)
        return replace(self, shared=shared, is_narrowed=False)

    def __call__(self, placed: Placed, launch: Launch) -> Array:
        (n_rows, n_columns), rank = placed.shape, self.rank
        if self.is_narrowed:
            return from_some_columns(placed, rank, replace(self, is_narrowed=False), launch)
        is_gappy = is_misled_by_gaps(placed)
        is_noise = is_gappy or (self.is_varied and self.shared is None)
        if self.init is None and not is_gappy and n_rows < n_columns <= rank:
            x = np.eye(n_columns, rank, dtype=placed.dtype)  # Of the many exact fits, the plainest.
        elif self.init == "random" or (self.init is None and is_noise):
            x = random_start(placed, rank, launch.seed)
        else:
            x = self._spectral(placed, launch)
        if self.code_sum:
            # Such codes cannot mend the scale, and would all settle on one component.
            length = (placed.squares / placed.total_weight) ** 0.5 / self.code_sum
            x = x / np.maximum(np.linalg.norm(x, axis=0), np.finfo(x.dtype).tiny) * length
        return x if self.fixed is None else beside(self.fixed, x)

    def _spectral(self, placed: Placed, launch: Launch) -> Array:
        shared, shape = self.shared, self.effort.sketch
        whole = (
            shared.sketch.found if shared else spectrum(placed, self.rank, launch.seed, self.effort)
        )
        x = self._rough(placed, whole.leading(self.rank), launch)
        if shape:
            squares = np.einsum("jk,jk->k", x, x)
            sketch = Sketch.of(placed, whole, shape[0], launch.seed)
            x = _with_squared_norms(sketch.fitted(x, launch), squares)
        return x if whole.along.units is None else x * whole.along.units

    def _rough(self, placed: Placed, found: Spectrum, launch: Launch) -> Array:
        shared, seed = self.shared, launch.seed
        if shared and (self.is_varied or seed != shared.seed):
            x = shared.sketch.random_start(self.rank, shared.restarts, launch)
            x = _with_squared_norms(x, found.values.mean())
        else:
            x = _nndsvd(found, positive_shares(placed, found)) if self.init else _rotated(found)
        if self.init != "nndsvd":
            fill = _FILL * x.mean()
            if self.init == "nndsvdar":
                fill = fill * np.random.default_rng([seed, 2]).random(x.shape, np.float32)
            x += (x == 0) * fill
        return x


def _with_squared_norms(x: Array, wanted: Array) -> Array:
    """A singular value for each leaves codes and components on one scale, as penalties expect."""
    squares = np.einsum("jk,jk->k", x, x)
    x *= np.sqrt(wanted / np.where(squares, squares, 1)).astype(x.dtype)
    return x


def _rotated(found: Spectrum) -> Array:
    """The singular vectors, rotated as far as they go into the non-negative orthant.

    The rotation first points an axis at each of the most distinct features. Then it alternates
    between clipping and Procrustes' problem, on the features that matter most.
    """
    vectors, values = found.vectors, found.values
    # Counts end at lower minima with the whole values, and squared error with their roots.
    lengths = (values if found.along.usual_row else np.sqrt(values)).astype(vectors.dtype)
    count = min(_ROTATED_ROWS_PER_COMPONENT * len(values), len(vectors))
    leading = vectors[np.argpartition(-np.einsum("jk,jk->j", vectors, vectors), count - 1)[:count]]
    _, distinct = scipy.linalg.qr(leading.T, mode="r", pivoting=True, check_finite=False)
    leading = leading * lengths
    turn = last = _nearest_rotation(leading[np.resize(distinct, len(values))].T)
    for _ in range(_ROTATIONS):
        clipped = matmul(leading, turn + _ROTATION_MOMENTUM * (turn - last), floor=0)
        turn, last = _nearest_rotation(transposed_matmul(leading, clipped)), turn
    strengths = values @ np.square(turn)
    order = np.argsort(-strengths)
    x = matmul(vectors, lengths[:, None] * turn[:, order], floor=0)
    return _with_squared_norms(x, strengths[order])


def _nearest_rotation(matrix: Array) -> Array:
    """By the Gram matrix where that is sound. An SVD is slower, and SciPy's holds Python's lock."""
    wide = matrix.astype(np.float64)
    squares, axes = np.linalg.eigh(wide.T @ wide)
    if squares[0] > _CLEAR_OF_ROUNDING * squares[-1]:
        return (wide @ (axes / np.sqrt(squares)) @ axes.T).astype(matrix.dtype)
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def varimax(x: Array) -> Array:
    """Kaiser's rotation to columns with a few large entries. An ℓ1 penalty would turn them there
    only slowly, since the loss is the same for every rotation."""
    norms = np.linalg.norm(x, axis=0)
    if not norms.any():
        return x
    is_real = norms > 1e-3 * norms.max()  # The others may be rounding, and would not stay apart.
    turned = base = x[:, is_real] / norms.max()
    for _ in range(_VARIMAX_ROTATIONS):
        squares = turned * turned
        turned = base @ _nearest_rotation(base.T @ (turned * (squares - squares.mean(axis=0))))
    x = x.copy()
    x[:, is_real] = upright(turned) * norms.max()
    return x


def upright(x: Array) -> Array:
    """Each column with the sign that makes its largest entry positive."""
    return np.where(np.take_along_axis(x, np.abs(x).argmax(axis=0)[None], 0) < 0, 0 - x, x)


def _nndsvd(found: Spectrum, left: Array) -> Array:
    """Boutsidis and Gallopoulos's NNDSVD: the heavier non-negative half of each singular pair."""
    vectors, values = found.vectors, found.values
    x = np.maximum(vectors, 0)
    right = np.einsum("jk,jk->k", x, x).astype(np.float64)
    is_flipped = left * right < (1 - left) * (1 - right)
    x -= vectors * is_flipped.astype(x.dtype)
    left, right = (np.where(is_flipped, 1 - share, share).clip(1e-12) for share in (left, right))
    x *= np.sqrt(values * np.sqrt(left / right)).astype(x.dtype)
    return x


def random_start(placed: Placed, rank: int, seed: int) -> Array:
    """Entries on the scale at which two such factors give the data's root mean square."""
    n_rows, n_columns = placed.total_weight, placed.shape[1]
    x = np.random.default_rng([seed, 2]).standard_normal((n_columns, rank))
    x *= (placed.squares / n_rows / n_columns) ** 0.25 / rank**0.5
    return np.abs(x).astype(placed.dtype)


def beside(fixed: Array, candidates: Array) -> Array:
    """`fixed`, and then those of `candidates` that add most to it, up to their number."""
    count, fit = candidates.shape[1] - fixed.shape[1], np.linalg.lstsq(fixed, candidates)[0]
    novelty = np.linalg.norm(candidates - fixed @ fit, axis=0)
    chosen = np.sort(np.argsort(-novelty, kind="stable")[: max(count, 0)])
    return np.hstack([fixed, candidates[:, chosen]], dtype=candidates.dtype)
