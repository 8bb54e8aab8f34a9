"""The ways to a rough kernel. Each goes from coarse to fine, and leaves the last level out."""

import math
from collections.abc import Callable

from .._types import Array, Point
from . import adviser, kernels
from .deconvolution import IMAGE, KERNEL
from .levels import Fineness, Level
from .pictures import padded, zoomed
from .steps import normalised

_LEVEL_RATIO = 2**0.5
_COARSEST_KERNEL, _COARSEST_ADVISED = 5, 13
# Room for the kernel to grow on a level. It gets no more, so too large a size does no harm.
_GROWTH, _SPARE_TAPS = 1.6, 4
_ADVISED_STEPS = 6

# The share of the slopes that each stage leaves unexplained.
_LEFT_BY_EDGES, _LEFT_BY_PATTERNS, _LEFT_BY_INK = (0.65, 0.25, 0.1), (0.35, 0.3), (0.2, 0.2, 0.1)
_FORGETTING = 0.35  # How far the image goes back to the photograph, to shed false edges.
# At first only the strongest edges are worth their cost. Weaker ones join as the kernel improves.
_FINENESSES = Fineness(1.0, 1.2), Fineness(0.25, 0.9), Fineness(0.06, 0.6)
_INK_LEVELS = 2  # Coarser ones show only the lines of print.


def by_edges(finest: Level, size: int) -> Array:
    def fit(level: Level, point: Point) -> Point:
        for share in _LEFT_BY_EDGES:
            fresh = padded(level.pixels, point[KERNEL])[IMAGE]
            point = point | {IMAGE: point[IMAGE] + _FORGETTING * (fresh - point[IMAGE])}
            point = level.fit_edges(point, share)
        return point

    return _climbed(finest, size, fit, _zooms(size, _COARSEST_KERNEL))


def by_fine_edges(finest: Level, size: int) -> Array:
    def fit(level: Level, point: Point) -> Point:
        for stage in _FINENESSES:
            point = level.fit_fine_edges(point, stage)
        return point

    return _climbed(finest, size, fit, _zooms(size, _COARSEST_KERNEL))


def by_patterns(finest: Level, size: int) -> Array:
    def fit(level: Level, point: Point) -> Point:
        return level.fit_patterns(point, _LEFT_BY_PATTERNS)

    return _climbed(finest, size, fit, _zooms(size, _COARSEST_KERNEL))


def by_ink(page: Level, size: int) -> Array:
    def fit(level: Level, point: Point) -> Point:
        return level.fit_ink(point[KERNEL], _LEFT_BY_INK)

    return _climbed(page, size, fit, _zooms(size, _COARSEST_KERNEL)[-_INK_LEVELS:])


def by_advice(finest: Level, size: int) -> Array:
    """From a slight blur, by the network alone."""
    kernel = kernels.bell(_COARSEST_KERNEL, 1)
    for zoom in _zooms(size, _COARSEST_ADVISED):
        level, side = finest.shrunk(zoom, is_crisp=True), (math.ceil(size * zoom) + _SPARE_TAPS) | 1
        kernel = _widened(adviser.improved(level, kernel, side, _ADVISED_STEPS).kernel, size)
    return kernel


def _zooms(size: int, coarsest: int) -> list[float]:
    n_levels = max(1, math.ceil(math.log(size / coarsest, _LEVEL_RATIO)))
    return [_LEVEL_RATIO**-depth for depth in range(n_levels, 0, -1)]


def _climbed(
    finest: Level, size: int, fit: Callable[[Level, Point], Point], zooms: list[float]
) -> Array:
    """Each level's image and kernel, enlarged, are the start of the next."""
    point: Point = {}
    for zoom in zooms:
        level, side = finest.shrunk(zoom), math.ceil(size * zoom) | 1
        point = _enlarged(point, level, side) if point else padded(level.pixels, kernels.seed(side))
        point = fit(level, point)
    return _widened(point[KERNEL], size)


def _enlarged(point: Point, level: Level, most: int) -> Point:
    side = min(most, int(_GROWTH * _LEVEL_RATIO * kernels.span(point[KERNEL]) + _SPARE_TAPS) | 1)
    shape = len(level.pixels) + side - 1, level.pixels.shape[1] + side - 1
    image = zoomed(point[IMAGE], _LEVEL_RATIO, shape, "nearest")
    return {IMAGE: image, KERNEL: _widened(point[KERNEL], side)}


def _widened(kernel: Array, side: int) -> Array:
    return normalised(zoomed(kernel, _LEVEL_RATIO, (side, side), "grid-constant"))
