"""Kernels by the spectrum: one from nothing, and the likeliest near each of several."""

import numpy as np

from .._types import Array
from . import kernels, routes
from .deconvolution import KERNEL
from .levels import Level
from .pictures import busiest_window, padded, zoomed
from .spectra import Guess, Path, Spectrum
from .steps import normalised

_ROUGH = Path(cost=8, faint=0.04, width=0.5, smoothness=30, evenness=200)
_FINE = Path(cost=6, faint=0.02, width=0.7, smoothness=300, evenness=400)
_ROUGH_STEPS, _FINE_STEPS = 25, 40
# Of each start's haze, against the frame. From a haze a path can grow anywhere; from a path, not.
_HAZES = (0.04, 0.08, 0.12) * 2
_THE_SAME = 0.95  # An agreement.
_FAINT = 0.02
_USUAL_SIDE, _ROOM = 43, 1.6  # Of the frame: in pixels, and against the widest known kernel.
_WINDOW, _WINDOW_IN_KERNELS = 384, 5


def by_spectrum(level: Level, window: Array, known: list[Array], size: int) -> list[Array]:
    """Each `known` kernel improved, and one more, the likeliest first. `level` is of `window`."""
    side = min(size, max(_USUAL_SIDE, int(_ROOM * max(map(kernels.span, known)))) | 1)
    part = busiest_window(window, max(_WINDOW, _WINDOW_IN_KERNELS * side))
    guesser = _Guesser(level if part is window else Level.of(level.stages, part), side)
    own = routes.EDGES.fit(level, padded(level.pixels, guesser.from_nothing()), True)[KERNEL]
    return _likeliest_first([guesser.near(kernel) for kernel in (*known, own)])


class _Guesser:
    def __init__(self, level: Level, side: int) -> None:
        self._level, self._side = level, side
        self._spectrum = Spectrum(level.pixels, level.seen, level.noise, side, 1)

    def near(self, kernel: Array) -> Guess:
        start, n_steps = kernels.framed(kernel, self._side), self._level.stages.allows(_FINE_STEPS)
        found, surprise = self._spectrum.improved(start, _FINE, n_steps)
        return Guess(kernels.framed(kernels.pruned(found, _FAINT, 1), self._side), surprise)

    def from_nothing(self) -> Array:
        """Phase retrieval has many minima, so there are several starts, at half the size."""
        level, side = self._level, self._side // 2 | 1
        spectrum = Spectrum(level.pixels, level.seen, level.noise, side, 0.5)

        def settled(kernel: Array) -> Guess:
            for _ in range(2):
                start, n_steps = kernels.framed(kernel, side), level.stages.allows(_ROUGH_STEPS)
                kernel, surprise = spectrum.improved(start, _ROUGH, n_steps)
            return Guess(kernels.framed(kernel, side), surprise)

        rng, squares = np.random.default_rng(0), np.square(np.arange(side) - side // 2) / side**2
        hazes = (np.exp(-np.add.outer(squares, squares) / 2 / width**2) for width in _HAZES)
        guesses = [settled(haze * rng.random(haze.shape) ** 4) for haze in hazes]
        # Only the phase tells a kernel from its mirror image.
        guesses.append(settled(_likeliest_first(guesses)[0][::-1, ::-1]))
        first, *others = _likeliest_first(guesses)
        rivals = [other for other in others if kernels.agreement(first, other) < _THE_SAME]
        shape = self._side, self._side
        enlarged = (normalised(zoomed(k, 2, shape, "grid-constant")) for k in (first, *rivals[:1]))
        return _likeliest_first([*map(self.near, enlarged)])[0]


def _likeliest_first(guesses: list[Guess]) -> list[Array]:
    return [guess.kernel for guess in sorted(guesses, key=lambda guess: guess.surprise)]
