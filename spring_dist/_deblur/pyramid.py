"""The photograph as kernel estimation sees it, at one scale of its pyramid."""

from dataclasses import dataclass

from .._types import Array
from .pictures import noise_level, rms_gradient, shrunk
from .saturation import without_lights
from .stages import Stages

# What bilinear and Lanczos shrinking leave of white noise, beyond the factor of the zoom.
_NOISE_KEPT = 2 / 3, 0.9


@dataclass(frozen=True)
class Level:
    stages: Stages
    pixels: Array
    """Less their mean, which says nothing of the kernel."""
    mask: Array
    """For each pixel, the share of it that was observed, and not inpainted over a light."""
    noise: float
    """Its standard deviation."""

    @classmethod
    def of(cls, stages: Stages, photograph: Array) -> "Level":
        pixels, mask = without_lights(photograph)
        return cls(stages, pixels - pixels.mean(), mask, noise_level(pixels))

    @property
    def has_lights(self) -> bool:
        return not self.mask.all()

    @property
    def is_blank(self) -> bool:
        """Whether it shows hardly more than noise."""
        return float(self.pixels.std()) < 2 * self.noise

    @property
    def feature_size(self) -> float:
        """In pixels, roughly: the spread of the values over that of their gradients."""
        energy = max(rms_gradient(self.pixels) ** 2 - 4 * self.noise**2, self.noise**2)
        return float(self.pixels.std()) / energy**0.5

    def shrunk(self, zoom: float, lanczos: bool = False) -> "Level":
        pixels, mask = shrunk(self.pixels, zoom, lanczos), shrunk(self.mask, zoom)
        return Level(self.stages, pixels, mask, self.noise * zoom * _NOISE_KEPT[lanczos])
