"""What an image is charged for looking unlike a sharp photograph.

A strip pays for the pixels in the first `n_rows` rows of its window, or in all if that is `None`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._types import Array
from .compiled import add_pattern_gradient, pattern_cost
from .convolution import Fourier, power, slopes, slopes_adjoint

SLOPES = np.array([[[-1, 0], [1, 0]], [[-1, 1], [0, 0]]], float)
_WAVES = fft.dct(np.eye(3), axis=0, norm="ortho").round(12)
_COSINES = np.kron(_WAVES, _WAVES).reshape(9, 3, 3)  # An orthonormal basis of 3 × 3 patches.


def ripples(fading: float) -> Array:
    """The cosines but the flat one, times that power of their frequency, since in a photograph
    finer detail is fainter."""
    frequencies = np.hypot(*np.indices((3, 3))).reshape(9, 1, 1)
    return (_COSINES * frequencies**fading / 3)[1:]


class NoPrior:
    """For an image that only its constraints hold."""

    lipschitz = 0.0

    def value(self, window: Array, n_rows: int | None) -> float:
        return 0.0

    def add_gradient(self, window: Array, n_rows: int | None, share: float, out: Array) -> None:
        pass


@dataclass(frozen=True)
class LogSlopes:
    """The paper's `weight · Σ log(1 + θ v²)` over the slopes v."""

    weight: float
    theta: float

    @property
    def lipschitz(self) -> float:
        return 8 * 2 * self.weight * self.theta

    def value(self, window: Array, n_rows: int | None) -> float:
        costs = np.log1p(self.theta * np.square(slopes(window)[:, :n_rows]))
        return self.weight * float(costs.sum(dtype=np.float64))

    def add_gradient(self, window: Array, n_rows: int | None, share: float, out: Array) -> None:
        both = slopes(window)
        if n_rows is not None:
            both[:, n_rows:] = 0
        both /= 1 + self.theta * np.square(both)
        out += share * 2 * self.weight * self.theta * slopes_adjoint(both)


@dataclass(frozen=True)
class Patterns:
    """`weight/2 · Σ φ(t)` over every patch's response z to each of the `filters`.

    `t = 1 + (1 − shared) z² + shared · mean(z²)`, where the mean is over the filters, and
    `φ(t) = (1 − flat) log t + flat (1 − 1/t)`. At `flat = 1` all strong edges cost the same, as
    under an ℓ0 penalty, so a sharp one is cheaper than a soft one.
    """

    filters: Array
    weight: float
    shared: float
    flat: float

    @property
    def lipschitz(self) -> float:
        return float(self.spectrum(Fourier((16, 16))).max())

    def spectrum(self, fourier: Fourier, stiffness: Array | None = None) -> Array:
        """The curvature at each frequency, for each row of `stiffness`, or else at its largest."""
        if stiffness is None:
            stiffness = np.ones(len(self.filters))
        shares = (self.weight * stiffness).astype(np.float32).T
        spectra = (power(fourier.forward(f)) for f in self.filters.astype(np.float32))
        if shares.ndim == 2:
            return np.tensordot(shares.T, list(spectra), 1)
        return np.asarray(sum(map(np.multiply, shares, spectra)))

    def stiffness(self, patches: Array) -> Array:
        """For each patch and filter, the curvature of the quadratic that bounds the penalty there.
        That is 1 where the image is flat."""
        squares = np.square(np.tensordot(patches, self.filters, ((1, 2), (1, 2))))
        inverse = 1 / (1 + self.mixed(squares))
        return self.mixed(inverse * (1 - self.flat + self.flat * inverse))

    def value(self, window: Array, n_rows: int | None) -> float:
        return self.weight / 2 * pattern_cost(*self._arguments(window, n_rows))

    def add_gradient(self, window: Array, n_rows: int | None, share: float, out: Array) -> None:
        weight = window.dtype.type(share * self.weight)
        add_pattern_gradient(*self._arguments(window, n_rows), weight, out)

    def mixed(self, values: Array) -> Array:
        return (1 - self.shared) * values + self.shared * values.mean(axis=-1, keepdims=True)

    def _arguments(self, window: Array, n_rows: int | None) -> tuple[Array, Array, float, float]:
        if n_rows is not None:
            window = window[: n_rows + self.filters.shape[1] - 1]
        real = window.dtype.type
        filters = self.filters.astype(real)
        return np.ascontiguousarray(window), filters, real(self.shared), real(self.flat)
