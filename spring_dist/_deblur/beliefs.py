"""What a kernel is judged by, given an image: where to look, and what to expect.

Fitting a kernel to the single best image favours no blur. Averaging over all plausible images adds
a quadratic in the kernel, which is found here as if each patch's penalty held all over the image.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .._types import Array, Point
from .convolution import Convolution, Fourier, power, slopes
from .deconvolution import IMAGE, KERNEL, Deconvolution
from .penalties import Patterns
from .steps import KernelPrior

_PATCHES_A_SIDE = 16
_NEIGHBOURHOOD = 9  # Pixels, over which a misfit is averaged.
_WARINESS = 0.6
_PATH_WIDTH = 0.7  # Taps.


class Belief(NamedTuple):
    """The weights of the terms in a kernel's prior."""

    doubt: float
    """On the image's uncertainty. 1 would be exact for a Gaussian image."""
    ridge: tuple[float, float]
    """On the taps' squares: as a share of the image's slopes, and of the noise."""
    smoothness: tuple[float, float]
    """On the squares of their slopes, likewise."""
    sparsity: float
    """On the taps off the path, in standard errors."""
    faint: float
    """The share of the strongest tap at which that has halved."""


def trusted(photograph: Array, point: Point) -> Array:
    """A weight for each pixel. It is low near the frame, where the image is a guess, and where the
    image explains little, as in fine repeated texture, whose period would pass into the kernel."""
    blurred = Convolution(point[IMAGE], point[KERNEL], np.arange(len(photograph))).blurred()
    misfits = np.square(slopes(blurred - photograph)).sum(axis=0)
    misfits = ndimage.uniform_filter(misfits, _NEIGHBOURHOOD).clip(1e-20)
    trust = 1 / (1 + _WARINESS * misfits / np.median(misfits[::3, ::3]))
    margin = min(len(point[KERNEL]) // 3, min(photograph.shape) // 8)
    inner = trust[margin : len(trust) - margin, margin : trust.shape[1] - margin]
    return np.pad(inner / inner.max(), margin)


def kernel_prior(
    belief: Belief, problem: Deconvolution, point: Point, noise: float, variance: float
) -> KernelPrior:
    """`variance` is that of all that the image leaves unexplained, the noise included."""
    kernel, misfit = point[KERNEL], problem.misfits[KERNEL]
    assert misfit.trust is not None
    side, n_pixels = len(kernel), misfit.trust.size
    reach = np.sqrt(ndimage.uniform_filter(np.pad(misfit.trust, side // 2), side).clip(0))
    energies = np.square(slopes(point[IMAGE]) * reach).sum(), n_pixels * noise**2
    fourier = Fourier((2 * side, 2 * side))
    laplacian = fourier.laplacian()
    uncertainty = n_pixels * variance * np.mean(1 / _precisions(problem, point, fourier), axis=0)
    spectrum = (
        np.dot(belief.ridge, energies)
        + np.dot(belief.smoothness, energies) * laplacian
        + belief.doubt * uncertainty * (misfit.values + misfit.slopes * laplacian)
    )
    path = ndimage.gaussian_filter(kernel, _PATH_WIDTH)
    costs = belief.sparsity * noise * energies[0] ** 0.5 / (1 + path / (belief.faint * path.max()))
    stiffness = None
    if not misfit.slopes:
        mean = _stiffness(problem, point).mean(axis=0)
        stiffness = _patterns(problem).spectrum(Fourier(point[IMAGE].shape), mean)
    return KernelPrior(fourier.lags(spectrum, side), costs.astype(np.float32), reach, stiffness)


def _precisions(problem: Deconvolution, point: Point, fourier: Fourier) -> Array:
    """The curvature in the image at each frequency, around each patch of a grid."""
    misfit = problem.misfits[IMAGE]
    weights = misfit.values + misfit.slopes * fourier.laplacian()
    passed = power(fourier.forward(point[KERNEL])) * weights
    return _patterns(problem).spectrum(fourier, _stiffness(problem, point)) + passed


def _stiffness(problem: Deconvolution, point: Point) -> Array:
    prior, half = _patterns(problem), len(point[KERNEL]) // 2
    patches = sliding_window_view(point[IMAGE], prior.filters.shape[1:])
    rows, columns = (
        np.linspace(half - 1, n - half, _PATCHES_A_SIDE).astype(int) for n in patches.shape[:2]
    )
    return prior.stiffness(np.concatenate(patches[np.ix_(rows, columns)]))


def _patterns(problem: Deconvolution) -> Patterns:
    assert isinstance(problem.prior, Patterns)
    return problem.prior
