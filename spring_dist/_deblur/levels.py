"""A photograph at one size, the models of it, and the stages that the search is made of."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._solver.blockwise import Fixed
from .._types import Array, Point
from ..prox import Box
from . import kernels
from .beliefs import Belief, kernel_prior, trusted
from .deconvolution import IMAGE, KERNEL, Deconvolution, Misfit
from .lights import without_lights
from .penalties import SLOPES, Patterns, ripples
from .pictures import contrast, crispness, noise_in_nulls, noise_level, padded, shrunk
from .stages import Stage, Stages

_NOISE_KEPT = 2 / 3, 0.9  # What soft and crisp shrinking leave of white noise, beyond the zoom.
# Coarse levels show little blur, and without a ridge their kernel becomes a spot.
_ON_FINE_EDGES = Belief(doubt=0, ridge=(0.25, 1), smoothness=(0, 0), sparsity=0, faint=1)
_ON_EDGES = Belief(doubt=0.14, ridge=(0.38, 1.5), smoothness=(0.005, 1.4), sparsity=1.3, faint=0.3)
_ON_PATTERNS = Belief(doubt=1.1, ridge=(0, 2.0), smoothness=(0, 0.6), sparsity=15, faint=0.01)
_NOISY = 1 / 3  # Of the slopes. With less noise, a faint tail of the kernel is more likely real.
_FAINT_ON_EDGES, _FAINT_ON_PATTERNS = 0.035, 0.06
_LEAST_WEIGHT = 15  # In variances of the noise, so that no noise passes for edges.
# Of the image alone, and then with the kernel.
_EDGE_EPOCHS, _FINE_EPOCHS, _PATTERN_EPOCHS = (6, 5), (2, 8), (6, 8)
_RIPPLES = ripples(0.3)
_INK = np.array([*_RIPPLES, *[np.pad([[0.3]], 1)] * 3])  # A pixel's own value costs too.
_PAPER_QUANTILE = 0.995
_BROADEST_PRINT = 3.5


class Fineness(NamedTuple):
    """A stage that fits edges down to a size, in units of the slopes' root mean square."""

    weight: float
    scale: float


