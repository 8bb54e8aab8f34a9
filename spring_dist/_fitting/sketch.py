"""Starts that are fitted to a sketch: some rows, along the leading singular vectors.

Most epochs of a dense fit only mix the components within the span of those vectors, and there a
round is cheap. This is compressed NMF (Tepper and Sapiro 2016), used as an initialisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.coordinate_descent import Accuracy
from .._kernels.dense import matmul, transposed_matmul
from .._solver.fast import FLOAT32_FLOOR
from .._solver.sketched import Fitted, fit_product
from .._subproblems import solver_for
from .._subproblems.inverses import inverse_root
from .._types import Array
from ..prox import NonNegative
from .factorize import Launch
from .placement import Placed
from .spectrum import LEAST_DENSITY, Effort, Spectrum, left_factor, sample_rows, spectrum

_SPARE_SHARE, _FEWEST_SPARE, _MOST_SPARE = 0.6, 10, 30  # Vectors beyond the rank.
_ROWS_PER_COMPONENT, _FEWEST_ROWS, _MOST_ROWS = 60, 1000, 3000
_TALL = 160  # Rows for each component. With fewer, the fit itself takes no sample.
_WARM_SWEEPS, _COLD_SWEEPS = 5, 12  # What solving a row costs, in products with a Gram matrix.
_MOST_COST = 0.5  # Of a round on the sketch, against one on the same rows of the data.
_COLUMNS_PER_COMPONENT, _FEWEST_COLUMNS = 28, 500
_MOST_ROUNDS, _TOL = 100, 1.5e-4
# Past both of these, fits from a sketch end higher, and often later.
_HIGH_RANK, _HIGH_SHARE_OF_COLUMNS = 64, 1 / 3
_POOL = 4  # Times as many rows as a random start uses are there for it to draw from.


def sketch_shape(placed: Placed, rank: int) -> tuple[int, int] | None:
    """Its rows and vectors, or `None` where it would not pay."""
    n_rows, n_columns = placed.shape
    if placed.n_stored is not None and placed.n_stored < LEAST_DENSITY * n_rows * n_columns:
        return None
    if rank > max(_HIGH_RANK, _HIGH_SHARE_OF_COLUMNS * n_columns):
        return None
    width = rank + min(max(_FEWEST_SPARE, round(_SPARE_SHARE * rank)), _MOST_SPARE)
    size = max(min(_ROWS_PER_COMPONENT * rank, _MOST_ROWS), _FEWEST_ROWS, 10 * rank)
    is_tall = n_rows > max(2 * size, _TALL * rank)
    used, sweeps = (size, _COLD_SWEEPS) if is_tall else (n_rows, _WARM_SWEEPS)
    real = used * (2 * n_columns + sweeps * rank) + n_columns * _WARM_SWEEPS * rank
    sketched = (used + n_columns) * (2 * width + _WARM_SWEEPS * rank)
    return (used, width) if sketched <= _MOST_COST * real else None


class Sketch(NamedTuple):
    """Some of the rows, once equilibrated, are nearly `left @ found.vectors.T`."""

    left: Array
    found: Spectrum
    unexplained: float
    """The loss that this product leaves of those rows."""
    share: float
    """Their share of the data's squares."""

    @classmethod
    def of(cls, placed: Placed, found: Spectrum, size: int, seed: int) -> "Sketch":
        """It has other rows than those that `found` came from."""
        rows = sample_rows(placed, size, np.random.default_rng([seed, 7]))
        along, squares = left_factor(placed, found, rows)
        # Rounding bends the faint vectors, so the rows are projected on their span anew.
        root = inverse_root(
            (transposed_matmul(found.vectors, found.vectors)).astype(np.float64), along.dtype
        )
        left = matmul(along, root @ root.T)
        unexplained = max(squares - np.vecdot(left, along).sum(dtype=np.float64), 0) / 2
        return cls(left, found, unexplained, squares / placed.squares if squares else 1.0)

    def fitted(self, x: Array, launch: Launch) -> Array:
        """The components, from the start `x`."""
        left, right, squares = self.left, self.found.vectors, np.square(self.found.values)
        if (
            squares[x.shape[1] :].sum() + 2 * self.unexplained / self.share
            < FLOAT32_FLOOR * squares[0]
        ):
            left, right, x = (array.astype(np.float64) for array in (left, right, x))
        count = max(_COLUMNS_PER_COMPONENT * x.shape[1], _FEWEST_COLUMNS)
        if len(right) - count > len(left) + count:  # Most of the way needs few of the columns.
            keep = leverage_sample(right, count, np.random.default_rng([launch.seed, 8]))
            codes = self._fit(left, keep(right), keep(x), _MOST_ROUNDS, _TOL, launch).codes
            x = _components_for(codes, left, right)
        return self._fit(left, right, x, _MOST_ROUNDS, _TOL, launch).x

    def random_start(self, rank: int, how: "Restarts", launch: Launch) -> Array:
        rng, count = np.random.default_rng([launch.seed, 2]), how.kept * rank
        left, vectors = leverage_sample(self.left, count, rng)(self.left), self.found.vectors
        right = leverage_sample(vectors * self.found.values.astype(left.dtype), count, rng)(vectors)
        first = np.abs(rng.standard_normal((len(right), rank), np.float32)).astype(right.dtype)
        codes = self._fit(left, right, first, how.rounds, 0.0, launch).codes
        return _components_for(codes, left, vectors)

    def _fit(
        self,
        left: Array,
        right: Array,
        x: Array,
        n_rounds: int,
        tol: float,
        launch: Launch,
    ) -> Fitted:
        """Its report has the squared errors on the scale of the whole data."""
        fit = fit_product(
            left,
            right,
            x,
            n_rounds,
            tol,
            unexplained=self.unexplained,
            timer=launch.timer,
        )
        fit.report.objectives = [value / self.share for value in fit.report.objectives]
        launch.reports.append(fit.report)
        return fit


