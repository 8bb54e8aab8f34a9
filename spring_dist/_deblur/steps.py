"""`step="metric"` for deconvolution: each block moves in the metric of a circular convolution.

That metric bounds the true curvature from above and is close to it at every frequency, so fine
detail converges as fast as coarse, where a plain gradient step leaves it almost still.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._backends.cluster import Shards
from .._solver.steps import Linearized
from .._solver.update import Situation, Step
from .._types import Array, Point
from ..prox import Prox
from .compiled import sweep_taps
from .convolution import Fourier, slopes
from .deconvolution import IMAGE, KERNEL, Deconvolution

_SWEEPS = 8


@dataclass(frozen=True)
class KernelPrior(Prox):
    """`ridge·‖k‖²/2` on k ≥ 0, after which k is rescaled to sum to 1.

    That is not the projection on the simplex, which tends to hold the kernel at "no blur".
    The rescaling also undoes the ridge's shrinkage, so only a step in a metric feels the ridge.
    """

    ridge: float

    def value(self, x: Array) -> float:
        return self.ridge / 2 * float(np.square(x).sum())

    def __call__(self, x: Array, step: float) -> Array:
        return normalised(np.maximum(x, 0))


def normalised(kernel: Array) -> Array:
    """`kernel` with a sum of 1, or the kernel of no blur if it is all zeros."""
    if not kernel.any():
        kernel = kernel.copy()
        kernel[len(kernel) // 2, kernel.shape[1] // 2] = 1
    return kernel / kernel.sum()


@dataclass(frozen=True)
class RelativeRidge:
    """A ridge of `share` times the misfit's curvature in one tap, and `floor` more."""

    share: float
    floor: float

    def __call__(self, shards: Shards, point: Point) -> KernelPrior:
        both = slopes(point[IMAGE])
        return KernelPrior(self.share * float(np.vdot(both, both)) + self.floor)


@dataclass(frozen=True)
class ImageMetric(Linearized):
    """Divides the gradient by the curvature at each frequency. The image is left unconstrained."""

    problem: Deconvolution
    _cache: dict[str, Array] = field(default_factory=dict)

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        image, kernel = now.point[IMAGE], now.point[KERNEL]
        fourier = Fourier(image.shape)
        if self._cache.get(KERNEL) is not kernel:
            misfit, laplacian = self.problem.misfits[IMAGE], fourier.laplacian()
            blur = _power(fourier.forward(kernel)) * (misfit.values + misfit.slopes * laplacian)
            edges = self.problem.edges.stiffness * laplacian
            self._cache.update({KERNEL: kernel, "blur": blur, "edges": edges})
        # A batch's misfit is scaled up to the whole, and so is the bound on its curvature.
        curvature = self._cache["blur"] / now.draw.fraction + self._cache["edges"]
        spectrum = fourier.forward(now.estimate.value)
        spectrum *= now.caution / curvature
        change = fourier.back(spectrum, slice(len(image)))[:, : image.shape[1]]
        return Step(image - change, now.caution)


class KernelMetric(Linearized):
    """Sweeps over the taps, in the metric of the autocorrelation of the image's slopes."""

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        image, kernel = now.point[IMAGE], now.point[KERNEL]
        prior = self.penalty(now.shards, now.point)
        assert isinstance(prior, KernelPrior)
        fourier, size = Fourier(image.shape), len(kernel)
        power = sum(_power(fourier.forward(part)) for part in slopes(image))
        offsets = np.arange(1 - size, size)
        lags = np.ascontiguousarray(fourier.back(np.asarray(power), offsets)[:, offsets])
        lags /= now.caution
        lags[size - 1, size - 1] += prior.ridge
        taps = kernel.copy()
        sweep_taps(taps, now.estimate.value + prior.ridge * kernel, lags, _SWEEPS)
        return Step(normalised(taps), now.caution)


def _power(spectrum: Array) -> Array:
    return np.square(spectrum.real) + np.square(spectrum.imag)
