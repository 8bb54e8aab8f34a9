"""Finding the kernel: coarse to fine by several routes, then a polish on all detail."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Array, Point
from . import kernels, routes
from .deconvolution import IMAGE, KERNEL
from .levels import Explanation, Level
from .pictures import busiest_window, padded, zoomed
from .routes import Route
from .stages import Stages
from .steps import normalised
from .verdicts import Verdict, is_sharp, judge

_WINDOW = 512  # The side of the part of a large photograph in which the kernel is sought,
_WINDOW_IN_KERNELS = 7  # unless the kernel needs more.
_LEVEL_RATIO = 2**0.5
_COARSEST_KERNEL = 5
_SPARE_TAPS = 4  # Room for the kernel to drift while it is sought,
_GROWTH = 1.6  # and to grow on a level. No more is given, so a size that is too large does no harm.
_THE_SAME = 0.98  # An agreement.
_CLEAN = 0.005  # The noise, as a share of white, below which edges are enough to go by.


class _Trial(NamedTuple):
    route: Route
    found: Explanation

    @classmethod
    def of(cls, route: Route, level: Level, seen_as: Level, size: int) -> "_Trial":
        rough = _coarse_to_fine(seen_as, size + _SPARE_TAPS, route)
        return cls(route, level.polish(level.explain(rough)))


def find_kernel(
    stages: Stages, photograph: Array, size: int, is_auto: bool
) -> tuple[Array, Verdict]:
    """In a square of `size`, or if `is_auto` in the least one that holds it."""
    level = Level.of(stages, busiest_window(photograph, max(_WINDOW, _WINDOW_IN_KERNELS * size)))
    verdict: Verdict = "no_blur"
    if size > 1 and np.ptp(level.pixels) and not is_sharp(level):
        trials = [_Trial.of(route, level, own, size) for route, own in _routes(level)]
        chosen = _chosen(trials)
        best = chosen.found
        for _ in range(chosen.route.polishes):
            best = level.polish(best)
        verdict = judge(level, best, [trial.found for trial in trials if trial is not chosen])
    kernel = kernels.no_blur() if verdict == "no_blur" else best.point[KERNEL]
    return kernels.framed(kernel, kernels.least_frame(kernel) if is_auto else size), verdict


def _chosen(trials: list[_Trial]) -> _Trial:
    """The likeliest, or else the first, whose kernel is the crispest, if another confirms it."""
    likeliest = min(trials, key=lambda trial: trial.found.implausibility + trial.route.handicap)
    first, *others = (trial.found.point[KERNEL] for trial in trials)
    is_confirmed = max(kernels.agreement(first, other) for other in others) >= _THE_SAME
    # Strokes mislead all routes by edges alike.
    return trials[0] if is_confirmed and likeliest.route is not routes.INK else likeliest


def _routes(level: Level) -> Iterator[tuple[Route, Level]]:
    """They fail on different pictures."""
    yield from ((routes.FINE_EDGES, level), (routes.EDGES, level))
    if level.noise > _CLEAN:
        yield routes.PATTERNS, level
    if page := level.as_page():
        yield routes.INK, page


def _coarse_to_fine(finest: Level, size: int, route: Route) -> Array:
    """Each level's image and kernel, enlarged, are the start of the next."""
    n_levels = 1 + max(0, math.ceil(math.log(size / _COARSEST_KERNEL, _LEVEL_RATIO)))
    point: Point = {}
    for depth in reversed(range(min(n_levels, route.most_levels or n_levels))):
        zoom = _LEVEL_RATIO**-depth
        level, side = finest.shrunk(zoom), math.ceil(size * zoom) | 1
        point = _enlarged(point, level, side) if point else padded(level.pixels, kernels.seed(side))
        point = route.fit(level, point, depth == 0)
    return point[KERNEL]


def _enlarged(point: Point, level: Level, most: int) -> Point:
    side = min(most, int(_GROWTH * _LEVEL_RATIO * kernels.span(point[KERNEL]) + _SPARE_TAPS) | 1)
    shape = len(level.pixels) + side - 1, level.pixels.shape[1] + side - 1
    return {
        IMAGE: zoomed(point[IMAGE], _LEVEL_RATIO, shape, "nearest"),
        KERNEL: normalised(zoomed(point[KERNEL], _LEVEL_RATIO, (side, side), "grid-constant")),
    }
