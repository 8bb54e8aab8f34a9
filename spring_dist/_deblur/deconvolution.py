"""Deconvolution as a sum over a photograph's rows: `misfit(image ∗ kernel − photograph) + prior`.

The image is larger than the photograph by the kernel's reach, so nothing is assumed about what lies
outside the frame, and a strip of rows depends only on the same strip of the image and a halo.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._backends.cluster import Slot
from .._problems.terms import Shard, SmoothTerms, operator_norm
from .._rows.rows import Samples
from .._types import Array, Key, Point
from .compiled import soften
from .convolution import Convolution, differences, differences_adjoint
from .penalties import FilterPenalty, LogGradientPenalty, NoPenalty

IMAGE, KERNEL = "image", "kernel"


@dataclass(frozen=True)
class Misfit:
    """`Σ weights · (values · r² + gradients · |D r|²) / 2` of a residual r, once made robust."""

    values: float = 1.0
    gradients: float = 0.0
    weights: Array | None = None
    """A weight of at most 1 for each pixel."""
    clipped: Array | None = None
    """The pixels that say only that the scene was at least so bright."""
    outlier: float | None = None
    """Beyond about this, a residual costs its size and not its square."""

    def robustify(self, residual: Array) -> Array | None:
        """Change `residual` in place. Returns the change's derivative, unless that is 1."""
        derivative = None
        if self.outlier is not None:
            derivative = np.empty_like(residual)
            soften(residual, residual.dtype.type(self.outlier), derivative)
        if self.clipped is not None:
            matters = ~(self.clipped & (residual > 0))
            residual *= matters
            derivative = matters if derivative is None else derivative * matters
        return derivative

    def cut(self, rows: slice) -> "Misfit":
        weights, clipped = (None if a is None else a[rows] for a in (self.weights, self.clipped))
        return replace(self, weights=weights, clipped=clipped)


@dataclass(frozen=True)
class Deconvolution:
    misfits: Mapping[str, Misfit]
    """For each block that moves, the misfit that it descends."""
    prior: LogGradientPenalty | FilterPenalty | NoPenalty

    derives_local_blocks: ClassVar[bool] = True  # It has none.

    def for_strip(self, start: int, stop: int) -> "Deconvolution":
        misfits = {name: m.cut(slice(start, stop + 1)) for name, m in self.misfits.items()}
        return replace(self, misfits=misfits)


class Strip(Samples):
    """Rows `start` to `stop` of a photograph, and the next one for the difference down to it."""

    def __init__(self, photograph: Array, start: int, stop: int) -> None:
        self.pixels = photograph[start : stop + 1]
        self.shape = stop - start, photograph.shape[1]
        self.n_below = len(photograph) - stop


@dataclass
class StripShard(Shard):
    data: Strip
    problem: Deconvolution


def open_strip(slot: Slot, strip: Strip, problem: Deconvolution, groups: int) -> Shard:
    shard = StripShard(slot.number, slot.start, strip, problem)
    shard.terms = {name: StripTerms(shard, name, groups) for name in problem.misfits}
    return shard


