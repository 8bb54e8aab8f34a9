"""The default start goes on to fit a sketch: some rows, along the leading singular vectors.

Most epochs of a dense fit only remix the components within that span, and there a round is cheap.
"""

import time
from typing import NamedTuple

import numpy as np

from .._kernels.leaps import steady_move
from .._problems.refitting import BOLD, BRISK, Round, best_fit, rounds, thinning
from .._types import Array
from .placement import Placed
from .spectrum import LEAST_DENSITY, Spectrum, left_factor, sample_rows

_SPARE_SHARE, _FEWEST_SPARE, _MOST_SPARE = 0.6, 10, 30  # Vectors beyond the rank.
_ROWS_PER_COMPONENT, _FEWEST_PER_COMPONENT = 60, 10
_FEWEST_ROWS, _PLENTY_OF_ROWS = 1000, (3000, 2000)  # At a high rank they are dear, and gain little.
_TALL = 160  # Rows for each component. With fewer, the fit itself takes no sample.
_WARM_SWEEPS, _COLD_SWEEPS = 5, 12  # What solving a row costs, in products with a Gram matrix.
_WORTH_IT = 0.5  # The most that a round on the sketch may cost, of one on the same rows.
_THIN_PER_COMPONENT, _FEWEST_THIN, _WORTH_THINNING = 18, 500, 0.7
_MOST_ROUNDS, _TOL, _TOL_AFTER_THINNING = 100, 1.5e-4, 2.2e-4
_ROUNDS_PER_CHECK, _JUDGED_ENTRIES = 4, 50_000
_HIGH_RANK = 64
_FEWEST_COLUMNS_PER_COMPONENT = 3  # With fewer, fits at a high rank end higher, and often later.
_ROUNDING = 5e-7  # Of the squares.


def sketch_shape(placed: Placed, rank: int) -> tuple[int, int] | None:
    """Its rows and vectors, or `None` where it would not pay."""
    n_rows, n_columns = placed.shape
    if placed.n_stored is not None and placed.n_stored < LEAST_DENSITY * n_rows * n_columns:
        return None
    if rank > max(_HIGH_RANK, n_columns / _FEWEST_COLUMNS_PER_COMPONENT):
        return None
    width = rank + min(max(_FEWEST_SPARE, round(_SPARE_SHARE * rank)), _MOST_SPARE)
    size = min(_ROWS_PER_COMPONENT * rank, _PLENTY_OF_ROWS[rank > _HIGH_RANK])
    size = max(size, _FEWEST_ROWS, _FEWEST_PER_COMPONENT * rank)
    is_tall = n_rows > max(2 * size, _TALL * rank)
    used, sweeps = (size, _COLD_SWEEPS) if is_tall else (n_rows, _WARM_SWEEPS)
    real = used * (2 * n_columns + sweeps * rank) + n_columns * _WARM_SWEEPS * rank
    sketched = (used + n_columns) * (2 * width + _WARM_SWEEPS * rank)
    return (used, width) if sketched <= _WORTH_IT * real else None


class _Product(NamedTuple):
    """A matrix with these squares, which is nearly `left @ right.T`."""

    left: Array
    right: Array
    squares: float


class HeadStart:
    """It needs no start until it is `fitted`, so another thread can find one meanwhile."""

    def __init__(self, placed: Placed, found: Spectrum, rank: int, size: int, seed: int) -> None:
        """The rows are not those that `found` came from."""
        rng, right = np.random.default_rng([seed, 7]), found.vectors
        left, squares = left_factor(placed, found, sample_rows(placed, size, rng))
        self._whole, self._spread = _Product(left, right, squares), placed.cluster.team.map
        self._thin: _Product | None = None
        count = max(_THIN_PER_COMPONENT * rank, _FEWEST_THIN)
        n_kept = min(len(left), count) + min(len(right), count)
        if n_kept < _WORTH_THINNING * (len(left) + len(right)):
            # Most of the way needs few rows and columns. Drawn by leverage, the rare ones stay.
            along = np.square(left).sum(axis=0, dtype=np.float64)
            of_rows = thinning(left / np.sqrt(along + (along == 0)).astype(left.dtype), count, rng)
            self._of_columns = thinning(right, count, rng)
            thin = of_rows(left), self._of_columns(right)
            kept = np.vdot(*(np.matmul(side.T, side, dtype=np.float64) for side in thin))
            self._thin = _Product(*thin, kept + squares - along.sum())

    def fitted(self, x: Array, deadline: float) -> Array:
        """The components, from the start `x`."""
        if self._thin is None:
            return self._last_round(self._whole, x, _TOL, deadline).new
        codes = self._last_round(self._thin, self._of_columns(x), _TOL, deadline).codes
        x = best_fit(self._whole.right, self._thin.left, codes, self._spread)
        return self._last_round(self._whole, x, _TOL_AFTER_THINNING, deadline).new

    def _last_round(self, product: _Product, x: Array, tol: float, deadline: float) -> Round:
        left, right, squares = product
        pace = BRISK if x.shape[1] > _HIGH_RANK else BOLD
        for number, now in enumerate(rounds(left, right, x, pace, self._spread), 1):
            is_done = number % _ROUNDS_PER_CHECK == 0 and _gains_little(now, squares, tol)
            if is_done or number == _MOST_ROUNDS or time.perf_counter() > deadline:
                break
        return now


def _gains_little(now: Round, squares: float, tol: float) -> bool:
    """By the slope times the move, since a difference of losses would drown in rounding."""
    every = -(-now.new.size // _JUDGED_ENTRIES)
    old, ahead, new = (np.ascontiguousarray(x[::every]) for x in (now.old, now.ahead, now.new))
    gain = every * np.vdot((new - ahead) @ now.of_codes.gram, steady_move(new, old))
    fitted, overlap = map(np.vdot, now.of_ahead, now.of_codes)
    loss = max(squares / 2 - fitted + overlap / 2, _ROUNDING * squares)
    return bool(gain <= tol * loss)