def leverage_sample(sizes: Array, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
    """What keeps about `count` rows, drawn by their squared `sizes`, scaled to stand for all."""
    kept, chances = chances_by_size(np.einsum("ik,ik->i", sizes, sizes), count, rng)
    return lambda rows: rows if (chances == 1).all() else rows[kept] / np.sqrt(chances[kept, None])


def chances_by_size(squares: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Which are kept in a draw of about `count`, and the chance that each had."""
    if np.count_nonzero(chances := squares) <= count:
        return squares > 0, np.ones_like(squares)
    for _ in range(3):  # What the certain ones cannot use goes to the others.
        chances = np.minimum(chances * (count / chances.sum()), 1)
    # The draws are evenly spaced, since neighbours are often alike.
    ends = np.floor(chances.cumsum(dtype=np.float64) + rng.random())
    return np.diff(ends, prepend=0) > 0, chances


def _components_for(codes: Array, left: Array, right: Array) -> Array:
    """Roughly the non-negative X for which `codes @ X.T` is nearest to `left @ right.T`."""
    solver = solver_for(transposed_matmul(codes, codes), NonNegative(), codes.dtype)
    return solver.solve(
        matmul(right, transposed_matmul(left, codes)), None, Accuracy(_WARM_SWEEPS, 0.02)
    )


class Restarts(NamedTuple):
    """How far random starts are fitted to a sketch that they share."""

    rounds: int
    kept: int
    """The rows and the columns that a start uses, for each component."""
    whole_passes: int | None = None


FOR_THE_BEST = Restarts(20, 50)
# Starts would all agree on a rough sketch's errors. With more rounds, more agree on the noise.
FOR_A_CONSENSUS = Restarts(10, 400, whole_passes=8)


class SharedSketch(NamedTuple):
    """A fit from noise spends most of its passes on telling its components apart, for which one
    sketch serves all the starts."""

    sketch: Sketch
    seed: int
    restarts: Restarts

    @classmethod
    def of(
        cls, placed: Placed, rank: int, seed: int, effort: Effort, how: Restarts
    ) -> "SharedSketch":
        if how.whole_passes:
            effort = effort._replace(passes=how.whole_passes, is_whole=True)
        found = spectrum(placed, rank, seed, effort)
        return cls(Sketch.of(placed, found, _POOL * how.kept * rank, seed), seed, how)
