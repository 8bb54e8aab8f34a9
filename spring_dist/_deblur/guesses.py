"""Kernels by the spectrum: from nothing, near a known one, or of plain softness."""

import numpy as np
from scipy import optimize

from .._types import Array
from . import kernels
from .levels import Level
from .pictures import busiest_window, zoomed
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


class Guesser:
    def __init__(self, level: Level, side: int) -> None:
        self._level, self._side = level, side
        self._spectrum = Spectrum(level.pixels, level.seen, level.noise, side, 1)

    @classmethod
    def around(cls, level: Level, window: Array, known: list[Array], size: int) -> "Guesser":
        """With room for the `known` kernels to grow, up to `size`. `level` is of `window`."""
        side = min(size, max(_USUAL_SIDE, int(_ROOM * max(map(kernels.span, known)))) | 1)
        part = busiest_window(window, max(_WINDOW, _WINDOW_IN_KERNELS * side))
        return cls(level if part is window else Level.of(level.stages, part), side)

    def surprise(self, kernel: Array) -> float:
        return self._spectrum.surprise_at(kernels.framed(kernel, self._side), _FINE)

    def softness(self, width: float) -> Guess:
        """The likeliest `bell`, from a third to twice that `width`."""
        found = optimize.minimize_scalar(
            lambda factor: self.surprise(kernels.bell(self._side, factor * width)),
            bounds=(1 / 3, 2),
            options={"xatol": 0.03},
        )
        return Guess(
            kernels.pruned(kernels.bell(self._side, found.x * width), _FAINT / 4), found.fun
        )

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

        rng, hazes = np.random.default_rng(0), (kernels.bell(side, side * w) for w in _HAZES)
        guesses = [settled(haze * rng.random(haze.shape) ** 4) for haze in hazes]
        # Only the phase tells a kernel from its mirror image.
        guesses.append(settled(likeliest_first(guesses)[0][::-1, ::-1]))
        first, *others = likeliest_first(guesses)
        rivals = [other for other in others if kernels.agreement(first, other) < _THE_SAME]
        shape = self._side, self._side
        enlarged = (normalised(zoomed(k, 2, shape, "grid-constant")) for k in (first, *rivals[:1]))
        return likeliest_first([*map(self.near, enlarged)])[0]


def likeliest_first(guesses: list[Guess]) -> list[Array]:
    return [guess.kernel for guess in sorted(guesses, key=lambda guess: guess.surprise)]
