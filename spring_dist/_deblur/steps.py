"""`step="metric"` for deconvolution: each block moves in the metric of a circular convolution.

That metric bounds the true curvature from above and is close to it at every frequency, so fine
detail converges as fast as coarse, where a plain gradient step leaves it almost still.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from .._backends.shards import Shards
from .._solver.loop import BlockUpdate
from .._solver.phases import Move
from .._solver.state import Clock, Memory
from .._solver.steps import Linearized, Situation, Step
from .._types import Array, Point
from ..prox import Prox
from .compiled import sweep_taps
from .convolution import Fourier, power, slopes
from .deconvolution import IMAGE, KERNEL, Deconvolution
from .penalties import Patterns

_SWEEPS = 12
_SAFETY, _LEAST_LEFT = 2.5, 0.02  # The image follows only roughly.
_INERTIA = 0.5
_TINY = 1e-6


@dataclass(frozen=True)
class KernelPrior(Prox):
    """`kᵀ C k / 2 + ⟨costs, k⟩` on k ≥ 0, after which k is rescaled to sum to 1.

    That is not the projection on the simplex, which tends to hold the kernel at "no blur".
    The rescaling also undoes any shrinkage, so only a step in a metric feels the two terms.
    """

    lags: Array
    """C, which depends only on the offset between two taps."""
    costs: Array
    reach: Array
    """How much each pixel of the image counts in the kernel's misfit, as a factor on its slopes."""
    stiffness: Array | None
    """The curvature of the image's penalty at each frequency, if the image follows the kernel."""

    def pull(self, x: Array) -> Array:
        return signal.fftconvolve(self.lags, x, "valid")

    def value(self, x: Array) -> float:
        return float(np.vdot(self.pull(x) / 2 + self.costs, x))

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
            assert isinstance(self.problem.prior, Patterns)
            cache["misfit"] = misfit.values + misfit.slopes * fourier.laplacian()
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
    """Sweeps over the taps, in the metric of the autocorrelation of the image's slopes."""

    def choose(self, now: Situation, move: Callable[[float], Array]) -> Step:
        image, kernel = now.point[IMAGE], now.point[KERNEL]
        prior = self.penalty(now.shards, now.point)
        assert isinstance(prior, KernelPrior)
        fourier = Fourier(image.shape)
        spectrum = np.add(*(power(fourier.forward(part)) for part in slopes(image) * prior.reach))
        gradient = now.estimate.value + prior.pull(kernel) + prior.costs
        if prior.stiffness is not None:
            # Only the part of a change that the image will not make up for meets any curvature.
            left = prior.stiffness / (prior.stiffness + power(fourier.forward(kernel)) + _TINY)
            spectrum *= np.minimum(1, _LEAST_LEFT + _SAFETY * left) / (fourier.laplacian() + _TINY)
            gradient -= np.vdot(gradient, kernel)  # The multiplier that holds the sum at 1.
        lags = fourier.lags(spectrum, len(kernel)) / now.factor + prior.lags
        taps = kernel.copy()
        sweep_taps(taps, gradient, lags, _SWEEPS)
        return Step(normalised(taps))


@dataclass(frozen=True)
class Followed(BlockUpdate):
    """A step of the kernel that takes the image along, so that their convolution stays put.

    Alternating steps crawl, since each block has just been fitted to the other's errors.
    """

    def advance(self, shards: Shards, point: Point, memories: Memory, clock: Clock) -> Move:
        assert isinstance(self.step, KernelMetric)
        prior, before = self.step.penalty(shards, point), point[KERNEL]
        assert isinstance(prior, KernelPrior) and prior.stiffness is not None
        move = super().advance(shards, point, memories, clock)
        # Inertia comes after the step, since a gradient is of use only where the image has settled.
        memory, stepped = memories[KERNEL], point[KERNEL]
        ahead = stepped + _INERTIA * (stepped - memory.get("stepped", stepped))
        point[KERNEL], memory["stepped"] = normalised(ahead.clip(0)), stepped

        image = point[IMAGE]
        fourier = Fourier(image.shape)
        blur = fourier.forward(before)
        spectrum = fourier.forward(image) * fourier.forward(point[KERNEL] - before) * blur.conj()
        spectrum /= power(blur) + prior.stiffness + _TINY
        change = fourier.back(spectrum, slice(len(image)))[:, : image.shape[1]] * prior.reach
        point[IMAGE] = image - change
        if "previous" in memories[IMAGE]:
            memories[IMAGE]["previous"] = memories[IMAGE]["previous"] - change
        return move