class StripTerms(SmoothTerms):
    """A term is one row's misfit and an equal share of the strip's prior.

    Batches are made of fixed groups of every `n_groups`-th row. Rows far apart share few pixels, so
    they allow a much longer step than a band of as many rows would.
    """

    def __init__(self, shard: StripShard, name: str, n_groups: int) -> None:
        super().__init__(shard, name)
        self._strip = shard.data
        self._misfit = shard.problem.misfits[name]
        self._prior = shard.problem.prior
        # The halo's pixels are the next strip's to pay for, if there is one.
        self._own_rows = shard.n_rows if self._strip.n_below else None
        self.n_groups = min(n_groups, shard.n_rows)

    def sum(self, point: Point, chosen: Array | None) -> Array:
        return self._in_block(self._gradient(point, chosen), point)

    def group_sum(self, point: Point, rows: Array) -> Array:
        """The table holds only this strip's window of the image."""
        return self._gradient(point, rows)

    def tabulate(self, point: Point) -> Array:
        return self._in_block(super().tabulate(point), point)

    def exchange(self, point: Point, chosen: Array | None) -> Array:
        return self._in_block(super().exchange(point, chosen), point)

    def loss(self, point: Point, chosen: Array | None) -> float:
        image = self._window(point)
        residual = self._convolution(image, point[KERNEL], chosen).blurred() - self._strip.pixels
        self._misfit.robustify(residual)
        loss = float((residual * self._weigh(residual, chosen)).sum(dtype=np.float64)) / 2
        if self.name == IMAGE:
            loss += self._share(chosen) * self._prior.value(image, self._own_rows)
        return loss

    def curvature(self, point: Point, chosen: Array | None, key: Key) -> Array:
        image, kernel = self._window(point), point[KERNEL]

        def hessian_times(x: Array) -> Array:
            pair = (x, kernel) if self.name == IMAGE else (image, x)
            convolution = self._convolution(*pair, chosen)
            return self._pull_back(convolution, self._weigh(convolution.blurred(), chosen))

        if self.name == KERNEL:
            return np.array([[operator_norm(hessian_times, kernel, key)]])
        # Strips meet only in their halos, so their constants must not add up. Each claims the share
        # of its rows in a bound that holds for all of them.
        height = len(point[IMAGE]) - len(kernel) + 1
        bound = self._image_bound(kernel, chosen) + self._prior.lipschitz * self._share(chosen)
        return np.array([[bound * self.shard.n_rows / height]])

    def _image_bound(self, kernel: Array, chosen: Array | None) -> float:
        """Schur's bound on the misfit's curvature: the largest row sum times the column sum."""
        masses = np.abs(kernel).sum(axis=1)
        column_sum = masses.sum()
        if chosen is not None:
            is_used = np.bincount(self._needed(chosen)).astype(float)
            column_sum = np.convolve(is_used, masses[::-1]).max()
        return float(masses.sum() * column_sum) * (self._misfit.values + 8 * self._misfit.gradients)

    def _gradient(self, point: Point, chosen: Array | None) -> Array:
        """In the kernel, or in the image's window."""
        image = self._window(point)
        convolution = self._convolution(image, point[KERNEL], chosen)
        residual = convolution.blurred() - self._strip.pixels
        derivative = self._misfit.robustify(residual)
        weighed = self._weigh(residual, chosen)
        if derivative is not None:
            weighed *= derivative
        gradient = np.ascontiguousarray(self._pull_back(convolution, weighed))
        if self.name == IMAGE:
            self._prior.add_gradient(image, self._own_rows, self._share(chosen), gradient)
        return gradient

    def _pull_back(self, convolution: Convolution, weighed: Array) -> Array:
        if self.name == IMAGE:
            return convolution.adjoint_in_image(weighed)
        return convolution.adjoint_in_kernel(weighed)

    def _weigh(self, residual: Array, chosen: Array | None) -> Array:
        """The gradient of these rows' misfit in the robust residual."""
        misfit = self._misfit
        is_idle = np.ones(len(residual), bool)
        is_idle[slice(self.shard.n_rows) if chosen is None else chosen] = False
        weights = 1 if misfit.weights is None else misfit.weights
        weighed = misfit.values * weights * residual
        weighed[is_idle] = 0
        if misfit.gradients:
            both = differences(residual)
            both[:, is_idle] = 0
            both *= misfit.gradients * weights
            weighed += differences_adjoint(both)
        return weighed

    def _needed(self, chosen: Array | None) -> Array:
        """The rows of the residual that these terms depend on."""
        n_held = len(self._strip.pixels)
        if chosen is None:
            return np.arange(n_held)
        below = chosen[chosen + 1 < n_held] + 1
        return np.union1d(chosen, below) if self._misfit.gradients else chosen

    def _convolution(self, image: Array, kernel: Array, chosen: Array | None) -> Convolution:
        return Convolution(image, kernel, self._needed(chosen))

    def _share(self, chosen: Array | None) -> float:
        return 1.0 if chosen is None else len(chosen) / self.shard.n_rows

    def _window(self, point: Point) -> Array:
        """The rows of the image that the strip depends on."""
        start = self.shard.start
        return point[IMAGE][start : start + len(self._strip.pixels) + len(point[KERNEL]) - 1]

    def _in_block(self, gradient: Array, point: Point) -> Array:
        if gradient.shape == point[self.name].shape:
            return gradient
        whole = np.zeros_like(point[IMAGE])
        whole[self.shard.start : self.shard.start + len(gradient)] = gradient
        return whole