@dataclass(frozen=True)
class Level:
    stages: Stages
    pixels: Array
    """Less their mean, which says nothing of the kernel."""
    seen: Array
    """For each pixel, the share of it that was not painted over."""
    noise: float

    @classmethod
    def of(cls, stages: Stages, photograph: Array) -> "Level":
        pixels, seen = without_lights(photograph)
        noise = min(noise_level(pixels), noise_in_nulls(pixels))  # The scene can only add to each.
        return cls(stages, pixels - pixels.mean(), seen, noise)

    @cached_property
    def crispness(self) -> float:
        return crispness(self.pixels, self.noise)

    @property
    def has_lights(self) -> bool:
        return not self.seen.all()

    @property
    def is_blank(self) -> bool:
        """Whether it shows hardly more than noise."""
        return float(self.pixels.std()) < 2 * self.noise

    @property
    def breadth(self) -> float:
        """The spread of the shades over that of the slopes, about the size of a feature."""
        return float(self.pixels.std()) / self._energy**0.5

    def shrunk(self, zoom: float, is_crisp: bool = False) -> "Level":
        pixels, seen = shrunk(self.pixels, zoom, is_crisp), shrunk(self.seen, zoom)
        return Level(self.stages, pixels, seen, self.noise * zoom * _NOISE_KEPT[is_crisp])

    def fit_edges(self, point: Point, share: float) -> Point:
        """Take the scene for flat areas between sharp edges, which leave that share of the slopes
        unexplained."""
        variance = share * self._energy + 2.5 * self.noise**2
        # The square of the weakest edge. A wider blur hides stronger ones.
        weakest = 0.045 * variance * kernels.area(point[KERNEL])
        weakest += (variance * self._energy) ** 0.5 / 2
        prior = Patterns(SLOPES / weakest**0.5, variance, shared=1, flat=1)
        problem = Deconvolution({IMAGE: Misfit(1, 0.3)}, prior)
        return self._on_slopes(problem, variance, _ON_EDGES, point, _EDGE_EPOCHS)

    def fit_fine_edges(self, point: Point, stage: Fineness) -> Point:
        """The same with hardly a prior on the kernel, and down to the faintest edges."""
        unit = contrast(self.pixels)
        weight = max(stage.weight * unit**2, _LEAST_WEIGHT * self.noise**2)
        scale = stage.scale * (unit**2 * weight / stage.weight) ** 0.25
        prior = Patterns(SLOPES * 2**0.5 / scale, weight, shared=1, flat=1)
        problem = Deconvolution({IMAGE: Misfit(1, 0.5)}, prior)
        return self._on_slopes(problem, weight, _ON_FINE_EDGES, point, _FINE_EPOCHS)

    def as_page(self) -> "Level | None":
        """With the paper at 0, if this may be print, whether dark on light or the reverse."""
        if self.breadth > _BROADEST_PRINT:
            return None
        shares = 1 - _PAPER_QUANTILE, 0.5, _PAPER_QUANTILE
        dark, median, light = np.quantile(ndimage.gaussian_filter(self.pixels, 1), shares)
        # Most of a page is nearer to its paper than to its ink.
        paper = float(dark if median - dark < light - median else light)
        return replace(self, pixels=self.pixels - paper)

    def fit_ink(self, kernel: Array, shares: tuple[float, ...]) -> Point:
        """Take the scene for thin strokes on blank paper, which have no wide edges to go by."""
        return self._fit_patterns(_INK, padded(self.pixels, kernel), shares)

    def fit_patterns(self, point: Point, shares: tuple[float, ...]) -> Point:
        """Take the scene for its strongest small patterns. Repeated ones mislead this less."""
        return self._fit_patterns(_RIPPLES, point, shares)

    @cached_property
    def _energy(self) -> float:
        """The mean square of the slopes, less the noise's part."""
        return max(contrast(self.pixels) ** 2 - 4 * self.noise**2, self.noise**2)

    def _model(self, filters: Array, share: float) -> tuple[Deconvolution, float]:
        """A penalty on fine patterns, and the variance of what it leaves unexplained."""
        variance = self.noise**2 + share * self._energy
        prior = Patterns(filters / (0.45 * variance) ** 0.5, 0.1 * variance, shared=0.3, flat=0.4)
        return Deconvolution({IMAGE: Misfit(trust=self.seen)}, prior), variance

    def _on_slopes(
        self,
        problem: Deconvolution,
        variance: float,
        belief: Belief,
        point: Point,
        epochs: tuple[int, int],
    ) -> Point:
        """The image moves alone, and then with the kernel, which is fitted on slopes."""
        point = self._settle(problem, point, epochs[0])
        misfit = Misfit(0, 1, trusted(self.pixels, point) * self.seen)
        point = self._move(problem, variance, misfit, belief, point, epochs[1])
        return kernels.tidied(point, _FAINT_ON_EDGES)

    def _fit_patterns(self, filters: Array, point: Point, shares: tuple[float, ...]) -> Point:
        """A stage for each share of the slopes that may go unexplained."""
        point = self._settle(self._model(filters, shares[0])[0], point, _PATTERN_EPOCHS[0])
        for share in shares:
            point = self._refine(*self._model(filters, share), point)
            point = kernels.tidied(point, _FAINT_ON_PATTERNS)
        return point

    def _refine(self, problem: Deconvolution, variance: float, point: Point) -> Point:
        # Short steps make no headway on the values themselves, but do on slopes.
        misfit = problem.misfits[IMAGE] if self.stages.can_follow else Misfit(0, 1, self.seen)
        noisiness = min(1, self.noise / (_NOISY * self._energy**0.5))
        belief = _ON_PATTERNS._replace(sparsity=_ON_PATTERNS.sparsity * noisiness)
        return self._move(problem, variance, misfit, belief, point, _PATTERN_EPOCHS[1])

    def _settle(self, problem: Deconvolution, point: Point, epochs: int) -> Point:
        stage = Stage(problem, {IMAGE: Fixed(Box())}, epochs * self.stages.patience, False)
        return self.stages.run(self.pixels, stage, point)

    def _move(
        self,
        problem: Deconvolution,
        variance: float,
        misfit: Misfit,
        belief: Belief,
        point: Point,
        epochs: int,
    ) -> Point:
        """Move both blocks. `misfit` is the kernel's."""
        problem = replace(problem, misfits={**problem.misfits, KERNEL: misfit})
        prior = kernel_prior(belief, problem, point, self.noise, variance)
        penalties = {IMAGE: Fixed(Box()), KERNEL: Fixed(prior)}
        follows = prior.stiffness is not None
        epochs *= self.stages.patience
        stage = Stage(problem, penalties, epochs, False, 3 if follows else 2, follows)
        return self.stages.run(self.pixels, stage, point)
