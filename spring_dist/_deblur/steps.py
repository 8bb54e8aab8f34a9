"""`step="metric"` for deconvolution: each block moves in the metric of a circular convolution.

That metric bounds the true curvature from above and is close to it at every frequency, so fine
detail converges as fast as coarse, where a plain gradient step leaves it almost still.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._solver.steps import Linearized, Situation, Step
from .._types import Array
from ..prox import Prox
from .compiled import coordinate_descent
from .convolution import Fourier, differences, power
from .deconvolution import IMAGE, KERNEL, Deconvolution
from .penalties import FilterPenalty

_DESCENT_PASSES = 12


@dataclass(frozen=True)
class KernelPrior(Prox):
    """`ridge · ‖k‖² / 2` on k ≥ 0, after which k is rescaled to sum to 1.

    That is not the projection on the simplex, which tends to hold the kernel at "no blur".
    The rescaling also undoes any shrinkage, so only a step in a metric feels the ridge.
    """

    ridge: float

    def value(self, x: Array) -> float:
        return self.ridge * float(np.vdot(x, x)) / 2

    def __call__(self, x: Array, step: float) -> Array:
        return normalised(np.maximum(x, 0))


def normalised(kernel: Array) -> Array:
    """`kernel` with a sum of 1, or the kernel of no blur if it is all zeros."""
    if not kernel.any():
        kernel = kernel.copy()
        kernel[len(kernel) // 2, kernel.shape[1] // 2] = 1
    return kernel / kernel.sum()


@dataclass(frozen=True)
class ImageMetric(Linearized):
    """Divides the gradient by the curvature at each frequency. The image is left unconstrained."""

    problem: Deconvolution
    _cache: dict[str, Array] = field(default_factory=dict)

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        image, kernel = now.point[IMAGE], now.point[KERNEL]
        fourier = Fourier(image.shape)
        cache, misfit = self._cache, self.problem.misfits[IMAGE]
        if not cache:
            assert isinstance(self.problem.prior, FilterPenalty)
            cache["misfit"] = misfit.values + misfit.gradients * fourier.laplacian()
            cache["prior"] = self.problem.prior.spectrum(fourier)
        if cache.get(KERNEL) is not kernel:
            cache.update({KERNEL: kernel, "blur": power(fourier.forward(kernel)) * cache["misfit"]})
        # A batch's misfit is scaled up to the whole, and so is the bound on its curvature.
        curvature = cache["blur"] / now.draw.fraction + cache["prior"]
        spectrum = fourier.forward(now.estimate.value)
        spectrum *= now.factor / curvature
        change = fourier.back(spectrum, slice(len(image)))[:, : image.shape[1]]
        return Step(image - change)


class KernelMetric(Linearized):
    """Coordinate descent on the taps, in the metric of the image gradients' autocorrelation."""

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        image, kernel = now.point[IMAGE], now.point[KERNEL]
        prior = self.penalty(now.shards, now.point)
        assert isinstance(prior, KernelPrior)
        fourier = Fourier(image.shape)
        spectrum = np.add(*(power(fourier.forward(part)) for part in differences(image)))
        lags = fourier.lags(spectrum, len(kernel)) / now.factor
        lags[len(kernel) - 1, len(kernel) - 1] += prior.ridge
        taps = kernel.copy()
        coordinate_descent(taps, now.estimate.value + prior.ridge * kernel, lags, _DESCENT_PASSES)
        return Step(normalised(taps))
