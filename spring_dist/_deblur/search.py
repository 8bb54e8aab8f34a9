"""Finding the kernel: coarse to fine on strong edges by two routes, then a polish on all detail."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._types import Array, Point
from . import kernels
from .deconvolution import IMAGE, KERNEL
from .levels import Level
from .pictures import busiest_window, padded, zoomed
from .stages import Stages
from .steps import normalised
from .verdicts import Verdict, is_sharp, judge

_WINDOW = 512  # The side of the part of a large photograph in which the kernel is sought,
_WINDOW_IN_KERNELS = 7  # unless the kernel needs more.
_LEVEL_RATIO = 2**0.5
_COARSEST_KERNEL = 5
_SPARE_TAPS = 4  # Room for the kernel to drift while it is sought,
_GROWTH = 1.6  # and to grow on a level. No more is given, so a size that is too large does no harm.


class _Route(NamedTuple):
    coarse: tuple[float, ...]
    """For each stage of a level, the share of the slopes that the edges may leave unexplained."""
    finest: tuple[float, ...]
    ridges: tuple[float, float]
    """Coarse levels show little blur, and without a strong ridge their kernel gathers in a spot."""
    forgetting: float
    """How far the image goes back to the photograph before a stage, to shed false edges."""
    epochs: tuple[int, int]
    """Of the image alone, and then of both."""

    def fit(self, level: Level, point: Point, is_finest: bool) -> Point:
        for share in self.finest if is_finest else self.coarse:
            fresh = padded(level.pixels, point[KERNEL])[IMAGE]
            point = point | {IMAGE: point[IMAGE] + self.forgetting * (fresh - point[IMAGE])}
            point = level.fit_edges(point, share, self.ridges[is_finest], self.epochs)
        return point


# They fail on different pictures.
_ROUTES = (
    _Route((0.65, 0.25, 0.1), (0.2, 0.03), (0.38, 0.04), 0.35, (6, 5)),
    _Route((1.0, 0.35, 0.12, 0.04), (0.3, 0.07, 0.015), (0.2, 0.02), 0.0, (2, 8)),
)
_INK_LEVELS, _INK_STAGES = 3, 3  # Coarser levels show only the lines of print.
_POLISHES = 3


def find_kernel(
    stages: Stages, photograph: Array, size: int, is_auto: bool
) -> tuple[Array, Verdict]:
    """In a square of `size`, or if `is_auto` in the least one that holds it."""
    level = Level.of(stages, busiest_window(photograph, max(_WINDOW, _WINDOW_IN_KERNELS * size)))
    verdict: Verdict = "no_blur"
    if size > 1 and np.ptp(level.pixels) and not is_sharp(level):
        found = (level.polish(level.explain(rough)) for rough in _candidates(level, size))
        best, *rivals = sorted(found, key=lambda explanation: explanation.surprise)
        for _ in range(_POLISHES):
            best = level.polish(best)
        verdict = judge(level, best, rivals)
    kernel = kernels.no_blur() if verdict == "no_blur" else best.point[KERNEL]
    return kernels.framed(kernel, kernels.least_frame(kernel) if is_auto else size), verdict


def _candidates(level: Level, size: int) -> Iterator[Array]:
    roomy = size + _SPARE_TAPS
    n_levels = 1 + max(0, math.ceil(math.log(roomy / _COARSEST_KERNEL, _LEVEL_RATIO)))
    for route in _ROUTES:
        yield _coarse_to_fine(level, roomy, n_levels, route.fit)
    if page := level.as_page():
        yield _coarse_to_fine(page, roomy, min(n_levels, _INK_LEVELS), _fit_ink)


def _coarse_to_fine(
    finest: Level, size: int, n_levels: int, fit: Callable[[Level, Point, bool], Point]
) -> Array:
    """Each level's image and kernel, enlarged, are the start of the next."""
    point: Point = {}
    for depth in reversed(range(n_levels)):
        zoom = _LEVEL_RATIO**-depth
        level, side = finest.shrunk(zoom), math.ceil(size * zoom) | 1
        point = _enlarged(point, level, side) if point else padded(level.pixels, kernels.seed(side))
        point = fit(level, point, depth == 0)
    return point[KERNEL]


def _fit_ink(page: Level, point: Point, is_finest: bool) -> Point:
    return page.fit_ink(point[KERNEL], _INK_STAGES)


def _enlarged(point: Point, level: Level, most: int) -> Point:
    side = min(most, int(_GROWTH * _LEVEL_RATIO * kernels.span(point[KERNEL]) + _SPARE_TAPS) | 1)
    shape = len(level.pixels) + side - 1, level.pixels.shape[1] + side - 1
    return {
        IMAGE: zoomed(point[IMAGE], _LEVEL_RATIO, shape, "nearest"),
        KERNEL: normalised(zoomed(point[KERNEL], _LEVEL_RATIO, (side, side), "grid-constant")),
    }
