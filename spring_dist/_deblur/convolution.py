"""The linear maps of deblurring: "valid" convolution, and differences between neighbours."""

from functools import cached_property

import numpy as np
from scipy import fft

from .._types import Array
from .compiled import adjoint_in_blur, adjoint_in_image, convolve_rows

_TAPS_PER_FFT = 80  # Direct convolution with this many taps takes as long as one by FFT.


def differences(image: Array) -> Array:
    """`D image`: the step to the pixel below and to the one on the right, or 0 if there is none."""
    both = np.empty((2, *image.shape), image.dtype)
    np.subtract(image[1:], image[:-1], out=both[0, :-1])
    np.subtract(image[:, 1:], image[:, :-1], out=both[1, :, :-1])
    both[0, -1] = both[1, :, -1] = 0
    return both


def differences_adjoint(both: Array) -> Array:
    """`Dᵀ both`, for a pair that is 0 wherever that of `differences` must be."""
    down, right = both
    image = -down
    image -= right
    image[1:] += down[:-1]
    image[:, 1:] += right[:, :-1]
    return image


def power(spectrum: Array) -> Array:
    return np.square(spectrum.real) + np.square(spectrum.imag)


class Fourier:
    """Transforms on the first grid of a fast size that holds `shape`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.height, self.width = (fft.next_fast_len(length, real=True) for length in shape)

    def forward(self, array: Array) -> Array:
        # An axis at a time, so that a kernel's padding rows are not transformed.
        return fft.fft(fft.rfft(array, self.width), self.height, axis=0, overwrite_x=True)

    def back(self, spectrum: Array, rows: slice | Array) -> Array:
        """Those rows of the inverse. `spectrum` is used up."""
        return fft.irfft(fft.ifft(spectrum, axis=0, overwrite_x=True)[rows], self.width)

    def lags(self, spectrum: Array, side: int) -> Array:
        """A real spectrum's inverse, at the offsets between two taps of a kernel with that side."""
        offsets = np.arange(1 - side, side)
        return np.ascontiguousarray(self.back(spectrum.astype(np.complex64), offsets)[:, offsets])

    def laplacian(self) -> Array:
        """The spectrum of `DᵀD`."""
        down, right = fft.fftfreq(self.height), fft.rfftfreq(self.width)
        parts = ((2 - 2 * np.cos(2 * np.pi * f)).astype(np.float32) for f in (down, right))
        return np.add.outer(*parts)


class Convolution:
    """`image ∗ kernel` where the kernel lies wholly inside, for which only `rows` are needed.

    Each map is direct or by FFT, whichever is cheaper. A residual must be 0 on the other rows.
    """

    def __init__(self, image: Array, kernel: Array, rows: Array) -> None:
        self._image, self._kernel, self._rows = image, kernel, rows
        self._halo = len(kernel) - 1, kernel.shape[1] - 1
        self._fourier = Fourier(image.shape)

    def _is_direct(self, n_taps: int | np.integer) -> bool:
        return bool(n_taps * len(self._rows) <= _TAPS_PER_FFT * len(self._image))

    @cached_property
    def _image_spectrum(self) -> Array:
        return self._fourier.forward(self._image)

    @cached_property
    def _kernel_spectrum(self) -> Array:
        return self._fourier.forward(self._kernel)

    def blurred(self) -> Array:
        (height, width), (top, left) = self._image.shape, self._halo
        if self._is_direct(np.count_nonzero(self._kernel)):
            out = np.zeros((height - top, width - left), self._image.dtype)
            convolve_rows(self._image, self._kernel, self._rows, out)
            return out
        product = self._image_spectrum * self._kernel_spectrum
        return self._fourier.back(product, slice(top, height))[:, left:width]

    def adjoint_in_image(self, residual: Array) -> Array:
        if self._is_direct(np.count_nonzero(self._kernel)):
            out = np.zeros_like(self._image)
            adjoint_in_image(residual, self._kernel, self._rows, out)
            return out
        return self._correlate(residual, self._kernel_spectrum, self._image.shape)

    def adjoint_in_kernel(self, residual: Array) -> Array:
        if self._is_direct(self._kernel.size):
            out = np.zeros_like(self._kernel)
            adjoint_in_blur(residual, self._image, self._rows, out)
            return out
        return self._correlate(residual, self._image_spectrum, self._kernel.shape)

    def _correlate(self, residual: Array, spectrum: Array, shape: tuple[int, ...]) -> Array:
        top, left = self._halo
        placed = np.zeros_like(self._image)
        placed[top:, left:] = residual
        product = self._fourier.forward(placed)
        product *= spectrum.conj()
        return self._fourier.back(product, slice(shape[0]))[:, : shape[1]]
