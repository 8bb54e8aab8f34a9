"""Image priors: what an image is charged for looking unlike a sharp photograph.

A strip pays for the pixels in the first `n_rows` rows of its window, or in all if that is `None`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._types import Array
from .compiled import add_filter_gradient, filter_cost
from .convolution import Fourier, differences, differences_adjoint, power


def _dct_filters() -> Array:
    """The 3 × 3 DCT basis but its constant, each times its frequency, since in a photograph finer
    detail is fainter."""
    waves = fft.dct(np.eye(3), axis=0, norm="ortho").round(12)
    frequencies = np.hypot(*np.indices((3, 3))).reshape(9, 1, 1)
    return (np.kron(waves, waves).reshape(9, 3, 3) * frequencies / 3)[1:]


DIFFERENCES = np.array([[[-1, 0], [1, 0]], [[-1, 1], [0, 0]]], float)
DCT_FILTERS = _dct_filters()


class NoPenalty:
    """For an image that only its constraints hold."""

    lipschitz = 0.0

    def value(self, window: Array, n_rows: int | None) -> float:
        return 0.0

    def add_gradient(self, window: Array, n_rows: int | None, share: float, out: Array) -> None:
        pass


@dataclass(frozen=True)
class LogGradientPenalty:
    """The paper's `weight · Σ log(1 + θ v²)` over the differences v between neighbours."""

    weight: float
    theta: float

    @property
    def lipschitz(self) -> float:
        return 8 * 2 * self.weight * self.theta

    def value(self, window: Array, n_rows: int | None) -> float:
        costs = np.log1p(self.theta * np.square(differences(window)[:, :n_rows]))
        return self.weight * float(costs.sum(dtype=np.float64))

    def add_gradient(self, window: Array, n_rows: int | None, share: float, out: Array) -> None:
        both = differences(window)
        if n_rows is not None:
            both[:, n_rows:] = 0
        both /= 1 + self.theta * np.square(both)
        out += share * 2 * self.weight * self.theta * differences_adjoint(both)


@dataclass(frozen=True)
class FilterPenalty:
    """A field of experts: `weight/2 · Σ φ(t)` over every patch's response z to each filter.

    `t = 1 + (1 − shared) z² + shared · mean(z²)`, where the mean is over the filters, and
    `φ(t) = (1 − bounded) log t + bounded (1 − 1/t)`. That is Cauchy's penalty at `bounded = 0`, and
    at 1 it is Geman and McClure's, a smoothed ℓ0, under which all strong edges cost the same.
    """

    filters: Array
    weight: float
    shared: float
    bounded: float

    @property
    def lipschitz(self) -> float:
        return float(self.spectrum(Fourier((16, 16))).max())

    def spectrum(self, fourier: Fourier) -> Array:
        """A bound on the curvature at each frequency."""
        spectra = (power(fourier.forward(f)) for f in self.filters.astype(np.float32))
        return np.asarray(np.float32(self.weight) * sum(spectra))

    def value(self, window: Array, n_rows: int | None) -> float:
        return self.weight / 2 * filter_cost(*self._arguments(window, n_rows))

    def add_gradient(self, window: Array, n_rows: int | None, share: float, out: Array) -> None:
        weight = window.dtype.type(share * self.weight)
        add_filter_gradient(*self._arguments(window, n_rows), weight, out)

    def _arguments(self, window: Array, n_rows: int | None) -> tuple[Array, Array, float, float]:
        if n_rows is not None:
            window = window[: n_rows + self.filters.shape[1] - 1]
        real = window.dtype.type
        filters = self.filters.astype(real)
        return np.ascontiguousarray(window), filters, real(self.shared), real(self.bounded)
